"""Tables with named columns, as spreadsheets and people save them."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import InputError, printable, quoted
from hsfem_mpi.io.cells import (
    DELIMITERS,
    Notation,
    declared_delimiter,
    is_blank,
    is_comment,
    is_numeric,
    split_cells,
    trimmed,
)
from hsfem_mpi.io.text import read_text

_SEARCHED_LINES = 100
_UNIT = re.compile(r"(?<=.)(\([^,;|]*\)|\[[^,;|]*\])$")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*+$')
_TOTALS = {"total", "totals", "grandtotal", "sum", "summe", "gesamt", "somme"}
_NUMBERED_NAME = re.compile(r"\s*#\d+\s*[,;\t|]")


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of text cells under a header. `lines` holds each row's line in the file."""

    path: Path
    header: list[str]
    lines: list[int]
    rows: list[list[str]]
    notation: Notation

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def decimal_comma(self) -> bool:
        return self.notation.mark == ","

    def column(self, word: str) -> int | None:
        """The column with this name, whatever its letter case, spaces and unit."""
        found = [i for i, title in enumerate(self.header) if _key(title) == _key(word)]
        found += [i for i, title in enumerate(self.header) if _stem(title) == _key(word)]
        if len(set(found)) > 1:
            first, second = (quoted(self.header[i]) for i in sorted(set(found))[:2])
            raise InputError(
                f"{printable(self.path)}: both {first} and {second} could be "
                f"the column {quoted(word)}; rename one"
            )
        return found[0] if found else None

    def texts(self, i: int) -> list[str]:
        return [row[i] for row in self.rows]

    def numbers(self, i: int, default: float | None = None) -> Floats:
        """A column's finite values. An empty cell takes the default, if there is one."""
        values = np.empty(len(self))
        for k, cell in enumerate(self.texts(i)):
            try:
                values[k] = self.notation.number(cell) if cell or default is None else default
            except InputError as error:
                raise InputError(
                    f"{printable(self.path)}, line {self.lines[k]}, "
                    f"column {quoted(self.header[i])}: {error}"
                ) from None
        return values


def read_table(path: Path, expected: Sequence[str] = ()) -> Table:
    """Read a table. Its header is the line that holds most of the `expected` words."""
    name = printable(path)
    records = list(_records(read_text(path)))
    declared = declared_delimiter(records[0][1]) if records else None
    records = records[1:] if declared else records
    if all(is_comment(line) for _, line in records):
        raise InputError(f"{name}: the table is empty; write a header and at least one row")
    delimiters = (declared,) if declared else DELIMITERS
    head = [line for _, line in records[: 2 * _SEARCHED_LINES]]
    start, delimiter = _by_words(head, delimiters, expected) or _by_shape(head, delimiters)
    header = _titles(head[start], delimiter)
    _check_header(header, f"{name}, line {records[start][0]}")

    lines, rows = [], []
    for number, line in records[start + 1 :]:
        if _NUMBERED_NAME.match(line):
            raise InputError(
                f"{name}, line {number}: {quoted(line, 20)} may be a row or a comment; "
                "put the name in quotes, or a space after the #"
            )
        if not is_comment(line):
            lines.append(number)
            rows.append(_row(line, delimiter, len(header), f"{name}, line {number}"))
    if not rows:
        raise InputError(f"{name}: no rows follow the header on line {records[start][0]}; add one")
    last = rows[-1]
    if len(rows) > 2 and _key(last[0]).rstrip(":") in _TOTALS and _sums_up(rows, delimiter):
        raise InputError(
            f"{name}, line {lines[-1]}: {quoted(last[0])} adds up the rows above; "
            "delete the line, or rename it if it is a row of its own"
        )

    kept = [i for i, title in enumerate(header) if title]
    for i in (i for i, title in enumerate(header) if not title):
        counter = i == 0 and all(row[0].isdigit() for row in rows)
        if not counter and any(row[i] for row in rows):
            raise InputError(f"{name}, line {records[start][0]}: column {i + 1} needs a name")
    rows = [[row[i].replace("\u00a0", " ") for i in kept] for row in rows]
    notation = Notation.of((cell for row in rows for cell in row), delimiter)
    return Table(path, [header[i] for i in kept], lines, rows, notation)


def _key(title: str) -> str:
    return "".join(title.replace("\u200b", "").split()).casefold()


def _stem(title: str) -> str:
    return _UNIT.sub("", _key(title[:200]))


