"""Reading a table as spreadsheets and people save it: finding its header and its rows."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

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
from hsfem_mpi.io.columns import meanings, title_key
from hsfem_mpi.io.dates import looks_like_date
from hsfem_mpi.io.text import read_text
from hsfem_mpi.io.text_table import Table, position_title
from hsfem_mpi.io.workbooks import Sheet, is_workbook, read_sheet, refuse_sheet
from hsfem_mpi.parallel.collective import log

_SEARCHED_LINES = 100
# A quoted cell may span this many lines.
_CELL_LINES = 20
# A total may be rounded by this share.
_TOTAL_SLACK = 0.01
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*+$')
_TOTALS = {"total", "totals", "grandtotal", "sum", "summe", "gesamt", "somme"}
_RULE = re.compile(r"\d+[sdn]|[-=_ ]{3,}")
_NUMBERED_NAME = re.compile(r"\s*#\d+\s*[,;\t|]")


class _Record(NamedTuple):
    """A row's first line and its text. `joined` holds its further lines, inside a quoted cell."""

    number: int
    text: str
    joined: Sequence[str] = ()


@dataclass(frozen=True)
class Lines:
    """The lines of a text file or a sheet that are not blank, before a header is chosen."""

    path: Path
    name: str  # the file and any sheet, as messages name them
    records: list[_Record]
    delimiters: tuple[str, ...]  # those that are possible, in order of preference

    @classmethod
    def of(cls, path: Path, content: str | Sheet) -> "Lines":
        if isinstance(content, Sheet):
            name, records, declared = content.name, list(_records(content.text)), "\t"
        else:
            name, records = printable(path), list(_records(content))
            declared = (declared_delimiter(records[0].text) or "") if records else ""
            records = records[1:] if declared else records
        if all(is_comment(record.text) for record in records):
            raise InputError(f"{name}: the table is empty; write a header and at least one row")
        return cls(path, name, records, (declared,) if declared else DELIMITERS)

    @property
    def texts(self) -> list[str]:
        return [record.text for record in self.records]

    def table(
        self,
        header: list[str],
        place: int | None,
        start: int,
        delimiter: str,
        names_all: bool = False,
    ) -> Table:
        """Make a table of the records from `start` on. `place` is the header's record, if any.

        A column without a title is called by its position if it holds dates, or with `names_all`.
        """
        name, header_line = self.name, self.records[start if place is None else place].number
        repeated = [] if place is None else split_cells(self.records[place].text, delimiter)
        lines, rows = _body(self.records[start:], trimmed(repeated), len(header), delimiter, name)
        _warn_of_skipped(
            self.records, start if place is None else place, rows, header, delimiter, name
        )
        if not rows:
            raise InputError(f"{name}: no rows follow the header on line {header_line}; add one")
        label = next(filter(None, rows[-1]), "")
        if len(rows) > 2 and title_key(label).rstrip(":") in _TOTALS and _sums_up(rows, delimiter):
            raise InputError(
                f"{name}, line {lines[-1]}: {quoted(label)} adds up the rows above; "
                "delete the line, or rename it if it is a row of its own"
            )
        header = list(header)
        for i in [i for i, title in enumerate(header) if not title and any(r[i] for r in rows)]:
            if names_all or looks_like_date(rows[0][i]):
                header[i] = position_title(i)
            elif i > 0 or not all(row[0].isdigit() for row in rows):
                raise InputError(f"{name}, line {header_line}: column {i + 1} needs a name")
        kept = [i for i, title in enumerate(header) if title]
        rows = [[row[i].replace("\u00a0", " ") for i in kept] for row in rows]
        notation = Notation.of({cell for row in rows for cell in row}, delimiter)
        titles, preface = [header[i] for i in kept], [r.text for r in self.records[: place or 0]]
        return Table(self.path, titles, lines, rows, notation, name, header_line, preface)


def is_rule(cells: list[str]) -> bool:
    """Tell whether a line underlines the header: with dashes, or as `5s 20d 14n` in an RDB file."""
    filled = trimmed(cells)
    return bool(filled) and all(_RULE.fullmatch(cell) for cell in filled)


def read_content(path: Path, sheet: str | None, suits: Callable[[str], bool]) -> str | Sheet:
    """Read a text file, or the sheet of a workbook that is named or else `suits`."""
    if is_workbook(path):
        return read_sheet(path, sheet, suits)
    refuse_sheet(path, sheet)
    return read_text(path)


def read_table(path: Path, expected: Sequence[str] = (), sheet: str | None = None) -> Table:
    """Read a text table or a sheet. Its header is the line that holds most `expected` words."""

    def has_header(text: str) -> bool:
        return _by_words(text.split("\n")[: 2 * _SEARCHED_LINES], "\t", expected) is not None

    return parse_table(path, read_content(path, sheet, has_header), expected)


def parse_table(path: Path, content: str | Sheet, expected: Sequence[str]) -> Table:
    lines = Lines.of(path, content)
    head, delimiters = lines.texts[: 2 * _SEARCHED_LINES], lines.delimiters
    place, delimiter = _by_words(head, delimiters, expected) or _by_shape(head, delimiters)
    header = titles_of(head[place], delimiter)
    _check_header(header, f"{lines.name}, line {lines.records[place].number}")
    return lines.table(header, place, place + 1, delimiter)


