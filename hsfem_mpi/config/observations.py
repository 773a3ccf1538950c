"""The [observations] table: measured values of u or of quantities, each with its error."""

import re
from dataclasses import dataclass
from os import PathLike

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.config.forcings.read import chosen_forcings
from hsfem_mpi.config.functions.arrays import read_marks
from hsfem_mpi.config.inputs.borehole_columns import (
    bracketed_unit,
    check_coordinate_units,
    is_like_error,
)
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.point_data import coordinate_column, file_table, given_table
from hsfem_mpi.config.time.row_times import row_times
from hsfem_mpi.config.time.time_columns import TIME_COLUMN_KEYS, TimeColumns, named_column
from hsfem_mpi.errors import InputError, counted, quoted, suggestion
from hsfem_mpi.fem.functionals import Functional, point_value
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.inference.observations import Observations
from hsfem_mpi.io.columns import length_unit_in
from hsfem_mpi.io.formula import AXES
from hsfem_mpi.io.missing import Marks, mark_advice
from hsfem_mpi.io.text_table import Table
from hsfem_mpi.io.time_titles import names_times
from hsfem_mpi.mesh.locate import point_text
from hsfem_mpi.parallel.collective import log
from hsfem_mpi.problem import Equation

OBSERVATION_KEYS = (
    *("table", "sheet", "missing", "column", "forcing", "error", "max_moves"),
    *(key for key in TIME_COLUMN_KEYS if key != "step"),
)
# The titles that the columns of the values and of the forcings may have.
_VALUES = ("value", "head", "temperature", "level", "observed", "measured")
_FORCINGS = ("forcing", "scenario")
# An error in kelvins suits a value in degrees Celsius.
_KELVIN = re.compile(r"k|(°|º|deg\.? ?)?c|℃")
_MOST_OBSERVATIONS, _USUAL_MOVES = 5000, 40


@dataclass(frozen=True, eq=False)
class ObservationSpec:
    keys: Keys  # the table, whose rows only a mesh can place
    forcing: str | None
    error: float | None
    max_moves: int

    def on(self, equation: Equation) -> Observations:
        """Read the table, and find what each row measured in this equation."""
        keys, axes = self.keys, AXES[: equation.space.dimension]
        if not equation.system.inputs.width:
            raise keys.error(
                None, "nothing in the problem is uncertain, so nothing can be calibrated"
            )
        with keys.blame("table"):
            expected = (*axes, "value", "error")
            if isinstance(keys.get("table"), str | PathLike):
                table = file_table(keys, "table", (*expected, "quantity"))
            else:
                table = given_table(keys.get("table"), expected)
            column = self._value_column(table)
            values, rows = self._values(table, column)
            errors = self._errors(table, rows, table.header[column])
            quantities, places, labels = _quantities(table, rows, equation)
            instants, occasions = self._instants(table, rows, column, equation)
            _warn_of_wells(quantities, instants)
            given = _texts(table, "name", rows)
        several = len(instants) > 1
        names = [
            (name or label) + (f" ({instants[occasion].name})" if several else "")
            for name, label, occasion in zip(given, labels, occasions.tolist(), strict=True)
        ]
        return Observations(names, values, errors, quantities, instants, places, occasions)

    def _value_column(self, table: Table) -> int:
        if "column" in self.keys:
            return named_column(table, self.keys.get("column"))
        found = [c for c in map(table.titled, _VALUES) if c is not None]
        if len(found) == 1 or table.titled("value") is not None:
            return found[0]
        if found:
            first, second = (quoted(table.header[c]) for c in found[:2])
            raise InputError(
                f"{table.where()}: both {first} and {second} could hold the measured values; "
                "name the right one as observations.column"
            )
        raise InputError(
            f"{table.where()}: needs the column 'value', or observations.column to name the one "
            "that holds u; a drawdown is the head at rest less u. The header has "
            + quoted(", ".join(table.header), 120)
        )

    def _values(self, table: Table, column: int) -> tuple[Floats, Ints]:
        """Return the measured values, and their rows. An empty or marked value is left out."""
        marks = Marks(read_marks(self.keys))
        values = marks.removed(table.numbers(column, np.nan))
        rows = np.flatnonzero(~np.isnan(values))
        if not 0 < len(rows) <= _MOST_OBSERVATIONS:
            raise InputError(
                f"{table.where()}: has {len(rows):,} values; give from 1 to "
                f"{_MOST_OBSERVATIONS:,}, and average a logger's readings over hours or days"
            )
        if (mark := marks.suspect(values[rows])) is not None:
            raise InputError(
                f"{table.where(rows[values[rows] == mark][0])}: holds {mark_advice(mark)}"
            )
        if len(rows) < len(table):
            log.info(
                "%s: %s without a value left out",
                table.where(),
                counted(len(table) - len(rows), "row"),
            )
        return values[rows], rows

    def _errors(self, table: Table, rows: Ints, value_title: str) -> Floats:
        default, column = self.error or np.nan, table.column("error")
        if column is None:
            if title := next(filter(is_like_error, table.header), None):
                raise InputError(
                    f"{table.where()}: call the column {quoted(title)} 'error' if it is the SD of "
                    "each measurement, or else remove it"
                )
        elif (unit := _unit(table.header[column])) and unit != _unit(value_title):
            raise InputError(
                f"{table.where()}: the columns {quoted(value_title)} and "
                f"{quoted(table.header[column])} must be in one unit, since none is converted"
            )
        errors = (
            np.full(len(table), default) if column is None else table.numbers(column, default)
        )[rows]
        if len(faulty := rows[~(errors > 1e-100)]):
            raise InputError(
                f"{table.where(faulty[0])}: needs an error above 0, which is the SD of the "
                "measurement; give it in the column 'error', or for all rows as observations.error"
            )
        return errors

    def _instants(
        self, table: Table, rows: Ints, values: int, equation: Equation
    ) -> tuple[list[Forcing], Ints]:
        """List the forcings that were observed, each at its times, and the place of each row."""
        names = np.array([name or self.forcing or "" for name in _texts(table, "forcing", rows)])
        times, instants = _times(table, rows, values, self.keys, equation), list[Forcing]()
        occasions = np.empty(len(rows), dtype=np.int64)
        for name in dict.fromkeys(names.tolist()):
            own = names == name
            forcing = _forcing(name, equation, table.where(rows[own][0]))
            some, places = np.unique(times[own], return_inverse=True)
            occasions[own] = len(instants) + places
            instants += equation.time.instants([forcing], some)
        return instants, occasions


