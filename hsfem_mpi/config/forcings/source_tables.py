"""Tables of point sources, formulas and boundary data. Rows of one name make one forcing."""

import difflib
import re
from dataclasses import dataclass

from hsfem_mpi.config.forcings.change_columns import ChangeColumn, change_columns, column_changes
from hsfem_mpi.config.forcings.changes import Changes, check_disjoint
from hsfem_mpi.config.forcings.context import ForcingContext
from hsfem_mpi.config.forcings.loads import formula_load
from hsfem_mpi.config.forcings.source_rows import SourceRows
from hsfem_mpi.config.forcings.terms import formula_forcing
from hsfem_mpi.config.forcings.timed_tables import TimedScenarios
from hsfem_mpi.config.functions.read import AXES
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.names import check_name
from hsfem_mpi.config.time.calendar import is_like_time, time_column
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.fem.loads import (
    Forcing,
    Load,
    LoadTerm,
    summed_forcing,
    summed_load,
)
from hsfem_mpi.io.cells import is_numeric
from hsfem_mpi.io.columns import meanings, title_word
from hsfem_mpi.io.tables import Table
from hsfem_mpi.parallel.collective import log
from hsfem_mpi.synonyms import meaning

# Beside a scenario, a name is that of one well.
_NAME_COLUMNS = ("scenario", "name")
COLUMNS = (*_NAME_COLUMNS, "formula", "region", "rate", *AXES)
# A title this like a column's name is taken for a misspelling of it.
_LIKENESS = 0.75
_SEVERAL_ARGUMENTS = re.compile(r"(where|min|max|tan2|hypot|mod|clip|pow)\w*\s*\(", re.IGNORECASE)

# A row's forcing, its formula and its region.
_Row = tuple[str, str, str]


@dataclass(frozen=True)
class _Columns:
    """Where a table holds what. `source` has the coordinates and then the rate, or nothing."""

    name: int | None
    formula: int | None
    region: int | None
    source: list[int]
    radius: int | None
    point: int | None  # names in the mesh, in place of coordinates
    changes: list[int]  # of boundary data and of times


def table_forcings(table: Table, context: ForcingContext, stem: str, keys: Keys) -> list[Forcing]:
    """`keys` are those beside `table`. Its `scale` only tells the sign that rates will have."""
    space, changing = context.space, change_columns(table, context)
    when = time_column(table) if context.span else None
    others = [column.place for column in changing] + ([] if when is None else [when])
    columns = _find_columns(table, space.mesh.dimension, others)
    scale = keys.data.get("scale", 1)
    sources = None
    if columns.source:
        sources = SourceRows.of(table, columns.source, columns.point, columns.radius, space, scale)
    _check_other_columns(table, columns)

    def texts(column: int | None) -> list[str]:
        return [""] * len(table) if column is None else table.texts(column)

    names = texts(columns.name)
    if columns.name is None:
        names = [f"{stem}-{row + 1}" if when is None else stem for row in range(len(table))]
    rows = list(zip(names, texts(columns.formula), texts(columns.region), strict=True))
    for row, (name, text, _) in enumerate(rows):
        if not (text or changing or (sources and row in sources.places)):
            wanted = "a formula, or coordinates and a rate"
            if columns.formula is None or not columns.source:
                wanted = "coordinates and a rate" if columns.source else "a formula"
            raise InputError(f"{table.where(row)}: give {wanted}, or start the line with #")
        if not row or name != rows[row - 1][0]:
            _checked_name(name, table.where(row))
    _warn_of_ignored_times(table, columns, context, len(set(names)) < len(names))
    if when is None:
        keys.refuse(("ramp", "period"), "without [time] and a column of times")
        return _fixed_forcings(table, rows, sources, changing, context)
    assert context.span is not None
    scenarios = TimedScenarios(
        table, names, context.span.calendar.column(table, when), context, keys
    )
    _add_timed_rows(scenarios, table, rows, sources, changing, context)
    return scenarios.forcings()


