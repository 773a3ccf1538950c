"""Vectors that depend linearly on the values v of an operator's factors."""

from dataclasses import dataclass

from scipy import sparse

from hsfem_mpi.arrays import Array, Floats


@dataclass(frozen=True, eq=False)
class Affine:
    """The vector constant + slope @ v. `fem/operator.py` says what v holds."""

    constant: Floats
    slope: sparse.csr_array

    @classmethod
    def fixed(cls, vector: Floats, size: int) -> "Affine":
        """Make a vector that is the same on every sample. `size` is the length of v."""
        return cls(vector, sparse.csr_array((len(vector), size)))

    def at(self, values: Floats) -> Floats:
        """Evaluate the vector (entries x samples) for some values of v (values x samples)."""
        entries = self.slope @ values
        # The constant is mostly zero, and adding it takes as long as the product.
        if self.constant.any():
            entries += self.constant[:, None]
        return entries

    def __add__(self, other: "Affine") -> "Affine":
        return Affine(self.constant + other.constant, self.slope + other.slope)

    def __sub__(self, other: "Affine") -> "Affine":
        return Affine(self.constant - other.constant, self.slope - other.slope)

    def mapped(self, matrix: sparse.csr_array) -> "Affine":
        return Affine(matrix @ self.constant, matrix @ self.slope)

    def rows(self, which: Array | slice) -> "Affine":
        return Affine(self.constant[which], self.slope[which])
