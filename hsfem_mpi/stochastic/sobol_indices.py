"""First-order and total Sobol' indices, with 95% intervals, from pick-freeze values.

Let a and b be a quantity at two independent points A and B, less its mean, and c_i its value at A
with input i taken from B. Then

    first_i = sum b (c_i - a) / sum b (b - a)      total_i = sum (c_i - a)^2 / sum (b - a)^2.

The numerators are those of Saltelli et al. (2010) and of Jansen (1999). Each denominator is its
numerator for all inputs together. So an input that acts alone gets exactly 1 and an idle one
exactly 0, and a large index is far less noisy than over the plain variance.
"""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats

# The base samples are this many independent scramblings of equal length, in this many equal blocks.
SCRAMBLINGS, BLOCKS = 4, 16
# The 97.5% quantiles of Student's t, for one degree of freedom less than there are parts.
_STUDENT = {SCRAMBLINGS: 3.182, BLOCKS: 2.131}


@dataclass(frozen=True, eq=False)
class Indices:
    """Indices and their intervals, each inputs x the values' shape. NaN means no variance."""

    value: Floats
    low: Floats
    high: Floats


class PickFreezeSums:
    """The estimators' sums over each block, so that no sample need be kept."""

    def __init__(self, inputs: int, pilot: Floats) -> None:
        """Take an origin and a unit from a few values, `pilot`, so that powers keep digits."""
        self._origin = np.median(pilot, axis=0)
        spread = np.abs(pilot - self._origin).max(axis=0)
        self._unit = np.where(spread > 0, spread, 1)
        # Of the change c - a, of b times it and of its square. The last input is all together.
        self._sums = np.zeros((3, BLOCKS, inputs + 1, *self._origin.shape))
        self._total, self._fourth_powers = np.zeros((2, *self._origin.shape))
        self._count = 0

    @staticmethod
    def doubles(inputs: int) -> int:
        """Count the doubles that each value needs, with the work arrays of the estimates."""
        return 8 * BLOCKS * (inputs + 1)

    def add(self, block: int, a: Floats, b: Floats, mixed: Floats) -> None:
        """Add the values at A and B (samples x ...), and the c_i (samples x inputs x ...)."""
        change = (np.concatenate([mixed, b[:, None]], axis=1) - a[:, None]) / self._unit
        a, b = ((values - self._origin) / self._unit for values in (a, b))
        for sums, terms in zip(self._sums, (change, b[:, None] * change, change**2), strict=True):
            sums[block] += terms.sum(axis=0)
        self._total += (a + b).sum(axis=0)
        self._fourth_powers += (change[:, -1] ** 4).sum(axis=0)
        self._count += len(a)

    @property
    def mean(self) -> Floats:
        return self._origin + self._unit * self._total / (2 * self._count)

    @property
    def std(self) -> Floats:
        return self._unit * np.sqrt(self._squares / (2 * self._count))

    @property
    def effective_samples(self) -> Floats:
        """The number of samples that make up the variance: the count over the kurtosis of b - a."""
        return _ratio(self._squares**2, self._fourth_powers)

    @property
    def _squares(self) -> Floats:
        return self._sums[2, :, -1].sum(axis=0)

    def first(self) -> Indices:
        return _indices(self._sums[1] - self._total / (2 * self._count) * self._sums[0])

    def total(self) -> Indices:
        return _indices(self._sums[2])


def _indices(sums: Floats) -> Indices:
    """Estimate indices from each block's sums: blocks x (each input, then all together) x ...."""
    whole = sums.sum(axis=0)
    value = _ratio(whole[:-1], whole[-1]).clip(0, 1)
    # Blocks are many, but miss an error that all of one scrambling share, as when two coordinates
    # are alike over its points. Scramblings show that, but are too few to go by alone.
    reach = np.maximum(_jackknife_reach(sums, BLOCKS), _jackknife_reach(sums, SCRAMBLINGS))
    reach = np.nan_to_num(reach, nan=1.0)
    return Indices(value, (value - reach).clip(0, 1), (value + reach).clip(0, 1))


def _jackknife_reach(sums: Floats, parts: int) -> Floats:
    """Estimate half a 95% interval, by leaving out each of `parts` runs of blocks in turn."""
    others = sums.sum(axis=0) - sums.reshape(parts, -1, *sums.shape[1:]).sum(axis=1)
    estimates = _ratio(others[:, :-1], others[:, -1:])
    return _STUDENT[parts] * np.sqrt(parts - 1) * estimates.std(axis=0)


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    return numerator / np.where(denominator > 0, denominator, np.nan)
