"""A problem's random inputs as a function of independent standard normal variables."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from hsfem_mpi.arrays import Array, Floats, consecutive
from hsfem_mpi.fem.system import System
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.stochastic.coefficient import is_valid
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.inputs import REALISATION, Input, Inputs, Parameter


@dataclass(frozen=True, eq=False)
class Point:
    """The inputs at some values of the variables."""

    omega: Floats  # samples x the entries of omega that belong to no whole field
    total: Floats  # cells x samples: the coefficient before its transform and its factor
    values: Floats  # the operator's values x samples


@dataclass(frozen=True, eq=False)
class StandardVariables:
    """The variables are those of the modes and parameters, and then the noise of each whole field.

    A posterior's whole field is no longer a seed. So a stored *row* holds `Point.omega`, and then,
    if there is a whole field, the distance of `Point.total` from its mean on each cell.
    """

    system: System

    @cached_property
    def _laws(self) -> Distributions:
        assert self.system.inputs.laws is not None
        return self.system.inputs.laws[: self.system.coefficient.mode_count]

    @cached_property
    def _noise(self) -> list[slice]:
        terms = self.system.coefficient.whole_terms
        sizes = [self._laws.count, *(term.noise_size for term in terms)]
        return list(consecutive({str(place): size for place, size in enumerate(sizes)}).values())

    @property
    def count(self) -> int:
        return self._noise[-1].stop

    def at(self, variables: Floats) -> Point:
        """Evaluate the inputs, from samples x variables."""
        laws, coefficient, own = self._laws, self.system.coefficient, variables[:, self._noise[0]]
        omega = laws.centre + laws.scale * np.where(laws.normal, own, special.erf(own / 2**0.5))
        total = coefficient.linear_part(omega)
        for term, noise in zip(coefficient.whole_terms, self._noise[1:], strict=True):
            total += term.of_noise(variables[:, noise])
        a = coefficient.from_sum(total.copy(), omega)
        return Point(omega, total, self.system.values(omega, a))

    def gradients(self, variables: Floats, on_omega: Floats, on_total: Floats) -> Floats:
        """Carry gradients by `Point.omega` and `Point.total` back to the variables.

        The arguments are P x variables, P x entries and cells x P. The result is P x variables.
        """
        laws, own = self._laws, variables[:, self._noise[0]]
        slopes = laws.scale * np.where(laws.normal, 1, (2 / np.pi) ** 0.5 * np.exp(-(own**2) / 2))
        fields = (term.noise_gradients(on_total) for term in self.system.coefficient.whole_terms)
        return np.hstack([slopes * on_omega, *fields])

    def are_usable(self, point: Point) -> Array:
        """Say for each sample whether all that must be positive and finite is so."""
        return is_valid(point.values).all(axis=0)

    @property
    def row_width(self) -> int:
        coefficient = self.system.coefficient
        return coefficient.mode_count + (len(coefficient.mean) if coefficient.whole_terms else 0)

    def rows(self, point: Point) -> Floats:
        coefficient = self.system.coefficient
        if not coefficient.whole_terms:
            return point.omega
        return np.hstack([point.omega, point.total.T - coefficient.mean])

    def system_of_rows(self) -> System:
        """Make the system whose samples are stored rows."""
        system, coefficient = self.system, self.system.coefficient
        if not coefficient.whole_terms:
            return system
        first, cells = coefficient.mode_count, len(coefficient.mean)
        spread = sparse.csr_array(sparse.eye(first + cells, cells, -first))
        kept = [replace(i, laws=None) for i in system.inputs if i.entries.stop <= first]
        inputs = Inputs((*kept, Input(REALISATION, slice(first, first + cells), None)))
        realised = replace(coefficient, modes=spread, fields=(), shared=first)
        return replace(system, coefficient=realised, inputs=inputs)


def input_gradients(
    system: System, omega: Floats, values: Floats, on_values: Floats
) -> tuple[Floats, Floats]:
    """Carry gradients by the operator's values back to the inputs.

    `values` and `on_values` are values x P, and `omega` has a row for each of the P gradients. Any
    of those may also be a single one for all. Returns the gradients by the entries of omega that
    have modes (P x entries), and by the coefficient before its transform (cells x P).
    """
    coefficient, factors = system.coefficient, system.operator.factors
    cells = system.coefficient_place
    on_log, parameters = on_values[cells] * values[cells], coefficient.parameters
    on_total = on_log
    if not coefficient.exponential:
        on_total = on_values[cells] * (parameters.factor(omega) if parameters else 1)
    modes = coefficient.modes
    on_omega = (modes @ on_total if sparse.issparse(modes) else matmul(modes, on_total)).T.copy()
    for place, item in enumerate(parameters.items if parameters else ()):
        assert parameters is not None and isinstance(item, Parameter)
        by_log = on_log[parameters.of_cell == place].sum(axis=0)
        if item.name in factors:
            by_log += (on_values[factors[item.name]] * values[factors[item.name]])[0]
        if by_log.any():
            entry = item.entries.start
            on_omega[:, entry] += by_log if item.is_lognormal else by_log / omega[:, entry]
    return on_omega, on_total
