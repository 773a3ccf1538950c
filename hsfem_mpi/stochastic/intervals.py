"""Confidence intervals for averages of skewed values."""

import numpy as np

from hsfem_mpi.arrays import Floats

_NO_SKEW = 1e-6


def skewed_reach(skewness: Floats | float, reach: float) -> tuple[Floats, Floats]:
    """How many standard errors an interval extends below and above: `reach`, or more.

    `skewness` is that of the average. This inverts Hall's cubic transformation of Student's
    statistic (P. Hall, J. R. Statist. Soc. B 54, 1992).
    """
    skew = np.where(np.abs(skewness) < _NO_SKEW, _NO_SKEW, skewness)
    low, high = (3 / skew * (1 - np.cbrt(1 + skew * (end - skew / 6))) for end in (reach, -reach))
    return np.maximum(reach, -low), np.maximum(reach, high)
