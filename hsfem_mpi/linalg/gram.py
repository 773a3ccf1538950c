"""Inverting small Gram matrices whose vectors may depend on each other."""

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.parallel.runtime import Comm

# Eigenvalues of an equilibrated Gram matrix below this are taken for rounding.
_NEGLIGIBLE = 1e-11


def inverse_factors(comm: Comm, gram: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """Find L and R for which L R' is the regularised inverse of `gram`. All ranks must call it.

    The rows of `gram` are first scaled by 1 / sqrt(sizes). Each eigenvalue v is then inverted as v
    / (v^2 + tiny^2). This filter of Tikhonov's, unlike a cut, is continuous in the rounding errors.
    The factors stay apart because the largest entries of their product would drown the rest.
    """
    scale = 1 / np.sqrt(np.where(sizes > 0, sizes, np.inf))
    values, vectors = comm.bcast(np.linalg.eigh(scale[:, None] * (gram + gram.T) / 2 * scale))
    vectors = scale[:, None] * vectors
    return vectors * (values / (values**2 + _NEGLIGIBLE**2)), vectors
