"""Tables of point sources, formulas and boundary data. Rows of one name make one forcing."""

import difflib
import re
from dataclasses import dataclass
from functools import partial

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.config.change_columns import change_columns, column_changes
from hsfem_mpi.config.changes import check_disjoint
from hsfem_mpi.config.functions import AXES
from hsfem_mpi.config.loads import formula_load
from hsfem_mpi.config.names import check_name
from hsfem_mpi.config.points import named_point
from hsfem_mpi.config.site import Site
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.fem.changes import Change
from hsfem_mpi.fem.loads import Forcing, Load, Sources, Term, summed_load, with_sources
from hsfem_mpi.fem.space import Space
from hsfem_mpi.io.cells import is_numeric
from hsfem_mpi.io.columns import is_withdrawal, meanings, title_word
from hsfem_mpi.io.tables import Table
from hsfem_mpi.mesh.locate import NEAR_CELLS, interpolation, locate, outside, point_text
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.parallel.collective import log
from hsfem_mpi.synonyms import meaning

# Beside a scenario, a name is that of one well.
_NAME_COLUMNS = ("scenario", "name")
COLUMNS = (*_NAME_COLUMNS, "formula", "region", "rate", *AXES)
# A title this like a column's name is taken for a misspelling of it.
_LIKENESS = 0.75
_SEVERAL_ARGUMENTS = re.compile(r"(where|min|max|tan2|hypot|mod|clip|pow)\w*\s*\(", re.IGNORECASE)


@dataclass(frozen=True)
class _Columns:
    """Where a table holds what. `source` has the coordinates and then the rate, or nothing."""

    name: int | None
    formula: int | None
    region: int | None
    source: list[int]
    radius: int | None
    point: int | None  # names in the mesh, in place of coordinates
    changes: list[int]


def table_forcings(table: Table, site: Site, stem: str, scale: float) -> list[Forcing]:
    space, changing = site.space, change_columns(table, site)
    columns = _find_columns(table, space.mesh.dimension, [column.place for column in changing])
    sources = _point_loads(table, columns, space, scale) if columns.source else {}
    by_column = [column_changes(table, column, site) for column in changing]
    _check_other_columns(table, columns)

    def texts(column: int | None) -> list[str]:
        return [""] * len(table) if column is None else table.texts(column)

    names = texts(columns.name)
    if columns.name is None:
        names = [f"{stem}-{row + 1}" for row in range(len(table))]
    scenarios: dict[str, list[Load]] = {}
    changes: dict[str, dict[Change, None]] = {}
    for row, (name, text, region) in enumerate(
        zip(names, texts(columns.formula), texts(columns.region), strict=True)
    ):
        where = table.where(row)
        if not (text or row in sources or changing):
            wanted = "a formula, or coordinates and a rate"
            if columns.formula is None or not columns.source:
                wanted = "coordinates and a rate" if columns.source else "a formula"
            raise InputError(f"{where}: give {wanted}, or start the line with #")
        loads = scenarios.setdefault(_checked_name(name, where), [])
        for column in by_column:
            changes.setdefault(name, {}).update(dict.fromkeys(column.get(row, ())))
            _check_agreement(list(changes[name]), name, where)
        if row in sources:
            loads.append(sources[row])
        if text:
            loads.append(formula_load(_with_points(text, table, where), space, where, region))
    return [
        Forcing(name, (Term(summed_load(space, loads)),), tuple(changes.get(name, ())), True)
        for name, loads in scenarios.items()
    ]


def _check_agreement(changes: list[Change], name: str, where: str) -> None:
    try:
        check_disjoint(changes)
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
    radius = table.titled("radius") if source else None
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


def _with_points(formula: str, table: Table, where: str) -> str:
    """A comma between digits is a decimal comma, unless it may part a function's arguments."""
    if not re.search(r"\d,\d", formula):
        return formula
    if ";" in formula or not _SEVERAL_ARGUMENTS.search(formula):
        return re.sub(r"(?<=\d),(?=\d)", ".", formula).replace(";", ",")
    if table.decimal_comma:
        raise InputError(f"{where}: a comma in {quoted(formula)} may be a decimal one; use points")
    return formula


def _named_points(table: Table, column: int, mesh: Mesh) -> Floats:
    points = np.full((len(table), mesh.dimension), np.nan)
    for row, name in enumerate(table.texts(column)):
        try:
            points[row] = named_point(mesh, name) if name else np.nan
        except InputError as error:
            raise InputError(f"{table.where(row)}: {error}") from None
    return points


def _radii(table: Table, column: int | None) -> Floats:
    radii = np.zeros(len(table)) if column is None else table.numbers(column, 0.0)
    if (radii < 0).any():
        raise InputError(f"{table.where(int(radii.argmin()))}: the radius must not be negative")
    return radii


def _point_loads(table: Table, found: _Columns, space: Space, scale: float) -> dict[int, Load]:
    columns = found.source
    values = np.column_stack([table.numbers(column, np.nan) for column in columns])
    if found.point is not None:
        values = np.column_stack([_named_points(table, found.point, space.mesh), values])
        columns = [found.point] * space.mesh.dimension + columns
    rows = np.flatnonzero(~np.isnan(values).all(axis=1))
    if len(gaps := np.argwhere(np.isnan(values[rows]))):
        titles = [table.header[column] for column in columns]
        listed = ", ".join(dict.fromkeys(titles))
        raise InputError(
            f"{table.where(rows[gaps[0, 0]])}: give all of {quoted(listed, 120)}; "
            f"{quoted(titles[gaps[0, 1]])} is empty"
        )
    try:
        hats = interpolation(space.mesh, values[rows, :-1])
    except InputError:
        raise _outside(table, rows, values[rows, :-1], space.mesh) from None
    rates: Floats = values[rows, -1]
    if is_withdrawal(title := table.header[columns[-1]]) and scale > 0 and (rates >= 0).all():
        log.warning(
            "%s: the column %s is read as the rate, and a positive rate is a source; "
            "to take these amounts out, write them negative or add scale = -1 beside `table`",
            table.where(),
            quoted(title),
        )

    def load(place: int) -> Floats:
        part = slice(*hats.indptr[place : place + 2])
        return np.bincount(hats.indices[part], hats.data[part], hats.shape[1]) * rates[place]

    sources = np.column_stack([values, _radii(table, found.radius)])
    return {
        int(row): with_sources(partial(load, place), Sources(sources[[row]]))
        for place, row in enumerate(rows)
    }


def _outside(table: Table, rows: Ints, points: Floats, mesh: Mesh) -> InputError:
    """The error for the first of the points that lies outside the mesh."""
    suspects = np.flatnonzero(outside(locate(mesh, points, NEAR_CELLS)[1]))
    first = next(k for k in suspects if outside(locate(mesh, points[[k]])[1])[0])
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    fix = "correct it, or delete the row"
    if mesh.dimension > 1:
        swapped = points[:, [1, 0, *range(2, mesh.dimension)]]
        if len(points) > 1 and not outside(locate(mesh, swapped, NEAR_CELLS)[1]).any():
            fix += "; with x and y swapped, every point would lie inside"
    if len(suspects) == len(points) and "swapped" not in fix:
        fix = "no point lies inside, so check the table's units and coordinate system"
    return InputError(
        f"{table.where(rows[first])}: the point {point_text(points[first])} lies outside the mesh, "
        f"which spans {point_text(low)} to {point_text(high)}; {fix}"
    )
