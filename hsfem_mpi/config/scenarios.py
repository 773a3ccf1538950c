"""Many forcings from one file: a table of scenarios, a formula per line, or an array's rows."""

import difflib
import re
from functools import partial
from pathlib import Path

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.functions import (
    AXES,
    SpatialFunction,
    array_function,
    array_place,
    checked_values,
    formula_function,
)
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.fem.loads import Load, LoadWithSources, summed_load
from hsfem_mpi.fem.space import Space
from hsfem_mpi.io.arrays import RowArray, open_rows
from hsfem_mpi.io.tables import Table, read_table
from hsfem_mpi.io.text import read_text
from hsfem_mpi.mesh.locate import interpolation

# Beside a scenario, a name is that of one well.
_NAME_COLUMNS = ("scenario", "name")
_COLUMNS = (*_NAME_COLUMNS, "formula", "region", "rate", *AXES)
_HEADER = re.compile(r"\b(formula|rate|name|scenario)\b(?!\s*=)|^x\s*[,;\t]\s*y\b", re.I)


def read_scenarios(
    path: Path, space: Space, stem: str, dataset: str | None = None, at: str | None = None
) -> list[tuple[str, Load]]:
    """Each forcing's name and load. Those without a name are called `stem` and a number."""
    if path.suffix.lower() in (".npy", ".h5", ".hdf5", ".hdf"):
        return row_loads(open_rows(path, dataset), space, stem, at)
    lines = [(n, line.strip()) for n, line in enumerate(read_text(path).split("\n"), 1)]
    lines = [(n, line) for n, line in lines if line and not line.startswith("#")]
    head = [line[:2000] for _, line in lines[:200]]
    if not lines:
        raise InputError(f"{path}: holds no forcing")
    if any(map(_HEADER.search, head)):
        return _table_loads(read_table(path, _COLUMNS), space, stem)
    gaps = len(re.findall(r"[\d.][,;\s]+[-+]?[\d.]", head[-1]))
    if gaps >= 2 and not re.search(r"[(=*/^<>xyz]", head[-1]):
        return row_loads(open_rows(path), space, stem, at)
    loads = []
    for number, line in lines:
        named = re.fullmatch(r"([^=<>!()]+?)\s*=(?!=)\s*(.*)", line)
        name, text = named.groups() if named else (line, line)
        name = name if len(name) <= limits.NAME_LENGTH else f"{stem}-{number}"
        loads.append((name, formula_load(text.strip("\"'"), space, f"{path}, line {number}")))
    return loads


def row_loads(rows: RowArray, space: Space, stem: str, at: str | None) -> list[tuple[str, Load]]:
    """One forcing per row of nodal or cell values. A single column is one forcing."""
    single = rows.shape[1] == 1
    try:
        array_place(rows.shape[0 if single else 1], space.mesh, at)
    except InputError as error:
        raise InputError(f"{rows.name}: each row {error}") from None

    def load(row: int) -> Floats:
        values = rows.take(np.arange(rows.shape[0]) if single else np.array([row])).ravel()
        return _field_load(
            array_function(values, space.mesh, at), space, f"{rows.name}, row {row + 1}"
        )

    return [(f"{stem}-{r + 1}", partial(load, r)) for r in range(1 if single else rows.shape[0])]


def _field_load(field: SpatialFunction, space: Space, where: str) -> Floats:
    try:
        return space.quadrature.load(checked_values(field(space.quadrature), space.quadrature))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def formula_load(text: str, space: Space, where: str, region: str = "") -> Load:
    try:
        formula = formula_function(text, space.mesh)
        cells = space.mesh.region(region) if region else None
    except InputError as error:
        raise InputError(f"{where}: {error}") from None

    def inside(rule: object) -> Floats:
        chosen = np.zeros((len(space.mesh.cells), 1), dtype=bool)
        chosen[cells] = True
        return np.where(chosen, formula(rule), 0)

    return partial(_field_load, formula if cells is None else inside, space, where)


