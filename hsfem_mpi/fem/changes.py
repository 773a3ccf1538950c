"""A forcing's own boundary data, as changes to those of the problem. Not in the paper."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.boundary import SAME_DATA, BoundaryData
from hsfem_mpi.fem.conditions import Condition, Dirichlet, Neumann, parameter_of
from hsfem_mpi.mesh.mesh import Mesh

# A change lies in the span of some patterns if they leave this share of it.
_IN_SPAN = 1e-9


@dataclass(frozen=True, eq=False)
class Change:
    """Other data for some rows of one condition. It is a sum of lifts, or else a load."""

    mesh: Mesh
    boundary: BoundaryData
    place: int  # of the condition
    rows: Ints | slice
    data: Floats | float  # as the user gave them, and so not relative to the datum
    is_increment: bool = False  # whether they are added to the condition's, and do not replace them

    @property
    def condition(self) -> Condition:
        return self.boundary.conditions[self.place]

    def difference(self) -> Floats:
        """Return what this change adds to the condition's data."""
        own = self.condition.data
        datum = 0.0 if isinstance(self.condition, Neumann) else self.boundary.datum
        difference = np.zeros(own.shape)
        difference[self.rows] = self.data - (0 if self.is_increment else datum + own[self.rows])
        return difference

    @cached_property
    def multiples(self) -> Floats | None:
        """The multiple of each lift that makes this change. None if it is a load instead."""
        boundary, difference = self.boundary, self.difference().ravel()
        multiples = np.zeros(boundary.count)
        used = [row for row in range(1, boundary.count) if self.place in boundary.sets[row]]
        if used:
            patterns = np.array([boundary.sets[row][self.place].ravel() for row in used])
            # A condition's patterns are orthogonal.
            multiples[used] = patterns @ difference / (patterns**2).sum(axis=1)
            difference = difference - multiples[used] @ patterns
        rounding = SAME_DATA * np.abs(self.data).max(initial=0)
        if np.abs(difference).max(initial=0) <= _IN_SPAN * np.abs(multiples).max() + rounding:
            return multiples
        return None

    def check(self) -> None:
        """Refuse a change that is neither a sum of lifts nor a load."""
        condition = self.condition
        is_load = not (isinstance(condition, Dirichlet) or parameter_of(condition))
        if is_load or self.multiples is not None:
            return
        if not (condition.varies or parameter_of(condition)):
            raise InputError(
                "a fixed value can change only if the part has an entry of its own in "
                "[boundary], with vary = true; add that, and build any model again"
            )
        raise InputError(
            f"can only be a constant, or the problem's own {condition.key} shifted and scaled, "
            "on the whole of its entry; for another shape, change the problem itself"
        )

    def load(self) -> Floats:
        """On all nodes, if this change is a load."""
        return self.condition.rule(self.mesh).load(self.condition.inflow(self.difference()))

    def inflow(self, simplices: Ints) -> float:
        """What that load puts in through these of the condition's simplices."""
        density = self.condition.inflow(self.difference())
        return float(self.condition.rule(self.mesh).integrals(density)[simplices].sum())

    def overlaps(self, other: "Change") -> bool:
        return other.place == self.place and bool(self._touches(other).any())

    def covers(self, other: "Change") -> bool:
        return other.place == self.place and bool(self._touches(other).all())

    def _touches(self, other: "Change") -> Array:
        touched = np.zeros(len(self.condition.data), dtype=bool)
        touched[self.rows] = True
        return touched[other.rows]
