"""What forcings are read against."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from hsfem_mpi.config.time.span import Span
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.fem.boundary import BoundaryData
from hsfem_mpi.fem.extremes import AnyQuantity, Extreme
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.fem.space import Space
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.problem import Equation
from hsfem_mpi.stochastic.parameters import Parameters


@dataclass(frozen=True, eq=False)
class ForcingContext:
    space: Space
    boundary: BoundaryData
    quantities: Sequence[AnyQuantity]
    variables: int  # of the coefficient, which a forcing may share
    parameters: Parameters | None
    span: Span | None  # of a problem in time
    named: Mapping[str, Forcing] = field(default_factory=dict)  # those that others may add

    @classmethod
    def of(cls, equation: Equation) -> "ForcingContext":
        system, coefficient = equation.system, equation.system.coefficient
        context = cls(
            system.space,
            system.boundary,
            equation.quantities,
            coefficient.variables,
            coefficient.parameters,
            Span.of(equation),
        )
        return context.knowing(equation.forcings)

    @property
    def mesh(self) -> Mesh:
        return self.space.mesh

    def knowing(self, forcings: Sequence[Forcing]) -> "ForcingContext":
        return replace(self, named={**self.named, **{f.name: f for f in forcings}})

    def check(self, forcings: Sequence[Forcing]) -> None:
        """Refuse, before the long work, a forcing for which some quantity cannot be had."""
        extremes = [q for q in self.quantities if isinstance(q, Extreme)]
        gauges = [q.gauge for q in self.quantities if not isinstance(q, Extreme) and q.gauge]
        for forcing in forcings if extremes or gauges else []:
            if extremes and any(term.is_independent for term in forcing.terms):
                raise InputError(
                    f"{quoted(forcing.name)} has random factors of its own, which the maximum or "
                    f"minimum {quoted(extremes[0].name)} cannot take; declare them in "
                    "[parameters], and name them in the forcing's `variables`"
                )
            if sources := forcing.sources():
                for gauge in gauges:
                    gauge.wells(sources)