def _records(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, with their numbers. A quoted cell may span several."""
    lines, k = text.split("\n"), 0
    while k < len(lines):
        end = k + 1
        if lines[k].count('"') % 2 and not is_comment(lines[k]) and _OPEN_QUOTE.search(lines[k]):
            for later in range(k + 1, min(k + 20, len(lines))):
                if lines[later].count('"') % 2:
                    end = later + 1
                    break
        line = " ".join(lines[k:end])
        if not is_blank(line):
            yield k + 1, line
        k = end


def _titles(line: str, delimiter: str) -> list[str]:
    titles: list[str] = []
    for cell in trimmed(split_cells(line.lstrip(" #") if is_comment(line) else line, delimiter)):
        if delimiter == " " and titles and cell.startswith(("(", "[")):
            titles[-1] += f" {cell}"
        else:
            titles.append(cell)
    return titles


def _by_words(
    lines: list[str], delimiters: Sequence[str], expected: Sequence[str]
) -> tuple[int, str] | None:
    """The header's place and delimiter. NumPy writes its header as a comment."""
    words = {_key(word) for word in expected}
    best, found = (0, False, False), None
    if not words:
        return None
    for delimiter in delimiters:
        widths = [len(split_cells(line, delimiter)) for line in lines]
        for k, line in enumerate(lines[:_SEARCHED_LINES]):
            titles = _titles(line, delimiter)
            hits = len(words & {_stem(title) for title in titles})
            below = [widths[j] for j in range(k + 1, len(lines)) if not is_comment(lines[j])]
            fits = 2 * below.count(len(titles)) > len(below)
            # A sentence may hold the words too, but the lines below do not match it.
            if not fits and (is_comment(line) or (delimiter == " " and 2 * hits <= len(titles))):
                continue
            if is_comment(line) and found and not is_comment(lines[found[0]]):
                continue
            score = (hits, not is_comment(line), fits)
            replaces_comment = found and is_comment(lines[found[0]]) and not is_comment(line)
            if hits and (score > best or (replaces_comment and fits and 2 * hits > len(titles))):
                best, found = score, (k, delimiter)
    return found


def _by_shape(lines: list[str], delimiters: Sequence[str]) -> tuple[int, str]:
    """The first line as wide as most, by the delimiter that splits most lines alike."""
    content = [k for k, line in enumerate(lines) if not is_comment(line)] or [0]
    best, found = len(content) // 2, (content[0], delimiters[0])
    for delimiter in delimiters:
        widths = Counter(len(split_cells(lines[k], delimiter)) for k in content)
        width, count = widths.most_common(1)[0]
        if width > 1 and count > best:
            filled = [len(_titles(lines[k], delimiter)) for k in content]
            wanted = min(width, max(filled))
            first = next(k for k, size in zip(content, filled, strict=True) if size >= wanted)
            best, found = count, (first, delimiter)
    return found


def _check_header(header: list[str], where: str) -> None:
    if all(is_numeric(title) for title in header if title):
        raise InputError(f"{where}: the table has no header; add a line that names the columns")
    seen = set()
    for title in filter(None, header):
        if _key(title) in seen:
            raise InputError(f"{where}: the column {quoted(title)} appears twice; rename one")
        seen.add(_key(title))


def _row(line: str, delimiter: str, width: int, where: str) -> list[str]:
    if line.count('"') % 2 and _OPEN_QUOTE.search(line):
        raise InputError(f"{where}: a quote is never closed; close or remove it")
    cells = split_cells(line, delimiter)
    if any(cells[width:]):
        cells = _rejoined(cells, delimiter)
    if len(cells) < width:
        raise InputError(
            f"{where}: has {len(cells)} of the header's {width} cells; fill in the rest, "
            "or keep the delimiters of empty cells"
        )
    if any(cells[width:]):
        fix = "write decimal points, and quote" if delimiter == "," else "quote"
        raise InputError(
            f"{where}: has {len(trimmed(cells))} cells but the header has {width}; "
            f"{fix} any cell that holds {quoted(delimiter)}"
        )
    return cells[:width]


def _sums_up(rows: list[list[str]], delimiter: str) -> bool:
    """Whether the last row holds the sum of some column."""
    for column in zip(*rows, strict=True):
        notation = Notation.of(column, delimiter)
        with suppress(InputError):
            *values, total = (notation.number(cell or "0") for cell in column)
            if column[-1] and abs(sum(values) - total) <= 0.01 * sum(map(abs, values)):
                return True
    return False


def _rejoined(cells: list[str], delimiter: str) -> list[str]:
    """Undo the splits inside parentheses, as in an unquoted max(x, y)."""
    groups: list[list[str]] = []
    depth = 0
    for cell in cells:
        if depth <= 0:
            groups.append([])
        groups[-1].append(cell)
        depth += cell.count("(") - cell.count(")")
    return cells if depth else [delimiter.join(group) for group in groups]
