"""The `data` of a field: measured values of a, in a file, an array or a mapping of columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.config.functions.arrays import read_marks
from hsfem_mpi.config.inputs.borehole_columns import (
    check_coordinate_units,
    converted_values,
    read_errors,
    value_column,
)
from hsfem_mpi.config.keys import Keys, loose
from hsfem_mpi.config.point_data import GivenTable, coordinate_column, file_table, given_table
from hsfem_mpi.errors import InputError, counted
from hsfem_mpi.io.formula import AXES
from hsfem_mpi.io.missing import Marks, mark_advice, suspected_mark
from hsfem_mpi.io.text_table import Table
from hsfem_mpi.parallel.collective import log

_FILE_KEYS = ("file", "sheet", "column", "logarithm", "scale", "missing")
_LARGEST = 1e100


@dataclass(frozen=True, eq=False)
class Boreholes:
    """One measurement in each row. `origins` names the file, the key and the line of each."""

    points: Floats
    values: Floats
    errors: Floats
    origins: Array

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Array) -> "Boreholes":
        return Boreholes(
            self.points[rows], self.values[rows], self.errors[rows], self.origins[rows]
        )

    @staticmethod
    def joined(parts: "list[Boreholes]") -> "Boreholes":
        columns = [(part.points, part.values, part.errors, part.origins) for part in parts]
        return Boreholes(*map(np.concatenate, zip(*columns, strict=True)))

    def refuse(self, faulty: Array, cause: str) -> None:
        """Raise an error for the first of these rows, if there is one."""
        if faulty.any():
            raise InputError(f"{self.origins[faulty][0]}: {cause}")


def read_boreholes(keys: Keys, dimension: int) -> Boreholes:
    """Read the `data` of a field's table."""
    axes, options = AXES[:dimension], _options(keys)
    with keys.blame("data"):
        expected, is_file = (*axes, "value", "error"), "file" in options
        table = (
            file_table(options, "file", expected)
            if is_file
            else given_table(keys.get("data"), expected)
        )
        places = [coordinate_column(table, axis, axes) for axis in axes]
        column = value_column(table, options, places)
        check_coordinate_units(table, places)
        numbers = np.column_stack([*map(table.numbers, [*places, column]), read_errors(table)])
        rows = _measured_rows(table, numbers, Marks(read_marks(options)))
        points, given, errors = numbers[rows, :-2], numbers[rows, -2], numbers[rows, -1]
        values = converted_values(table, column, given, errors, options)
    origins = np.array([str(keys.error("data", table.where(row))) for row in rows])
    found = Boreholes(points, values, errors, origins)
    found.refuse(errors < 0, "the error is negative; give an SD, or 0 for an exact value")
    sizes = np.abs(np.column_stack([points, values, errors])).max(axis=1)
    found.refuse(sizes > _LARGEST, f"a number is beyond {_LARGEST:g}; correct it")
    return found


def _options(keys: Keys) -> Keys:
    """Return the keys beside the file's name. They are empty if `data` names no file."""
    given = keys.get("data")
    if isinstance(given, Mapping) and "file" in map(loose, given):
        return keys.table("data", _FILE_KEYS)
    return keys.beside("data", {"file": given} if isinstance(given, str | PathLike) else {})


def _measured_rows(table: Table, numbers: Floats, marks: Marks) -> Ints:
    """Return the rows without a declared mark, and refuse a mark that is not declared."""
    is_marked = np.isnan(marks.removed(numbers))
    # `missing = 0` is meant for the values, since 0 is an ordinary coordinate or error.
    for place in (*range(numbers.shape[1] - 2), -1):
        own, others = numbers[:, place], numbers[~is_marked[:, place], place]
        for mark in np.unique(own[is_marked[:, place]]):
            is_possible = place >= 0 or mark >= 0
            if is_possible and suspected_mark(np.append(others, mark)) != mark:
                is_marked[own == mark, place] = False
    rows = np.flatnonzero(~is_marked.any(axis=1))
    if not len(rows):
        raise InputError(f"{table.where()}: every row has a missing value; remove `data`")
    if len(rows) < len(table):
        left_out = counted(len(table) - len(rows), "row")
        log.info("%s: %s with a missing value left out", table.name, left_out)
    for place, column in enumerate(numbers[rows].T):
        mark = marks.suspect(column)
        # A far larger number is refused later, whatever `missing` says.
        if mark is None or abs(mark) > _LARGEST:
            continue
        where = table.where(rows[column == mark][0])
        if isinstance(table, GivenTable):
            cause = f"{where}: holds {mark:g}, which usually marks a missing value; drop the row"
        else:
            cause = (
                f"{where}: holds {mark_advice(mark)}, as in data = {{ file = ..., missing = ... }}"
            )
        # A coordinate may well be 9999, and a wrong one lies off the mesh.
        if place >= numbers.shape[1] - 2:
            raise InputError(cause)
        log.warning("%s", cause)
    return rows
