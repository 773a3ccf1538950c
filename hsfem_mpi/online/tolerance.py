"""Whether an answer meets a tolerance, and what it needs if not.

An answer meets the tolerance t if, against exact solves on all of the model's samples, its mean and
SD fields have relative L2 errors within t, and so have each quantity's mean and SD, and the SD at
any node is within 5 t of the peak SD.
"""

from enum import IntEnum

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.method.control_variate import Estimate
from hsfem_mpi.online.estimate import ModelErrors

DEFAULT_TOLERANCE = 0.02
PEAK_ALLOWANCE = 5
# An estimate from the validation samples is within this factor of the truth.
_VALIDATION_MARGIN = 2
# In 99 cases of 100, refinement's true error is within this many standard errors. With few samples
# the standard error is itself in doubt, and the margin has doubled at this count.
MARGIN, _FEW_SAMPLES = 1.85, 12
# The error at one node scatters more than a norm over many.
_NODAL_MARGIN = 1.5


class Need(IntEnum):
    NOTHING = 0
    SOME_SAMPLES = 1
    ALL_SAMPLES = 2


def fields_are_met(errors: ModelErrors, tolerance: float) -> Array:
    """For the model's own answers."""
    worst = np.max(
        [
            errors.realisations,
            _VALIDATION_MARGIN * errors.std,
            errors.mean + _VALIDATION_MARGIN * errors.mean_noise,
            _VALIDATION_MARGIN * errors.peak / PEAK_ALLOWANCE,
        ],
        axis=0,
    )
    return worst <= tolerance


def quantities_are_met(mean_errors: Floats, value_errors: Floats, tolerance: float) -> Array:
    """Both are relative, and quantities x F."""
    worst = np.maximum(mean_errors, value_errors).max(axis=0, initial=0)
    return _VALIDATION_MARGIN * worst <= tolerance


def refined_bound(estimate: Estimate, samples: int) -> Floats:
    """The tolerance that refined answers meet, after this many draws."""
    peak = _NODAL_MARGIN * estimate.peak_error / PEAK_ALLOWANCE
    worst = np.max([estimate.mean_error, estimate.std_error, peak], axis=0)
    return MARGIN * (1 + _FEW_SAMPLES / samples) * worst
