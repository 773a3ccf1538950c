"""Sparsity patterns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Ints, offsets_of


@dataclass(frozen=True, eq=False)
class Pattern:
    """Compressed rows with rising columns. A lower triangle ends each row with its diagonal."""

    indptr: Ints
    columns: Ints

    @classmethod
    def of(cls, size: int, rows: Ints, columns: Ints) -> tuple["Pattern", Ints]:
        """Return the lower triangle that holds these pairs, and the entry of each pair."""
        keys = np.maximum(rows, columns) * size + np.minimum(rows, columns)
        keys, entries = np.unique(keys, return_inverse=True)
        return cls(offsets_of(np.bincount(keys // size, minlength=size)), keys % size), entries

    @property
    def size(self) -> int:
        return len(self.indptr) - 1

    @property
    def entries(self) -> int:
        return len(self.columns)

    @property
    def diagonal(self) -> Ints:
        return self.indptr[1:] - 1

    @cached_property
    def rows(self) -> Ints:
        return np.repeat(np.arange(self.size), np.diff(self.indptr))

    def mirrored(self, diagonal: bool = True) -> tuple["Pattern", Ints]:
        """Return both triangles, and the entry of this lower one that each new entry copies."""
        off = np.flatnonzero(self.rows != self.columns)
        lower = np.arange(self.entries) if diagonal else off
        rows = np.concatenate([self.rows[lower], self.columns[off]])
        columns = np.concatenate([self.columns[lower], self.rows[off]])
        order = np.argsort(rows, kind="stable")
        indptr = offsets_of(np.bincount(rows, minlength=self.size))
        return Pattern(indptr, columns[order]), np.concatenate([lower, off])[order]
