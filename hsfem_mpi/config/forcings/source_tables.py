"""Tables of point sources, formulas and boundary data. Rows of one name make one forcing."""

import difflib
import re
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from hsfem_mpi.config.forcings.change_columns import ChangeColumn, change_columns, column_changes
from hsfem_mpi.config.forcings.changes import Changes, check_disjoint
from hsfem_mpi.config.forcings.context import ForcingContext
from hsfem_mpi.config.forcings.identity import Wells, scenario_names
from hsfem_mpi.config.forcings.loads import formula_load
from hsfem_mpi.config.forcings.source_rows import SourceRows
from hsfem_mpi.config.forcings.terms import formula_forcing
from hsfem_mpi.config.forcings.timed_tables import Track, grouped, timed_forcings
from hsfem_mpi.config.functions.read import AXES
from hsfem_mpi.config.keys import Keys, is_number
from hsfem_mpi.config.time.series import (
    TimedRows,
    chosen_rows,
    declared_marks,
    suspects_marks,
    warn_of_units,
)
from hsfem_mpi.config.time.time_columns import TIME_COLUMN_KEYS, TimeColumns
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.fem.loads import (
    Forcing,
    LoadTerm,
    summed_forcing,
    summed_load,
)
from hsfem_mpi.io.cells import is_gap, is_numeric
from hsfem_mpi.io.columns import meanings, title_word
from hsfem_mpi.io.dates import looks_like_date
from hsfem_mpi.io.missing import suspected_mark, without_marks
from hsfem_mpi.io.tables import Table
from hsfem_mpi.io.time_titles import is_like_time, names_times
from hsfem_mpi.parallel.collective import log
from hsfem_mpi.synonyms import meaning

# Beside a scenario, a name is that of one well.
_NAME_COLUMNS = ("scenario", "name")
COLUMNS = (*_NAME_COLUMNS, "formula", "region", "rate", *AXES)
# A title this like a column's name is taken for a misspelling of it.
_LIKENESS = 0.75
_SEVERAL_ARGUMENTS = re.compile(r"(where|min|max|tan2|hypot|mod|clip|pow)\w*\s*\(", re.IGNORECASE)
_TIME_KEYS = ("ramp", "period", *TIME_COLUMN_KEYS)


@dataclass(frozen=True)
class _Columns:
    """Where a table holds what. `source` has the coordinates and then the rate, or nothing."""

    name: int | None
    formula: int | None
    region: int | None
    source: list[int]
    radius: int | None
    point: int | None  # names in the mesh, in place of coordinates
    changes: list[int]  # of boundary data
    times: tuple[int, ...] = ()

    @property
    def values(self) -> list[int]:
        """The columns of the rate, the formula and the boundary data, in that order."""
        return [*self.source[-1:], *([] if self.formula is None else [self.formula]), *self.changes]


def table_forcings(table: Table, context: ForcingContext, stem: str, keys: Keys) -> list[Forcing]:
    """Make the forcings of a table. `keys` stand beside `table`, and the caller applies `scale`."""
    table = chosen_rows(table, keys)
    changing = change_columns(table, context)
    columns = _find_columns(table, context, [column.place for column in changing])
    if columns.source and table.starts_with_notes and table.rows[0][columns.source[-1]]:
        # This refuses a row of units as such, before its empty name is blamed.
        table.number(0, columns.source[-1])
    when = _time_columns(table, columns, keys) if context.span else None
    columns = replace(columns, times=when.all if when else ())
    _check_other_columns(table, columns)
    warn_of_units(table, columns.values[: len(columns.values) - len(changing)], keys, context.span)
    if columns.name is not None:
        names = scenario_names(table, columns.name, when is not None)
    else:
        names = [stem if when else f"{stem}-{row + 1}" for row in range(len(table))]
    _warn_of_ignored_times(table, columns, context, len(set(names)) < len(names))
    if when is None or context.span is None:
        keys.refuse(_TIME_KEYS, "without [time] and a column of times")
        return _fixed_forcings(
            _without_marks(table, columns, keys), names, columns, changing, keys, context
        )
    timed = TimedRows(table, when, keys, context.span)
    tracks = _tracks(timed, names, columns, context)
    rows = np.arange(len(table))
    tracks += [Track(column, rows, timed.values(column.place)) for column in changing]
    return timed_forcings(tracks, names, timed, context)


