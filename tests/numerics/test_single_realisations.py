"""`Model.realisations`, against a rod's closed form and against `direct`."""

import numpy as np
import pytest
from support import COARSE_GRID, FEW_SAMPLES, gap, tolerates

import hsfem_mpi as hs

CELLS, SOURCE = 16, {"point": [0.25]}


def rod(**tables):
    """Each cell has a conductivity of its own, and the model has too small a basis for that."""
    return {
        "mesh": {"cells": [CELLS]},
        "coefficient": {"modes": lambda x, k: 1.0 * (np.floor(CELLS * x) == k - 1), "count": CELLS},
        "samples": {"count": 64},
        "basis": {"size": 1, "probe_count": 1, "store_samples": True},
    } | tables


def closed_form(omega):
    """Resistances in series, with a unit source at x = 1/4."""
    left = np.pad(np.cumsum(np.exp(-omega) / CELLS, axis=1), ((0, 0), (1, 0)))
    total, at = left[:, -1:], left[:, [CELLS // 4]]
    return np.minimum(left, at) * (total - np.maximum(left, at)) / total


def test_realisations_meet_the_tolerance_where_the_model_does_not(tmp_path):
    model = hs.build(rod(), tmp_path / "m.h5")
    omega = model.stage.equation.samples.points(np.arange(64))
    wanted = closed_form(omega)
    assert gap(model.realisations(SOURCE, refine=False), wanted) > 0.05
    assert gap(model.realisations(SOURCE), wanted) < 1e-10
    assert gap(model.realisations(SOURCE, [5, 2]), wanted[[5, 2]]) < 1e-10
    assert gap(model.realisations(SOURCE, at=-omega[3]), closed_form(-omega[3:4])) < 1e-10
    loose = model.realisations(SOURCE, tolerance=10)
    assert np.array_equal(loose, model.realisations(SOURCE, refine=False))


@tolerates(COARSE_GRID, FEW_SAMPLES)
def test_a_poor_interpolant_is_named(tmp_path):
    grid = {"rule": "smolyak", "order": 2}
    model = hs.build(rod(coefficient={"modes": [1]}, samples=grid, basis={}), tmp_path / "m.h5")
    with pytest.warns(hs.AccuracyWarning, match="interpolated realisations are off"):
        model.realisations(1, at=[3.0], interpolate=True)


@pytest.mark.parametrize("call", [hs.quantity_samples, hs.validate, hs.correct, hs.spectrum])
def test_a_models_path_is_answered_with_the_way_to_open_it(tmp_path, call):
    hs.build(rod(), tmp_path / "m.h5").close()
    with pytest.raises(hs.InputError, match="load_model"):
        call(str(tmp_path / "m.h5"))
