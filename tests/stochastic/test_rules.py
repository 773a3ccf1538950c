"""Laws, and the Monte Carlo and Sobol' rules."""

import numpy as np
import pytest
from scipy.stats import qmc

from hsfem_mpi.errors import InputError
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.rules import direction_numbers, monte_carlo, sobol

pytestmark = pytest.mark.filterwarnings("error")
both = pytest.mark.parametrize("rule", [monte_carlo, sobol])
MIXED = Distributions(
    np.array([True, False, True]), np.array([1.0, -2.0, 0.0]), np.array([2.0, 3.0, 1.0])
)


def unit(m):
    return Distributions(np.zeros(m, bool), np.full(m, 0.5), np.full(m, 0.5))


@both
def test_moments(rule):
    points = rule(MIXED, np.arange(2**15), 1)
    tolerance = 0.03 if rule is monte_carlo else 1e-3
    standard = (points - MIXED.centre) / MIXED.deviation
    np.testing.assert_allclose(standard.mean(axis=0), 0, atol=tolerance)
    np.testing.assert_allclose(np.cov(standard.T), np.eye(3), atol=tolerance)


@both
def test_a_point_depends_only_on_its_index(rule):
    whole = rule(unit(7), np.arange(300), 5)
    some = np.array([299, 3, 4, 5, 3, 0, 128])
    assert np.array_equal(rule(unit(7), some, 5), whole[some])
    far = 2**31 + np.arange(4)
    assert np.array_equal(rule(unit(7), far, 5)[2:], rule(unit(7), far[2:], 5))


@both
def test_seeds_and_streams_differ(rule):
    keys = [(0, 0), (0, 1), (1, 0), (2**70, 0)]
    assert len(np.unique([rule(unit(5), np.arange(8), *key) for key in keys])) == 160


@both
def test_empty_and_bad_input(rule):
    assert rule(unit(0), np.arange(4), 0).shape == (4, 0)
    assert rule(MIXED, np.arange(0), 0).shape == (0, 3)
    with pytest.raises(InputError, match="negative"):
        rule(MIXED, np.arange(4), -1)
    with pytest.raises(InputError, match="negative"):
        rule(MIXED, np.array([-1]), 0)


@pytest.mark.parametrize(("m", "bits"), [(40, 16), (3000, 9)])
def test_direction_numbers_are_scipys(m, bits):
    # In Gray code order, point 2^(j+1) − 1 is direction number j.
    points = qmc.Sobol(m, scramble=False).random_base2(bits)[2 ** np.arange(1, bits + 1) - 1]
    assert np.array_equal(direction_numbers(m)[:bits] / 2.0**32, points)


def test_scrambling_keeps_the_net():
    points = sobol(unit(50), np.arange(1024, 2048), 3)
    assert (np.sort((points * 1024).astype(int), axis=0) == np.arange(1024)[:, None]).all()
    assert len(np.unique((points[:, :2] * 32).astype(int), axis=0)) == 1024


def test_points_are_the_same_in_every_release():
    points = [rule(unit(2), np.array([1000]), 7, 1)[0].tolist() for rule in (monte_carlo, sobol)]
    assert points == [
        [0.6373851244634413, 0.174484261445348],
        [0.1449028220226115, 0.7489188215782899],
    ]