def _texts(table: Table, column: int | None) -> list[str]:
    return [""] * len(table) if column is None else table.texts(column)


def _sources(
    table: Table, columns: _Columns, keys: Keys, context: ForcingContext
) -> SourceRows | None:
    if not columns.source:
        return None
    scale = keys.data.get("scale", 1)
    return SourceRows.of(table, columns.source, columns.point, columns.radius, context.space, scale)


def _time_columns(table: Table, columns: _Columns, keys: Keys) -> TimeColumns | None:
    """Find the times. Dates under any title count if some well or region has several rows."""
    where = [columns.name, columns.point, columns.region, *columns.source[:-1]]
    taken = [i for i in (*where, columns.radius, *columns.values) if i is not None]
    if found := TimeColumns.find(table, keys, taken, is_series=False):
        return found
    if len(set(zip(*(_texts(table, i) for i in where), strict=True))) == len(table):
        return None
    found = TimeColumns.find(table, keys, taken)
    return found if found and found.hold_dates(table) else None


def _without_marks(table: Table, columns: _Columns, keys: Keys) -> Table:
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


def _refuse_empty(table: Table, row: int, columns: _Columns) -> NoReturn:
    wanted = "a formula, or coordinates and a rate"
    if columns.formula is None or not columns.source:
        wanted = "coordinates and a rate" if columns.source else "a formula"
    raise InputError(f"{table.where(row)}: give {wanted}, or start the line with #")


def _fixed_forcings(
    table: Table,
    names: list[str],
    columns: _Columns,
    changing: list[ChangeColumn],
    keys: Keys,
    context: ForcingContext,
) -> list[Forcing]:
    sources = _sources(table, columns, keys, context)
    rows = zip(names, _texts(table, columns.formula), _texts(table, columns.region), strict=True)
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
    timed: TimedRows, names: list[str], columns: _Columns, context: ForcingContext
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
        wells = Wells(table, sources, timed.times, columns.name, context.mesh)
        for rows in grouped(np.flatnonzero(~np.isnan(rates)), names).values():
            tracks += [
                Track(sources.load(own[0], rate=1.0), own, rates) for own in wells.of_scenario(rows)
            ]
    if columns.formula is not None:
        for row, text in enumerate(table.texts(columns.formula)):
            if not (is_numeric(text) or is_gap(text)):
                raise InputError(f"{table.where(row)}: beside a time, a formula must be a number")
        values, regions = timed.values(columns.formula), _texts(table, columns.region)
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


def _find_columns(table: Table, context: ForcingContext, changes: list[int]) -> _Columns:
    """Find the columns. One with our own name comes before a synonym, which may be a remark."""
    wanted = (*AXES[: context.mesh.dimension], "rate")
    found = [table.column(word) for word in wanted]
    source = [column for column in found if column is not None]
    point = table.titled("point") if source == found[-1:] else None
    is_whole = len(source) == len(wanted) or point is not None
    formula = table.titled("formula") if is_whole else table.column("formula")
    if not is_whole:
        if (formula is None and not changes) or any(
            table.titled(word) is not None for word in wanted
        ):
            error = _lacking(table, wanted, found)
            if context.span and not source and any(map(names_times, table.header)):
                raise InputError(f'{error}. If each column is a well, add places = "wells.csv"')
            raise error
        source = []
    names = [find(word) for find in (table.titled, table.column) for word in _NAME_COLUMNS]
    name = next((column for column in names if column is not None), None)
    radius = table.column("radius") if source else None
    if radius is not None and not all(map(is_numeric, filter(None, table.texts(radius)))):
        log.warning("%s: the column 'radius' is ignored, as it is not all numbers", table.where())
        radius = None
    return _Columns(name, formula, table.titled("region"), source, radius, point, changes)


