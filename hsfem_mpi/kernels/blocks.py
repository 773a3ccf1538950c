"""Sparse matrices of dense blocks whose sizes differ from node to node."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Array, Floats, Ints, offsets_of, ranges
from hsfem_mpi.kernels.native import native
from hsfem_mpi.kernels.pattern import Pattern

# Bits that tell the kernel to apply the blocks, and their transposes.
_PLAIN, _TRANSPOSED = 1, 2
_BOTH = _PLAIN | _TRANSPOSED


def corners(heights: Ints, widths: Ints, shape: tuple[int, ...]) -> Array:
    """Mask the upper left heights[e] x widths[e] corner of each matrix e in a stack."""
    inside_rows = np.arange(shape[-2]) < heights[:, None]
    return inside_rows[:, :, None] & (np.arange(shape[-1]) < widths[:, None])[:, None, :]


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """Entry (i, j) is a row-major heights[i] x widths[j] block; `values` holds them in turn."""

    pattern: Pattern
    heights: Ints
    widths: Ints
    values: Floats

    @cached_property
    def starts(self) -> Ints:
        """The start of each entry's block in `values`."""
        return offsets_of(self.heights[self.pattern.rows] * self.widths[self.pattern.columns])

    def stack(self, entries: Ints, size: int) -> Floats:
        """Return the blocks of these entries, each filled up with zeros to size x size."""
        heights = self.heights[self.pattern.rows[entries]]
        widths = self.widths[self.pattern.columns[entries]]
        result = np.zeros((len(entries), size, size))
        picked = self.values[ranges(self.starts[entries], heights * widths)]
        result[corners(heights, widths, result.shape)] = picked
        return result

    def times(self, x: Floats, onto: Floats | None = None) -> Floats:
        """Multiply by x. If `onto` is given, the product is added to it."""
        return self._multiply(x, int(self.heights.sum()), _PLAIN, onto)

    def transposed_times(self, x: Floats) -> Floats:
        return self._multiply(x, int(self.widths.sum()), _TRANSPOSED, None)

    def symmetric_times(self, x: Floats, onto: Floats | None = None) -> Floats:
        """Multiply x by the symmetric matrix whose lower triangle has just these last rows."""
        return self._multiply(x, len(x), _BOTH, onto)

    def _multiply(self, x: Floats, rows: int, sides: int, onto: Floats | None) -> Floats:
        y = np.zeros((rows, x.shape[1])) if onto is None else onto
        row_start, column_start = offsets_of(self.heights), offsets_of(self.widths)
        if sides == _BOTH:
            row_start += column_start[-1] - row_start[-1]
        native().block_multiply(
            self.pattern.size, self.pattern.indptr, self.pattern.columns, row_start, column_start,
            self.values, sides, x.shape[1], x, y,
        )  # fmt: skip
        return y

    def scalar_rows(self, column_start: Ints, columns: int) -> sparse.csr_array:
        """Convert to plain compressed rows, in which block column j starts at column_start[j]."""
        pattern = self.pattern
        heights, widths = self.heights[pattern.rows], self.widths[pattern.columns]
        # A strip is one row of one block.
        entry = np.repeat(np.arange(pattern.entries), heights)
        line = ranges(np.zeros_like(heights), heights)
        row = offsets_of(self.heights)[pattern.rows[entry]] + line
        order = np.argsort(row, kind="stable")
        entry, line, lengths = entry[order], line[order], widths[entry[order]]
        values = self.values[ranges(self.starts[entry] + line * lengths, lengths)]
        indices = ranges(column_start[pattern.columns[entry]], lengths)
        count = int(self.heights.sum())
        indptr = offsets_of(np.bincount(row[order], lengths, minlength=count).astype(np.int64))
        return sparse.csr_array((values, indices, indptr), shape=(count, columns))
