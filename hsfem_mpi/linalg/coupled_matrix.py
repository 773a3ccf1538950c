"""The coupled matrix, distributed by node."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks, offsets_of, ranges
from hsfem_mpi.errors import HsfemError
from hsfem_mpi.kernels.blocks import BlockMatrix
from hsfem_mpi.kernels.frontal import Frontal
from hsfem_mpi.kernels.symbolic import SymbolicFactor
from hsfem_mpi.linalg.ksp import aij
from hsfem_mpi.parallel.collective import gather_rows, scatter_rows
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.layout import Halo, Layout
from hsfem_mpi.parallel.runtime import Comm

_DOUBTFUL_PIVOT = 1e-9


@dataclass(frozen=True, eq=False)
class CoupledMatrix:
    """The matrix SM. Each rank has its nodes' rows of the lower triangle, and calls every method.

    Node i has sizes[i] = 1 + k_i unknowns: its mean, then one for each basis function.
    """

    layout: Layout
    sizes: Ints  # of all nodes
    values: Floats

    @cached_property
    def blocks(self) -> BlockMatrix:
        layout = self.layout
        return BlockMatrix(
            layout.rows, self.sizes[layout.own], self.sizes[layout.local], self.values
        )

    @cached_property
    def halo(self) -> Halo:
        return Halo(self.layout, self.sizes)

    @cached_property
    def start(self) -> Ints:
        """The first unknown of each owned node, and their count at the end."""
        return offsets_of(self.sizes[self.layout.own])

    def times(self, x: Floats) -> Floats:
        return Products(self).of(x)

    def shifted(self, diagonal: Floats) -> "CoupledMatrix":
        """Return SM + diag(diagonal), for a `diagonal` that covers the owned unknowns."""
        sizes, values = self.blocks.heights, self.values.copy()
        within = ranges(np.zeros(len(sizes), dtype=np.int64), sizes) * np.repeat(sizes + 1, sizes)
        values[np.repeat(self.blocks.starts[self.layout.rows.diagonal], sizes) + within] += diagonal
        return CoupledMatrix(self.layout, self.sizes, values)

    def petsc(self) -> Any:
        """Assemble both triangles as a distributed AIJ matrix."""
        layout, start, blocks = self.layout, offsets_of(self.sizes), self.blocks
        values, diagonal = self.values.copy(), layout.rows.diagonal
        values[ranges(blocks.starts[diagonal], blocks.heights**2)] /= 2
        halved = BlockMatrix(blocks.pattern, blocks.heights, blocks.widths, values)
        matrix = aij(layout.comm, halved.scalar_rows(start[layout.local], int(start[-1])))
        mirror = matrix.copy().transpose()
        matrix.axpy(1, mirror)
        mirror.destroy()
        return matrix


class Products:
    """Multiplies by a coupled matrix, reusing two work arrays. All ranks must call `of`.

    Touching the fresh pages of a new array would cost an iteration as much as its arithmetic.
    """

    def __init__(self, matrix: CoupledMatrix) -> None:
        self._matrix = matrix
        self._x = self._y = np.empty((0, 0))

    def of(self, x: Floats) -> Floats:
        """Return the matrix times x. The result is valid until the next call."""
        halo = self._matrix.halo
        shape = halo.ghost_rows + len(x), x.shape[1]
        if self._y.shape != shape:
            self._x, self._y = np.empty(shape), np.empty(shape)
        self._y[:] = 0
        return halo.folded(self._matrix.blocks.symmetric_times(halo.extended(x, self._x), self._y))

    def release(self) -> None:
        self._x = self._y = np.empty((0, 0))


class GatheredFactor:
    """The factor of a block matrix whose rows are distributed. Only the first rank holds it.

    `analyse` is called on that rank alone. All ranks must construct and call the factor.
    """

    def __init__(
        self, comm: Comm, analyse: Callable[[], SymbolicFactor], sizes: Ints, values: Floats
    ) -> None:
        self._comm, pivot = comm, 1.0
        values = gather_rows(comm, values, root=0)
        with collective_errors(comm):
            if comm.rank == 0:
                self._frontal = Frontal(analyse(), sizes)
                self._factor = np.empty(self._frontal.size)
                pivot = self._frontal.factor(values, self._factor)
            if pivot == 0:
                raise HsfemError(
                    "the coupled matrix is singular; use more samples or a smaller basis"
                )
        # Indefinite, or with many digits lost to cancellation.
        self.doubtful: bool = comm.bcast(pivot < _DOUBTFUL_PIVOT)

    def __call__(self, loads: Floats, solutions: Floats) -> None:
        comm = self._comm
        if comm.size == 1:
            self._frontal.solve(self._factor, loads, solutions)
            return
        whole = gather_rows(comm, loads, root=0)
        if comm.rank == 0:
            self._frontal.solve(self._factor, whole, whole)
        solutions[:] = scatter_rows(comm, whole, len(loads))


def factor_size(symbolic: SymbolicFactor, sizes: Ints) -> tuple[float, float]:
    """Estimate the bytes and the operations that factoring a block matrix takes."""
    column, block = symbolic.counts + 1.0, sizes[symbolic.order].astype(float)
    front = (column * block).max()
    return 8 * (1.1 * column @ block**2 + 2 * front**2), float(column**2 @ block**3)


def entry_chunks(count: int, size: int) -> list[Ints]:
    """Split the entries into runs whose padded blocks (size x size) take a few megabytes."""
    return [np.arange(part.start, part.stop) for part in chunks(count, 2**19 // size**2)]
