"""The reduction and sampling errors of an error budget, taken from the estimates in a result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.formats.result import Result
from hsfem_mpi.online.tolerance import MARGIN, quantities_are_met
from hsfem_mpi.problem import Equation
from hsfem_mpi.stochastic.batch_means import NOT_RANDOM
from hsfem_mpi.stochastic.ensemble import Ensemble
from hsfem_mpi.stochastic.intervals import REACH
from hsfem_mpi.studies.pairs.differences import MEAN, STD, Outputs, ratio


@dataclass(frozen=True, eq=False)
class SolverErrors:
    """The relative errors that come with the answers at one time. An unknown error is NaN.

    Each array is (mean, SD) x outputs x forcings. The outputs are the field and each quantity.
    """

    scales: Floats  # what the errors are relative to
    reduction: Floats
    sampling: Floats


def solver_errors(
    equation: Equation,
    forcings: Sequence[Forcing],
    sampled: Result,
    reduced: Result | None,
    sampling_factor: float = 1.0,
    tolerance: float = math.inf,
) -> SolverErrors:
    """Collect the errors of the first forcings of a steady result, or of a result at one time.

    Without `reduced`, the answers are exact. With a `tolerance`, `solve` will refine them.
    """
    rows, quantities = slice(len(forcings)), list(sampled.quantities.values())
    statistics = np.array(
        [
            np.vstack([sampled.mean[rows].T, *(quantity.mean[rows] for quantity in quantities)]),
            np.vstack([sampled.std[rows].T, *(quantity.std[rows] for quantity in quantities)]),
        ]
    )
    scales = Outputs.of(equation, forcings).scales(np.nan_to_num(statistics))
    sampling = _sampling_errors(equation.samples, sampled, scales, sampling_factor)
    reduction = np.zeros(scales.shape)
    if reduced is not None:
        reduction = _after_refinement(
            equation.samples, _reduction_errors(reduced, scales), tolerance
        )
    return SolverErrors(scales, reduction, sampling_factor * sampling)


def _sampling_errors(samples: Ensemble, result: Result, scales: Floats, factor: float) -> Floats:
    """Return the relative standard errors, of which the problem's own samples leave `factor`."""
    errors, rows = np.full(scales.shape, np.nan), slice(scales.shape[-1])
    if result.sampling_error is not None:
        # A mean's error over the SD is at most sqrt(2) times the SD's, as for normal values, and
        # at most that of random points.
        of_std = result.sampling_error[rows]
        of_mean = math.sqrt(2) * of_std
        if not samples.order:
            of_mean = np.minimum(of_mean, 1 / (factor * math.sqrt(samples.count)))
        errors[:, 0] = of_mean * ratio(scales[STD, 0], scales[MEAN, 0]), of_std
    # The shorter side of an interval reaches this many standard errors.
    reach = 1.0 if samples.order else REACH
    for item, quantity in enumerate(result.quantities.values(), 1):
        if quantity.mean_interval is not None and quantity.std_interval is not None:
            values = np.array([quantity.mean[rows], quantity.std[rows]])
            ends = np.array([quantity.mean_interval[rows], quantity.std_interval[rows]])
            sides = np.abs(ends - values[..., None]).min(axis=-1)
            is_constant = values[STD] <= NOT_RANDOM * np.abs(values[MEAN])
            errors[:, item] = np.where(is_constant, 0, ratio(sides / reach, scales[:, item]))
    return errors


def _reduction_errors(result: Result, scales: Floats) -> Floats:
    """Return the relative errors of a model's answers, from the estimates that came with them."""
    errors, rows = np.full(scales.shape, np.nan), slice(scales.shape[-1])
    spread = ratio(scales[STD], scales[MEAN])
    if result.reduction_error is not None:
        errors[:, 0] = result.reduction_error[rows]
        if result.error_estimate is not None:
            # E bounds the mean's error over the SD.
            errors[MEAN, 0] = np.fmin(errors[MEAN, 0], result.error_estimate[rows] * spread[0])
    for item, quantity in enumerate(result.quantities.values(), 1):
        if quantity.error_estimate is not None:
            errors[:, item] = quantity.error_estimate[rows]
            errors[MEAN, item] *= spread[item]
    return errors


def _after_refinement(samples: Ensemble, errors: Floats, tolerance: float) -> Floats:
    """Lower the reduction errors to what refinement to this tolerance would leave."""
    of_field, of_quantities = np.nan_to_num(errors[STD, 0]), np.nan_to_num(errors[STD, 1:])
    # Refinement stops at this error, but for a sparse grid or a quantity it solves all samples.
    left = np.where(
        of_field <= tolerance / MARGIN, math.inf, 0 if samples.order else tolerance / MARGIN
    )
    left[~quantities_are_met(of_quantities, of_quantities, tolerance)] = 0
    return np.minimum(errors, left)
