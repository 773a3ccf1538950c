"""The adjoint problems that a build solves beside the probes. Not in the paper.

A is symmetric, so a linear quantity w . u is psi . b for the solution psi of A psi = w. With psi
kept on every sample, the quantity is exact for any load b.
"""

from collections.abc import Sequence

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.fem.functionals import Functional
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.method.sketch import unloaded_values
from hsfem_mpi.method.snapshots import Snapshots


class AdjointColumns:
    """The first `kept` quantities keep their adjoints.

    The solver's columns from `first` on are those of all integrals and flows, which the sketch
    needs, and then those of the kept point values.
    """

    def __init__(
        self, snapshots: Snapshots, quantities: Sequence[Functional], kept: int, first: int
    ) -> None:
        self._snapshots, self._kept = snapshots, quantities[:kept]
        solved = [q for q in quantities if not q.is_point] + [q for q in self._kept if q.is_point]
        self.loads = [quantity.weights for quantity in solved]
        self._columns = [first + solved.index(quantity) for quantity in self._kept]
        self._nodes = len(snapshots.system.space.free)
        self.shape = (kept, self._nodes + snapshots.system.boundary.count)

    def rows(self, omega: Floats, y: Floats) -> Floats:
        """s x kept x (n + L): psi, and then the value under each set of boundary data alone."""
        rows = np.empty((len(y), *self.shape))
        if self._kept:
            for part in chunks(len(y), LANES):
                rows[part, :, : self._nodes] = y[part][:, :, self._columns].transpose(0, 2, 1)
                rows[part, :, self._nodes :] = unloaded_values(
                    self._snapshots, self._kept, omega[part], y[part]
                )
        return rows
