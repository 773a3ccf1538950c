"""The ranks divide the work that grows with the mesh, and get what one rank gets."""

import json
import sys

import divided
import numpy as np
import pytest
from support import assert_same_result, gap, run

import hsfem_mpi as hs

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("ranks", [2, 3])]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """For each number of ranks, its folder and what each rank has found."""
    found = {}
    for ranks in (1, 2, 3):
        folder = tmp_path_factory.mktemp(f"divided-{ranks}")
        done = run([sys.executable, "-m", "mpi4py", divided.__file__, folder], ranks)
        found[ranks] = folder, json.loads(done.stdout)
    return found


def test_every_rank_has_the_modes_weights_and_fields_of_a_lone_rank(runs, ranks):
    wanted = np.load(runs[1][0] / "0.npz")
    assert 0 < wanted["passing"].mean() < 1
    for rank in range(ranks):
        found = np.load(runs[ranks][0] / f"{rank}.npz")
        for name in wanted:
            assert gap(found[name], wanted[name]) < (1e-6 if "refined" in name else 1e-9), name


def test_the_ranks_divide_the_covariances(runs, ranks):
    alone, counts = runs[1][1][0]["covariances"], [rank["covariances"] for rank in runs[ranks][1]]
    assert sum(counts) == alone
    assert min(counts) > 0.8 * alone / ranks


def test_an_error_in_the_expansion_reaches_every_rank(runs, ranks):
    memory, modes = wanted = runs[1][1][0]["errors"]
    assert "out of memory" in memory and "cannot have 3 modes" in modes
    assert [rank["errors"] for rank in runs[ranks][1]] == [wanted] * ranks


@pytest.mark.parametrize("name", ["direct", "refined", "grid", "time"])
def test_results_are_those_of_one_rank(runs, ranks, name):
    found, wanted = (hs.load_result(runs[n][0] / f"{name}.h5") for n in (ranks, 1))
    assert_same_result(found, wanted)
    assert found.sampling_error == pytest.approx(wanted.sampling_error, rel=1e-5, abs=1e-9)
    assert np.array_equal(found.exact_solves, wanted.exact_solves)


def test_every_rank_writes_fields(runs, ranks):
    direct = [rank["direct"] for rank in runs[ranks][1]]
    assert min(direct) > 0.7 * max(direct)
    assert all(rank["refined"] for rank in runs[ranks][1])
