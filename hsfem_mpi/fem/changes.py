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
# Rasters are mostly stored in single precision, which moves each of two maps by this share of its
# level. That much is forgiven, if it is also at most a small share of how the data vary.
_SINGLE, _SMALL_SHARE = 2.0**-22, 1e-3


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
        if not self._may_be_load:
            rounding = max(rounding, self._storage_rounding(multiples))
        if np.abs(difference).max(initial=0) <= _IN_SPAN * np.abs(multiples).max() + rounding:
            return multiples
        return None

    @property
    def _may_be_load(self) -> bool:
        return not (isinstance(self.condition, Dirichlet) or parameter_of(self.condition))

    def _storage_rounding(self, multiples: Floats) -> float:
        """Return how far single precision may have moved the data off a sum of lifts."""
        own = self.condition.data + self.boundary.datum
        if not own.size:
            return 0.0
        spread, given = np.ptp(own), np.asarray(self.data)
        stretch = max(1, np.ptp(given) / spread) if spread and given.size else 1
        level = max(np.abs(given).max(initial=0), stretch * np.abs(own).max())
        return float(min(_SINGLE * level, _SMALL_SHARE * max(spread, np.abs(multiples).max())))

    def check(self) -> None:
        """Refuse a change that is neither a sum of lifts nor a load."""
        condition = self.condition
        if self._may_be_load or self.multiples is not None:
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
        """Return the load on all nodes, for a change that is no sum of lifts."""
        return self.condition.rule(self.mesh).load(self.condition.inflow(self.difference()))

    def inflow(self, simplices: Ints) -> float:
        """Return what the load of this change puts in through some of the condition's simplices."""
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
