"""Finding which column of a table of forcings holds what, and checking the others."""

import difflib
import re
from dataclasses import dataclass

from hsfem_mpi.config.forcings.context import ForcingContext
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.time.time_columns import TimeColumns
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.io.cells import is_numeric
from hsfem_mpi.io.columns import length_unit_in, meanings, title_word
from hsfem_mpi.io.dates import looks_like_date
from hsfem_mpi.io.formula import AXES
from hsfem_mpi.io.text_table import Table
from hsfem_mpi.io.time_titles import is_like_time, names_times
from hsfem_mpi.parallel.collective import log
from hsfem_mpi.synonyms import meaning

# Beside a scenario, a name is that of one well.
_NAME_COLUMNS = ("scenario", "name")
COLUMNS = (*_NAME_COLUMNS, "formula", "region", "rate", *AXES)
# A title this like a column's name is taken for a misspelling of it.
_LIKENESS = 0.75
_LIKE_RADIUS = re.compile(r"r|dia|(?!.*influence).*(radius|diam|durchmesser).*")
# A mesh is seldom in these units, but the size of a well often is.
_SMALL_UNITS = ("mm", "cm", "in")


@dataclass(frozen=True)
class TableColumns:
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


def find_columns(table: Table, context: ForcingContext, changes: list[int]) -> TableColumns:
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
    if source:
        warn_of_radius(table, radius, source[:-1])
    if radius is not None and not all(map(is_numeric, filter(None, table.texts(radius)))):
        log.warning("%s: the column 'radius' is ignored, as it is not all numbers", table.where())
        radius = None
    return TableColumns(name, formula, table.titled("region"), source, radius, point, changes)


def warn_of_radius(table: Table, radius: int | None, coordinates: list[int]) -> None:
    """Warn if the size of the wells is in an ignored column, or in another unit than the mesh."""
    if radius is None:
        for title in table.header:
            if _LIKE_RADIUS.fullmatch(title_word(title)):
                log.warning(
                    "%s: the column %s is ignored; the level in a well needs a column 'radius', "
                    "which holds half the diameter in the unit of the coordinates",
                    *(table.where(), quoted(title)),
                )
        return
    unit = length_unit_in(table.header[radius])
    stated = {length_unit_in(table.header[i]) for i in coordinates} - {None}
    if unit and unit not in stated and (stated or unit in _SMALL_UNITS):
        log.warning(
            "%s: the column %s is not converted, so its numbers are taken in the unit of the "
            "coordinates; convert them to that unit, and call the column 'radius'",
            *(table.where(), quoted(table.header[radius])),
        )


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


def find_times(table: Table, columns: TableColumns, keys: Keys) -> TimeColumns | None:
    """Find the times. Dates under any title count if some well or region has several rows."""
    where = [columns.name, columns.point, columns.region, *columns.source[:-1]]
    taken = [i for i in (*where, columns.radius, *columns.values) if i is not None]
    if found := TimeColumns.find(table, keys, taken, is_series=False):
        return found
    if len(set(zip(*(texts_of(table, i) for i in where), strict=True))) == len(table):
        return None
    found = TimeColumns.find(table, keys, taken)
    return found if found and found.hold_dates(table) else None


def texts_of(table: Table, column: int | None) -> list[str]:
    return [""] * len(table) if column is None else table.texts(column)


def check_other_columns(table: Table, columns: TableColumns) -> None:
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


def warn_of_ignored_times(
    table: Table, columns: TableColumns, context: ForcingContext, adds_rows: bool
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
