"""The [equation] table: the terms beside diffusion."""

from collections.abc import Sequence
from dataclasses import dataclass

from hsfem_mpi.config.domain.boundary import ConditionData
from hsfem_mpi.config.inputs.parameters import Piecewise, parse_piecewise
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.time.span import Span
from hsfem_mpi.fem.conditions import Condition, is_reaction, robin_condition
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.mesh.mesh import Mesh

EQUATION_KEYS = ("reaction", "ambient", "vary", "storage")


@dataclass(frozen=True, eq=False)
class Reaction:
    """The term c (u - g), with c the `reaction` and g the `ambient` value."""

    rate: Piecewise
    data: ConditionData

    def conditions(self, mesh: Mesh) -> list[Condition]:
        """A condition for each entry of c, on the cells where c is not zero."""
        conditions: list[Condition] = []
        for piece in self.rate.pieces(Quadrature(mesh)):
            if (piece.values < 0).any():
                raise self.data.table.error("reaction", "must not be negative")
            is_leaky = piece.values.any(axis=1)
            cells, transfer = piece.cells[is_leaky], piece.values[is_leaky]
            if len(cells) or piece.parameter:
                rule = Quadrature(mesh).on(cells)
                condition = robin_condition(rule, transfer, piece.function.at, piece.parameter)
                conditions.append(self.data.added_to(condition, mesh))
        return conditions

    def unstated_zeros(self, conditions: Sequence[Condition], mesh: Mesh) -> list[str]:
        if self.data.is_given or not any(map(is_reaction, conditions)):
            return []
        return [
            "equation.reaction: has no `ambient`, so it draws u towards 0; give equation.ambient "
            "the head or temperature on the other side, or 0 to confirm this"
        ]


def parse_reaction(keys: Keys, span: Span | None) -> list[Reaction]:
    """The reaction term, if there is one."""
    if "reaction" not in keys:
        keys.refuse(("ambient", "vary"), "without reaction")
        return []
    return [Reaction(parse_piecewise(keys, "reaction"), ConditionData.of(keys, "ambient", span))]
