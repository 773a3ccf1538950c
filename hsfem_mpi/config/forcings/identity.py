"""Deciding which rows of a table of forcings belong to one scenario, and which to one well."""

import re
from collections.abc import Hashable
from contextlib import suppress
from itertools import combinations, product

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.config.forcings.source_rows import SourceRows
from hsfem_mpi.config.forcings.table_columns import TableColumns, texts_of
from hsfem_mpi.config.forcings.timed_tables import grouped
from hsfem_mpi.config.names import check_name
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.io.cells import is_gap, is_numeric
from hsfem_mpi.io.columns import is_remark, meanings, name_key, title_word
from hsfem_mpi.io.dates import looks_like_clock, looks_like_date
from hsfem_mpi.io.text_table import Table
from hsfem_mpi.mesh.locate import point_text
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.parallel.collective import log

# As shares of the mesh's extent: two places this close are one, and these may be one retyped.
_SAME_PLACE, _NEAR_PLACE = 1e-9, 5e-3
# Other titles for a name, such as ID and Label, may as well number or describe the rows.
_WELL_TITLES = ("well.*", "bore.*", "name")
# Under these titles, numbers may tell two sources apart as well as names do.
_SOURCE_TITLE = re.compile(r"(pump|heater|aquifer|layer|screen|filter)(id|no|nr|number)?")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")


def scenario_names(table: Table, column: int, is_timed: bool) -> list[str]:
    """Return each row's scenario. In time, names that differ only in case or spaces are one."""
    names, spellings = table.texts(column), dict[str, str]()
    chosen: dict[str, str] = {}
    for row, name in enumerate(names):
        if name in chosen:
            continue
        first = spellings.setdefault(name_key(_checked(name, table.where(row))), name)
        chosen[name] = first if is_timed else name
        if first != name:
            log.warning(
                "%s: %s and %s are read as %s; spell them alike, or give them distinct names",
                *(table.where(row), quoted(name), quoted(first)),
                "one scenario" if is_timed else "two scenarios",
            )
    return [chosen[name] for name in names]


def _checked(name: str, where: str) -> str:
    if not name:
        raise InputError(f"{where}: the name is empty; repeat it in each row of a scenario")
    if _SPREADSHEET_ERROR.fullmatch(name):
        raise InputError(
            f"{where}: the name {quoted(name)} is a spreadsheet's error; write the name"
        )
    try:
        return check_name(name)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _label_columns(table: Table, columns: TableColumns) -> list[int]:
    labels = [i for i, title in enumerate(table.header) if meanings([title], ("name",))]
    return [i for i in labels if i != columns.name and any(table.texts(i))]


def _well_column(table: Table, columns: TableColumns) -> int | None:
    """Find the names of the wells. Beside a column `well`, a `name` may be the owner's."""
    words = {i: title_word(table.header[i]) for i in _label_columns(table, columns)}
    return next((i for title in _WELL_TITLES for i in words if re.fullmatch(title, words[i])), None)


def series_labels(table: Table, columns: TableColumns, scenarios: list[str]) -> list[Hashable]:
    """Return a label for each row, which the rows of one well or region in a scenario share."""

    def spelling(cell: str) -> str:
        with suppress(ValueError):
            return f"{float(cell.replace(',', '.')):.9g}"
        return name_key(cell)

    places = columns.source[:-1] if columns.point is None else [columns.point]
    where = [*places, columns.region, _well_column(table, columns)]
    spelled = []
    for cells in (texts_of(table, i) for i in where):
        known = {cell: spelling(cell) for cell in set(cells)}
        spelled.append([known[cell] for cell in cells])
    labels: list[Hashable] = []
    for row, scenario, *own in zip(table.rows, scenarios, *spelled, strict=True):
        # A row without a place is known by the columns that it fills.
        is_alone = any(own) or len(columns.values) < 2
        labels.append((scenario, *(own if is_alone else (bool(row[i]) for i in columns.values))))
    return labels


def _telling_columns(table: Table, columns: TableColumns) -> list[int]:
    """Return the ignored columns that may tell two wells apart, as `pump` and `aquifer` may."""

    def is_name(cell: str) -> bool:
        return not any(
            test(cell) for test in (is_gap, is_numeric, looks_like_date, looks_like_clock)
        )

    used = {columns.name, columns.point, columns.region, columns.radius}
    used |= {*columns.source, *columns.values, *columns.times}
    return [
        i
        for i, title in enumerate(table.header)
        if i not in used
        and not is_remark(title)
        and (_SOURCE_TITLE.fullmatch(title_word(title)) or any(map(is_name, set(table.texts(i)))))
    ]


