"""A single load, whose samples are solved several at a time."""

import numpy as np
import pytest

import hsfem_mpi as hs
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.values import SampleValues

CELLS = 12


@pytest.mark.parametrize("count", [1, 8, 19])
@pytest.mark.parametrize("contrast", [1, 1e13])
def test_each_sample_of_a_rod_is_that_of_resistances_in_series(count, contrast):
    """The end's value gives each sample its own load. The last may need the safer factorisation."""
    source = {
        "mesh": {"cells": [CELLS]},
        "coefficient": {"modes": [0.5]},
        "boundary": {"left": {"value": 0}, "right": {"value": 1}},
        "forcings": {"none": 0},
    }
    equation = hs.load_problem(source).equation
    a = np.random.default_rng(count).lognormal(size=(CELLS, count))
    a[4:7, -1] *= contrast
    u, _ = equation.forward().solve(Batch.of(equation.forcings), SampleValues.given(a))
    wanted = np.cumsum(1 / a, axis=0) / (1 / a).sum(axis=0)
    found = u[..., 0].T + equation.system.boundary.datum
    np.testing.assert_allclose(found, wanted[equation.space.free - 1], atol=1e-11)
