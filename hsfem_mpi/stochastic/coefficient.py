"""The random coefficient a(x, omega)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.stochastic.field import FieldTerm, WholeTerm
from hsfem_mpi.stochastic.parameters import Parameters
from hsfem_mpi.stochastic.whole_field import WholeField

# Squares of the solution must fit in a double.
SMALLEST, LARGEST = 1e-100, 1e100
# A normal value lies this many standard deviations out once in 1e32 draws.
_FARTHEST_DRAW = 12


@dataclass(frozen=True, eq=False)
class Coefficient:
    """a = factor * transform(mean + omega @ modes + the whole fields), constant on each cell.

    `modes` has a row for each of the first entries of omega: for the user's modes, a row of zeros
    for each parameter, and the modes of the cut fields. For the user's own realisations it is the
    sparse map from a realisation's values to the cells. `mean` includes what measurements add.
    """

    exponential: bool
    mean: Floats
    modes: Floats | sparse.csr_array  # variables x cells
    fields: tuple[FieldTerm, ...] = ()  # a model file does not describe an expansion
    parameters: Parameters | None = None
    shared: int = 0  # with a sparse map, so many leading entries of omega are variables even so

    @cached_property
    def whole_terms(self) -> list[WholeTerm]:
        return [WholeTerm(t.field, t.entries, t.whole) for t in self.fields if t.whole]

    @property
    def whole_field(self) -> WholeField | None:
        """The first whole field, if there is any."""
        return self.whole_terms[0].whole if self.whole_terms else None

    @property
    def first_field_entry(self) -> int:
        """The number of entries of omega that come before those of `fields`."""
        return min((term.entries.start for term in self.fields), default=self.mode_count)

    @property
    def mode_count(self) -> int:
        return int(self.modes.shape[0])

    @property
    def width(self) -> int:
        """The number of leading entries of omega that the coefficient reads."""
        return self.mode_count + sum(term.whole.width for term in self.whole_terms)

    @property
    def variables(self) -> int:
        """The number of leading entries of omega that a forcing may share."""
        if self.whole_field and self.whole_field.is_expanded:
            return self.mode_count + self.whole_field.leading
        return self.shared if sparse.issparse(self.modes) else self.mode_count

    @property
    def nbytes(self) -> int:
        """The memory that evaluation needs."""
        return 8 * int(self.modes.size) + sum(term.nbytes for term in self.whole_terms)

    def at(self, omega: Floats) -> Floats:
        """Evaluate a: from samples x entries of omega to cells x samples."""
        return self.from_sum(self.sum_at(omega), omega)

    def sum_at(self, omega: Floats) -> Floats:
        """Evaluate mean + omega @ modes + the whole fields: cells x samples."""
        values = self.linear_part(omega)
        for term in self.whole_terms:
            values += term.at(omega)
        return values

    def from_sum(self, total: Floats, omega: Floats) -> Floats:
        """Apply the transform and the factor to a result of `sum_at`, which is overwritten."""
        a = self._transformed(total)
        if self.parameters:
            with np.errstate(all="ignore"):
                a *= self.parameters.factor(omega)
        return a

    def on_cells(self, omega: Floats, cells: Ints) -> Floats:
        """Evaluate `at(omega)[cells]`, at the cost of those cells alone.

        A whole field contributes only the part that its leading variables give.
        """
        values = self.linear_part(omega, cells)
        for term in self.whole_terms:
            values += term.leading_part(omega, cells)
        a = self._transformed(values)
        return a * self.parameters.factor(omega, cells) if self.parameters else a

    def linear_part(self, omega: Floats, cells: Ints | slice = slice(None)) -> Floats:
        """Evaluate mean + omega @ modes: cells x samples."""
        variables = omega[:, : self.mode_count].T
        if isinstance(self.modes, np.ndarray):
            values = matmul(self.modes[:, cells].T, variables)
        else:
            values = (
                self.modes if isinstance(cells, slice) else self.modes[:, cells]
            ).T @ variables
        values += self.mean[cells, None]
        return values

    def _transformed(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.exp(values, out=values) if self.exponential else values

    @cached_property
    def _magnitudes(self) -> Floats | sparse.csr_array:
        return abs(self.modes) if sparse.issparse(self.modes) else np.abs(self.modes).max(axis=1)

    def surely_valid(self, omega: Floats) -> bool:
        """Say whether a cheap bound shows a to be valid. After False, a may still be valid."""
        reach = np.abs(omega[:, : self.mode_count]).max(axis=0, initial=0) @ self._magnitudes
        for term in self.whole_terms:
            reach = reach + _FARTHEST_DRAW * term.field.largest_std
        ends = self._transformed(np.array([(self.mean - reach).min(), (self.mean + reach).max()]))
        if parameters := self.parameters:
            factors = np.append([item.at(omega) for item in parameters.on_cells], 1)
            if not is_valid(factors).all():
                return False
            ends *= factors.min() * parameters.scale.min(), factors.max() * parameters.scale.max()
        return bool(is_valid(ends).all())


def is_valid(a: Floats) -> Array:
    return (a > SMALLEST) & (a < LARGEST)
