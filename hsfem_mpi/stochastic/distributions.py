"""The distributions of the independent random variables."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hsfem_mpi.arrays import Floats


@dataclass(frozen=True)
class Distributions:
    """Variable k is centre + scale · N(0, 1) where `normal`, else centre + scale · U(−1, 1)."""

    normal: NDArray[np.bool_]
    centre: Floats
    scale: Floats

    @classmethod
    def normals(cls, count: int) -> "Distributions":
        """Make `count` standard normal variables."""
        return cls(np.ones(count, bool), np.zeros(count), np.ones(count))

    def __getitem__(self, some: slice) -> "Distributions":
        return Distributions(self.normal[some], self.centre[some], self.scale[some])

    @property
    def count(self) -> int:
        return len(self.normal)

    @property
    def deviation(self) -> Floats:
        """The standard deviation of each variable."""
        return np.abs(self.scale) * np.where(self.normal, 1.0, 3**-0.5)

    def joined(self, others: "Distributions") -> "Distributions":
        """Append other variables to these."""
        return Distributions(
            np.append(self.normal, others.normal),
            np.append(self.centre, others.centre),
            np.append(self.scale, others.scale),
        )

    def with_uniform(self, low: float, high: float) -> "Distributions":
        """Append a variable that is uniform from `low` to `high`."""
        return Distributions(
            np.append(self.normal, False),
            np.append(self.centre, (low + high) / 2),
            np.append(self.scale, (high - low) / 2),
        )

    def from_unit(self, u: Floats) -> Floats:
        """Map points of the open unit cube (M × m) through the quantile functions."""
        standard = 2.0 * u - 1.0
        if self.normal.any():
            from scipy.special import ndtri

            standard = np.where(self.normal, ndtri(u), standard)
        return self.centre + self.scale * standard

    def standardised(self, omega: Floats) -> Floats:
        """Scale values (P × m) to N(0, 1) and U(−1, 1). A variable with no spread gives 0."""
        return (omega - self.centre) / np.where(self.scale == 0, np.inf, self.scale)
