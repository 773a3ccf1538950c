"""Named uncertain numbers, and the factor that they put on the coefficient."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints

NO_PARAMETER = -1


@dataclass(frozen=True, eq=False)
class Parameters:
    """Each is one entry of omega, or if it is lognormal the exponential of that entry.

    On a cell, a is multiplied by `scale`, and by the parameter `of_cell` if there is one.
    """

    names: tuple[str, ...]
    is_lognormal: Array
    first: int  # the entry of the first
    scale: Floats
    of_cell: Ints
    of_terms: Ints  # those that multiply a Robin or a reaction term, in the operator's order

    @property
    def entries(self) -> slice:
        return slice(self.first, self.first + len(self.names))

    def at(self, omega: Floats) -> Floats:
        """Parameters x samples."""
        values = omega[:, self.entries].T.copy()
        with np.errstate(all="ignore"):
            values[self.is_lognormal] = np.exp(values[self.is_lognormal])
        return values

    def factor(self, omega: Floats, cells: Ints | slice = slice(None)) -> Floats:
        """Cells x samples."""
        # NO_PARAMETER reads the last row.
        values = np.vstack([self.at(omega), np.ones(len(omega))])
        return self.scale[cells, None] * values[self.of_cell[cells]]

    def applied(self, a: Floats, omega: Floats) -> Floats:
        """a (cells x samples) times the factor, followed by the terms' parameters."""
        with np.errstate(all="ignore"):
            return np.vstack([a * self.factor(omega), self.at(omega)[self.of_terms]])

    @property
    def used(self) -> Ints:
        """Those that enter the operator, and so must be positive."""
        return np.setdiff1d(np.append(self.of_cell, self.of_terms), [NO_PARAMETER])
