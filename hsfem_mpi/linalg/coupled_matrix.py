"""The coupled matrix, distributed by node."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, offsets_of, ranges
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

    @cached_property
    def inner(self) -> BlockMatrix:
        """The blocks that join two owned nodes."""
        return self.blocks.columns(self.layout.ghosts, len(self.layout.local))

    @cached_property
    def outer(self) -> BlockMatrix:
        """The blocks that join an owned node to a ghost."""
        return self.blocks.columns(0, self.layout.ghosts)

    def times(self, x: Floats, out: Floats | None = None) -> Floats:
        if out is not None:
            out[:] = 0
        y = self.inner.symmetric_times(x, out)
        self.add_across_ranks(1, x, y)
        return y

    def add_across_ranks(self, factor: float, x: Floats, y: Floats) -> None:
        """Add factor C x to y, where C holds the blocks that join nodes of different ranks."""
        if self.layout.comm.size > 1:
            self.outer.times(factor * self.halo.ghosts(x), onto=y)
            self.halo.fold(factor * self.outer.transposed_times(x), y)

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
