"""The factor that named uncertain numbers put on the coefficient."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.stochastic.inputs import Parameter

NO_PARAMETER = -1


@dataclass(frozen=True, eq=False)
class Parameters:
    """On each cell, a is multiplied by `scale`, and by the parameter `of_cell` if there is one."""

    items: tuple[Parameter, ...]  # all that the problem declares; their entries are consecutive
    scale: Floats
    of_cell: Ints

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(item.name for item in self.items)

    @property
    def is_lognormal(self) -> Array:
        return np.array([item.is_lognormal for item in self.items], dtype=bool)

    @property
    def first(self) -> int:
        """The entry of omega that holds the first parameter."""
        return self.items[0].entries.start if self.items else 0

    @property
    def on_cells(self) -> list[Parameter]:
        """The parameters that multiply a on some cell."""
        return [self.items[place] for place in np.setdiff1d(self.of_cell, [NO_PARAMETER])]

    def places(self, names: Iterable[str]) -> Ints:
        """Return the place in `items` of each name that is a parameter, and skip the others."""
        known = self.names
        return np.array([known.index(name) for name in names if name in known], dtype=np.int64)

    def factor(self, omega: Floats, cells: Ints | slice = slice(None)) -> Floats:
        """Evaluate the factor: from samples x entries to cells x samples."""
        # NO_PARAMETER reads the last row.
        values = np.vstack([*(item.at(omega) for item in self.items), np.ones(len(omega))])
        return self.scale[cells, None] * values[self.of_cell[cells]]
