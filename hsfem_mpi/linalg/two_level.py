"""A two-level preconditioner for the coupled matrix.

The smoother inverts the node blocks. The coarse level joins nodes into patches. Because every node
has its own basis, a patch's constant functions are its root's basis, carried from node to node.
"""

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.kernels.blocks import BlockMatrix, corners
from hsfem_mpi.kernels.dense import matmul, transposed
from hsfem_mpi.kernels.pattern import Pattern
from hsfem_mpi.kernels.symbolic import SymbolicFactor
from hsfem_mpi.linalg.coupled_matrix import CoupledMatrix, GatheredFactor, Products, entry_chunks
from hsfem_mpi.parallel.collective import allreduce_sum, gather_rows
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.layout import Halo

# Over the spectral radius, this weighs the Jacobi smoother. It must stay below 2.
_DAMPING = 1.6
_POWER_STEPS = 25
# Patches grow only along connections of this relative strength, and so follow the anisotropy.
_STRONG = 0.02


class TwoLevel:
    """One V-cycle.

    It is symmetric, and positive definite if the matrix is. All ranks must call it.
    """

    def __init__(self, matrix: CoupledMatrix, products: Products, patch_nodes: int) -> None:
        self._matrix, self._products = matrix, products
        layout, own = matrix.layout, matrix.blocks.heights
        size, nodes = int(matrix.sizes.max()), np.arange(layout.count)
        diagonal = matrix.blocks.stack(layout.rows.diagonal, size)
        inside = corners(own, own, diagonal.shape)
        means = diagonal[:, 0, 0].copy()
        with collective_errors(layout.comm):
            inverse = np.linalg.inv(np.where(inside, diagonal, np.eye(size) * means[:, None, None]))
        self._inverse = BlockMatrix(
            Pattern(np.arange(len(own) + 1), nodes), own, own, inverse[inside]
        )
        self._inverse.values[:] *= _DAMPING / self._spectral_radius()

        roots, patch, carried = _patches(matrix, inverse * means[:, None, None], patch_nodes)
        kept = carried[corners(own, own[roots][patch], carried.shape)]
        self._prolongation = BlockMatrix(
            Pattern(np.arange(len(own) + 1), patch), own, own[roots], kept
        )
        first = sum(layout.comm.allgather(len(roots))[: layout.comm.rank])
        sizes = gather_rows(layout.comm, own[roots])
        pattern, values = _coarse_matrix(matrix, first + patch, carried, sizes)
        self._coarse = GatheredFactor(
            layout.comm, lambda: SymbolicFactor.of(pattern), sizes, values
        )

    def _spectral_radius(self) -> float:
        comm, count = self._matrix.layout.comm, int(self._matrix.start[-1])
        x = np.random.default_rng(comm.rank).standard_normal((count, 1))
        for _ in range(_POWER_STEPS):
            x = self._inverse.times(self._matrix.times(x))
            radius = float(np.sqrt(allreduce_sum(comm, (x**2).sum())))
            x /= radius
        return max(2.0, 1.05 * radius)

    def __call__(self, residual: Floats, x: Floats) -> None:
        x[:] = 0
        self._inverse.times(residual, onto=x)
        coarse = self._prolongation.transposed_times(self._left_of(residual, x))
        self._coarse(coarse, coarse)
        self._prolongation.times(coarse, onto=x)
        self._inverse.times(self._left_of(residual, x), onto=x)

    def _left_of(self, residual: Floats, x: Floats) -> Floats:
        product = self._products.of(x)
        return np.subtract(residual, product, out=product)


def _patches(matrix: CoupledMatrix, inverse: Floats, patch_nodes: int) -> tuple[Ints, Ints, Floats]:
    """Return the roots, each owned node's patch, and the root's basis in terms of each node's."""
    from scipy.sparse.csgraph import dijkstra

    layout, blocks, size = matrix.layout, matrix.blocks, inverse.shape[1]
    count, rows, columns = layout.count, layout.rows.rows, layout.rows.columns - layout.ghosts
    carried = np.zeros((count, size, size))
    if not count:
        return np.arange(0), np.arange(0), carried
    mean = blocks.values[blocks.starts[:-1]]
    scale = np.sqrt(np.abs(mean[layout.rows.diagonal]))
    strength = -mean / (scale[rows] * scale[np.maximum(columns, 0)])
    strong = np.flatnonzero((columns >= 0) & (strength > _STRONG))
    ends = rows[strong].astype(np.int32), columns[strong].astype(np.int32)
    graph = sparse.csr_array((1 / strength[strong], ends), (count, count))
    roots = np.arange(min(patch_nodes, count) // 2, count, patch_nodes)
    _, parent, root = dijkstra(graph, False, roots, return_predecessors=True, min_only=True)
    roots, patch = np.unique(np.where(parent < 0, np.arange(count), root), return_inverse=True)

    carried[roots] = np.eye(size) * corners(
        blocks.heights[roots], blocks.heights[roots], (size, size)
    )
    done, keys = parent < 0, rows[strong] * count + columns[strong]
    while not done.all():
        nodes = np.flatnonzero(~done & done[np.maximum(parent, 0)])
        before = parent[nodes].astype(np.int64)
        edge = strong[
            np.searchsorted(keys, np.maximum(nodes, before) * count + np.minimum(nodes, before))
        ]
        # A_ij over its mean entry is E[a xi_i xi_j'] / E[a]: this projects xi_j on node i's basis.
        step = blocks.stack(edge, size) / mean[edge, None, None]
        step = np.where((nodes > before)[:, None, None], step, transposed(step))
        carried[nodes] = matmul(inverse[nodes], matmul(step, carried[before]))
        carried[nodes, :, 0] = np.eye(size)[0]
        done[nodes] = True
    return roots, patch, carried


def _coarse_matrix(
    matrix: CoupledMatrix, patch: Ints, carried: Floats, sizes: Ints
) -> tuple[Pattern, Floats]:
    """Compute the lower triangle of P' A P: its whole pattern, and this rank's rows of values."""
    layout, size, halo = matrix.layout, carried.shape[1], Halo(matrix.layout)
    patch, carried = halo.extended(patch), halo.extended(carried)
    rows, columns = layout.rows.rows + layout.ghosts, layout.rows.columns
    own, target = Pattern.of(len(sizes), patch[rows], patch[columns])
    sums = np.zeros((own.entries, size, size))
    for entries in entry_chunks(len(rows), size):
        i, j = rows[entries], columns[entries]
        block = matmul(
            transposed(carried[i]), matmul(matrix.blocks.stack(entries, size), carried[j])
        )
        lower = (patch[i] >= patch[j])[:, None, None]
        upper = ((patch[i] <= patch[j]) & (i != j))[:, None, None]
        adding = sparse.csr_array(
            (np.ones(len(i)), (target[entries], np.arange(len(i)))), (own.entries, len(i))
        )
        touched = np.unique(target[entries])
        summands = (lower * block + upper * transposed(block)).reshape(len(i), -1)
        sums[touched] += (adding[touched] @ summands).reshape(-1, size, size)
    values = sums[corners(sizes[own.rows], sizes[own.columns], sums.shape)]
    # A ghost lies on an earlier rank, so each rank has made the rows of its own patches.
    pairs = [gather_rows(layout.comm, part) for part in (own.rows, own.columns)]
    return Pattern.of(len(sizes), *pairs)[0], values