def _lacking(table: Table, wanted: tuple[str, ...], found: list[int | None]) -> InputError:
    absent = [word for word, column in zip(wanted, found, strict=True) if column is None]
    cause = f"point sources need the column {quoted(absent[0])}"
    if len(absent) == len(wanted):
        cause = f"the table needs the columns {', '.join(wanted)}, or the column 'formula'"
        absent.append("formula")
    known = {table.column(word) for word in (*_NAME_COLUMNS, "region", *wanted)}
    others = [title for column, title in enumerate(table.header) if column not in known]
    for title in others:
        meant = meaning(title_word(title), absent)
        near = [meant.word] if meant else _misspelt(title, absent)
        if near:
            fix = f"if {quoted(title)} is it, call it {quoted(near[0])}"
            if meant and meant.note:
                fix += f". {meant.note}"
            return InputError(f"{table.where()}: {cause}; {fix}")
    fix = f"the header has {quoted(', '.join(table.header), 120)}"
    if absent == list(wanted[:-1]) and table.titled("region") is not None:
        fix = "for a rate per area or volume over each region, call its column 'formula'"
    return InputError(f"{table.where()}: {cause}; {fix}")


def _misspelt(title: str, words: list[str]) -> list[str]:
    return difflib.get_close_matches(title[:100].casefold(), words, 1, _LIKENESS)


def _check_other_columns(table: Table, columns: _Columns) -> None:
    """Refuse or warn of an ignored column that may be an optional one under another title."""
    used = {columns.name, columns.formula, columns.region, columns.radius, columns.point}
    used |= {*columns.source, *columns.changes, *columns.times}
    used |= {table.titled(word) for word in COLUMNS} | {table.column("name")}
    others = [
        title
        for column, title in enumerate(table.header)
        if column not in used and not meanings([title], AXES)
    ]
    has_own_name = any(table.titled(word) is not None for word in _NAME_COLUMNS)
    absent = [] if has_own_name else list(_NAME_COLUMNS)
    if columns.formula is None:
        absent.append("formula")
    elif columns.region is None:
        absent.append("region")
    for title in others:
        if near := _misspelt(title, absent):
            raise InputError(
                f"{table.where()}: the column {quoted(title)} may mean {quoted(near[0])}; "
                "spell it so, or remove it"
            )
        if columns.source and title_word(title) in ("r", "diameter", "welldiameter"):
            log.warning(
                "%s: the column %s is ignored; the level in a well needs a column 'radius'",
                table.where(),
                quoted(title),
            )
        if "region" in absent and meaning(title_word(title), ["region"]):
            log.warning(
                "%s: the column %s is ignored; call it 'region' if each formula holds only there",
                table.where(),
                quoted(title),
            )
        if meanings([title], ("scenario",)) and table.titled("scenario") is None:
            log.warning(
                "%s: the column %s is ignored; call it 'scenario' if its rows belong together",
                table.where(),
                quoted(title),
            )
    if others and columns.name is None:
        raise InputError(
            f"{table.where()}: the column {quoted(others[0])} may say which rows belong together; "
            "if so, call it 'scenario', and if not, remove it or add a column 'name'"
        )
    by_well = not has_own_name and columns.name != table.column("scenario")
    if others and by_well and columns.name is not None:
        names = table.texts(columns.name)
        if len(set(names)) < len(names):
            log.warning(
                "%s: rows with the same %s add up to one forcing; if %s says which rows belong "
                "together, call it 'scenario'",
                table.where(),
                quoted(table.header[columns.name]),
                quoted(others[0]),
            )


def _warn_of_ignored_times(
    table: Table, columns: _Columns, context: ForcingContext, adds_rows: bool
) -> None:
    """Warn of unused times. Rates that were meant to follow each other would add up for ever."""
    if columns.times:
        fix = "a rate holds from the time of its row until the next row for the same well"
    elif context.span:
        fix = "every rate holds from time 0 on, unless `time_column` names the column of times"
    elif adds_rows:
        fix = "without a [time] table, all rows of a scenario add up"
    else:
        return
    for column, title in enumerate(table.header):
        is_time = (
            is_like_time(title) or names_times(title) or looks_like_date(table.rows[0][column])
        )
        if is_time and column not in (columns.name, *columns.changes, *columns.times):
            log.warning("%s: the column %s is ignored; %s", table.where(), quoted(title), fix)


def _with_points(formula: str, table: Table, where: str) -> str:
    """Turn decimal commas into points, unless a comma may part a function's arguments."""
    if not re.search(r"\d,\d", formula):
        return formula
    if ";" in formula or not _SEVERAL_ARGUMENTS.search(formula):
        return re.sub(r"(?<=\d),(?=\d)", ".", formula).replace(";", ",")
    if table.decimal_comma:
        raise InputError(f"{where}: a comma in {quoted(formula)} may be a decimal one; use points")
    return formula
