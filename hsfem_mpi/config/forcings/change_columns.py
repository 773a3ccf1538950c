"""Columns of a table of forcings that change boundary data, titled as in `left.value`."""

import difflib
import re
from dataclasses import dataclass
from pathlib import Path

from hsfem_mpi.config.forcings.changes import DATA_KEYS, Changes, read_changes
from hsfem_mpi.config.forcings.context import ForcingContext
from hsfem_mpi.config.keys import Keys, loose
from hsfem_mpi.errors import quoted
from hsfem_mpi.io.cells import is_numeric
from hsfem_mpi.io.text_table import Table
from hsfem_mpi.parallel.collective import log

_TITLE = re.compile(
    rf"(?:boundary\.)?(.+?)\s*\.\s*({'|'.join(DATA_KEYS)})\s*(?:\(.*\)|\[.*\])?", re.IGNORECASE
)
_LIKENESS = 0.75


@dataclass(frozen=True)
class ChangeColumn:
    place: int
    part: str  # or "equation"
    key: str


def is_change_title(title: str) -> bool:
    return _TITLE.fullmatch(title.strip()) is not None


def change_columns(table: Table, context: ForcingContext) -> list[ChangeColumn]:
    """Find the columns of boundary data, and warn of a column that only looks like one."""
    groups = [group for group in context.mesh.groups if group.dimension < context.mesh.dimension]
    parts = {loose(word) for group in groups for word in (group.name, group.number)}
    parts |= {"elsewhere", "equation"}
    telling = parts | {"ambient", "stage"}
    found = []
    for place, title in enumerate(table.header):
        match = _TITLE.fullmatch(title.strip())
        if match and difflib.get_close_matches(loose(match[1]), parts, 1, _LIKENESS):
            found.append(ChangeColumn(place, match[1], loose(match[2])))
        elif match or loose(re.split(r"[\s_.:(\[]", title.strip())[0]) in telling:
            log.warning(
                "%s: the column %s is ignored; to change boundary data, name a part and a key, "
                "as in 'left.value'",
                table.where(),
                quoted(title),
            )
    return found


def column_changes(
    table: Table, column: ChangeColumn, context: ForcingContext
) -> dict[int, Changes]:
    """Return the changes of each row. An empty cell keeps the problem's data, and has none."""
    known: dict[str | float, Changes] = {}
    found = {}
    for row, text in enumerate(table.texts(column.place)):
        if text:
            value = table.number(row, column.place) if is_numeric(text) else text
            if value not in known:
                known[value] = cell_changes(table.where(row), column, value, context)
            found[row] = known[value]
    return found


def cell_changes(
    where: str, column: ChangeColumn, value: object, context: ForcingContext
) -> Changes:
    data = {column.key: value}
    is_equation = loose(column.part) == "equation"
    tables = {"equation": data} if is_equation else {"boundary": {column.part: data}}
    return read_changes(Keys(tables, where, Path()), context)
