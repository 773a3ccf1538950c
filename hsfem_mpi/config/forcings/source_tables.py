"""Tables of point sources, formulas and boundary data. Rows of one name make one forcing."""

import re
from dataclasses import replace
from typing import NoReturn

import numpy as np

from hsfem_mpi.config.forcings.change_columns import ChangeColumn, change_columns, column_changes
from hsfem_mpi.config.forcings.changes import Changes, check_disjoint
from hsfem_mpi.config.forcings.context import ForcingContext
from hsfem_mpi.config.forcings.identity import Wells, scenario_names, series_labels
from hsfem_mpi.config.forcings.loads import formula_load
from hsfem_mpi.config.forcings.source_rows import SourceRows
from hsfem_mpi.config.forcings.table_columns import (
    TableColumns,
    check_other_columns,
    find_columns,
    find_times,
    texts_of,
    warn_of_ignored_times,
)
from hsfem_mpi.config.forcings.terms import formula_forcing
from hsfem_mpi.config.forcings.timed_tables import Track, grouped, timed_forcings
from hsfem_mpi.config.keys import Keys, is_number
from hsfem_mpi.config.time.series import (
    TimedRows,
    chosen_rows,
    declared_marks,
    suspects_marks,
    warn_of_units,
)
from hsfem_mpi.config.time.time_columns import TIME_COLUMN_KEYS
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.fem.loads import (
    Forcing,
    LoadTerm,
    summed_forcing,
    summed_load,
)
from hsfem_mpi.io.cells import is_gap, is_numeric
from hsfem_mpi.io.missing import suspected_mark, without_marks
from hsfem_mpi.io.text_table import Table

_SEVERAL_ARGUMENTS = re.compile(r"(where|min|max|tan2|hypot|mod|clip|pow)\w*\s*\(", re.IGNORECASE)
_TIME_KEYS = ("ramp", "period", *TIME_COLUMN_KEYS)


def table_forcings(table: Table, context: ForcingContext, stem: str, keys: Keys) -> list[Forcing]:
    """Make the forcings of a table. `keys` stand beside `table`, and the caller applies `scale`."""
    table = chosen_rows(table, keys)
    changing = change_columns(table, context)
    columns = find_columns(table, context, [column.place for column in changing])
    if columns.source and table.starts_with_notes and table.rows[0][columns.source[-1]]:
        # This refuses a row of units as such, before its empty name is blamed.
        table.number(0, columns.source[-1])
    when = find_times(table, columns, keys) if context.span else None
    columns = replace(columns, times=when.all if when else ())
    check_other_columns(table, columns)
    warn_of_units(table, columns.values[: len(columns.values) - len(changing)], keys, context.span)
    if columns.name is not None:
        names = scenario_names(table, columns.name, when is not None)
    else:
        names = [stem if when else f"{stem}-{row + 1}" for row in range(len(table))]
    warn_of_ignored_times(table, columns, context, len(set(names)) < len(names))
    if when is None or context.span is None:
        keys.refuse(_TIME_KEYS, "without [time] and a column of times")
        return _fixed_forcings(
            _without_marks(table, columns, keys), names, columns, changing, keys, context
        )
    timed = TimedRows(table, when, keys, context.span, series_labels(table, columns, names))
    tracks = _tracks(timed, names, columns, context)
    rows = np.arange(len(table))
    tracks += [Track(column, rows, timed.values(column.place)) for column in changing]
    return timed_forcings(tracks, names, timed, context)


def _sources(
    table: Table, columns: TableColumns, keys: Keys, context: ForcingContext
) -> SourceRows | None:
    if not columns.source:
        return None
    scale = keys.data.get("scale", 1)
    return SourceRows.of(table, columns.source, columns.point, columns.radius, context.space, scale)


def _without_marks(table: Table, columns: TableColumns, keys: Keys) -> Table:
    """Empty the cells that `missing` lists, and refuse any other mark such as -9999."""
    for column in columns.values:
        rows = [k for k, cell in enumerate(table.texts(column)) if is_numeric(cell)]
        if column == columns.formula:
            # The commas of a formula follow other rules.
            rows = [
                k for k in rows if re.fullmatch(r"-?\d+(\.\d*)?([eE].*)?", table.rows[k][column])
            ]
            values = np.array([float(table.rows[k][column]) for k in rows])
        else:
            values = np.array([table.number(k, column) for k in rows])
        values = without_marks(values, list(filter(is_number, declared_marks(keys))))
        table = table.emptied(np.array(rows, dtype=int)[np.isnan(values)].tolist(), [column])
        if suspects_marks(keys) and (mark := suspected_mark(values)) is not None:
            raise InputError(
                f"{table.where(rows[int((values == mark).argmax())])}: the column "
                f"{quoted(table.header[column])} holds {mark:.10g}, which usually marks a missing "
                "value; fill in the value, or delete the row. If it is a real value, add "
                "`missing = []` beside `table`"
            )
    return table


