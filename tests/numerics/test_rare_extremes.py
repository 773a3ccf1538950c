"""Maxima and minima that hang on a few samples, against exact solves of all samples."""

import numpy as np
import pytest
from support import COARSE_MESH, FEW_SAMPLES, UNREFINED, tolerates

import hsfem_mpi as hs

pytestmark = tolerates(FEW_SAMPLES, COARSE_MESH)
IN_TIME = {"equation": {"storage": 1}, "time": {"times": [1]}}


def plate(sign=1, **tables):
    """The left side is held at `sign`, which a weak well passes in only a few samples."""
    field = {"covariance": "exponential", "length": 0.2, "std": 1, "keep": 1}
    return {
        "mesh": {"cells": [10, 10]},
        "coefficient": {"field": field},
        "samples": {"count": 256},
        "boundary": {"left": {"value": sign}, "elsewhere": {"value": 0}},
        "forcings": {"base": sign},
        "quantities": {"peak": {"max" if sign > 0 else "min": "everywhere"}},
    } | tables


def wells(sign=1):
    rates = (0.05, 0.47, 0.5)
    return {f"rate {rate}": {"point": [0.7, 0.5], "rate": sign * rate} for rate in rates}


@pytest.mark.slow
@tolerates(UNREFINED)
@pytest.mark.parametrize(
    ("sign", "tables"),
    [(1, {}), (-1, {}), (1, IN_TIME), (-1, IN_TIME), (1, {"basis": {"store_samples": False}})],
)
def test_a_peak_that_rarely_passes_a_fixed_value(tmp_path, sign, tables):
    problem, forcings = hs.load_problem(plate(sign, **tables)), wells(sign)
    model = hs.build(problem, tmp_path / "m.h5")
    wanted = hs.quantity_samples(problem, forcings)["peak"].reshape(3, -1)
    assert list((np.abs(wanted) > 1).sum(axis=1) > 0) == [False, True, True]
    spread = wanted.std(axis=1)

    found = model.solve(forcings).quantities["peak"]
    assert found.std.ravel() == pytest.approx(spread, rel=0.02, abs=1e-12)
    values = hs.quantity_samples(model, forcings)["peak"].reshape(3, -1)
    assert values == pytest.approx(wanted, abs=1e-9)

    own = model.solve(forcings, refine=False).quantities["peak"]
    errors = np.abs(own.std.ravel()[1:] / spread[1:] - 1)
    assert (own.error_estimate.ravel()[1:] >= errors / 2).all()
    assert own.error_estimate.ravel()[0] == 0


@pytest.mark.slow
def test_a_peak_that_rarely_passes_another(tmp_path):
    """The model is exact for the well of the build, whose peak is nearly always the higher."""
    known = {"point": [0.2, 0.5], "rate": 1}
    problem = plate(boundary={"elsewhere": {"value": 0}}, forcings={"known": known})
    rates = np.geomspace(0.05, 0.3, 8).tolist()
    forcings = {f"rate {r}": {"add": "known", "point": [0.7, 0.5], "rate": r} for r in rates}
    found = hs.build(problem, tmp_path / "m.h5").solve(forcings).quantities["peak"]
    assert found.std == pytest.approx(hs.direct(problem, forcings).quantities["peak"].std, rel=0.02)


def test_an_ordinary_peak_needs_no_exact_solves(tmp_path):
    problem = plate(coefficient={"modes": ["x/2", "y/2"]}, boundary={"elsewhere": {"value": 0}})
    result = hs.build(problem, tmp_path / "m.h5").solve(["1 + x*y", "2 + sin(5*x)"])
    assert not result.exact_solves.any()


@pytest.mark.slow
@pytest.mark.parametrize("g", ["peak", np.max, "log(peak - 0.999)"])
def test_the_correction_covers_a_rare_peak(tmp_path, g):
    problem, well = hs.load_problem(plate()), wells()["rate 0.5"]
    model, peaks = hs.build(problem, tmp_path / "m.h5"), hs.quantity_samples(problem, well)["peak"]
    wanted = (peaks if g in ("peak", np.max) else np.log(peaks - 0.999)).mean()
    ends = [hs.correct(model, g, well, count=30, seed=seed)["interval"] for seed in range(6)]
    assert sum(low - 1e-9 <= wanted <= high + 1e-9 for low, high in ends) >= 5


def test_the_correction_takes_a_g_that_is_undefined_just_beyond_the_solution(tmp_path):
    problem = plate(samples={"count": 64}, boundary={"elsewhere": {"value": 0}})
    model, well = hs.build(problem, tmp_path / "m.h5"), wells()["rate 0.5"]
    at_well = problem | {"quantities": {"at": {"point": [0.7, 0.5]}}}
    wanted = np.log(hs.quantity_samples(at_well, well)["at"]).mean()
    assert hs.correct(model, "log(u(0.7, 0.5))", well)["value"] == pytest.approx(wanted)
