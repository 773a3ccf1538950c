"""A capture map whose fields are large enough for the ranks to share the file."""

import pytest
from support import FEW_SAMPLES, gap, hsfem, tolerates, write_problem

import hsfem_mpi as hs

PLATE = {
    "mesh": {"cells": [24, 24]},
    "coefficient": {"modes": ["x/2", "y/2"]},
    "samples": {"count": 16},
    "quantities": {"centre": {"point": [0.5, 0.5]}},
}


@pytest.mark.slow
@tolerates(FEW_SAMPLES)
def test_two_ranks_write_the_map_of_one(tmp_path):
    path, output = write_problem(tmp_path / "p.toml", PLATE), tmp_path / "map.h5"
    hsfem("capture", path, "--quantity", "centre", "--rate", -1, "-o", output, ranks=2)
    found, wanted = hs.load_result(output), hs.capture_map(path, "centre", -1)
    assert gap(found.mean, wanted.mean) < 1e-12 and gap(found.std, wanted.std) < 1e-10
