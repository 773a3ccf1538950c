"""The rule that says whether an answer meets a tolerance, and what it needs if it does not.

An answer meets the tolerance t if, against exact solves on all of the model's samples:

- its mean and SD fields have relative L2 errors within t, and so have each quantity's mean and SD;
- the SD at any node is within 5 t of the peak SD.

The error of a mean is relative to the mean's variation, which is its distance from the farther end
of the range of the fixed and ambient values (fem/variation.py). So the zero of the scale does not
matter. The error of an SD is relative to that SD.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.variation import DataRange
from hsfem_mpi.method.control_variate import Estimate
from hsfem_mpi.method.norms import relative_error
from hsfem_mpi.online.estimate import FieldErrors
from hsfem_mpi.problem import Equation
from hsfem_mpi.results.datasets import Datasets

DEFAULT_TOLERANCE = 0.02
PEAK_ALLOWANCE = 5
# An estimate from the validation samples is within this factor of the truth.
VALIDATION_MARGIN = 2
# In 99 cases of 100, refinement's true error is within this many standard errors. With few samples
# the standard error is itself in doubt, and the margin has doubled at this count.
MARGIN, _FEW_SAMPLES = 1.85, 12
# The error at one node scatters more than a norm over many.
_NODAL_MARGIN = 1.5
# Superposition's E is rarely more than this many times its estimate. It may be so many times the
# held-out E of the whole model, so that a build for high accuracy keeps that accuracy.
_DUAL_MARGIN, _OVER_HELD_OUT = 1.25, 2.5
# Covariance factors put an SD field off by about this many times the share of its variance that
# they only estimate.
FACTOR_EXCESS = 1.5


class Need(IntEnum):
    NOTHING = 0
    SOME_SAMPLES = 1
    ALL_SAMPLES = 2
    LOCAL_BASES = 3  # after superposition


@dataclass(frozen=True, eq=False)
class Exactness:
    """The answers to F forcings that a model knows to be exact, without any check."""

    fields: Array  # F: whether the fields are exact
    quantities: Array  # Q x F: whether each quantity is exact
    is_recorded: Array  # Q x F: whether the model's records give it, so that it needs no u_h
    needs_fields: Array  # F: whether some quantity needs u_h on every sample
    time_errors: Floats  # F: the error that an exact answer has from too few shifts


@dataclass(frozen=True, eq=False)
class QuantityCheck:
    """The model's quantities beside exact ones. The last axis of each array is the columns."""

    exact: Floats  # validation samples x Q: the values by exact solves
    gaps: Floats  # validation samples x Q: the model's values less those
    unseen: Floats  # Q: an extreme's mean squared error over all samples, from that of the nodes


def quantity_errors(
    equation: Equation, batch: Batch, check: QuantityCheck | None, answers: Datasets
) -> tuple[Floats, Floats]:
    """Estimate the relative errors (Q x F) of the quantities' means, and of their single values.

    The error of the values is |q - q_h| / |q - E q| in L2(Omega), which bounds that of the SD.
    """
    quantities = equation.quantities
    mean, std = (
        np.reshape(
            [answers[f"quantities/{q.name}/{part}"] for q in quantities],
            (len(quantities), len(batch.forcings)),
        )
        for part in ("mean", "std")
    )
    if check is None:
        return np.zeros(mean.shape), np.zeros(mean.shape)
    gaps, first = check.gaps, batch.first_columns
    squares = (gaps**2).mean(axis=0)
    bias = (gaps.mean(axis=0) ** 2 + np.maximum(squares, check.unseen) / len(gaps))[:, first]
    weights = np.array([quantity.total_weight for quantity in quantities])[:, None]
    variation = DataRange.of(equation.system, batch.forcings).variation(mean, weights) ** 2
    of_means = relative_error(bias, variation, variation)
    # Where a few samples make up the SD, the validation samples lack both those and their large
    # errors. So their errors are measured against their own spread, if that is the smaller.
    centred = check.exact.copy()
    centred[..., first] -= mean
    spread = np.fmin(std**2, batch.added((centred**2).mean(axis=0)))
    seen = relative_error(batch.added(squares), spread, mean**2)
    # An extreme that never moves in the model may move in truth. All of its SD is then error.
    unseen = batch.added(check.unseen)
    variance = np.fmax(std**2, unseen if equation.system.inputs.width else 0)
    return of_means, np.maximum(seen, relative_error(unseen, variance, mean**2))


def needs(has_fields: Array, has_quantities: Array) -> Array:
    """Say what each forcing needs, from whether its fields and its quantities are good enough.

    Refinement improves only fields, so a quantity that misses takes exact solves on all samples.
    """
    return np.where(
        has_quantities, np.where(has_fields, Need.NOTHING, Need.SOME_SAMPLES), Need.ALL_SAMPLES
    )


def fields_are_met(errors: FieldErrors, tolerance: float) -> Array:
    """Tell for each forcing whether the model's own fields meet the tolerance."""
    worst = np.max(
        [
            errors.realisations,
            VALIDATION_MARGIN * errors.std,
            errors.mean + VALIDATION_MARGIN * errors.mean_noise,
            VALIDATION_MARGIN * errors.peak / PEAK_ALLOWANCE,
        ],
        axis=0,
    )
    return worst <= tolerance


def superposition_tolerance(tolerance: float, held_out_error: float | None) -> float:
    """Give the tolerance that superposition's estimated errors must meet."""
    return min(tolerance / _DUAL_MARGIN, _OVER_HELD_OUT * (held_out_error or 0))


def quantities_are_met(mean_errors: Floats, value_errors: Floats, tolerance: float) -> Array:
    """Tell for each forcing whether all quantities meet the tolerance. The errors are Q x F."""
    worst = np.maximum(mean_errors, value_errors).max(axis=0, initial=0)
    return VALIDATION_MARGIN * worst <= tolerance


def refined_bound(estimate: Estimate, samples: int) -> Floats:
    """Give the tolerance that refined answers meet after this many draws."""
    peak = _NODAL_MARGIN * estimate.peak_error / PEAK_ALLOWANCE
    worst = np.max([estimate.mean_error, estimate.std_error, peak], axis=0)
    return MARGIN * (1 + _FEW_SAMPLES / samples) * worst