def _body(
    records: list[_Record], header: list[str], width: int, delimiter: str, name: str
) -> tuple[list[int], list[list[str]]]:
    """Return the line number and the cells of each row. Joined files repeat their header."""
    lines, rows, is_below_header = [], [], True
    for number, line, _ in records:
        if _NUMBERED_NAME.match(line):
            raise InputError(
                f"{name}, line {number}: {quoted(line, 20)} may be a row or a comment; "
                "put the name in quotes, or a space after the #"
            )
        if is_comment(line) or (is_below_header and is_rule(split_cells(line, delimiter))):
            continue
        is_below_header = width > 1 and trimmed(split_cells(line, delimiter)) == header
        if not is_below_header:
            lines.append(number)
            rows.append(_row(line, delimiter, width, f"{name}, line {number}"))
    return lines, rows


def _warn_of_skipped(
    records: list[_Record],
    start: int,
    rows: list[list[str]],
    header: list[str],
    delimiter: str,
    name: str,
) -> None:
    """Warn of skipped lines that look like rows: as many cells, and numbers in the same ones."""
    sample = rows[:_SEARCHED_LINES]
    numeric = [i for i in range(len(header)) if _holds_numbers([row[i] for row in sample])]
    dated = [i for i in range(len(header)) if sample and all(looks_like_date(r[i]) for r in sample)]

    def is_row(line: str) -> bool:
        cells = _rejoined(split_cells(line, delimiter), delimiter)
        if len(cells) < len(header) or any(cells[len(header) :]):
            return False
        if not all(looks_like_date(cells[i]) for i in dated):
            return False
        if numeric:
            return _holds_numbers([cells[i] for i in numeric])
        # Among formulas, only a cell that is no prose tells a row from a note.
        return len(header) > 1 and any(map(_reads_as_value, cells[1:]))

    comments, above, swallowed = [], [], []
    for k, (number, line, joined) in enumerate(records):
        if k != start and is_comment(line) and (is_row(uncommented(line)) or is_row(line)):
            comments.append(number)
        elif k < start and is_row(line):
            above.append(number)
        swallowed += [
            number + j for j, inner in enumerate(joined, 1) if is_row(inner.replace('"', ""))
        ]
    for numbers, cause in (
        (comments, 'as comments; if they are rows, put the first cell in quotes, as in "#2a"'),
        (above, f"above the header on line {records[start].number}; move rows below it"),
        (swallowed, "inside a quoted cell; close its quote on the line that opens it"),
    ):
        if numbers:
            log.warning("%s: skipped %s %s", name, lines_text(numbers), cause)


def _holds_numbers(cells: list[str]) -> bool:
    return any(cells) and all(is_numeric(cell) for cell in cells if cell)


def _reads_as_value(cell: str) -> bool:
    return is_numeric(cell) or re.search(r"[*^(+]|^[xyz]$", cell) is not None


def _records(text: str) -> Iterator[_Record]:
    """Yield the lines that are not blank, with their numbers. A quoted cell may span several."""
    lines, k = text.split("\n"), 0
    while k < len(lines):
        end = k + 1
        if lines[k].count('"') % 2 and not is_comment(lines[k]) and _OPEN_QUOTE.search(lines[k]):
            for later in range(k + 1, min(k + _CELL_LINES, len(lines))):
                if lines[later].count('"') % 2:
                    end = later + 1
                    break
        line = " ".join(lines[k:end])
        if not is_blank(line):
            yield _Record(k + 1, line, tuple(lines[k + 1 : end]))
        k = end


def titles_of(line: str, delimiter: str) -> list[str]:
    titles: list[str] = []
    for cell in trimmed(split_cells(uncommented(line), delimiter)):
        if delimiter == " " and titles and cell.startswith(("(", "[")):
            titles[-1] += f" {cell}"
        else:
            titles.append(cell)
    return titles


def _by_words(
    lines: list[str], delimiters: Sequence[str], expected: Sequence[str]
) -> tuple[int, str] | None:
    """Find the header's line and delimiter by its words. NumPy writes a header as a comment."""
    words = tuple(expected)
    best, found = (0, False, False), None
    if not words:
        return None
    for delimiter in delimiters:
        widths = [len(split_cells(line, delimiter)) for line in lines]
        for k, line in enumerate(lines[:_SEARCHED_LINES]):
            titles = titles_of(line, delimiter)
            hits = len(meanings(titles, words))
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
    """Find the delimiter that splits most lines alike, and the first line that is as wide."""
    content = [k for k, line in enumerate(lines) if not is_comment(line)] or [0]
    best, found = len(content) // 2, (content[0], delimiters[0])
    for delimiter in delimiters:
        widths = Counter(len(split_cells(lines[k], delimiter)) for k in content)
        width, count = widths.most_common(1)[0]
        if width > 1 and count > best:
            filled = [len(titles_of(lines[k], delimiter)) for k in content]
            wanted = min(width, max(filled))
            first = next(k for k, size in zip(content, filled, strict=True) if size >= wanted)
            best, found = count, (first, delimiter)
    return found


def _check_header(header: list[str], where: str) -> None:
    if all(is_numeric(title) for title in header if title):
        raise InputError(f"{where}: the table has no header; add a line that names the columns")
    seen = set()
    for title in filter(None, header):
        if title_key(title) in seen:
            raise InputError(f"{where}: the column {quoted(title)} appears twice; rename one")
        seen.add(title_key(title))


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
    """Tell whether the last row holds the sum of some column."""
    for column in zip(*rows, strict=True):
        notation = Notation.of(column, delimiter)
        with suppress(InputError):
            *values, total = (notation.number(cell or "0") for cell in column)
            if column[-1] and abs(sum(values) - total) <= _TOTAL_SLACK * sum(map(abs, values)):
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
