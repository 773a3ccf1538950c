"""The random coefficient a(x, omega)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.stochastic.distributions import Distributions

# Squares of the solution must fit in a double.
SMALLEST, LARGEST = 1e-100, 1e100


@dataclass(frozen=True, eq=False)
class Coefficient:
    """a = transform(mean + omega @ modes), constant on each cell.

    For the user's own realisations omega is a realisation, `modes` is the sparse map from its
    values to the cells, and there are no distributions.
    """

    exponential: bool
    mean: Floats
    modes: Floats | sparse.csr_array  # variables x cells
    distributions: Distributions | None

    @property
    def width(self) -> int:
        """The length of a point omega."""
        return int(self.modes.shape[0])

    @property
    def variables(self) -> int:
        """How many entries of omega have a distribution, so that a forcing may share them."""
        return self.distributions.count if self.distributions else 0

    def at(self, omega: Floats) -> Floats:
        """From samples x width to cells x samples."""
        if isinstance(self.modes, np.ndarray):
            values = matmul(self.modes.T, omega.T)
        else:
            values = self.modes.T @ omega.T
        values += self.mean[:, None]
        with np.errstate(all="ignore"):
            return np.exp(values, out=values) if self.exponential else values

    @cached_property
    def _magnitudes(self) -> Floats | sparse.csr_array:
        return abs(self.modes) if sparse.issparse(self.modes) else np.abs(self.modes).max(axis=1)

    def surely_valid(self, omega: Floats) -> bool:
        """A bound that spares most samples their evaluation. False says nothing."""
        reach = np.abs(omega).max(axis=0, initial=0) @ self._magnitudes
        low, high = (self.mean - reach).min(), (self.mean + reach).max()
        if self.exponential:
            return bool(np.log(SMALLEST) < low and high < np.log(LARGEST))
        return bool(low > SMALLEST and high < LARGEST)


def is_valid(a: Floats) -> Array:
    return (a > SMALLEST) & (a < LARGEST)
