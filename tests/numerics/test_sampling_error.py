"""Intervals and sampling errors, against closed forms and the scatter of seeds."""

import warnings

import numpy as np
import pytest
from scipy.stats import norm
from support import FEW_SAMPLES, small, tolerates

import hsfem_mpi as hs


def rod(sigma, samples, modes=1):
    """u(1/2) = exp(-sigma z) for a standard normal z."""
    return {
        "mesh": {"cells": [2]},
        "coefficient": {"modes": [sigma / modes**0.5] * modes},
        "samples": samples,
        "forcings": {"f": 8},
        "quantities": {"q": {"point": [0.5], "exceeds": [2]}},
    }


def lognormal(sigma):
    mean = np.exp(sigma**2 / 2)
    return mean, mean * np.sqrt(np.expm1(sigma**2)), norm.sf(np.log(2) / sigma)


def with_warnings(call, *arguments):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return call(*arguments), " ".join(str(warning.message) for warning in caught)


def covers(quantity, truth):
    intervals = quantity.mean_interval[0], quantity.std_interval[0]
    intervals += (quantity.exceedance_interval[0, 0],)
    return [low <= value <= high for (low, high), value in zip(intervals, truth, strict=True)]


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["mc", "sobol"])
@pytest.mark.parametrize("sigma", [0.3, 1.4])
def test_intervals_cover_or_heavy_tails_are_warned_of(rule, sigma):
    covered, warned = [], []
    for seed in range(100):
        source = rod(sigma, {"rule": rule, "count": 512, "seed": seed}, modes=12)
        result, said = with_warnings(hs.direct, source)
        covered.append(covers(result.quantities["q"], lognormal(sigma)))
        warned.append("heavy tails" in said and "'q' for 'f'" in said)
    assert (np.mean(covered, axis=0) >= 0.9).all()
    assert np.mean(warned) > 0.9 if sigma > 1 else not any(warned)


def test_intervals_are_not_needlessly_long():
    random, sobol = (
        hs.direct(rod(0.3, {"rule": rule, "count": 4096})).quantities["q"]
        for rule in ("mc", "sobol")
    )
    assert np.ptp(random.mean_interval) == pytest.approx(3.92 * lognormal(0.3)[1] / 64, rel=0.05)
    assert np.ptp(sobol.mean_interval) < np.ptp(random.mean_interval) / 5


@pytest.mark.slow
@tolerates(FEW_SAMPLES)
def test_each_answer_has_its_own_sampling_error(tmp_path):
    # Boundary data alone give a bounded solution, and a source gives one with the tails of 1/a.
    forcings = {"none": 0, "strong": 1000}
    source = small(boundary={"left": {"value": 1}, "right": {"value": 0}, "elsewhere": {"flux": 0}})
    source["coefficient"]["modes"] = "0.4 + sin(k*pi*x) / 5"
    truth = hs.direct(source | {"samples": {"count": 8192}}, forcings).std
    true, plain, modelled = [], [], []
    for seed in range(16):
        problem = hs.load_problem(source | {"samples": {"rule": "mc", "count": 256, "seed": seed}})
        result = hs.direct(problem, forcings)
        true.append(np.linalg.norm(result.std - truth, axis=1) / np.linalg.norm(truth, axis=1))
        plain.append(result.sampling_error)
        modelled.append(hs.build(problem, tmp_path / "m.h5").solve(forcings).sampling_error)
    true, plain, modelled = np.sqrt(np.mean(np.square([true, plain, modelled]), axis=1))
    assert true[1] > 2 * true[0]
    assert plain == pytest.approx(true, rel=0.4)
    assert modelled == pytest.approx(true, rel=0.5)


@pytest.mark.parametrize(("order", "warns"), [(1, True), (2, True), (3, True), (6, False)])
def test_a_sparse_grid_is_checked_against_a_lower_order(tmp_path, order, warns):
    problem = hs.load_problem(rod(0.9, {"rule": "smolyak", "order": order}, modes=5))
    model = hs.build(problem, tmp_path / "m.h5")
    for call, argument in ((hs.direct, problem), (model.solve, "f"), (model.solve, "16")):
        result, said = with_warnings(call, argument)
        assert ("sparse grid" in said and "samples.order" in said) == warns
        if order > 2 and argument != "16":
            mean, std, exceedance = covers(result.quantities["q"], lognormal(0.9))
            assert mean and std and (exceedance or warns)
            assert result.sampling_error[0] > abs(result.std.max() / lognormal(0.9)[1] - 1)


def test_a_constant_has_no_sampling_error():
    source = rod(0.5, {"count": 64}) | {
        "forcings": {"f": 0},
        "boundary": {"elsewhere": {"value": 5}},
    }
    result, said = with_warnings(hs.direct, source)
    assert not said
    assert result.quantities["q"].mean_interval.tolist() == [[5, 5]]
    assert result.sampling_error.tolist() == [0]
