"""Text tables of numbers, indexed once and then read row by row."""

import re
from array import array
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import InputError, printable, quoted
from hsfem_mpi.io.cells import (
    DELIMITERS,
    Notation,
    declared_delimiter,
    is_blank,
    is_comment,
    is_numeric,
    lines_text,
    split_cells,
    trimmed,
    uncommented,
)
from hsfem_mpi.io.text import LineFile, open_file
from hsfem_mpi.io.workbooks import Sheet
from hsfem_mpi.parallel.collective import log

_SAMPLED_LINES = 200
_SAMPLED_CHARACTERS = 2**20
_COMMA_NUMBER = re.compile(r"\s*[+\-\u2212]?\d+(,\d+)?([eE][+-]?\d+)?\s*")
_NUMBER_LIKE = re.compile(r"[+\-\u2212]?[.,]?\d\S*")


class _Line(NamedTuple):
    number: int
    offset: int
    size: int
    text: str


class _FileLines:
    def __init__(self, path: Path) -> None:
        self._file = LineFile(path)

    def scan(self) -> Iterator[tuple[int, int, str]]:
        return self._file.scan()

    def at(self, spans: list[list[int]]) -> Iterator[str]:
        with open_file(self._file.path) as file:
            for offset, size in spans:
                file.seek(offset)
                yield self._file.text(file.read(size))


class _SheetLines:
    """The lines of a workbook's sheet, which are in memory. An offset counts lines."""

    def __init__(self, text: str) -> None:
        self._texts = text.split("\n")

    def scan(self) -> Iterator[tuple[int, int, str]]:
        return ((offset, 1, text) for offset, text in enumerate(self._texts))

    def at(self, spans: list[list[int]]) -> Iterator[str]:
        return (self._texts[offset] for offset, _ in spans)


