"""A host makes and holds large arrays once, and its ranks get what a lone rank would."""

import json
import sys

import pytest
import shared_arrays
from support import run, tolerates

import hsfem_mpi as hs


@pytest.mark.slow
@tolerates("too few samples")
@pytest.mark.skipif(sys.platform != "linux", reason="needs files in memory")
def test_a_host_makes_and_holds_large_arrays_once(tmp_path):
    command = [sys.executable, "-m", "mpi4py", shared_arrays.__file__, tmp_path]
    ranks = json.loads(run(command, 3).stdout)
    alone = hs.load_problem(shared_arrays.PROBLEM)
    mean = hs.direct(alone).mean[0, ::97]
    for rank, calls in zip(ranks, [[0], [1], []], strict=True):
        assert rank["shared"] == {"calls": calls, "mapped": True, "ranks": 3}
        assert rank["mapped"] and rank["leaked"] <= 0
        assert rank["description"] == alone.equation.description
        assert rank["mean"] == pytest.approx(mean, rel=1e-10)
        assert rank["mean by fronts"] == pytest.approx(mean, rel=1e-10)
        assert rank["ranks under ulimit"] == 1
        assert sorted(rank["unshared"].pop("calls")) == [0, 1]
        assert rank["unshared"] == {"mapped": False, "ranks": 1}
    said = "ranks cannot share memory (full), so each holds the whole problem"
    assert [rank["logged"] for rank in ranks] == [[said], [], []]