def _unit(title: str) -> str | None:
    unit = length_unit_in(title) or bracketed_unit(title) or ("%" if "%" in title else None)
    return "K" if unit and _KELVIN.fullmatch(unit) else unit


def _text_column(table: Table, word: str) -> int | None:
    if word == "forcing":
        return next((c for c in map(table.titled, _FORCINGS) if c is not None), None)
    if word != "name":
        return table.titled(word)
    # A row's name may come from a column with any usual title, but not from that of its forcing.
    column = table.column(word)
    return None if column == _text_column(table, "forcing") else column


def _texts(table: Table, word: str, rows: Ints) -> list[str]:
    column = _text_column(table, word)
    return ["" if column is None else table.rows[row][column].strip() for row in rows]


def _warn_of_wells(quantities: list[Functional], instants: list[Forcing]) -> None:
    every = [sources for instant in instants if (sources := instant.sources())]
    for quantity in quantities:
        doubts = map(quantity.gauge.doubt, every) if quantity.gauge else ()
        if doubt := next(filter(None, doubts), None):
            log.warning(
                "the observation at %s lies much nearer to a source than the mesh resolves, so "
                "the calibration depends on the size of the cells: %s",
                *(quantity.name, doubt),
            )


def _quantities(
    table: Table, rows: Ints, equation: Equation
) -> tuple[list[Functional], Ints, list[str]]:
    """List what the rows measured, with the place of each row in that list and a label for it."""
    system, axes = equation.system, AXES[: equation.space.dimension]
    named, known = _texts(table, "quantity", rows), {q.name: q for q in equation.quantities}
    columns = [] if all(named) else [coordinate_column(table, axis, axes) for axis in axes]
    check_coordinate_units(table, columns)
    found: dict[object, Functional] = {}
    keys: list[object] = []
    for row, name in zip(rows.tolist(), named, strict=True):
        try:
            if name and not isinstance(quantity := known.get(name), Functional):
                if quantity:
                    raise InputError(
                        f"{quoted(name)} is a maximum or minimum, which cannot be observed"
                    )
                raise InputError(f"no quantity is named {quoted(name)}; {suggestion(name, known)}")
            key = name or tuple(table.notation.number(table.rows[row][c]) for c in columns)
            if isinstance(key, tuple) and key not in found:
                found[key] = point_value(
                    point_text(key), system.operator, system.boundary, np.array(key)
                )
            elif name:
                found[key] = equation.functionals[
                    [q.name for q in equation.functionals].index(name)
                ]
        except InputError as error:
            raise InputError(f"{table.where(row)}: {error}") from None
        keys.append(key)
    places = {key: place for place, key in enumerate(found)}
    return list(found.values()), np.array([places[k] for k in keys]), [found[k].name for k in keys]


def _times(table: Table, rows: Ints, values: int, keys: Keys, equation: Equation) -> Floats:
    labels = [_text_column(table, word) for word in ("name", "quantity", "forcing")]
    places = [c for c in (*labels, *map(table.column, AXES)) if c is not None]
    if equation.time.times is None:
        for title in filter(names_times, table.header):
            log.warning("%s: the problem is steady, so %s is ignored", table.where(), quoted(title))
        return np.zeros(len(rows))
    columns = TimeColumns.find(table, keys, [values, *places])
    if columns is None:
        raise InputError(f"{table.where()}: a problem in time needs a column 'time' or 'date'")
    calendar, last = equation.calendar, equation.time.times[-1]
    series = [tuple(row[c] for c in places) for row in table.rows]
    times = row_times(columns, table, keys, calendar, last, series)
    if len(outside := rows[~((times[rows] >= 0) & (times[rows] <= (1 + 1e-9) * last))]):
        row = outside[0]
        raise InputError(
            f"{table.where(row)}: {calendar.text(times[row])} lies outside the problem's times, "
            f"from 0 to {last:g}; extend time.times"
        )
    return times[rows]


def _forcing(name: str, equation: Equation, where: str) -> Forcing:
    known = {forcing.name: forcing for forcing in chosen_forcings(equation, None)}
    if not name and len(known) > 1:
        raise InputError(
            f"{where}: the problem has {len(known)} forcings; say which one was measured, as "
            "observations.forcing or in a column 'forcing'"
        )
    if name and name not in known:
        raise InputError(f"{where}: no forcing is named {quoted(name)}; {suggestion(name, known)}")
    forcing = known[name] if name else next(iter(known.values()))
    if any(term.is_independent for term in forcing.terms):
        raise InputError(
            f"{where}: the forcing {quoted(forcing.name)} has random factors of its own, which "
            "cannot be calibrated; declare them in [parameters], and name them in its `variables`"
        )
    return forcing


def parse_observations(keys: Keys) -> ObservationSpec:
    keys.get("table")
    return ObservationSpec(
        keys,
        keys.text("forcing", None),
        keys.number("error", None),
        keys.integer("max_moves", _USUAL_MOVES, high=10_000),
    )
