"""The scale for the relative error of a mean, which does not depend on the zero of u.

A mean of 328 K in air at 318 K has the variation 10, and so has a mean of 55 C in air at 45 C.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.fem.changes import Change
from hsfem_mpi.fem.conditions import Neumann, Robin
from hsfem_mpi.fem.courses import Instant
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.fem.system import System

# A variation is at least this share of the value, so that rounding is not divided by rounding.
_LEAST_SHARE = 1e-8


@dataclass(frozen=True, eq=False)
class DataRange:
    """The lowest and the highest fixed or ambient value of each of F forcings, at time 0.

    A problem that has no such values takes the range of its initial state.
    """

    low: Floats
    high: Floats

    @classmethod
    def of(cls, system: System, forcings: Sequence[Forcing]) -> "DataRange":
        usual = _ends(system, ())
        whole = (f.course.forcing if isinstance(f, Instant) and f.course else f for f in forcings)
        ends = [_ends(system, f.changes) if f.changes else usual for f in whole]
        return cls(*(np.array(ends).T + system.boundary.datum))

    def variation(self, means: Floats, total_weight: Floats | float = 1.0) -> Floats:
        """Return the distance of each mean (... x F) from the farther end of the range.

        For a quantity, the ends are multiplied by its `total_weight`.
        """
        distances = (np.abs(means - total_weight * end) for end in (self.low, self.high))
        return np.maximum(np.maximum(*distances), _LEAST_SHARE * np.abs(means))


def _ends(system: System, changes: Sequence[Change]) -> tuple[float, float]:
    """Return the range of the data after these changes, relative to the boundary's datum."""
    found = [np.zeros(0)]
    for place, condition in enumerate(system.boundary.conditions):
        if not isinstance(condition, Neumann):
            data = sum((c.difference() for c in changes if c.place == place), condition.data)
            found.append(data[condition.transfer > 0] if isinstance(condition, Robin) else data)
    values = np.concatenate([part.ravel() for part in found])
    if not values.size and system.storage and system.storage.initial is not None:
        values = system.storage.initial
    return (values.min(), values.max()) if values.size else (0.0, 0.0)