def _table_loads(table: Table, space: Space, stem: str) -> list[tuple[str, Load]]:
    """Rows with one name add up. A row is a point source, a formula, or a formula in a region."""

    def texts(*words: str) -> list[str]:
        found = [table.column(word) for word in words if table.column(word) is not None]
        return table.texts(found[0]) if found and found[0] is not None else [""] * len(table)

    if not len(table):
        raise InputError(f"{table.path}: has a header, but no rows")
    sources = _point_loads(table, space)
    _refuse_misspelt(table)
    named = any(table.column(word) is not None for word in _NAME_COLUMNS)
    names = texts(*_NAME_COLUMNS) if named else [f"{stem}-{r + 1}" for r in range(len(table))]
    scenarios: dict[str, list[Load]] = {}
    for row, (name, text, region) in enumerate(
        zip(names, texts("formula"), texts("region"), strict=True)
    ):
        where = f"{table.path}, line {table.lines[row]}"
        if not name:
            raise InputError(f"{where}: the name is empty; repeat it in each row of a scenario")
        if not text and (region or row not in sources):
            raise InputError(f"{where}: give a formula, or coordinates and a rate")
        loads = scenarios.setdefault(name, [])
        if row in sources:
            loads.append(sources[row])
        if text:
            text = _with_points(text, table, where)
            loads.append(formula_load(text, space, where, region))
    return [(name, summed_load(space, loads)) for name, loads in scenarios.items()]


def _refuse_misspelt(table: Table) -> None:
    """Other columns are ignored, which would silently drop a misspelt optional one."""
    absent = [word for word in ("formula", "region") if table.column(word) is None]
    if all(table.column(word) is None for word in _NAME_COLUMNS):
        absent += _NAME_COLUMNS
    for title in table.header:
        if near := difflib.get_close_matches(title[:100].casefold(), absent, 1, 0.75):
            raise InputError(
                f"{table.path}: the column {quoted(title)} may mean {quoted(near[0])}; "
                "spell it so, or remove it"
            )
    known = {table.column(word) for word in _COLUMNS}
    for place, title in enumerate(table.header):
        if "name" in absent and place not in known and title:
            raise InputError(
                f"{table.path}: the column {quoted(title)} may say which rows belong together; "
                "if so, call it 'scenario', and if not, remove it or add a column 'name'"
            )


def _with_points(formula: str, table: Table, where: str) -> str:
    """A comma between digits is a decimal comma, unless it may part a function's arguments."""
    if not re.search(r"\d,\d", formula):
        return formula
    if ";" in formula or not re.search(
        r"(where|min|max|tan2|hypot|mod|clip|pow)\w*\s*\(", formula, re.I
    ):
        return re.sub(r"(?<=\d),(?=\d)", ".", formula).replace(";", ",")
    if table.decimal_comma:
        raise InputError(f"{where}: a comma in {quoted(formula)} may be a decimal one; use points")
    return formula


def _point_loads(table: Table, space: Space) -> dict[int, Load]:
    dimension = space.mesh.dimension
    wanted = (*AXES[:dimension], "rate")
    columns = [c for c in map(table.column, wanted) if c is not None]
    if not columns:
        return {}
    for word in wanted:
        if table.column(word) is None:
            raise InputError(f"{table.path}: point sources need the column {quoted(word)}")
    values = np.column_stack([table.numbers(column, np.nan) for column in columns])
    rows = np.flatnonzero(~np.isnan(values).all(axis=1))
    if len(partial_rows := rows[np.isnan(values[rows]).any(axis=1)]):
        row = partial_rows[0]
        raise InputError(f"{table.path}, line {table.lines[row]}: give all of {', '.join(wanted)}")
    try:
        hats = interpolation(space.mesh, values[rows, :-1])
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None

    rates: Floats = values[rows, -1]

    def load(place: int) -> Floats:
        part = slice(*hats.indptr[place : place + 2])
        return np.bincount(hats.indices[part], hats.data[part], hats.shape[1]) * rates[place]

    return {
        int(row): LoadWithSources(partial(load, place), values[[row] if rates[place] else [], :-1])
        for place, row in enumerate(rows)
    }