class Wells:
    """Groups the rows of a table with times into wells. A row ends the rate of its well's last.

    A well is known by its name, in a column beside the scenario's, and otherwise by its place.
    """

    def __init__(
        self, table: Table, sources: SourceRows, times: Floats, columns: TableColumns, mesh: Mesh
    ) -> None:
        self._table, self._sources, self._times = table, sources, times
        self._points = np.full((len(table), mesh.dimension), np.nan)
        self._points[list(sources.places)] = sources.rows[:, :-2]
        self._shares = (self._points - mesh.points.min(axis=0)) / np.ptp(mesh.points, axis=0)
        self._name = _well_column(table, columns)
        self._names = [name_key(text) for text in texts_of(table, self._name)]
        labels = _label_columns(table, columns) if self._name is None else []
        self._telling = list(dict.fromkeys([*labels, *_telling_columns(table, columns)]))

    def of_scenario(self, rows: Ints) -> list[Ints]:
        """Return the rows of each well, among those of one scenario."""
        if self._name is None or not any(self._names[row] for row in rows):
            wells = self._by_place(rows)
            self._warn_of_unnamed(wells)
        else:
            by_name = grouped(rows, self._names)
            if "" in by_name:
                raise InputError(
                    f"{self._table.where(by_name[''][0])}: the column "
                    f"{quoted(self._table.header[self._name])} is empty; name the well in each row"
                )
            wells = [well for own in by_name.values() for well in self._of_name(own)]
            self._warn_of_idle(wells)
        self._warn_of_merged(wells)
        for well in wells:
            radii = self._column(well, -1)
            if len(others := well[radii != radii[0]]):
                raise InputError(
                    f"{self._table.where(others[0])}: this well has another radius in an earlier "
                    "row; repeat the same in each"
                )
        return wells

    def _column(self, rows: Ints, column: int) -> Floats:
        return self._sources.rows[[self._sources.places[row] for row in rows.tolist()], column]

    def _by_place(self, rows: Ints) -> list[Ints]:
        cells = np.rint(self._shares[rows] / _SAME_PLACE).tolist()
        return list(grouped(rows, dict(zip(rows.tolist(), map(str, cells), strict=True))).values())

    def _near_pairs(self, wells: list[Ints]) -> list[tuple[Ints, Ints]]:
        from scipy.spatial import KDTree

        tree = KDTree(self._shares[[well[0] for well in wells]])
        return [(wells[i], wells[j]) for i, j in sorted(tree.query_pairs(_NEAR_PLACE, p=np.inf))]

    def _share_a_time(self, one: Ints, other: Ints) -> bool:
        return bool(np.isin(self._times[one], self._times[other]).any())

    def _both_places(self, one: Ints, other: Ints) -> str:
        first, second = (point_text(self._points[rows[0]]) for rows in (one, other))
        return f"{second} here and {first} on line {self._table.lines[one[0]]}"

    def _of_name(self, rows: Ints) -> list[Ints]:
        """Group the rows of one name. Places with rows at the same time are a well's screens."""
        places = self._by_place(rows)
        if len(places) == 1 or all(self._share_a_time(places[0], own) for own in places[1:]):
            return places
        assert self._name is not None
        name = quoted(self._table.rows[rows[0]][self._name])
        is_near = np.ptp(self._shares[rows], axis=0).max() <= _NEAR_PLACE
        if is_near and not any(self._share_a_time(*pair) for pair in combinations(places, 2)):
            log.warning(
                "%s: the well %s lies at %s; the place of its first row is taken",
                *(self._table.where(places[1][0]), name, self._both_places(*places[:2])),
            )
            return [rows]
        other = next(own for own in places[1:] if not self._share_a_time(places[0], own))
        raise InputError(
            f"{self._table.where(other[0])}: the well {name} lies at "
            f"{self._both_places(places[0], other)}; correct the place, or give each well a name "
            "of its own"
        )

    def _warn_of_unnamed(self, wells: list[Ints]) -> None:
        table = self._table
        for one, other in self._near_pairs(wells):
            if not self._share_a_time(one, other):
                log.warning(
                    "%s: the places %s are read as two wells, so neither row ends the other's "
                    "rate; if they are one well, give it the same coordinates in each row",
                    *(table.where(other[0]), self._both_places(one, other)),
                )
                break

    def _warn_of_merged(self, wells: list[Ints]) -> None:
        """Warn of a well whose rows differ in an ignored column, once for each column."""
        table, fix = self._table, "call that column 'well'"
        if self._name is not None:
            fix = f"give each a name of its own under {quoted(table.header[self._name])}"
        for column, well in product(self._telling, wells):
            if (
                column in self._telling
                and len({name_key(table.rows[k][column]) for k in well} - {""}) > 1
            ):
                self._telling.remove(column)
                log.warning(
                    "%s: the rows at this place are read as one well, though they differ in %s; "
                    "if they are several wells, %s",
                    *(table.where(well[0]), quoted(table.header[column]), fix),
                )

    def _warn_of_idle(self, wells: list[Ints]) -> None:
        """A misspelt name in the row that stops a well makes a second well, which never runs."""
        for pair in self._near_pairs(wells):
            idle, running = sorted(pair, key=lambda well: bool(self._column(well, -2).any()))
            is_later = self._times[idle].min() > self._times[running].min()
            if is_later and not self._column(idle, -2).any():
                log.warning(
                    "%s: this well only has the rate 0, and does not stop the well of another name "
                    "on line %d; if they are one well, give it the same name in each row",
                    *(self._table.where(idle[0]), self._table.lines[running[0]]),
                )
                break
