"""The mean and SD from some exact solves, with the model as control variate. Not in the paper.

It extends the correction of section 5.2 from one expectation to whole fields. With averages over
the solved samples, at each node

    mean = mean_h + average of (u - u_h),
    E (u - mean_h)^2 = variance_h * average of (u - mean_h)^2 / average of (u_h - mean_h)^2.

A ratio, unlike a difference, is never negative, and allows for a model whose variance is far too
low beside a source.
"""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.method.comparison import Comparison, Sums, ratio
from hsfem_mpi.method.norms import relative_error
from hsfem_mpi.stochastic.batch_means import SamplingErrors


@dataclass(frozen=True)
class Drawn:
    """How the solved samples stand for all `total`: some for certain, and some by weight."""

    total: int
    certain: int
    count: int  # of the others
    weight: float  # their sum of weights


@dataclass(frozen=True, eq=False)
class Estimate:
    """For F forcings. The errors are relative standard errors, against solving all samples."""

    mean: Floats  # nodes x F
    variance: Floats
    mean_error: Floats  # F, in L2
    std_error: Floats
    peak_error: Floats  # the largest of the SD at any node, over the peak SD
    sampling: SamplingErrors  # of all the samples, at the rate of Monte Carlo


def control_variate_estimate(
    comparison: Comparison, certain: Sums, others: Sums, drawn: Drawn, mass: Floats, datum: float
) -> Estimate:
    batch, unit = comparison.batch, 1 / comparison.scale
    rest = drawn.total - drawn.certain
    factor = rest / drawn.weight / drawn.total

    def average(name: str) -> Floats:
        return getattr(certain, name) / drawn.total + factor * getattr(others, name)

    shift, exact, model = average("w_e"), average("w_a"), average("w_b")
    second_h = comparison.second_moment / unit**2
    gain, slope = ratio(second_h, model), np.where(model > 0, ratio(exact, model), 0)
    second = gain * exact
    shift[:, batch.independent] = 0

    # Samples are drawn without replacement, and the ratio is linearised.
    finite = factor**2 * (1 - drawn.count / rest)
    residuals = others.ww_aa - 2 * slope * others.ww_ab + slope**2 * others.ww_bb
    second_squares = finite * np.maximum(gain, 1) ** 2 * np.maximum(residuals, 0)
    fourth = np.maximum(gain**2 * average("w_aa") - second**2, 0)

    # From here on, each forcing is in units of its largest column.
    units = np.maximum.reduceat(unit[: batch.term_count], batch.first_columns)
    shares = (unit / units[batch.owners]) ** 2
    variance = batch.added(shares * np.maximum(second - shift**2, 0))
    mean = (comparison.centre + shift * unit)[:, batch.first_columns]
    mean_squares = (finite * shares * others.ww_ee)[:, batch.first_columns]
    to_std = 1 / np.where(variance > 0, 4 * variance, np.inf)
    std_squares = to_std * batch.added(shares**2 * second_squares)
    level = (mean + datum) / units
    spread, size = mass @ variance, mass @ level**2
    return Estimate(
        mean,
        variance * units**2,
        relative_error(mass @ mean_squares, size, size),
        relative_error(mass @ std_squares, spread, size),
        relative_error(std_squares.max(axis=0), variance.max(axis=0), (level**2).max(axis=0)),
        SamplingErrors.of(
            to_std * batch.added(shares**2 * fourth) / drawn.total, np.sqrt(variance), level, mass
        ),
    )
