"""The random linear system A(omega) u = b + lift(omega), for u less the boundary's datum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.fem.affine import Affine
from hsfem_mpi.fem.boundary import BoundaryData
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.space import Space
from hsfem_mpi.fem.storage import Storage
from hsfem_mpi.stochastic.coefficient import Coefficient


@dataclass(frozen=True, eq=False)
class System:
    """All that a solve at a point omega needs, but for the load b."""

    operator: Operator
    boundary: BoundaryData
    coefficient: Coefficient
    storage: Storage | None = None  # makes it a problem in time

    @property
    def space(self) -> Space:
        return self.operator.space

    @cached_property
    def lifts(self) -> list[Affine]:
        """The load of each set of boundary data, if there are any."""
        return self.boundary.lifts(self.operator)

    def nodal(self, solutions: Floats, lifted: Floats) -> Floats:
        """From solutions on the free nodes (count x n) to u on all nodes (count x N).

        `lifted` holds their multiples of each set of boundary data, in a column for each or all.
        """
        values = np.empty((len(solutions), len(self.space.mesh.points)))
        values[:] = lifted.T @ self.boundary.dirichlet
        values[:, self.space.free] = solutions
        values += self.boundary.datum
        return values
