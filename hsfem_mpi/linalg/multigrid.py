"""Aggregation multigrid, which preconditions the coupled matrix.

Each level joins neighbouring nodes into patches, which are the nodes of the next level. Because
every node has its own basis, a patch's constant functions are its root's basis, carried from node
to node. A patch lies on one rank, so each level is distributed as the matrix is.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks, offsets_of
from hsfem_mpi.kernels.blocks import BlockMatrix
from hsfem_mpi.kernels.dense import matmul, transposed
from hsfem_mpi.kernels.native import aligned, native
from hsfem_mpi.kernels.pattern import Pattern
from hsfem_mpi.kernels.symbolic import SymbolicFactor
from hsfem_mpi.linalg.coupled_matrix import CoupledMatrix, GatheredFactor, factor_size
from hsfem_mpi.parallel.collective import gather_rows
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.layout import Halo, Layout
from hsfem_mpi.parallel.machine import require_memory

# Functions that are constant on patches have too much energy, so their correction falls short.
# This factor makes up for it. Below 2, it keeps the cycle positive definite.
_OVERCORRECTION = 1.8
# Patches grow along links that have this share of their nodes' strongest. So they follow the
# anisotropy, and stop at jumps in the coefficient.
_STRONG = 0.25
# A level is factored if it has no more unknowns than this, or if it keeps this share of the nodes.
_COARSEST, _STALLED = 4000, 0.7


@dataclass(frozen=True, eq=False)
class _PatchLayout(Layout):
    counts: list[int]  # each rank's number of patches

    @cached_property
    def bounds(self) -> Ints:
        return offsets_of(self.counts)


class Multigrid:
    """One W-cycle, with a block Gauss-Seidel sweep before and after the coarse correction.

    It is symmetric, and positive definite if the matrix is. All ranks must construct and call it.
    """

    def __init__(self, matrix: CoupledMatrix, memory: float = np.inf) -> None:
        """`memory` is the room for the factor of the last level, in bytes."""
        self._matrix, comm = matrix, matrix.layout.comm
        with collective_errors(comm):
            self._inverse = _inverse_diagonal(matrix.inner)
            self._prolongation = _prolongation(matrix.inner)
        self._damping = _damping(matrix)
        self._coarse = coarse = _coarse_matrix(matrix, self._prolongation)
        self._work: list[Floats] = []
        self._next: Multigrid | GatheredFactor
        if coarse.sizes.sum() > _COARSEST and len(coarse.sizes) < _STALLED * len(matrix.sizes):
            self._next = Multigrid(coarse, memory)
        else:
            self._next = GatheredFactor(
                comm, lambda: _analysed(coarse, memory), coarse.sizes, coarse.values
            )
        self.levels: int = 1 + (self._next.levels if isinstance(self._next, Multigrid) else 1)

    def __call__(self, loads: Floats, x: Floats) -> None:
        # Touching the fresh pages of new arrays would cost a cycle as much as its arithmetic.
        if not self._work or self._work[0].shape != x.shape:
            self._work = [aligned(n, x.shape[1]) for n in [len(x), *3 * [self._coarse.start[-1]]]]
        rest, coarse_rest, correction, step = self._work
        rest[:], coarse_rest[:] = loads, 0
        self._sweep(rest, x, is_backward=False)
        self._matrix.add_across_ranks(-1, x, rest)
        self._next(self._prolongation.transposed_times(rest, onto=coarse_rest), correction)
        if isinstance(self._next, Multigrid):
            coarse_rest -= self._coarse.times(correction, out=step)
            self._next(coarse_rest, step)
            correction += step
        correction *= _OVERCORRECTION
        self._prolongation.times(correction, onto=x)
        rest[:] = loads
        self._matrix.add_across_ranks(-1, x, rest)
        self._sweep(rest, x, is_backward=True)

    def _sweep(self, rest: Floats, x: Floats, is_backward: bool) -> None:
        native().block_sweep(
            *self._matrix.inner.arguments, self._inverse.starts, self._inverse.values,
            self._damping, is_backward, x.shape[1], rest, x,
        )  # fmt: skip

    def release(self) -> None:
        """Free the work arrays until the next call."""
        self._work = []
        if isinstance(self._next, Multigrid):
            self._next.release()


def _analysed(matrix: CoupledMatrix, memory: float) -> SymbolicFactor:
    """Order the last level. It is large only if few neighbouring nodes share a rank."""
    symbolic = SymbolicFactor.of(matrix.layout.pattern)
    if matrix.sizes.sum() > _COARSEST:
        fix = (
            "the mesh's neighbouring nodes have distant numbers, so renumber them in your mesher, "
            "or lower parallel.ranks_per_group"
        )
        require_memory(factor_size(symbolic, matrix.sizes)[0], memory, "the multigrid", fix)
    return symbolic


def _one_block_a_row(columns: Ints, heights: Ints, widths: Ints) -> BlockMatrix:
    pattern = Pattern(np.arange(len(heights) + 1), columns)
    return BlockMatrix(pattern, heights, widths, np.zeros(heights @ widths[columns]))


def _by_size(nodes: Ints, sizes: Ints) -> Iterator[tuple[Ints, int]]:
    """Split the nodes into groups of one size, whose square blocks fit in a cache together."""
    for size in np.unique(sizes[nodes]).tolist():
        group = nodes[sizes[nodes] == size]
        for part in chunks(len(group), 2**16 // size**2):
            yield group[part], size


def _inverse_diagonal(blocks: BlockMatrix) -> BlockMatrix:
    sizes, diagonal = blocks.heights, blocks.pattern.diagonal
    inverse = _one_block_a_row(np.arange(len(sizes)), sizes, sizes)
    for nodes, size in _by_size(np.arange(len(sizes)), sizes):
        inverse.put(nodes, np.linalg.inv(blocks.stack(diagonal[nodes], size)))
    return inverse


def _damping(matrix: CoupledMatrix) -> Floats:
    """Shorten the steps of nodes with links to other ranks, which sweep at the same time."""
    inner, outer, halo = matrix.inner, matrix.outer, Halo(matrix.layout)
    scale = np.sqrt(np.abs(inner.first_values[inner.pattern.diagonal]))
    rows, columns, ghosts = outer.pattern.rows, outer.pattern.columns, halo.ghosts(scale)
    links = np.abs(outer.first_values) / (scale[rows] * ghosts[columns])
    sums = np.bincount(rows, links, len(scale)).astype(float)
    halo.fold(np.bincount(columns, links, len(ghosts)).astype(float), sums)
    return 1 / (1 + sums / 2)


def _patches(blocks: BlockMatrix) -> tuple[Ints, Ints]:
    """Return each node's next node on the way to its root, and its distance from the root."""
    graph, entry = blocks.pattern.mirrored(diagonal=False)
    strength, strongest = -blocks.first_values[entry], np.zeros(graph.size)
    np.maximum.at(strongest, graph.rows, strength)
    parent, depth = np.empty((2, graph.size), dtype=np.int64)
    # Large bases become roots first, since a patch has only the functions of its root.
    native().join_patches(
        graph.size, graph.indptr, graph.columns, strength, _STRONG * strongest,
        np.argsort(-blocks.heights, kind="stable"), parent, depth,
    )  # fmt: skip
    return parent, depth