class TextArray:
    """The rows below an optional title and header. Memory holds three integers per row."""

    def __init__(self, source: Path | Sheet) -> None:
        self._lines: _FileLines | _SheetLines
        if isinstance(source, Sheet):
            self._lines, self.name = _SheetLines(source.text), source.name
        else:
            self._lines, self.name = _FileLines(source), printable(source)
        self._comments: list[_Line] = []
        lines = self._content()
        sample = _sample(lines)
        declared = declared_delimiter(sample[0].text) if sample else None
        sample = sample[1:] if declared else sample
        if isinstance(source, Sheet):
            declared = "\t"
        self._delimiter = declared or self._find_delimiter([line.text for line in sample])
        rows = [trimmed(split_cells(line.text, self._delimiter)) for line in sample]
        start, self._skipped = self._find_start(rows, sample)
        self._notation = Notation.of(
            (cell for row in rows[start:] for cell in row[self._skipped :]), self._delimiter
        )
        self.width = len(rows[start]) - self._skipped
        if start and _is_shuffled(rows[start - 1][self._skipped :]):
            log.warning(
                "%s, line %d: the numbers in the header do not rise, but columns go by position; "
                "sort them, or delete the header",
                self.name,
                sample[start - 1].number,
            )
        index = array("q")
        for line in chain(sample[start:], lines):
            self._cells(line.text, line.number)
            index.extend(line[:3])
        self._index = np.array(index).reshape(-1, 3)
        self.count = len(self._index)
        self.read(np.zeros(1, dtype=np.int64))
        if skipped := [line.number for line in self._comments if self._is_row(line.text)]:
            log.warning(
                "%s: skipped %s as comments; delete them, or remove the mark",
                self.name,
                lines_text(skipped),
            )

    def read(self, indices: Ints) -> Floats:
        values, index = np.empty((len(indices), self.width)), self._index[indices]
        for k, text in enumerate(self._lines.at(index[:, 1:].tolist())):
            values[k] = self._numbers(text, index[k, 0])
        return values

    def _content(self) -> Iterator[_Line]:
        for number, (offset, size, text) in enumerate(self._lines.scan(), start=1):
            if is_comment(text):
                self._comments.append(_Line(number, offset, size, text))
            elif not is_blank(text):
                yield _Line(number, offset, size, text)

    def _is_row(self, comment: str) -> bool:
        """Tell whether a comment looks like a row. NumPy's header of labels 0, 1, ... does not."""
        cells = trimmed(split_cells(uncommented(comment), self._delimiter))[self._skipped :]
        is_header = len(cells) > 1 and _counts(cells)
        return len(cells) == self.width and all(map(is_numeric, cells)) and not is_header

    def _find_delimiter(self, lines: list[str]) -> str:
        def score(delimiter: str) -> tuple[int, int]:
            rows = [_dense(split_cells(line[:2000], delimiter)[:20]) for line in lines]
            flags = [[is_numeric(cell) for cell in row] for row in rows if len(row) > 1]
            return sum(map(all, flags)), sum(2 * sum(row) >= len(row) for row in flags)

        # Spaces go before commas here, so that 1,5 200,5 is two numbers.
        best = max(sorted(DELIMITERS, key=lambda delimiter: delimiter == ","), key=score)
        single = [line for line in lines if is_numeric(line.strip())]
        if len(single) > score(best)[1] or not score(best)[1]:
            return next((d for d in DELIMITERS[:-1] if lines and lines[-1].endswith(d)), "\t")
        above = lines[: lines.index(single[0])] if single else lines
        if best == "," and single and all(map(_COMMA_NUMBER.fullmatch, lines[len(above) :])):
            if not above:
                raise InputError(
                    f"{self.name}: {quoted(single[0])} may be one number or two; "
                    "add a first line 'sep=;' for one, or 'sep=,' for two"
                )
            cells = split_cells(above[-1], ",")
            return "," if len(cells) == 2 or (len(cells) > 2 and _is_data(cells)) else ";"
        return best

    def _find_start(self, rows: list[list[str]], sample: list[_Line]) -> tuple[int, int]:
        """The first row of data, and the count of leading columns that hold none."""
        numeric = [k for k, row in enumerate(rows) if row and _is_data(row)]
        if not numeric:
            raise InputError(f"{self.name}: no row of numbers was found; check the file")
        width = Counter(len(rows[k]) for k in numeric).most_common(1)[0][0]
        margin = min(next(i for i, cell in enumerate(rows[k]) if cell) for k in numeric)
        # A title may hold a number, but a row of data with a typo must not pass for a title.
        start = next(
            k
            for k in numeric
            if len(rows[k]) == width or all(map(is_numeric, _dense(rows[k][margin:])))
        )
        first = rows[start][margin:]
        if len(first) > 1 and not first[0] and _counts(first[1:]) and start + 1 < len(rows):
            return start + 1, margin + 1
        if len(first) > 1 and _counts(first) and first[0] == "0" and start == 0:
            below = [cell for row in rows[1:] for cell in row]
            if len(first) > 4 and not all(cell.lstrip("-").isdigit() for cell in below):
                return 1, margin
            raise InputError(
                f"{self.name}, line {sample[0].number}: 0, 1, ... may be a header or data; "
                "delete the line if it is a header, or else put a title above it"
            )
        header = rows[start - 1][margin:] if start else []
        labels = [row[margin] for row in rows[start:] if len(row) > margin]
        unnamed = len(header) == len(first) and not header[0]
        shifted = len(header) == len(first) - 1 > 1 and len(labels) > 2 and _counts(labels)
        widths = {
            len(split_cells(line.text, self._delimiter)) for line in sample[max(start - 1, 0) :]
        }
        if self._delimiter != " " and len(header) > len(first) and len(widths) == 1:
            raise InputError(
                f"{self.name}, line {sample[start].number}: the column {quoted(header[-1])} "
                "is empty; write a number"
            )
        return start, margin + (unnamed or shifted)

    def _cells(self, text: str, number: int) -> list[str]:
        cells = trimmed(split_cells(text, self._delimiter))[self._skipped :]
        if len(cells) != self.width:
            raise InputError(
                f"{self.name}, line {number}: has {len(cells)} values but the first row has "
                f"{self.width}; give every row the same length, and start notes with #"
            )
        return cells

    def _numbers(self, text: str, number: int) -> Floats:
        cells = self._cells(text, number)
        mark = self._notation.mark
        # The usual case needs no look at each cell. float() would also take 1_000.
        if mark and text.isascii() and "_" not in text and (mark == "." or "." not in text):
            with suppress(ValueError):
                values = np.array([float(cell.replace(mark, ".")) for cell in cells])
                if np.isfinite(values).all():
                    return values
        values = np.empty(self.width)
        for i, cell in enumerate(cells):
            try:
                values[i] = self._notation.number(cell)
            except InputError as error:
                place = f"line {number}, column {i + 1 + self._skipped}"
                raise InputError(f"{self.name}, {place}: {error}") from None
        return values


def holds_numbers(text: str) -> bool:
    """Tell whether a sheet's last row is mostly numbers."""
    return _is_data(split_cells(text.rstrip().rpartition("\n")[2], "\t"))


def _sample(lines: Iterator[_Line]) -> list[_Line]:
    """Take the first lines, which decide the delimiter and the decimal mark."""
    sample, characters = [], 0
    for line in lines:
        sample.append(line)
        characters += len(line.text)
        if len(sample) == _SAMPLED_LINES or (characters > _SAMPLED_CHARACTERS and len(sample) > 5):
            break
    return sample


def _dense(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]


def _is_data(row: list[str]) -> bool:
    """Tell whether at least half of the cells look like numbers, even mistyped ones."""
    cells = _dense(row)[:100]
    return 2 * sum(bool(is_numeric(c) or _NUMBER_LIKE.fullmatch(c)) for c in cells) >= len(cells)


def _is_shuffled(titles: list[str]) -> bool:
    """Tell whether labels are out of order, as n1, n10, n2 are after they were sorted as text."""
    labels = [re.fullmatch(r"(\D+)(\d{1,9})", title) for title in titles]
    numbers = [int(label[2]) for label in labels if label]
    alike = len(numbers) == len(titles) and len({label[1] for label in labels if label}) == 1
    return alike and numbers != sorted(numbers)


def _counts(cells: list[str]) -> bool:
    """Tell whether the cells count up from 0 or 1, as default labels do."""
    return any(all(cell == str(k) for k, cell in enumerate(cells, first)) for first in (0, 1))