def _fixed_forcings(
    table: Table,
    rows: list[_Row],
    sources: SourceRows | None,
    changing: list[ChangeColumn],
    context: ForcingContext,
) -> list[Forcing]:
    by_column = [column_changes(table, column, context) for column in changing]
    parts: dict[str, list[Forcing]] = {}
    taken: dict[str, list[Changes]] = {}
    for row, (name, text, region) in enumerate(rows):
        own, where = parts.setdefault(name, []), table.where(row)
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


def _add_timed_rows(
    scenarios: TimedScenarios,
    table: Table,
    rows: list[_Row],
    sources: SourceRows | None,
    changing: list[ChangeColumn],
    context: ForcingContext,
) -> None:
    units: dict[object, Load] = {}
    radii: dict[tuple[str, bytes], float] = {}
    for row, (name, text, region) in enumerate(rows):
        if sources and row in sources.places:
            well = sources.rows[sources.places[row]]
            what = well[:-2].tobytes(), well[-1]
            # Taken for another well, this row would not end the rate of the one before.
            if radii.setdefault((name, what[0]), what[1]) != what[1]:
                raise InputError(
                    f"{table.where(row)}: this well has another radius in an earlier row; "
                    "repeat the same in each"
                )
            if what not in units:
                units[what] = sources.load(row, rate=1.0)
            scenarios.add(name, what, units[what], row, well[-2])
        if text:
            if not is_numeric(text):
                raise InputError(f"{table.where(row)}: beside a time, a formula must be a number")
            if region not in units:
                units[region] = formula_load("1", context.space, table.where(row), region)
            scenarios.add(name, region, units[region], row, table.notation.number(text))
        for column in changing:
            if table.rows[row][column.place]:
                scenarios.add(name, column, column, row, table.number(row, column.place))


def _check_agreement(found: Changes, name: str, where: str) -> None:
    try:
        check_disjoint(found.changes)
    except InputError as error:
        raise InputError(f"{where}: in the rows of {quoted(name)}, {error}") from None


def _checked_name(name: str, where: str) -> str:
    if not name:
        raise InputError(f"{where}: the name is empty; repeat it in each row of a scenario")
    try:
        return check_name(name)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _find_columns(table: Table, dimension: int, changes: list[int]) -> _Columns:
    """A column of our own name comes before one of another, which may be a mere remark."""
    wanted = (*AXES[:dimension], "rate")
    found = [table.column(word) for word in wanted]
    source = [column for column in found if column is not None]
    point = table.titled("point") if source == found[-1:] else None
    is_whole = len(source) == len(wanted) or point is not None
    formula = table.titled("formula") if is_whole else table.column("formula")
    if not is_whole:
        if (formula is None and not changes) or any(
            table.titled(word) is not None for word in wanted
        ):
            raise _lacking(table, wanted, found)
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
    """Other columns are ignored, which must not drop an optional one in silence."""
    used = {columns.name, columns.formula, columns.region, columns.radius, columns.point}
    used |= {*columns.source, *columns.changes}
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
    """Rates that were meant to follow each other would add up, and hold for ever."""
    if context.span:
        fix = "a rate holds from its row's 'time' or 'date', or else from 0, until the next row"
    elif adds_rows:
        fix = "without a [time] table, all rows of a scenario add up"
    else:
        return
    for column, title in enumerate(table.header):
        if column not in columns.changes and is_like_time(title):
            log.warning("%s: the column %s is ignored; %s", table.where(), quoted(title), fix)


def _with_points(formula: str, table: Table, where: str) -> str:
    """A comma between digits is a decimal comma, unless it may part a function's arguments."""
    if not re.search(r"\d,\d", formula):
        return formula
    if ";" in formula or not _SEVERAL_ARGUMENTS.search(formula):
        return re.sub(r"(?<=\d),(?=\d)", ".", formula).replace(";", ",")
    if table.decimal_comma:
        raise InputError(f"{where}: a comma in {quoted(formula)} may be a decimal one; use points")
    return formula
