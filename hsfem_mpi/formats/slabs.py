"""Cutting a dataset of floats into HDF5's chunks, which the ranks write without the library."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.kernels.native import native

CHECKSUM_BYTES = 4
DOUBLE, SINGLE = np.dtype(np.float64), np.dtype(np.float32)


@dataclass(frozen=True)
class Slabs:
    """The division of a dataset into slabs, each of which one rank writes.

    A slab is one chunk thick along `axis`, and spans the whole dataset along the other axes.
    A "row" of a slab is its part at one index of `axis`.
    """

    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    axis: int = 0
    dtype: np.dtype = DOUBLE

    @property
    def count(self) -> int:
        return -(-self.shape[self.axis] // self.thickness)

    @property
    def thickness(self) -> int:
        return self.chunk[self.axis]

    @property
    def row(self) -> tuple[int, ...]:
        return self.shape[: self.axis] + self.shape[self.axis + 1 :]

    @property
    def chunk_bytes(self) -> int:
        """The size of one chunk in the file, with its checksum."""
        return self.dtype.itemsize * prod(self.chunk) + CHECKSUM_BYTES

    @cached_property
    def _corners(self) -> list[tuple[int, ...]]:
        starts = [
            range(0, length, step) for length, step in zip(self.shape, self.chunk, strict=True)
        ]
        starts[self.axis] = range(1)
        return list(product(*starts))

    def corners(self, slab: int) -> list[tuple[int, ...]]:
        """The first indices of each of a slab's chunks."""
        axis, first = self.axis, slab * self.thickness
        return [(*corner[:axis], first, *corner[axis + 1 :]) for corner in self._corners]

    def stored_chunks(self, rows: Floats) -> Iterator[Array]:
        """Yield the bytes of a slab's chunks in the order of `corners`. The buffer is reused."""
        values, stored = np.moveaxis(rows, 0, self.axis), np.empty(self.chunk_bytes, np.uint8)
        chunk = stored[:-CHECKSUM_BYTES].view(self.dtype).reshape(self.chunk)
        checksum = np.empty(1, np.int64)
        for corner in self._corners:
            part = values[tuple(slice(a, a + n) for a, n in zip(corner, self.chunk, strict=True))]
            if part.shape != self.chunk:
                chunk[:] = 0
            chunk[tuple(map(slice, part.shape))] = part
            native().fletcher32(chunk.nbytes // 2, chunk.ctypes.data, checksum)
            stored[-CHECKSUM_BYTES:] = checksum.astype("<u4").view(np.uint8)
            yield stored
