"""95% confidence intervals for statistics of equally likely, skewed values."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.stochastic.batch_means import NOT_RANDOM

REACH = 1.96
_NO_SKEW = 1e-6
# The heavier the tail that the samples show, the more of it they have missed.
_UNSEEN_TAIL, _NORMAL_KURTOSIS = 0.2, 3
# Sobol' points are judged by the scatter of this many blocks, if each has this many points. So few
# blocks give a doubtful figure, which is raised by the last factor.
_BLOCKS, _SHORTEST_BLOCK, _BLOCK_MARGIN = 16, 16, 1.25


def skewed_reach(skewness: Floats | float, reach: float) -> tuple[Floats, Floats]:
    """Find how many standard errors an interval extends below and above an average.

    Each side extends by `reach` at least. `skewness` is the skewness of the average, not of one
    value. The formula inverts Hall's cubic transformation of Student's statistic.
    """
    skew = np.where(np.abs(skewness) < _NO_SKEW, _NO_SKEW, skewness)
    low, high = (3 / skew * (1 - np.cbrt(1 + skew * (end - skew / 6))) for end in (reach, -reach))
    return np.maximum(reach, -low), np.maximum(reach, high)


def chance_interval(chance: Floats, count: int) -> Floats:
    """Compute Wilson's interval, with its ends on a last axis. It has a width even at chance 0."""
    pull = REACH**2 / count
    centre = (chance + pull / 2) / (1 + pull)
    reach = np.sqrt(pull * chance * (1 - chance) + pull**2 / 4) / (1 + pull)
    return np.stack([centre - reach, centre + reach], axis=-1).clip(0, 1)


@dataclass(frozen=True, eq=False)
class MomentIntervals:
    mean: Floats  # ... x 2
    std: Floats
    effective_samples: Floats  # the count over the kurtosis: how many make up the variance


def moment_intervals(
    values: Floats, mean: Floats, std: Floats, is_balanced: bool
) -> MomentIntervals:
    """Compute intervals about `mean` and `std`. The last axis of `values` has the samples in order.

    `is_balanced` says that the points are balanced, as Sobol' points are. The intervals are then
    shortened by as much as the scatter between blocks allows.
    """
    count = values.shape[-1]
    standard = values - values.mean(axis=-1, keepdims=True)
    spread = np.sqrt(_average(standard, standard))
    is_random = spread > NOT_RANDOM * np.abs(mean)
    standard /= np.where(is_random, spread, np.inf)[..., None]
    squares = standard * standard
    kurtosis = np.maximum(_average(squares, squares), 1)

    # Both errors are relative to the SD, or to the variance.
    mean_error = is_random / np.sqrt(max(count - 1, 1))
    variance_error = np.sqrt(kurtosis - 1) * mean_error
    if is_balanced and count >= _BLOCKS * _SHORTEST_BLOCK:
        mean_error = np.minimum(mean_error, _block_error(standard))
        variance_error = np.minimum(variance_error, _block_error(squares))

    below, above = skewed_reach(_average(squares, standard) / np.sqrt(count), REACH)
    mean_ends = mean - below * mean_error * std, mean + above * mean_error * std
    sixth = np.einsum("...s,...s,...s->...", squares, squares, squares) / count
    skewness = (sixth - 3 * kurtosis + 2) / np.maximum(kurtosis - 1, _NO_SKEW) ** 1.5
    below, above = skewed_reach(is_random * skewness / np.sqrt(count), REACH)
    above = above * (1 + _UNSEEN_TAIL * np.log(np.maximum(kurtosis / _NORMAL_KURTOSIS, 1)))
    # On a logarithmic scale, the lower end stays positive.
    std_ends = std * np.exp(-below * variance_error / 2), std * np.exp(above * variance_error / 2)
    return MomentIntervals(
        np.stack(mean_ends, axis=-1),
        np.stack(std_ends, axis=-1),
        np.where(is_random, count / kurtosis, np.inf),
    )


def _average(first: Floats, second: Floats) -> Floats:
    return np.einsum("...s,...s->...", first, second) / first.shape[-1]


def _block_error(values: Floats) -> Floats:
    """Estimate the standard error of the average, from blocks whose length is a power of two."""
    length = 2 ** int(np.log2(values.shape[-1] // _BLOCKS))
    blocks = values.shape[-1] // length
    means = values[..., : blocks * length].reshape(*values.shape[:-1], blocks, length).mean(axis=-1)
    return _BLOCK_MARGIN * means.std(axis=-1, ddof=1) / np.sqrt(blocks)
