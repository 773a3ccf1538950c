"""The part of a problem that is not random: its grid, its terms, its time and its quantities."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.domain.anisotropy import Anisotropy, parse_anisotropy
from hsfem_mpi.config.domain.boundary import parse_boundary
from hsfem_mpi.config.domain.equation import EQUATION_KEYS, parse_reaction
from hsfem_mpi.config.domain.mesh import MESH_KEYS, GridSpec, parse_grid
from hsfem_mpi.config.domain.quantities import QuantitySpec, parse_quantities
from hsfem_mpi.config.keys import Keys, Place
from hsfem_mpi.config.time.span import TIME_KEYS, TimeSpec, parse_time
from hsfem_mpi.fem.boundary import BoundaryData, boundary_data
from hsfem_mpi.fem.conditions import Condition, constrained_operator, natural_datum, relative_to
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.storage import Storage
from hsfem_mpi.mesh.mesh import Mesh


class TermSpec(Protocol):
    """A part of the equation beside diffusion, such as the boundary conditions or a reaction."""

    def conditions(self, mesh: Mesh) -> list[Condition]:
        """The conditions that the term puts on this mesh."""

    def unstated_zeros(self, conditions: Sequence[Condition], mesh: Mesh) -> list[str]:
        """A line for the log, with the fix, wherever the term draws u to 0 only by default."""


@dataclass(frozen=True, eq=False)
class Constraints:
    """The conditions and the initial state on one mesh."""

    conditions: list[Condition]
    initial: Floats | None  # u at time 0, unless the problem is steady or starts steady


@dataclass(frozen=True, eq=False)
class DomainSpec:
    place: Place  # of [boundary], which is blamed if nothing holds u
    grid: GridSpec
    anisotropy: Anisotropy
    terms: tuple[TermSpec, ...]
    time: TimeSpec | None
    quantities: tuple[QuantitySpec, ...]
    datum: float | None = None  # the level from which u is counted; None follows the data

    def operator(self, mesh: Mesh) -> tuple[Operator, Constraints]:
        """The operator on the nodes that the conditions leave free. It is not yet assembled."""
        anisotropy = self.anisotropy.on(mesh)
        initial = self.time.initial_on(mesh) if self.time else None
        conditions = [condition for term in self.terms for condition in term.conditions(mesh)]
        with self.place.blame(None):
            operator = constrained_operator(mesh, anisotropy, conditions, initial is not None)
        return operator, Constraints(conditions, initial)

    def data(self, operator: Operator, held: Constraints) -> tuple[BoundaryData, Storage | None]:
        """The boundary data and, in time, the storage. Both count u from the same datum."""
        datum = natural_datum(held.conditions, held.initial) if self.datum is None else self.datum
        storage = self.time.storage_on(operator.space, held.initial, datum) if self.time else None
        relative = [relative_to(datum, condition) for condition in held.conditions]
        return boundary_data(operator, relative, datum), storage


def parse_domain(keys: Keys, coefficient: Keys) -> DomainSpec:
    """Parse the domain from the whole problem, and the anisotropy from its [coefficient] table."""
    grid = parse_grid(keys.table("mesh", MESH_KEYS))
    equation, time = keys.optional("equation", EQUATION_KEYS), None
    if "time" in keys:
        time = parse_time(keys.table("time", TIME_KEYS), equation)
    else:
        equation.refuse(["storage"], "without a [time] table")
    boundary, span = keys.table("boundary", default={}), time.span if time else None
    return DomainSpec(
        boundary,
        grid,
        parse_anisotropy(coefficient),
        (parse_boundary(boundary, span), *parse_reaction(equation, span)),
        time,
        parse_quantities(keys.table("quantities", default={})),
    )
