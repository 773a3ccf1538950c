"""The maps between a fine space and the coarse one on which the probes are solved."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.space import Space
from hsfem_mpi.mesh.locate import NEAR_CELLS, interpolation, locate, nearest_cells


@dataclass(frozen=True, eq=False)
class Transfer:
    """A coarse operator, with the maps to it and back. The two meshes need not be nested."""

    coarse: Operator
    average: sparse.csr_array  # from the coefficient's values to those of the coarse mesh
    prolongation: sparse.csr_array  # fine free nodes x coarse free nodes

    @classmethod
    def between(cls, fine: Space, operator: Operator) -> "Transfer":
        """Make the maps between a fine space and the space of a coarse `operator`."""
        coarse = operator.space
        mesh, count = fine.mesh, len(coarse.mesh.cells)
        holder, _ = locate(coarse.mesh, mesh.centroids, NEAR_CELLS)
        # A coarse cell that holds no fine centroid takes the value of the nearest fine cell.
        empty = np.setdiff1d(np.arange(count), holder)
        nearest = nearest_cells(mesh, coarse.mesh.centroids[empty])[:, 0] if len(empty) else empty
        rows, columns = np.append(holder, empty), np.append(np.arange(len(holder)), nearest)
        shares = mesh.volumes[columns] / np.bincount(rows, mesh.volumes[columns])[rows]
        average = sparse.csr_array((shares, (rows, columns)), (count, len(holder)))
        if operator.size > count:
            parameters = sparse.identity(operator.size - count)
            average = sparse.csr_array(sparse.block_diag([average, parameters]))
        values = interpolation(coarse.mesh, mesh.points[fine.free], nearest=True)
        return cls(operator, average, values[:, coarse.free])
