"""The `data` of a field: measured values of a, in a file, an array or a mapping of columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.config.functions.read import AXES
from hsfem_mpi.config.keys import Keys, is_number, loose
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.io.cells import Notation
from hsfem_mpi.io.columns import title_word
from hsfem_mpi.io.tables import Table, read_table
from hsfem_mpi.parallel.collective import log

# These may be in the units of a, or be variances, so they are not taken for `error`.
_LIKE_ERROR = [
    "errors",
    "err",
    "eror",
    "sd",
    "std",
    "stddev",
    "stdev",
    "sigma",
    "uncertainty",
    "noise",
    "variance",
    "var",
]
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


class _GivenTable(Table):
    """Columns that come from no file."""

    def where(self, row: int | None = None) -> str:
        return "the columns" if row is None else f"row {row + 1}"


def read_boreholes(keys: Keys, dimension: int) -> Boreholes:
    """From the `data` of a field's table."""
    wanted = (*AXES[:dimension], "value")
    with keys.blame("data"):
        table = _table(keys, wanted)
        *coordinates, values = (table.numbers(_column(table, word, wanted)) for word in wanted)
        errors = _errors(table)
    origins = np.array([str(keys.error("data", table.where(row))) for row in range(len(table))])
    found = Boreholes(np.column_stack(coordinates), values, errors, origins)
    found.refuse(errors < 0, "the error is negative; give an SD, or 0 for an exact value")
    sizes = np.abs(np.column_stack([*coordinates, values, errors])).max(axis=1)
    found.refuse(sizes > _LARGEST, f"a number is beyond {_LARGEST:g}; correct it")
    return found


def _table(keys: Keys, wanted: tuple[str, ...]) -> Table:
    given, expected = keys.get("data"), (*wanted, "error")
    if isinstance(given, str | PathLike):
        return read_table(keys.path("data"), expected)
    if isinstance(given, Mapping) and "file" in map(loose, given):
        inner = keys.table("data", ("file", "sheet"))
        return read_table(inner.path("file"), expected, inner.text("sheet", None))
    columns = _named_columns(given, expected)
    if len({np.shape(column) for column in columns.values()}) != 1 or any(
        column.ndim != 1 or not len(column) for column in columns.values()
    ):
        raise InputError("the columns must be lists of one length, with at least one row")
    rows = [list(map(_cell, row)) for row in zip(*columns.values(), strict=True)]
    return _GivenTable(Path(), list(columns), [], rows, Notation.of(["0.5"], ","), "", 0)


def _named_columns(given: Any, expected: tuple[str, ...]) -> dict[str, Array]:
    """Of a mapping, a data frame, a record array, or rows of numbers."""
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
    """With None where they are masked."""
    return np.array(values.tolist() if np.ma.isMaskedArray(values) else values, dtype=object)


def _cell(value: object) -> str:
    if is_number(value):
        return "" if value != value else str(value)
    return "" if value is None else str(value)


def _column(table: Table, word: str, wanted: tuple[str, ...]) -> int:
    if (column := table.column(word)) is None:
        meant = ", which is a itself and not its logarithm" if word == "value" else ""
        raise InputError(
            f"{table.where()}: needs the column {quoted(word)}{meant}; the header has "
            f"{quoted(', '.join(table.header), 120)}, and must have {', '.join(wanted)}"
        )
    return column


def _errors(table: Table) -> Floats:
    if (column := table.column("error")) is not None:
        return table.numbers(column, 0.0)
    for title in table.header:
        if title_word(title) in _LIKE_ERROR or "error" in title_word(title):
            log.warning(
                "%s: the column %s is ignored, so the values are exact; call it 'error' if it "
                "is the SD of the measured field",
                table.where(),
                quoted(title),
            )
    return np.zeros(len(table))
