"""The coupled stiffness matrix SM of section 5.1: Galerkin on the trial space of section 3.

    SM[(i, k), (j, l)] = E[ A_ij(omega) xi_i^k(omega) xi_j^l(omega) ]

The paper sums over the samples once the bases are known. Because [1, xi_i] = V_i x_i is linear in
what was summed, the block of nodes i and j is V_i S_ij V_j', from sums that one pass has made.
"""

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.kernels.blocks import corners
from hsfem_mpi.kernels.dense import matmul, transposed
from hsfem_mpi.kernels.moments import EntrySums
from hsfem_mpi.linalg.coupled_matrix import CoupledMatrix
from hsfem_mpi.parallel.layout import Halo, Layout


def coupled_stiffness(
    layout: Layout,
    entry_sums: EntrySums,
    total_weight: float,
    functions: Floats,
    means: Floats,
    unknowns: Ints,
) -> CoupledMatrix:
    """Assemble this rank's rows of SM from the sums S_ij. All ranks must call it.

    Args:
        layout: The nodes and stiffness entries that this rank owns.
        entry_sums: S_ij of the owned entries.
        total_weight: The sum of the samples' weights.
        functions: Owned nodes x largest k x m: xi_i in terms of x_i[1], ..., x_i[m].
        means: Owned nodes x largest k x 1: the means to subtract from those combinations.
        unknowns: 1 + k_i for every node of the mesh.
    """
    nodes, largest, count = functions.shape
    maps = np.zeros((nodes, largest + 1, count + 1))
    maps[:, 0, 0] = 1
    maps[:, 1:, 1:] = functions
    maps[:, 1:, :1] = -means
    maps, sizes = Halo(layout).extended(maps), unknowns[layout.local]

    rows, columns = layout.rows.rows + layout.ghosts, layout.rows.columns
    values = [np.zeros(0)]
    for part in chunks(len(rows), 2**17 // (count + 1) ** 2):
        i, j = rows[part], columns[part]
        left, right = maps[i, : sizes[i].max()], maps[j, : sizes[j].max()]
        blocks = matmul(matmul(left, entry_sums.stack(part, count + 1)), transposed(right))
        _symmetrise(blocks, np.flatnonzero(i == j))
        values.append(blocks[corners(sizes[i], sizes[j], blocks.shape)])
    return CoupledMatrix(layout, unknowns, np.concatenate(values) / total_weight)


def _symmetrise(blocks: Floats, diagonal: Ints) -> None:
    """Make the diagonal blocks exactly symmetric, since some solvers read only one triangle."""
    size = min(blocks.shape[1:])
    square = blocks[diagonal, :size, :size]
    blocks[diagonal, :size, :size] = (square + transposed(square)) / 2
