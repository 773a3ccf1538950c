"""The P1 finite element space."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Space:
    """Arrays over all N nodes keep the mesh's order. Those over the n free ones follow `free`."""

    mesh: Mesh
    free: Ints  # the nodes without a Dirichlet value, ordered by locality

    @cached_property
    def quadrature(self) -> Quadrature:
        return Quadrature(self.mesh)

    @cached_property
    def mass(self) -> Floats:
        """The lumped mass of each free node, which weighs it in L2 norms."""
        corners = self.mesh.cells.shape[1]
        shares = np.repeat(self.mesh.volumes / corners, corners)
        return np.bincount(self.mesh.cells.ravel(), shares)[self.free].astype(float)

    def caches(self) -> dict[str, object]:
        """The cached properties by name, with all that a load of a formula needs."""
        self.quadrature.load(self.quadrature.coordinates[0])
        return {"quadrature": self.quadrature, "mass": self.mass}
