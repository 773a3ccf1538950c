"""The mean and SD from some exact solves, with the model as control variate. Not in the paper.

It extends the correction of section 5.2 from one expectation to whole fields. With averages over
the solved samples, at each node

    mean = mean_h + average of (u - u_h),
    E (u - mean_h)^2 = variance_h * average of (u - mean_h)^2 / average of (u_h - mean_h)^2.

A ratio, unlike a difference, is never negative, and allows for a model whose variance is far too
low beside a source. A regression on the covariate of covariate.py then corrects it.
"""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.system import System
from hsfem_mpi.fem.variation import DataRange
from hsfem_mpi.method.comparison import Comparison, Sums, ratio
from hsfem_mpi.method.norms import relative_error
from hsfem_mpi.stochastic.batch_means import SamplingErrors

# The covariate's correction may change the second moment by at most this factor.
_LARGEST_CHANGE = 2.0
# Below this share of its terms, the two control variates are one but for rounding.
_ROUNDING = 1e-8


@dataclass(frozen=True, eq=False)
class SolvedSamples:
    """The samples that were solved exactly, as a stand-in for all `total` samples.

    Each of the `certain` samples stands for itself alone. The `others` were drawn at random, and
    stand for the rest in proportion to their `weights`.
    """

    total: int
    certain: Ints
    others: Ints
    weights: Floats

    @property
    def count(self) -> int:
        return len(self.certain) + len(self.others)

    @property
    def factor(self) -> float:
        """The factor that turns `weights` into shares of all samples."""
        return float((self.total - len(self.certain)) / self.weights.sum() / self.total)

    @property
    def variance_factor(self) -> float:
        """The factor for squared weights in a variance, allowing for draws without replacement."""
        return self.factor**2 * (1 - len(self.others) / (self.total - len(self.certain)))

    def average(self, certain: Floats, others: Floats) -> Floats:
        """Estimate the average over all samples, from a plain sum and a weighted sum of others."""
        return certain / self.total + self.factor * others


@dataclass(frozen=True, eq=False)
class Estimate:
    """The refined means and variances of F forcings.

    The errors are relative standard errors, against the answer from solving all samples.
    """

    mean: Floats  # nodes x F
    variance: Floats
    mean_error: Floats  # F, in L2
    std_error: Floats
    peak_error: Floats  # the largest of the SD at any node, over the peak SD
    sampling: SamplingErrors  # of all the samples, at the rate of Monte Carlo


def _second_moment(
    second_h: Floats, certain: Sums, others: Sums, drawn: SolvedSamples, covariate: Floats
) -> tuple[Floats, Floats, Floats]:
    """Estimate E (u - centre)^2, its squared standard error, and the variance of that square."""
    exact, model = drawn.average(certain.w_a, others.w_a), drawn.average(certain.w_b, others.w_b)
    gain, slope = ratio(second_h, model), np.where(model > 0, ratio(exact, model), 0)
    second = gain * exact
    # Linearised, the ratio's error is the average of r = a - slope b.
    rr = others.ww_aa - 2 * slope * others.ww_ab + slope**2 * others.ww_bb

    # Least squares takes out of r the part along t = q - b / E b, whose true average is 0.
    q, per_b = covariate[drawn.others], 1 / np.where(second_h > 0, second_h, np.inf)
    t = drawn.average(covariate[drawn.certain].sum(axis=0), drawn.weights @ q) - per_b * model
    tt = drawn.weights**2 @ q**2 - 2 * per_b * others.ww_bq + per_b**2 * others.ww_bb
    rt = others.ww_aq - slope * others.ww_bq - per_b * (others.ww_ab - slope * others.ww_bb)
    along = np.where(
        second_h > 0, rt / np.where(tt > _ROUNDING * (drawn.weights**2 @ q**2), tt, np.inf), 0
    )
    corrected = np.clip(
        second - gain * along * t, second / _LARGEST_CHANGE, second * _LARGEST_CHANGE
    )

    squares = drawn.variance_factor * np.maximum(gain, 1) ** 2 * np.maximum(rr - along * rt, 0)
    spread = np.maximum(gain**2 * drawn.average(certain.w_aa, others.w_aa) - second**2, 0)
    return corrected, squares, spread


def control_variate_estimate(
    comparison: Comparison,
    certain: Sums,
    others: Sums,
    drawn: SolvedSamples,
    covariate: Floats,
    system: System,
) -> Estimate:
    """Apply the two formulas above, and estimate their errors.

    `certain` and `others` are the sums over those two parts of `drawn`. `covariate` is samples x
    columns, and has a mean of 1.
    """
    mass, datum = system.space.mass, system.boundary.datum
    batch, unit = comparison.batch, 1 / comparison.scale
    mean_change = drawn.average(certain.w_e, others.w_e)
    mean_change[:, batch.independent] = 0
    second, second_squares, fourth = _second_moment(
        comparison.second_moment / unit**2, certain, others, drawn, covariate
    )

    # From here on, each forcing is in units of its largest column.
    units = np.maximum.reduceat(unit[: batch.term_count], batch.first_columns)
    shares = (unit / units[batch.owners]) ** 2
    variance = batch.added(shares * np.maximum(second - mean_change**2, 0))
    mean = (comparison.centre + mean_change * unit)[:, batch.first_columns]
    mean_squares = (drawn.variance_factor * shares * others.ww_ee)[:, batch.first_columns]
    to_std = 1 / np.where(variance > 0, 4 * variance, np.inf)
    std_squares = to_std * batch.added(shares**2 * second_squares)
    level = (mean + datum) / units
    spread, size = mass @ variance, mass @ level**2
    variation = mass @ (DataRange.of(system, batch.forcings).variation(mean + datum) / units) ** 2
    return Estimate(
        mean,
        variance * units**2,
        relative_error(mass @ mean_squares, variation, variation),
        relative_error(mass @ std_squares, spread, size),
        relative_error(std_squares.max(axis=0), variance.max(axis=0), (level**2).max(axis=0)),
        SamplingErrors.of(
            to_std * batch.added(shares**2 * fourth) / drawn.total, np.sqrt(variance), level, mass
        ),
    )
