"""Factors and superposition give the answers of one rank on any number of ranks."""

import sys

import large
import numpy as np
import pytest
from support import FEW_SAMPLES, assert_same_result, run, tolerates

import hsfem_mpi as hs
from hsfem_mpi.offline import large_models


@pytest.mark.slow
@tolerates(FEW_SAMPLES)
def test_large_models_on_several_ranks(tmp_path, monkeypatch):
    monkeypatch.setattr(large_models, "_LARGE", 0)
    wanted = {name: large.answer(name, tmp_path) for name in large.CASES}
    assert wanted["groups"].exact_solves.any() and not wanted["groups"].exact_solves.all()
    for ranks in (1, 2, 3):
        (folder := tmp_path / str(ranks)).mkdir()
        run([sys.executable, "-m", "mpi4py", large.__file__, folder], ranks)
        for name, one in wanted.items():
            found = hs.load_result(folder / f"{name}.h5")
            assert_same_result(found, one, 1e-5)
            np.testing.assert_allclose(found.error_estimate, one.error_estimate, 1e-3, 1e-7)
