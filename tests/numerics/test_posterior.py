"""The samples of a posterior, against posteriors that are known exactly."""

import numpy as np
import pytest
from scipy import special
from support import COARSE_MESH, FEW_SAMPLES, tolerates

import hsfem_mpi as hs

pytestmark = tolerates(FEW_SAMPLES, COARSE_MESH)


def assert_posterior(mean, std, values, weights):
    """Compare with the weighted values of an exact rule."""
    wanted = np.average(values, weights=weights)
    spread = np.sqrt(np.average((values - wanted) ** 2, weights=weights))
    assert abs(mean - wanted) < 0.2 * spread
    assert std == pytest.approx(spread, rel=0.15)


def rod_heads(a, source):
    """Solve -(a u')' = source at the nodes, with u = 0 at both ends; a is samples x cells."""
    middles, drops = (np.arange(a.shape[1]) + 0.5) / a.shape[1], 1 / (a.shape[1] * a)
    divide = (drops @ middles / drops.sum(axis=1))[:, None]
    return np.pad(np.cumsum(source * (divide - middles) * drops, axis=1), ((0, 0), (1, 0)))


def test_a_linear_gaussian_posterior():
    x, errors = np.array([0.25, 0.5, 0.75]), np.array([0.01, 0.02, 0.05])
    responses = np.column_stack([x * (1 - x) / 2, x * (1 - x**2) / 6])
    values, mean, std = responses @ [2.5, -1] + [0.01, -0.01, 0.03], [1, 0], np.array([2, 3])
    rod = {
        "mesh": {"cells": [8]},
        "parameters": {
            "even": {"law": "normal", "mean": 1, "std": 2},
            "ramp": {"law": "normal", "mean": 0, "std": 3},
        },
        "coefficient": {},
        "samples": {"count": 512},
        "forcings": {"rain": {"modes": [1, "x"], "variables": ["even", "ramp"]}},
        "observations": {"table": {"x": x, "value": values, "error": errors}},
    }
    report = hs.calibrate(rod)
    scaled = responses / errors[:, None]
    covariance = np.linalg.inv(scaled.T @ scaled + np.diag(1 / std**2))
    centre = covariance @ (scaled.T @ (values / errors) + mean / std**2)
    assert report["settled"] and report["accepted"] > 0.95 and not report["warnings"]
    for place, change in enumerate(report["parameters"]):
        spread = covariance[place, place] ** 0.5
        assert abs(change["posterior"]["mean"] - centre[place]) < 0.2 * spread
        assert change["posterior"]["std"] == pytest.approx(spread, rel=0.15)
        assert change["prior"]["std"] == pytest.approx(std[place], rel=0.15)


@pytest.mark.slow
def test_a_skewed_posterior_against_quadrature():
    rod = {
        "mesh": {"cells": [8]},
        "parameters": {"k": {"law": "uniform", "range": [0.2, 3]}},
        "coefficient": {"modes": ["2*(x < 0.5)", "sin(7*x)"], "factor": "k"},
        "samples": {"count": 512},
        "forcings": {"rain": 8},
        "quantities": {"late": {"point": [0.875]}},
        "observations": {"table": [[0.25, 0.5, 0.05], [0.5, 0.9, 0.3]]},
    }
    line, middles = np.linspace(-5, 5, 101), (np.arange(8) + 0.5) / 8
    grid = np.meshgrid(line, line, 0.2 + 2.8 * (np.arange(50) + 0.5) / 50)
    first, second, k = (axis.reshape(-1, 1) for axis in grid)
    u = rod_heads(k * np.exp(2 * first * (middles < 0.5) + second * np.sin(7 * middles)), 8)
    squares = ((u[:, 2] - 0.5) / 0.05) ** 2 + ((u[:, 4] - 0.9) / 0.3) ** 2
    weights = np.exp(-(squares + first[:, 0] ** 2 + second[:, 0] ** 2) / 2)

    problem = hs.load_problem(rod)
    found = hs.calibrate(problem)["parameters"][0]["posterior"]
    assert_posterior(found["mean"], found["std"], k[:, 0], weights)
    result = hs.direct(problem)
    for node in (2, 4, 7):
        assert_posterior(result.mean[0, node], result.std[0, node], u[:, node], weights)


@pytest.mark.slow
def test_a_whole_field_against_importance_weights():
    field = {"covariance": "exponential", "length": 0.3, "std": 1, "keep": 1}
    rod = {
        "mesh": {"cells": [16]},
        "coefficient": {"field": field},
        "samples": {"count": 512},
        "forcings": {"rain": 8},
        "observations": {"table": [[0.25, 0.4], [0.75, 1.1]], "error": 0.08},
    }
    middles = (np.arange(16) + 0.5) / 16
    root = np.linalg.cholesky(np.exp(-np.abs(middles[:, None] - middles) / 0.3))
    u = rod_heads(np.exp(np.random.default_rng(0).normal(size=(400_000, 16)) @ root.T), 8)
    weights = np.exp(-((u[:, 4] - 0.4) ** 2 + (u[:, 12] - 1.1) ** 2) / (2 * 0.08**2))
    result = hs.direct(rod)
    for node in (2, 4, 8, 14):
        assert_posterior(result.mean[0, node], result.std[0, node], u[:, node], weights)


@pytest.mark.slow
def test_a_pumping_test_gives_the_transmissivity_of_theis():
    times = np.geomspace(0.02, 0.2, 6)
    drawdowns = 788 / (4 * np.pi * 460) * special.exp1(100**2 * 2e-3 / (4 * 460 * times))
    aquifer = {
        "mesh": {"cells": [36, 36], "bounds": [[-900, 900], [-900, 900]]},
        "parameters": {"T": {"law": "lognormal", "median": 200, "sigma": 1}},
        "coefficient": {"factor": "T"},
        "equation": {"storage": 2e-3},
        "time": {"times": [0.02, 0.2], "tolerance": 1e-3},
        "samples": {"count": 32},
        "forcings": {"test": {"point": [0, 0], "rate": -788}},
        "observations": {
            "table": {"x": [100] * 6, "y": [0] * 6, "time": times, "value": -drawdowns},
            "error": 0.02,
        },
    }
    low, high = hs.calibrate(aquifer)["parameters"][0]["posterior"]["interval"]
    assert 350 < low < 460 < high < 600
