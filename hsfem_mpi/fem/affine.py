"""Vectors that depend linearly on the coefficient."""

from dataclasses import dataclass

from scipy import sparse

from hsfem_mpi.arrays import Array, Floats


@dataclass(frozen=True, eq=False)
class Affine:
    """constant + slope @ a, where a has one value per cell."""

    constant: Floats
    slope: sparse.csr_array

    @classmethod
    def fixed(cls, vector: Floats, cells: int) -> "Affine":
        """A vector that is the same for every coefficient."""
        return cls(vector, sparse.csr_array((len(vector), cells)))

    def at(self, a: Floats) -> Floats:
        """From cells x samples to entries x samples."""
        values = self.slope @ a
        values += self.constant[:, None]
        return values

    def rows(self, which: Array | slice) -> "Affine":
        return Affine(self.constant[which], self.slope[which])
