"""Vectors that depend linearly on the coefficient."""

from dataclasses import dataclass

from scipy import sparse

from hsfem_mpi.arrays import Array, Floats


@dataclass(frozen=True, eq=False)
class Affine:
    """constant + slope @ a, for the coefficient's values a."""

    constant: Floats
    slope: sparse.csr_array

    @classmethod
    def fixed(cls, vector: Floats, size: int) -> "Affine":
        """A vector that is the same for every coefficient."""
        return cls(vector, sparse.csr_array((len(vector), size)))

    def at(self, a: Floats) -> Floats:
        """From values x samples to entries x samples."""
        values = self.slope @ a
        values += self.constant[:, None]
        return values

    def __sub__(self, other: "Affine") -> "Affine":
        return Affine(self.constant - other.constant, self.slope - other.slope)

    def mapped(self, matrix: sparse.csr_array) -> "Affine":
        return Affine(matrix @ self.constant, matrix @ self.slope)

    def rows(self, which: Array | slice) -> "Affine":
        return Affine(self.constant[which], self.slope[which])
