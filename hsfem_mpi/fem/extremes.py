"""The largest or least value of u over some nodes, a quantity that is not linear."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.boundary import BoundaryData
from hsfem_mpi.fem.functionals import Functional, Measure
from hsfem_mpi.fem.space import Space


@dataclass(frozen=True, eq=False)
class Extreme(Measure):
    total_weight: ClassVar[float] = 1.0  # what it gains if u rises by 1

    sign: int  # 1 for the maximum, -1 for the minimum
    members: Ints  # among all nodes
    nodes: Ints  # the free ones of those, rising
    fixed: Floats  # lifts x the other members: their values
    datum: float

    @classmethod
    def over(
        cls, name: str, sign: int, members: Ints, space: Space, boundary: BoundaryData
    ) -> "Extreme":
        nodes = np.flatnonzero(np.isin(space.free, members))
        fixed = boundary.dirichlet[:, np.setdiff1d(members, space.free)]
        return cls(name, sign, members, nodes, fixed, boundary.datum)

    def signed_peak(self, u: Floats, axis: int) -> Floats:
        """Give the largest value of sign * u along an axis, or -inf if the axis is empty."""
        return u.max(axis, initial=-np.inf) if self.sign > 0 else -u.min(axis, initial=np.inf)

    def from_peak(self, peak: Floats, batch: Batch) -> Floats:
        """Give the quantity from the free nodes' signed peak (s x columns), and the fixed nodes."""
        at_fixed = self.signed_peak(self.fixed.T @ batch.lifted(len(self.fixed)), axis=0)
        values, first = np.zeros(peak.shape), batch.first_columns
        values[:, first] = self.sign * np.maximum(peak, at_fixed)[:, first] + self.datum
        return values

    def evaluate(self, u: Floats, batch: Batch) -> Floats:
        """Evaluate the quantity (s x merged columns) on solutions u (s x n x merged columns)."""
        inside = u if len(self.nodes) == u.shape[1] else u[:, self.nodes]
        return self.from_peak(self.signed_peak(inside, axis=1), batch)


AnyQuantity = Functional | Extreme
