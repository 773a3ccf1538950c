"""Symmetric sums of [1, y] [1, y]', of which little over half is kept. moments.c has the layout."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, offsets_of
from hsfem_mpi.kernels.native import LANES, aligned, native


def _row_lengths(size: int) -> Ints:
    return np.minimum(size, (np.arange(size) // LANES + 1) * LANES)


def banded_size(size: int) -> int:
    """Count the numbers that are kept of a matrix of this order."""
    return int(_row_lengths(size).sum())


@cache
def places_of(size: int) -> Ints:
    """Locate each entry of the whole matrix among the numbers that are kept."""
    rows, columns = np.indices((size, size))
    return offsets_of(_row_lengths(size))[np.maximum(rows, columns)] + np.minimum(rows, columns)


def banded(matrices: Floats) -> Floats:
    """Pick the numbers that are kept of each of these whole matrices."""
    size = matrices.shape[1]
    return matrices[:, np.arange(size) < _row_lengths(size)[:, None]]


@dataclass(frozen=True, eq=False)
class BandedSums:
    """The sums G_i: a symmetric matrix of order `size` for each node."""

    size: int
    values: Floats  # nodes x banded_size(size)

    @classmethod
    def zeros(cls, nodes: int, size: int) -> "BandedSums":
        return cls(size, aligned(nodes, banded_size(size)))

    def means(self) -> Floats:
        return self.values[:, places_of(self.size)[0, 1:]] / self.values[:, :1]

    def mean_squares(self) -> Floats:
        return self.values[:, places_of(self.size).diagonal()[1:]] / self.values[:, :1]


@dataclass(frozen=True, eq=False)
class CovarianceStack:
    """The covariance matrices of the first `columns` of y, made for a few nodes at a time."""

    sums: BandedSums
    columns: int

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self), self.columns, self.columns

    def __len__(self) -> int:
        return len(self.sums.values)

    def __getitem__(self, nodes: slice, /) -> Floats:
        values = np.ascontiguousarray(self.sums.values[nodes])
        matrices, work = np.empty((len(values), *self.shape[1:])), np.empty(self.columns)
        native().centre_sums(len(values), self.sums.size, self.columns, values, work, matrices)
        return matrices
