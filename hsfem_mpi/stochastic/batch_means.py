"""The sampling error of an SD field, from how it scatters between blocks of the samples."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.stochastic.ensemble import Ensemble

_MOST_BLOCKS, _FEWEST_BLOCKS, _SHORTEST_BLOCK = 8, 4, 4
# An SD below this share of the mean is rounding, and has no sampling error.
NOT_RANDOM = 1e-11


def block_length(samples: Ensemble) -> int:
    """Choose the length of a block: a power of two, at which Sobol' points are balanced.

    A sparse grid is one block, and so is a set of very few samples.
    """
    length = 2 ** max(0, int(np.ceil(np.log2(samples.count / _MOST_BLOCKS))))
    usable = samples.grid_weights is None and length >= _SHORTEST_BLOCK
    return length if usable else samples.count


def std_of_sums(sums: Floats, weight: float) -> Floats:
    """Compute an SD from sums[0] = sum w u and sums[1] = sum w u^2, where `weight` is sum w."""
    return np.sqrt(np.maximum(sums[1] / weight - (sums[0] / weight) ** 2, 0))


class BatchMeans:
    """Takes the SD of one block after another, and keeps only their sums."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._sums, self._blocks, self._samples = np.zeros((2, *shape)), 0, 0

    def add(self, std: Floats, length: int) -> None:
        self._sums[0] += length * std
        self._sums[1] += length * std**2
        self._blocks += 1
        self._samples += length

    def squared_errors(self, std: Floats, count: int) -> Floats | None:
        """Estimate the squared error of `std`, the SD of all `count` samples, from B blocks.

            sum of length (block's SD - std)^2 / ((B - 1) count)

        The result is None if there are too few blocks to tell.
        """
        if self._blocks < _FEWEST_BLOCKS:
            return None
        scatter = self._sums[1] - 2 * std * self._sums[0] + self._samples * std**2
        return np.maximum(scatter, 0) / ((self._blocks - 1) * count)


@dataclass(frozen=True, eq=False)
class SamplingErrors:
    """The relative errors of F SD fields: in the L2 norm, and at the node of the largest SD."""

    field: Floats
    peak: Floats

    @classmethod
    def of(cls, squares: Floats, std: Floats, mean: Floats, mass: Floats) -> "SamplingErrors":
        """Summarise the squared errors of `std`. The first three arguments are nodes x F."""
        peaks = std.argmax(axis=0), np.arange(std.shape[1])
        # A sparse grid's variance may be negative everywhere, and is then all error.
        sizes = np.array([mass @ std**2, std[peaks] ** 2])
        errors = np.array([mass @ squares, squares[peaks]])
        sizes = np.maximum(sizes, errors)
        is_random = sizes[0] > NOT_RANDOM**2 * (mass @ mean**2)
        field, peak = np.sqrt(errors / np.where(is_random & (sizes > 0), sizes, np.inf))
        return cls(field, peak)
