"""Orthonormal polynomials of the random variables: products of Hermite and Legendre ones."""

import math
from functools import lru_cache

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import InputError
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.indices import IndexSet, index_set


def polynomial_count(m: int, degree: int) -> int:
    """Count the polynomials in m variables that have a total degree from 1 to `degree`."""
    if degree < 0:
        raise InputError(f"the degree is {degree}; use a whole number from 0 up")
    return math.comb(m + degree, degree) - 1


def polynomials(distributions: Distributions, degree: int, omega: Floats) -> Floats:
    """Evaluate all but the constant at omega (P × m), by rising degree: P × count.

    Those of a lower `degree` are the leading columns; the first m are the linear ones, in order.
    """
    if polynomial_count(distributions.count, degree) == 0:
        return np.empty((len(omega), 0))
    z = distributions.standardised(omega).T
    # z p_n = b_{n+1} p_{n+1} + b_n p_{n-1}
    factors = np.ones((distributions.count, degree + 1, len(omega)))
    below = np.zeros_like(z)
    for n in range(1, degree + 1):
        b = np.where(distributions.normal, math.sqrt(n), n / math.sqrt(4 * n * n - 1))[:, None]
        factors[:, n] = (z * factors[:, n - 1] - below) / b
        below = b * factors[:, n - 1]
    exponents, graded = _exponents(distributions.count, degree)
    return exponents.products(factors)[graded].T


@lru_cache(maxsize=4)
def _exponents(m: int, degree: int) -> tuple[IndexSet, Ints]:
    exponents = index_set(np.tile(np.arange(degree + 1, dtype=np.int64), (m, 1)), degree)
    return exponents, np.argsort(exponents.cost, kind="stable")[1:]