def _refuse_empty(table: Table, row: int, columns: TableColumns) -> NoReturn:
    wanted = "a formula, or coordinates and a rate"
    if columns.formula is None or not columns.source:
        wanted = "coordinates and a rate" if columns.source else "a formula"
    raise InputError(f"{table.where(row)}: give {wanted}, or start the line with #")


def _fixed_forcings(
    table: Table,
    names: list[str],
    columns: TableColumns,
    changing: list[ChangeColumn],
    keys: Keys,
    context: ForcingContext,
) -> list[Forcing]:
    sources = _sources(table, columns, keys, context)
    rows = zip(
        names, texts_of(table, columns.formula), texts_of(table, columns.region), strict=True
    )
    by_column = [column_changes(table, column, context) for column in changing]
    parts: dict[str, list[Forcing]] = {}
    taken: dict[str, list[Changes]] = {}
    for row, (name, text, region) in enumerate(rows):
        own, where = parts.setdefault(name, []), table.where(row)
        if not (text or changing or (sources and row in sources.places)):
            _refuse_empty(table, row, columns)
        if sources and row in sources.places:
            own.append(Forcing(name, (LoadTerm(sources.load(row)),)))
        if text:
            own.append(
                formula_forcing(name, _with_points(text, table, where), context, where, region)
            )
        for column in by_column:
            if row in column and column[row] not in taken.setdefault(name, []):
                taken[name].append(column[row])
                _check_agreement(sum(taken[name], Changes()), name, where)
    forcings = []
    for name, own in parts.items():
        changes = sum(taken.get(name, []), Changes())
        first = Forcing(
            name, (LoadTerm(summed_load(context.space, [])),), changes.changes, True, changes.timed
        )
        forcings.append(summed_forcing(context.space, first, own))
    return forcings


def _tracks(
    timed: TimedRows, names: list[str], columns: TableColumns, context: ForcingContext
) -> list[Track]:
    """Gather the rows of each well, and those of each region that has numbers under `formula`."""
    table, tracks = timed.table, list[Track]()
    if columns.source:
        rates = timed.values(columns.source[-1])
        gaps = np.flatnonzero(np.isnan(rates))
        where = columns.source[:-1] if columns.point is None else [columns.point]
        is_placed = [not all(is_gap(table.rows[row][i]) for i in where) for row in gaps]
        timed.warn_of_gaps(columns.source[-1], gaps[is_placed])
        filled = table.emptied(gaps.tolist(), [*where, columns.source[-1]])
        sources = _sources(filled, columns, timed.keys, context)
        assert sources is not None
        wells = Wells(table, sources, timed.times, columns, context.mesh)
        for rows in grouped(np.flatnonzero(~np.isnan(rates)), names).values():
            tracks += [
                Track(sources.load(own[0], rate=1.0), own, rates) for own in wells.of_scenario(rows)
            ]
    if columns.formula is not None:
        for row, text in enumerate(table.texts(columns.formula)):
            if not (is_numeric(text) or is_gap(text)):
                raise InputError(f"{table.where(row)}: beside a time, a formula must be a number")
        values, regions = timed.values(columns.formula), texts_of(table, columns.region)
        # `Chip`, `chip` and its number are all one region.
        spellings: dict[int, str] = {}
        for region, rows in grouped(np.flatnonzero(~np.isnan(values)), regions).items():
            formula_load("1", context.space, table.where(rows[0]), region)
            same = spellings.setdefault(id(context.mesh.region(region)) if region else 0, region)
            for row in rows:
                regions[row] = same
        for region, rows in grouped(np.flatnonzero(~np.isnan(values)), regions).items():
            load = formula_load("1", context.space, table.where(rows[0]), region)
            tracks.append(Track(load, rows, values))
    if not (tracks or columns.changes):
        _refuse_empty(table, 0, columns)
    return tracks


def _check_agreement(found: Changes, name: str, where: str) -> None:
    try:
        check_disjoint(found.changes)
    except InputError as error:
        raise InputError(f"{where}: in the rows of {quoted(name)}, {error}") from None


def _with_points(formula: str, table: Table, where: str) -> str:
    """Turn decimal commas into points, unless a comma may part a function's arguments."""
    if not re.search(r"\d,\d", formula):
        return formula
    if ";" in formula or not _SEVERAL_ARGUMENTS.search(formula):
        return re.sub(r"(?<=\d),(?=\d)", ".", formula).replace(";", ",")
    if table.decimal_comma:
        raise InputError(f"{where}: a comma in {quoted(formula)} may be a decimal one; use points")
    return formula
