"""The paper's error measure E = |u - u_h| / |u - E u|, in L2(D x Omega): section 6."""

import numpy as np

from hsfem_mpi.arrays import Floats

# A variance below this share of the squared mean is rounding.
_NOT_RANDOM = 1e-22


def relative_error(squared_error: Floats, variance: Floats, squared_mean: Floats) -> Floats:
    """Return sqrt(squared_error / variance), or use `squared_mean` where u is not random."""
    is_random = np.abs(variance) > _NOT_RANDOM * squared_mean
    scale = np.where(is_random, np.abs(variance), squared_mean)
    return np.sqrt(np.abs(squared_error) / np.where(scale > 0, scale, np.inf))
