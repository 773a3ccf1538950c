"""Orthonormal polynomials."""

import itertools

import numpy as np
from numpy.polynomial import hermite_e, legendre

from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.polynomials import polynomial_count, polynomials

LAWS = Distributions(
    np.array([True, False, True]), np.array([1.0, -2.0, 0.0]), np.array([2.0, 3.0, 1.0])
)


def test_orthonormal_and_of_zero_mean():
    rules = [hermite_e.hermegauss(6) if normal else legendre.leggauss(6) for normal in LAWS.normal]
    omega = LAWS.centre + LAWS.scale * np.array(list(itertools.product(*(z for z, _ in rules))))
    weights = np.prod(list(itertools.product(*(w / w.sum() for _, w in rules))), axis=1)
    values = polynomials(LAWS, 5, omega)
    assert values.shape[1] == polynomial_count(3, 5) == 55
    np.testing.assert_allclose(weights @ values, 0, atol=1e-13)
    np.testing.assert_allclose((values.T * weights) @ values, np.eye(55), atol=1e-13)


def test_graded_order():
    omega = np.random.default_rng(0).normal(size=(5, 3))
    values = polynomials(LAWS, 4, omega)
    np.testing.assert_allclose(values[:, :3], (omega - LAWS.centre) / LAWS.deviation)
    for degree in range(4):
        lower = polynomials(LAWS, degree, omega)
        assert np.array_equal(values[:, : polynomial_count(3, degree)], lower)


def test_no_variables():
    none = Distributions(np.zeros(0, bool), np.zeros(0), np.zeros(0))
    assert polynomials(none, 3, np.zeros((2, 0))).shape == (2, 0)
