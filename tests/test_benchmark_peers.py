"""The programs that the speed benchmark compares with must solve the same problem."""

import numpy as np
import pytest
from loop import FACTORS, ORDERINGS, Loop, has_cholmod
from modflow import Modflow, find_program
from support import gap

import hsfem_mpi as hs
from hsfem_mpi.fem.batches import Batch

FORCINGS = {"flat": 1, "tilt": "1 + x - 2*y", "wave": "sin(3*x) * y"}
SAMPLES = 11


def gaps(peer_of, cells, edge):
    """The relative differences of the peer's mean and SD from those of `direct`."""
    source = {
        "mesh": {"cells": [cells, cells]},
        "coefficient": {"modes": ["0.4 * x", "0.3 * sin(2*y)"]},
        "boundary": {"elsewhere": {"value": edge}},
        "samples": {"count": SAMPLES},
        "forcings": FORCINGS,
    }
    problem = hs.load_problem(source)
    free, exact = problem.equation.space.free, hs.direct(problem)
    loads = Batch.of(problem.equation.forcings).loads[free, : len(FORCINGS)]
    found = peer_of(problem).statistics(loads, SAMPLES)
    pairs = zip(found, (exact.mean, exact.std), strict=True)
    return np.array([gap(values.T, wanted[:, free]) for values, wanted in pairs])


@pytest.mark.parametrize("factor", FACTORS)
@pytest.mark.parametrize("ordering", ORDERINGS)
def test_the_loop_gives_the_answers_of_direct(factor, ordering):
    if not has_cholmod():
        pytest.skip("needs a PETSc with CHOLMOD")
    assert gaps(lambda problem: Loop(problem, factor, ordering, 2), 6, "1 + x*y").max() < 1e-9


@pytest.mark.slow
@pytest.mark.skipif(not find_program(), reason="needs MODFLOW 6")
def test_modflow_approaches_direct_on_finer_meshes(tmp_path):
    coarse, fine = (gaps(lambda p: Modflow(p, find_program(), tmp_path), n, 0) for n in (6, 12))
    # The means already agree as far as MODFLOW iterates, so only the SDs can come closer.
    assert fine[0] < 1e-3 and fine[1] < min(0.01, coarse[1] / 2)
