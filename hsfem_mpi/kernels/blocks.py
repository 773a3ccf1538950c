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
    places: Ints | None = None  # where the blocks start, if `values` holds other blocks too

    @cached_property
    def starts(self) -> Ints:
        """The start of each entry's block in `values`."""
        if self.places is not None:
            return self.places
        return offsets_of(self.heights[self.pattern.rows] * self.widths[self.pattern.columns])

    @cached_property
    def arguments(self) -> tuple[int, Ints, Ints, Ints, Ints, Ints, Floats]:
        """The matrix as the kernels take it."""
        pattern, bounds = self.pattern, (offsets_of(self.heights), offsets_of(self.widths))
        return pattern.size, pattern.indptr, pattern.columns, *bounds, self.starts, self.values

    @property
    def first_values(self) -> Floats:
        """The upper left number of each block."""
        return self.values[self.starts[: self.pattern.entries]]

    def columns(self, first: int, last: int) -> "BlockMatrix":
        """Return a run of the block columns, without copying their values."""
        pattern, widths = self.pattern, self.widths[first:last]
        if len(widths) == len(self.widths):
            return self
        kept = np.flatnonzero((first <= pattern.columns) & (pattern.columns < last))
        part = Pattern(np.searchsorted(kept, pattern.indptr), pattern.columns[kept] - first)
        return BlockMatrix(part, self.heights, widths, self.values, self.starts[kept])

    def stack(self, entries: Ints, size: int) -> Floats:
        """Return the blocks of these entries, each filled up with zeros to size x size."""
        result = np.zeros((len(entries), size, size))
        inside, places = self._locate(entries, result.shape)
        result[inside] = self.values[places]
        return result

    def put(self, entries: Ints, stack: Floats) -> None:
        """Set the blocks of these entries from the upper left corners of a stack."""
        inside, places = self._locate(entries, stack.shape)
        self.values[places] = stack[inside]

    def _locate(self, entries: Ints, shape: tuple[int, ...]) -> tuple[Array, Ints]:
        heights = self.heights[self.pattern.rows[entries]]
        widths = self.widths[self.pattern.columns[entries]]
        return corners(heights, widths, shape), ranges(self.starts[entries], heights * widths)

    def times(self, x: Floats, onto: Floats | None = None) -> Floats:
        """Multiply by x. If `onto` is given, the product is added to it."""
        return self._multiply(x, self.heights, _PLAIN, onto)

    def transposed_times(self, x: Floats, onto: Floats | None = None) -> Floats:
        return self._multiply(x, self.widths, _TRANSPOSED, onto)

    def symmetric_times(self, x: Floats, onto: Floats | None = None) -> Floats:
        """Multiply x by the symmetric matrix of which this is the lower triangle."""
        return self._multiply(x, self.heights, _BOTH, onto)

    def _multiply(self, x: Floats, sizes: Ints, sides: int, onto: Floats | None) -> Floats:
        y = np.zeros((sizes.sum(), x.shape[1])) if onto is None else onto
        native().block_multiply(*self.arguments, sides, x.shape[1], x, y)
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