def _prolongation(blocks: BlockMatrix) -> BlockMatrix:
    """Express the basis of each patch's root in the bases of the patch's nodes."""
    (parent, depth), sizes = _patches(blocks), blocks.heights
    roots, patch = np.unique(parent[parent], return_inverse=True)
    carried = _one_block_a_row(patch, sizes, sizes[roots])
    for nodes, size in _by_size(roots, sizes):
        carried.put(nodes, np.tile(np.eye(size), (len(nodes), 1, 1)))
    largest = np.maximum.reduce([sizes, sizes[parent], sizes[roots][patch]])
    keys = blocks.pattern.rows * len(sizes) + blocks.pattern.columns
    for distance in (1, 2):
        for nodes, size in _by_size(np.flatnonzero(depth == distance), largest):
            before = parent[nodes]
            key = np.maximum(nodes, before) * len(sizes) + np.minimum(nodes, before)
            links = blocks.stack(np.searchsorted(keys, key), size)
            links = np.where((nodes > before)[:, None, None], links, transposed(links))
            carried.put(nodes, matmul(_rotations(links), carried.stack(before, size)))
    return carried


def _rotations(links: Floats) -> Floats:
    """Turn the basis of node j into that of node i, given a stack of blocks A_ij.

    If xi_j = R' xi_i, then -A_ij = E[a xi_i xi_i'] R, and so R is its polar factor whatever a is.
    """
    rotations = np.zeros(links.shape)
    rotations[:, 0, 0] = 1
    if links.shape[1] > 1:
        left, values, right = np.linalg.svd(-links[:, 1:, 1:])
        # The zeros that fill up a smaller basis must not be carried along.
        rotations[:, 1:, 1:] = matmul(left * (values > 1e-10 * values[:, :1])[:, None], right)
    return rotations


def _coarse_matrix(matrix: CoupledMatrix, prolongation: BlockMatrix) -> CoupledMatrix:
    """Compute P' A P. A ghost lies on an earlier rank, so each rank makes its own patches' rows."""
    layout, comm = matrix.layout, matrix.layout.comm
    counts, sizes = comm.allgather(len(prolongation.widths)), gather_rows(comm, prolongation.widths)
    patch = Halo(layout).extended(prolongation.pattern.columns + sum(counts[: comm.rank]))
    areas = np.zeros_like(matrix.sizes)
    areas[layout.local] = matrix.blocks.widths * sizes[patch]
    own, target = Pattern.of(
        len(sizes), patch[layout.rows.rows + layout.ghosts], patch[layout.rows.columns]
    )
    starts = offsets_of(sizes[own.rows] * sizes[own.columns])
    values = np.zeros(starts[-1])
    native().block_project(
        *matrix.blocks.arguments, patch, sizes, offsets_of(areas[layout.local]),
        Halo(layout, areas).extended(prolongation.values), starts[target],
        np.empty(matrix.sizes.max() ** 2), values,
    )  # fmt: skip
    lengths = gather_rows(comm, np.unique(own.rows, return_counts=True)[1])
    pattern = Pattern(offsets_of(lengths), gather_rows(comm, own.columns))
    return CoupledMatrix(_PatchLayout(comm, pattern, counts), sizes, values)
