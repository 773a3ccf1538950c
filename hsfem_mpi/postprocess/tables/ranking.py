"""Which forcings and quantities of a result are the least certain."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.result_axes import by_step, field_index, steps_of
from hsfem_mpi.formats.statistics import Quantity
from hsfem_mpi.postprocess.digits import ROUNDING

# A 95% interval is this many standard errors long.
_INTERVAL_LENGTH = 2 * 1.96


@dataclass(frozen=True, eq=False)
class ErrorRanking:
    """The relative errors by which a long table chooses its lines.

    Each array has a row for each forcing. Its first column is for the fields, and the others are
    for the quantities. An entry is the largest of all times, and 0 if the result lacks that error.
    """

    reduction: Floats
    sampling: Floats

    def any(self) -> bool:
        return bool(self.reduction.any() or self.sampling.any())

    def worst_forcings(self) -> list[int]:
        return _worst_first(self.reduction, self.sampling)

    def worst_quantities(self, row: int) -> list[int]:
        return _worst_first(self.reduction[row, 1:, None], self.sampling[row, 1:, None])

    def worst_series(self) -> list[tuple[int, int]]:
        """Order all pairs of a forcing's row and a quantity's place."""
        reduction, sampling = self.reduction[:, 1:], self.sampling[:, 1:]
        order = _worst_first(reduction.reshape(-1, 1), sampling.reshape(-1, 1))
        return [divmod(place, reduction.shape[1]) for place in order]


def field_reduction_error(result: Result) -> Floats | None:
    """Return the reduction errors of the fields, or E for a result of release 1.0."""
    return result.error_estimate if result.reduction_error is None else result.reduction_error


def errors_of(result: Result) -> ErrorRanking:
    reduction, sampling = np.zeros((2, len(result.forcings), 1 + len(result.quantities)))
    if (known := field_reduction_error(result)) is not None:
        reduction[:, 0] = _over_times(known)
    if result.sampling_error is not None:
        sampling[:, 0] = _over_times(result.sampling_error)
    # Only a sparse grid leaves holes in a field, so no other result's fields need be read.
    if result.problem.get("samples", {}).get("rule") == "smolyak":
        holes = [_has_holes(result, row) for row in range(len(result.forcings))]
        sampling[holes, 0] = np.nan
    for column, quantity in enumerate(result.quantities.values(), 1):
        if quantity.error_estimate is not None:
            reduction[:, column] = _over_times(quantity.error_estimate)
        sampling[:, column] = _over_times(_sampling_error(quantity))
    return ErrorRanking(reduction, sampling)


def _over_times(errors: Floats) -> Floats:
    return by_step(errors).max(axis=1)


def _has_holes(result: Result, row: int) -> bool:
    indices = (field_index(result, row, step) for step in steps_of(result))
    return any(np.isnan(result.std[index]).any() for index in indices)


def _sampling_error(quantity: Quantity) -> Floats:
    """Return the larger relative standard error of the mean and the SD, or NaN if either is."""
    mean, std = np.abs(quantity.mean), quantity.std
    error = np.where(np.isnan(mean + std), np.nan, 0.0)
    varies = std > ROUNDING * mean
    # A mean near zero is measured against the SD.
    scales = (quantity.mean_interval, np.maximum(mean, std)), (quantity.std_interval, std)
    for interval, scale in scales:
        if interval is not None:
            standard_error = np.ptp(interval[varies], axis=1) / _INTERVAL_LENGTH
            error[varies] = np.maximum(error[varies], standard_error / scale[varies])
    return error


def _worst_first(reduction: Floats, sampling: Floats) -> list[int]:
    """Order the rows: those with a NaN, then by the largest error, then by the reduction error."""

    def largest(errors: Floats) -> Array:
        return np.where(errors >= ROUNDING, errors, 0).max(axis=1)

    both = np.hstack([reduction, sampling])
    return np.lexsort((-largest(reduction), -largest(both), -np.isnan(both).sum(axis=1))).tolist()
