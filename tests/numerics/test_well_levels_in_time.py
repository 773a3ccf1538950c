"""The level inside a well, early on and in recovery, against the closed forms of 2D and 3D."""

import numpy as np
import pytest
from scipy.spatial import Delaunay
from scipy.special import erfc, exp1
from support import FEW_SAMPLES, UNREFINED, tolerates

import hsfem_mpi as hs

TIMES = np.array([1e-5, 1e-3, 0.01, 0.1, 1, 1.001, 1.01, 1.3])
TEST = {"times": [0, 1], "values": [-788, 0]}


def theis(t, a, storage=0.2, radius=0.2):
    """The response to a unit rate from time 0 on."""
    return exp1(radius**2 * storage / (4 * a * np.maximum(t, 1e-99))) / (4 * np.pi * a)


def aquifer(point=(17, 9), rate=TEST, **tables):
    return {
        "mesh": {"cells": [24, 24], "bounds": [[-600, 600]] * 2},
        "coefficient": {"factor": 460},
        "equation": {"storage": 0.2},
        "boundary": {"elsewhere": {"value": 0}},
        "time": {"times": TIMES.tolist()},
        "forcings": {"test": {"point": list(point), "radius": 0.2, "rate": rate}},
        "quantities": {"level": {"point": list(point)}},
    } | tables


def level(problem):
    return hs.direct(problem).quantities["level"].mean[0]


@pytest.mark.parametrize("point", [(17, 9), (0, 0), (490, 9)])
def test_theis_with_recovery(point):
    def drawn(radius):
        return -788 * (theis(TIMES, 460, radius=radius) - theis(TIMES - 1, 460, radius=radius))

    image = drawn(2 * (600 - point[0]))
    assert level(aquifer(point)) == pytest.approx(drawn(0.2) - image, rel=0.01, abs=0.002)


def test_a_constant_rate_and_a_ramp():
    assert level(aquifer(rate=-788)) == pytest.approx(-788 * theis(TIMES, 460), rel=0.01)
    ramp = {"times": [0, 2], "values": [0, -2], "ramp": True}
    wanted = [-t * theis(t * (np.arange(4000) + 0.5) / 4000, 460).mean() for t in TIMES]
    assert level(aquifer(rate=ramp)) == pytest.approx(wanted, rel=0.01, abs=1e-8)


def test_recovery_from_a_steady_start():
    found = level(aquifer(time={"times": [0, *TIMES], "initial": "steady"}))
    assert found[1:] - found[0] == pytest.approx(788 * theis(TIMES - 1, 460), rel=0.01, abs=0.002)


@pytest.mark.slow
@tolerates(FEW_SAMPLES, UNREFINED)
def test_each_sample_has_its_own_lag(built):
    omega = np.random.default_rng(0).normal(size=(64, 1))
    coefficient = {"factor": 200, "modes": [1]}
    problem, model = built(aquifer(coefficient=coefficient, samples={"file": omega}))
    a = 200 * np.exp(omega)
    wanted = -788 * (theis(TIMES, a) - theis(TIMES - 1, a))
    for result in hs.direct(problem), model.solve():
        assert result.quantities["level"].mean[0] == pytest.approx(wanted.mean(axis=0), rel=0.01)
        assert result.quantities["level"].std[0] == pytest.approx(wanted.std(axis=0), rel=0.02)


@pytest.mark.slow
def test_a_sphere():
    def rise(t):
        return erfc(0.02 / np.sqrt(4 * 3 / 2 * np.maximum(t, 1e-99))) / (4 * np.pi * 3 * 0.02)

    times, point = np.array([1e-4, 1e-3, 0.01, 0.1, 0.1001, 0.101, 0.11]), [0.05, 0.11, 0.02]
    heater = {"point": point, "radius": 0.02, "rate": {"times": [0, 0.1], "values": [1, 0]}}
    problem = aquifer(
        point,
        mesh={"cells": [10] * 3, "bounds": [[-1.5, 1.5]] * 3},
        coefficient={"factor": 3},
        equation={"storage": 2},
        time={"times": times.tolist()},
        forcings={"heater": heater},
    )
    assert level(problem) == pytest.approx(rise(times) - rise(times - 0.1), rel=0.01)


def test_an_anisotropic_aquifer_on_an_irregular_graded_mesh():
    ticks = np.sinh(np.linspace(-3, 3, 31)) * 200
    points = np.stack(np.meshgrid(ticks, ticks), -1).reshape(-1, 2)
    points += np.random.default_rng(0).uniform(-8, 8, points.shape) * (abs(points) < 1000)
    problem = aquifer(
        mesh={"points": points, "simplices": Delaunay(points).simplices},
        coefficient={"factor": 460, "anisotropy": [2, 0.5]},
    )
    radius = 0.2 * (2**0.5 + 0.5**0.5) / 2
    wanted = -788 * (theis(TIMES, 460, radius=radius) - theis(TIMES - 1, 460, radius=radius))
    assert level(problem) == pytest.approx(wanted, rel=0.01, abs=0.002)
