"""A table of text cells, whose columns are found by name. tables.py reads one from a file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.io.cells import (
    Notation,
    is_numeric,
)
from hsfem_mpi.io.columns import names_of, title_key, title_stem, title_word
from hsfem_mpi.io.dates import looks_like_date

# The words for which the first of several fitting columns will do, as they only label a row.
_LABELS = ("name", "scenario")


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of text cells under a header. `lines` holds each row's line in the file."""

    path: Path
    header: list[str]
    lines: list[int]
    rows: list[list[str]]
    notation: Notation
    name: str  # the file and any sheet, as messages name them
    header_line: int
    preface: Sequence[str] = ()  # the lines above the header

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def decimal_comma(self) -> bool:
        return self.notation.mark == ","

    @property
    def starts_with_notes(self) -> bool:
        """Whether the first of several rows holds no number and no date, as a row of units."""
        return len(self) > 1 and not any(is_numeric(c) or looks_like_date(c) for c in self.rows[0])

    def where(self, row: int | None = None) -> str:
        """Return the file and the line of a row for a message, or else those of the header."""
        return f"{self.name}, line {self.header_line if row is None else self.lines[row]}"

    def description(self, i: int) -> str | None:
        """Find what a legend above the header says of a column.

        `# 49301 00065 Gage height` describes `49301_00065`, and `RH = rain` describes `RH`.
        """
        title = r"[\s_]+".join(map(re.escape, self.header[i][:200].split("_")))
        legend = re.compile(rf"[#\s]*{title}(?:\s*[=:]|\s)\s*(\w.*)")
        return next((found[1].strip() for found in map(legend.match, self.preface) if found), None)

    def titled(self, word: str) -> int | None:
        """Find the column with this very name, whatever its letter case, spaces and unit."""
        found = [
            i
            for i, title in enumerate(self.header)
            if title_key(word) in (title_key(title), title_stem(title))
        ]
        return self._only(found, word)

    def column(self, word: str) -> int | None:
        """Find the column with this name, or else with a usual other name, as Easting is for x."""
        if (exact := self.titled(word)) is not None:
            return exact
        words = [title_word(title) for title in self.header]
        found = [i for name in names_of(word) for i, own in enumerate(words) if own == name]
        return self._only(found[:1] if word in _LABELS else found, word)

    def _only(self, found: list[int], word: str) -> int | None:
        if len(found) > 1:
            first, second = (quoted(self.header[i]) for i in found[:2])
            raise InputError(
                f"{self.where()}: both {first} and {second} could be "
                f"the column {quoted(word)}; call only the right one {quoted(word)}"
            )
        return found[0] if found else None

    def emptied(self, rows: list[int], columns: list[int]) -> "Table":
        """Return the table with these columns empty in these rows."""
        cells = list(self.rows)
        for k in rows:
            cells[k] = ["" if i in columns else cell for i, cell in enumerate(cells[k])]
        return replace(self, rows=cells)

    def texts(self, i: int) -> list[str]:
        return [row[i] for row in self.rows]

    def numbers(self, i: int, default: float | None = None) -> Floats:
        """Return a column's finite values. An empty cell takes the default, if there is one."""
        known: dict[str, float] = {} if default is None else {"": default}
        for k, cell in enumerate(texts := self.texts(i)):
            if cell not in known:
                known[cell] = self.number(k, i)
        return np.array([known[cell] for cell in texts], dtype=float)

    def number(self, row: int, i: int) -> float:
        try:
            return self.notation.number(self.rows[row][i])
        except InputError as error:
            cause = str(error)
            if row == 0 and self.starts_with_notes:
                cell = quoted(self.rows[row][i])
                cause = f"{cell} is no number; start a row of units or notes with #"
            raise InputError(
                f"{self.where(row)}, column {quoted(self.header[i])}: {cause}"
            ) from None


def position_title(i: int) -> str:
    """Return the title of a column that has none in the file."""
    return f"column {i + 1}"
