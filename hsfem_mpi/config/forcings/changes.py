"""A forcing's own boundary data: its `boundary` and `equation` tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Ints
from hsfem_mpi.config.forcings.context import ForcingContext
from hsfem_mpi.config.keys import Keys, is_number, loose
from hsfem_mpi.config.time.schedules import from_start, read_parts
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.fem.boundary import BoundaryData
from hsfem_mpi.fem.changes import Change
from hsfem_mpi.fem.conditions import Dirichlet, Neumann, is_reaction
from hsfem_mpi.fem.loads import Timed
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.transient.schedule import Schedule

CHANGE_KEYS = ("boundary", "equation")
DATA_KEYS = ("value", "flux", "ambient")

# For some conditions by their places, the rows of their data that a name stands for.
_Rows = dict[int, Ints | slice]


@dataclass(frozen=True)
class Changes:
    """The data at time 0, and what is added to them later."""

    changes: tuple[Change, ...] = ()
    timed: tuple[Timed, ...] = ()

    def __add__(self, other: "Changes") -> "Changes":
        return Changes(self.changes + other.changes, self.timed + other.timed)


def read_changes(keys: Keys, context: ForcingContext) -> Changes:
    """Read the `boundary` and `equation` tables of a forcing."""
    found = Changes()
    if "boundary" in keys:
        parts = keys.table("boundary")
        for name in parts.data:
            table = parts.table(name, (*DATA_KEYS, "robin"))
            if "robin" in table:
                raise table.error("robin", "is part of the operator, so no forcing can change it")
            key = str(table.one_of(*DATA_KEYS, required=True))
            with table.blame(key):
                found += _changes(
                    table, key, context, _part_rows(name, context.mesh, context.boundary)
                )
    if "equation" in keys:
        table = keys.table("equation", ("ambient", "reaction"))
        if "reaction" in table:
            raise table.error("reaction", "is part of the operator, so no forcing can change it")
        with table.blame("ambient"):
            found += _changes(table, "ambient", context, _reaction_rows(context.boundary))
    with keys.blame(None):
        check_disjoint(found.changes)
    return found


def check_disjoint(changes: Sequence[Change]) -> None:
    for place, change in enumerate(changes):
        if any(change.overlaps(other) for other in changes[:place]):
            condition = change.condition
            where = "the equation" if is_reaction(condition) else quoted(condition.name)
            raise InputError(f"the {condition.key} of {where} is changed twice; keep one")


def _changes(keys: Keys, key: str, context: ForcingContext, rows: _Rows) -> Changes:
    mesh, boundary, given, found = context.mesh, context.boundary, keys.get(key), Changes()
    for place, some in rows.items():
        condition = boundary.conditions[place]
        if condition.key != key:
            raise InputError(
                f"this part has a condition that takes {condition.key}; a forcing can give other "
                "data, but never another kind of condition"
            )
        own = condition.data + (0 if isinstance(condition, Neumann) else boundary.datum)
        before = [(own, Schedule.constant()), *condition.timed]
        data, parts = from_start(
            read_parts(keys, key, condition.rule(mesh), context.span, before), own.shape
        )
        start = Change(
            mesh, boundary, place, some, float(given) if is_number(given) else data[some]
        )
        later = [Change(mesh, boundary, place, some, values[some], True) for values, _ in parts]
        for change in start, *later:
            change.check()
        timed = (Timed(part[1], change=change) for part, change in zip(parts, later, strict=True))
        found += Changes((start,), tuple(timed))
    return found


def _require_conditions(boundary: BoundaryData) -> None:
    if not boundary.conditions:
        raise InputError("this model is of format 1, and lacks its conditions; build it again")


def _part_rows(name: str, mesh: Mesh, boundary: BoundaryData) -> _Rows:
    """Find the data that a part's name stands for: a whole entry of [boundary], or some rows."""
    _require_conditions(boundary)
    entries = {p: c for p, c in enumerate(boundary.conditions) if not is_reaction(c)}
    if loose(name) == "elsewhere":
        return {p: slice(None) for p, c in entries.items() if loose(c.name) == "elsewhere"}
    part = mesh.part(name)
    for place, condition in entries.items():
        if loose(condition.name) != "elsewhere" and mesh.part(condition.name) is part:
            return {place: slice(None)}
    rows: _Rows = {}
    for place, condition in entries.items():
        if len(inside := np.flatnonzero(condition.among(part.members))):
            if isinstance(condition, Dirichlet):
                nodes = np.unique(condition.simplices)
                inside = np.flatnonzero(np.isin(nodes, condition.simplices[inside]))
            rows[place] = inside
    if not rows:
        raise InputError("the part has no condition to change; give it one in [boundary]")
    return rows


def _reaction_rows(boundary: BoundaryData) -> _Rows:
    _require_conditions(boundary)
    rows: _Rows = {p: slice(None) for p, c in enumerate(boundary.conditions) if is_reaction(c)}
    if not rows:
        raise InputError("has no meaning without equation.reaction; remove it")
    return rows
