"""The [boundary] table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsfem_mpi.arrays import Ints
from hsfem_mpi.config.functions.pieces import NamedPieces
from hsfem_mpi.config.inputs.parameters import Scaled, parse_scaled
from hsfem_mpi.config.keys import Keys, loose
from hsfem_mpi.config.time.schedules import from_start, read_parts
from hsfem_mpi.config.time.span import Span
from hsfem_mpi.errors import quoted
from hsfem_mpi.fem.conditions import Condition, Dirichlet, Neumann, robin_condition
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.mesh.mesh import Mesh, row_labels
from hsfem_mpi.mesh.shared import seams_of

_ENTRY_KEYS = ("value", "flux", "robin", "ambient", "vary")
_MOST_NAMED = 6
_NO_CONTACT = " (inside the mesh it is a sink, and not a contact between its two sides)"


@dataclass(frozen=True, eq=False)
class ConditionData:
    """The `value`, `flux` or `ambient` of a condition, which is 0 unless it `is_given`.

    Data may change in time, and are then fitted at the condition's own points. So `table` is kept
    for `read_parts`, as the tables of forcings are.
    """

    table: Keys
    is_given: bool
    varies: bool
    span: Span | None

    @classmethod
    def of(cls, keys: Keys, key: str, span: Span | None) -> "ConditionData":
        return cls(keys, key in keys, "vary" in keys and keys.flag("vary", False), span)

    def added_to(self, condition: Condition, mesh: Mesh) -> Condition:
        """The condition with these data. Data that change in time make it vary."""
        if not self.is_given:
            return replace(condition, varies=self.varies)
        rule = condition.rule(mesh)
        data, timed = from_start(read_parts(self.table, condition.key, rule, self.span), rule.shape)
        return replace(condition, data=data, timed=tuple(timed), varies=self.varies or bool(timed))


@dataclass(frozen=True, eq=False)
class _Entry:
    kind: str  # "value", "flux" or "robin"
    transfer: Scaled | None  # the `robin`
    data: ConditionData

    def without_data(self, name: str, mesh: Mesh, facets: Ints) -> Condition:
        place = self.data.table
        if self.kind == "value":
            return _held_at_zero(name, facets)
        if facets.shape[1] != mesh.dimension:
            raise place.error(
                self.kind, "needs a part made of facets; this one can only take a value"
            )
        rule = Quadrature(mesh, facets)
        if self.transfer is None:
            return Neumann(facets, np.zeros(rule.shape), name=name)
        transfer = self.transfer.at(rule)
        if (transfer < 0).any():
            raise place.error("robin", "must not be negative")
        return robin_condition(rule, transfer, self.transfer.at, self.transfer.parameter, name)


@dataclass(frozen=True, eq=False)
class Boundary:
    """A condition on each named part. Without an `elsewhere`, u = 0 on the rest of the boundary."""

    parts: NamedPieces
    entries: Mapping[str, _Entry]

    def conditions(self, mesh: Mesh) -> list[Condition]:
        conditions: list[Condition] = []
        for name, facets in self._governed_facets(mesh).items():
            if entry := self.entries.get(name):
                conditions.append(entry.data.added_to(entry.without_data(name, mesh, facets), mesh))
            else:
                conditions.append(_held_at_zero(name, facets))
        return conditions

    def unstated_zeros(self, conditions: Sequence[Condition], mesh: Mesh) -> list[str]:
        remarks = []
        for condition in (c for c in conditions if c.name and len(c.simplices)):
            entry = self.entries.get(condition.name)
            if entry is None:
                remarks.append(
                    f"boundary: u is held at 0 on {self._unnamed(condition, mesh)}; under "
                    "[boundary], add elsewhere = { flux = 0 } to seal or insulate it, or "
                    "elsewhere = { value = 0 } to confirm this"
                )
            elif entry.transfer and not entry.data.is_given:
                is_inside = not condition.among(mesh.boundary).all()
                remarks.append(
                    f"boundary.{condition.name}: has a `robin` without `ambient`, so it draws u "
                    f"towards 0{_NO_CONTACT if is_inside else ''}; give the head or temperature "
                    "outside as `ambient`, or 0 to confirm this"
                )
        return remarks

    def _unnamed(self, rest: Condition, mesh: Mesh) -> str:
        """Words for the part of the boundary that has no entry."""
        if not self.entries:
            return "the whole boundary"
        sides = [group for group in mesh.groups if group.dimension == mesh.dimension - 1]
        names = [quoted(side.name) for side in sides if rest.among(side.members).any()]
        listed = ", ".join(names[:_MOST_NAMED]) + (", ..." if len(names) > _MOST_NAMED else "")
        return "the boundary that has no condition" + (f" ({listed})" if names else "")

    def _governed_facets(self, mesh: Mesh) -> dict[str, Ints]:
        """The simplices that each entry governs, and last those that are left for `elsewhere`."""
        parts = self.parts.found(lambda name: np.sort(mesh.part(name).members, axis=1))
        faceted = {name: part for name, part in parts.items() if part.shape[1] == mesh.dimension}
        lists = [mesh.boundary, seams_of(mesh), *faceted.values()]
        stacked = np.concatenate(lists)
        labels = row_labels(stacked)
        facets = stacked[np.unique(labels, return_index=True)[1]]
        _, seams, *named = np.split(labels, np.cumsum(list(map(len, lists)))[:-1])
        members = dict(zip(faceted, map(np.unique, named), strict=True))
        owner = self.parts.owners(members, len(facets))
        parts |= {name: facets[owner == position] for position, name in enumerate(members)}
        # A seam lies inside the body, so only an entry that names it puts a condition there.
        remaining = owner < 0
        remaining[seams] = False
        return parts | {self.parts.rest or "elsewhere": facets[remaining]}


def parse_boundary(keys: Keys, span: Span | None) -> Boundary:
    parts, entries = NamedPieces.of(keys), {}
    for name in keys.data:
        table = keys.table(name, _ENTRY_KEYS)
        kind = str(table.one_of("value", "flux", "robin", required=True))
        key = table.one_of("value", "flux", "ambient") or "ambient"
        transfer = parse_scaled(table, "robin") if kind == "robin" else None
        entries[name] = _Entry(kind, transfer, ConditionData.of(table, key, span))
    return Boundary(parts, entries)


def _held_at_zero(name: str, simplices: Ints) -> Dirichlet:
    zeros = np.zeros((len(np.unique(simplices)), 1))
    return Dirichlet(simplices, zeros, yields=loose(name) == "elsewhere", name=name)
