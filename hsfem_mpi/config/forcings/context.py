"""The parts of a problem that are needed to read its forcings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from hsfem_mpi.config.time.span import Span
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.fem.boundary import BoundaryData
from hsfem_mpi.fem.conditions import Neumann, is_reaction
from hsfem_mpi.fem.extremes import AnyQuantity, Extreme
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.fem.space import Space
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.parallel.collective import log
from hsfem_mpi.problem import Equation
from hsfem_mpi.stochastic.parameters import Parameters


@dataclass(frozen=True, eq=False)
class ForcingContext:
    """What a forcing may refer to: the mesh, the conditions, the inputs and other forcings."""

    space: Space
    boundary: BoundaryData
    quantities: Sequence[AnyQuantity]
    variables: int  # of the coefficient, which a forcing may share
    parameters: Parameters | None
    span: Span | None  # of a problem in time
    has_initial: bool  # whether u starts from given values other than 0
    named: Mapping[str, Forcing] = field(default_factory=dict)  # those that others may add

    @classmethod
    def of(cls, equation: Equation) -> "ForcingContext":
        system, coefficient = equation.system, equation.system.coefficient
        initial = system.storage.initial if system.storage else None
        context = cls(
            system.space,
            system.boundary,
            equation.quantities,
            coefficient.variables,
            coefficient.parameters,
            Span.of(equation),
            initial is not None and bool((initial + system.boundary.datum).any()),
        )
        return context.knowing(equation.forcings)

    @property
    def mesh(self) -> Mesh:
        return self.space.mesh

    @property
    def own_data(self) -> list[str]:
        """The keys of the problem that drive u without any forcing, as `boundary.left.value`."""
        keys = []
        for condition in self.boundary.conditions:
            datum = 0 if isinstance(condition, Neumann) else self.boundary.datum
            if condition.timed or (condition.data + datum).any():
                table = "equation" if is_reaction(condition) else f"boundary.{condition.name}"
                keys.append(f"{table}.{condition.key}")
        return [*keys, "time.initial"] if self.has_initial else keys

    def knowing(self, forcings: Sequence[Forcing]) -> "ForcingContext":
        """Return the context in which later forcings may add these."""
        return replace(self, named={**self.named, **{f.name: f for f in forcings}})

    def check(self, forcings: Sequence[Forcing]) -> None:
        """Refuse or warn, before the long work, if some quantity cannot be had for a forcing."""
        extremes = [q for q in self.quantities if isinstance(q, Extreme)]
        gauges = {
            q.name: q.gauge for q in self.quantities if not isinstance(q, Extreme) and q.gauge
        }
        doubts: dict[str, str] = {}
        for forcing in forcings if extremes or gauges else []:
            if extremes and any(term.is_independent for term in forcing.terms):
                raise InputError(
                    f"{quoted(forcing.name)} has random factors of its own, which the maximum or "
                    f"minimum {quoted(extremes[0].name)} cannot take; declare them in "
                    "[parameters], and name them in the forcing's `variables`"
                )
            if sources := forcing.sources():
                for name, gauge in gauges.items():
                    gauge.wells(sources)
                    if name not in doubts and (doubt := gauge.doubt(sources)):
                        doubts[name] = doubt
        for name, doubt in doubts.items():
            log.warning(
                "the quantity %s lies much nearer to a source than the mesh resolves, so its "
                "value depends on the size of the cells: %s",
                *(quoted(name), doubt),
            )
