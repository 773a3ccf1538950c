"""Tables of measurements: in a file, or as columns or rows in the problem itself."""

from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Array
from hsfem_mpi.config.keys import Keys, is_number
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.importers.point_tables import read_point_table
from hsfem_mpi.io.cells import Notation
from hsfem_mpi.io.tables import read_table
from hsfem_mpi.io.text_table import Table


class GivenTable(Table):
    """Columns that come from no file."""

    def where(self, row: int | None = None) -> str:
        return "the columns" if row is None else f"row {row + 1}"


def file_table(keys: Keys, key: str, expected: tuple[str, ...]) -> Table:
    """Read the file under `key`, in which some of the `expected` columns mark the header."""
    path, sheet = keys.path(key), keys.text("sheet", None)
    special = read_point_table(path, expected) if sheet is None else None
    return special or read_table(path, expected, sheet)


def given_table(given: Any, expected: tuple[str, ...]) -> Table:
    """Make a table of named columns, or of rows with the `expected` ones, but for the last."""
    columns = _named_columns(given, expected)
    if len({np.shape(column) for column in columns.values()}) != 1 or any(
        column.ndim != 1 or not len(column) for column in columns.values()
    ):
        raise InputError("the columns must be lists of one length, with at least one row")
    rows = [list(map(_cell, row)) for row in zip(*columns.values(), strict=True)]
    return GivenTable(Path(), list(columns), [], rows, Notation.of(["0.5"], ","), "", 0)


def _named_columns(given: Any, expected: tuple[str, ...]) -> dict[str, Array]:
    """Return the columns of a mapping, a data frame, a record array, or rows of numbers."""
    names = getattr(getattr(given, "dtype", None), "names", None)
    if names or hasattr(given, "keys"):
        return {str(name): _objects(given[name]) for name in names or given.keys()}
    rows = _objects(given)
    if rows.ndim != 2 or rows.shape[1] not in (len(expected) - 1, len(expected)):
        raise InputError(
            f"must be a file's name, named columns, or rows of {', '.join(expected[:-1])} "
            "and optionally error"
        )
    return dict(zip(expected, rows.T, strict=False))


def _objects(values: Any) -> Array:
    """Return the values as objects, with None for each masked one."""
    return np.array(values.tolist() if np.ma.isMaskedArray(values) else values, dtype=object)


def _cell(value: object) -> str:
    if is_number(value):
        return "" if value != value else str(value)
    return "" if value is None else str(value)


def coordinate_column(table: Table, axis: str, axes: tuple[str, ...]) -> int:
    if (column := table.column(axis)) is None:
        raise InputError(
            f"{table.where()}: needs the column {quoted(axis)}; the header has "
            f"{quoted(', '.join(table.header), 120)}, and must have {', '.join(axes)}, value"
        )
    return column
