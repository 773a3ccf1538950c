"""Inverting small Gram matrices whose vectors may depend on each other."""

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.parallel.runtime import Comm

# Eigenvalues of an equilibrated Gram matrix below this are taken for rounding.
_NEGLIGIBLE = 1e-11


def inverse_factors(comm: Comm, gram: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """L and R with L R' the regularised inverse of `gram`, whose rows have the scale sqrt(sizes).

    Multiplied out, its largest entries would drown the rest in rounding. Tikhonov's filter, unlike
    a cut, keeps it continuous in the rounding errors of `gram`. Collective.
    """
    scale = 1 / np.sqrt(np.where(sizes > 0, sizes, np.inf))
    values, vectors = comm.bcast(np.linalg.eigh(scale[:, None] * (gram + gram.T) / 2 * scale))
    vectors = scale[:, None] * vectors
    return vectors * (values / (values**2 + _NEGLIGIBLE**2)), vectors
