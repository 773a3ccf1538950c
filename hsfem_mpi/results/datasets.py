"""The rows that a batch of forcings adds to a result."""

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.system import System
from hsfem_mpi.stochastic.ensemble import Ensemble

# By a dataset's name, an array with a row for each forcing.
Datasets = dict[str, Array]

# Notes are figures for each forcing that steer the work or the warnings, and are not stored.
NOTES = "notes/"
FACTOR_ERROR = f"{NOTES}factor_error"  # of an SD field, from the factors of a large model
NEED = f"{NOTES}need"
NEGATIVE = f"{NOTES}negative"  # variances, in an SD field that is written already
PASSED = f"{NOTES}passed"  # in time: whether each sample is above each quantity's thresholds
PEAK_ERROR = f"{NOTES}peak_error"
PEAK_SAMPLING_ERROR = f"{NOTES}peak_sampling_error"

# Rounding explains a negative variance up to these shares of the variance and the squared mean.
_VARIANCE_ROUNDING, _MEAN_ROUNDING = 1e-10, 1e-24


def deviation(
    variance: Floats, mean: Floats, has_negative_weights: bool, axis: int | None = None
) -> Floats:
    """Take the square root of a variance. It is NaN where negative weights made that negative."""
    result = np.sqrt(np.maximum(variance, 0))
    if has_negative_weights:
        rounding = _VARIANCE_ROUNDING * np.abs(variance) + _MEAN_ROUNDING * mean**2
        floor = rounding if axis is None else rounding.max(axis=axis, keepdims=True, initial=0)
        result[variance < -floor] = np.nan
    return result


def field_rows(
    system: System,
    samples: Ensemble,
    batch: Batch,
    mean: Floats,
    variance: Floats,
    run: slice = slice(None),
) -> Datasets:
    """Turn the means and variances on the free nodes (n x F) into mean and SD fields.

    They are those of this `run` of the batch's forcings.
    """
    std = np.zeros((mean.shape[1], system.space.size))
    std[:, system.space.free] = deviation(variance, mean, samples.has_negative_weights, axis=0).T
    lifted = batch.lifted(system.boundary.count)[:, batch.first_columns[run]]
    return {"mean": system.nodal(mean.T, lifted), "std": std}
