"""The [observations] table: measured values of u or of quantities, each with its error."""

from dataclasses import dataclass
from os import PathLike

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.config.forcings.read import chosen_forcings
from hsfem_mpi.config.functions.arrays import read_marks
from hsfem_mpi.config.inputs.borehole_columns import check_coordinate_units
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.point_data import coordinate_column, file_table, given_table
from hsfem_mpi.errors import InputError, counted, quoted, suggestion
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.functionals import Functional, point_value
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.inference.observations import Observations
from hsfem_mpi.io.cells import is_numeric
from hsfem_mpi.io.formula import AXES
from hsfem_mpi.io.missing import Marks, mark_advice
from hsfem_mpi.io.text_table import Table
from hsfem_mpi.io.time_titles import SECONDS, time_unit_in
from hsfem_mpi.mesh.locate import point_text
from hsfem_mpi.parallel.collective import log
from hsfem_mpi.problem import Equation

OBSERVATION_KEYS = ("table", "sheet", "missing", "forcing", "error", "max_moves")
# The titles that the column of the values may have, in order of preference.
_VALUES = ("value", "head", "temperature", "drawdown", "level", "observed", "measured")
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
            values, rows = self._values(table)
            errors = self._errors(table, rows)
            quantities, places, labels = _quantities(table, rows, equation)
            instants, occasions = self._instants(table, rows, equation)
            given = _texts(table, "name", rows) if table.column("name") is not None else labels
        several = len(instants) > 1
        names = [
            (name or label) + (f" ({instants[occasion].name})" if several else "")
            for name, label, occasion in zip(given, labels, occasions.tolist(), strict=True)
        ]
        return Observations(names, values, errors, quantities, instants, places, occasions)

    def _values(self, table: Table) -> tuple[Floats, Ints]:
        """Return the measured values, and their rows. An empty or marked value is left out."""
        column = next((c for c in map(table.titled, _VALUES) if c is not None), None)
        if column is None:
            header = quoted(", ".join(table.header), 120)
            raise InputError(f"{table.where()}: needs the column 'value'; the header has {header}")
        marks = Marks(read_marks(self.keys))
        values = marks.removed(table.numbers(column, np.nan))
        rows = np.flatnonzero(~np.isnan(values))
        if not 0 < len(rows) <= _MOST_OBSERVATIONS:
            raise InputError(
                f"{table.where()}: has {len(rows):,} values; give from 1 to {_MOST_OBSERVATIONS:,}, "
                "and average a logger's readings over hours or days"
            )
        if (mark := marks.suspect(values[rows])) is not None:
            raise InputError(
                f"{table.where(rows[values[rows] == mark][0])}: holds {mark_advice(mark)}"
            )
        if len(rows) < len(table):
            log.info(
                "%s: %s without a value left out",
                table.name,
                counted(len(table) - len(rows), "row"),
            )
        return values[rows], rows

    def _errors(self, table: Table, rows: Ints) -> Floats:
        default, column = self.error or np.nan, table.titled("error")
        errors = (
            np.full(len(table), default) if column is None else table.numbers(column, default)
        )[rows]
        if len(faulty := rows[~(errors > 1e-100)]):
            raise InputError(
                f"{table.where(faulty[0])}: needs an error above 0, which is the SD of the "
                "measurement; give it in the column 'error', or for all rows as observations.error"
            )
        return errors

    def _instants(self, table: Table, rows: Ints, equation: Equation) -> tuple[list[Forcing], Ints]:
        """List the forcings that were observed, each at its times, and the place of each row."""
        names = np.array([name or self.forcing or "" for name in _texts(table, "forcing", rows)])
        times, instants = _times(table, rows, equation), []
        occasions = np.empty(len(rows), dtype=np.int64)
        for name in dict.fromkeys(names.tolist()):
            own = names == name
            forcing = _forcing(name, equation, table.where(rows[own][0]))
            some, places = np.unique(times[own], return_inverse=True)
            occasions[own] = len(instants) + places
            instants += equation.time.instants([forcing], some)
        return instants, occasions


def _texts(table: Table, word: str, rows: Ints) -> list[str]:
    column = table.column(word) if word == "name" else table.titled(word)
    # A row's name may come from a column with any usual title, but not from that of its forcing.
    if column is None or (word == "name" and column == table.titled("forcing")):
        return [""] * len(rows)
    return [table.rows[row][column].strip() for row in rows]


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


def _times(table: Table, rows: Ints, equation: Equation) -> Floats:
    found = [c for c in (table.titled("time"), table.titled("date")) if c is not None]
    if equation.time.times is None:
        if found and len(set(table.texts(found[0]))) > 1:
            log.warning("%s: the problem is steady, so the rows' times are ignored", table.where())
        return np.zeros(len(rows))
    if len(found) != 1:
        raise InputError(
            f"{table.where()}: a problem in time needs one column 'time' or 'date', which holds "
            "the time of day too"
        )
    calendar, texts = equation.calendar, [table.rows[row][found[0]].strip() for row in rows]
    unit = time_unit_in(table.header[found[0]])
    if unit and not calendar.unit:
        raise InputError(f"{table.where()}: its times are in {unit}s; give the problem's time.unit")
    factor = SECONDS[unit] / SECONDS[calendar.unit] if unit else 1
    style, times = calendar.style_of([t for t in texts if not is_numeric(t)]), np.empty(len(rows))
    for place, (row, text) in enumerate(zip(rows.tolist(), texts, strict=True)):
        try:
            given = factor * table.notation.number(text) if is_numeric(text) else text
            times[place] = calendar.time_of(given, style)
            if not 0 <= times[place] <= (1 + 1e-9) * equation.time.times[-1]:
                raise InputError(
                    f"{calendar.text(times[place])} lies outside the problem's times, from 0 to "
                    f"{equation.time.times[-1]:g}; extend time.times"
                )
        except InputError as error:
            raise InputError(f"{table.where(row)}: {error}") from None
    return times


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
    if Batch([forcing], np.zeros((0, len(forcing.terms)))).independent.any():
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
