"""Finding the header and the rows of a time series, below whatever an agency has put above them.

The titles of a series can be anything, so the search starts from the rows. The last lines of the
file show the delimiter and the column of times. The header stands above the first such rows.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from hsfem_mpi.io.cells import DELIMITERS, is_comment, is_numeric, split_cells, trimmed
from hsfem_mpi.io.columns import title_key
from hsfem_mpi.io.dates import is_compact_date, looks_like_clock, looks_like_date
from hsfem_mpi.io.tables import Lines, is_rule, parse_table, read_content, titles_of
from hsfem_mpi.io.text_table import Table, position_title
from hsfem_mpi.io.time_titles import names_times, time_unit_in
from hsfem_mpi.io.workbooks import Sheet

_LAST_LINES = 12
_CLOCK_AFTER_DATE = re.compile(r"(?<=\d)[ \t]+(?=\d\d?:\d\d)")
_UNIT = re.compile(r"[(\[].*[)\]]|[^\W\d]{1,2}[23²³]?(/\w+)?|°.|%|-|")


def read_series_table(path: Path, sheet: str | None = None) -> Table:
    """Read a text file or a sheet as a table, in which `column 1` is a column without a title."""
    return parse_series_table(path, read_content(path, sheet, holds_series))


def holds_series(text: str) -> bool:
    """Tell whether the text of a sheet ends in rows of dates or numbers."""
    return _Shape.of([line for line in text.split("\n") if line.strip()], ("\t",)) is not None


def parse_series_table(path: Path, content: str | Sheet) -> Table:
    lines = Lines.of(path, content)
    table = _series_table(lines)
    if table is None and any(_CLOCK_AFTER_DATE.search(text) for text in lines.texts[-_LAST_LINES:]):
        # Between spaces, one title may stand over a date and its time of day.
        joined = [r._replace(text=_CLOCK_AFTER_DATE.sub("\u00a0", r.text)) for r in lines.records]
        table = _series_table(replace(lines, records=joined))
    return table or parse_table(path, content, ("time", "date"))


def _series_table(lines: Lines) -> Table | None:
    texts = lines.texts
    if (shape := _Shape.of(texts, lines.delimiters)) is None:
        return None
    first = shape.first_row(texts)
    above = _lines_above(texts, first, shape)
    place = _header_among(texts, above, shape)
    if place is not None:
        titles, start = shape.titles(texts[place]), place + 1
        for k in range(place + 1, first):
            if k in above and shape.holds_units(texts[k]) and not _rows_above(texts, k, shape):
                titles, start = _with_units(titles, shape.titles(texts[k])), k + 1
    elif any(shape.could_be_header(texts[k]) for k in above):
        # The header does not fit the rows, and the reader of ordinary tables will say how.
        return None
    else:
        start = min([first, *_rows_above(texts, first, shape)])
        titles, place = [], None
    titles += [""] * (shape.width - len(titles))
    return lines.table(_distinct(titles), place, start, shape.delimiter, names_all=True)


def _is_date(cell: str) -> bool:
    return looks_like_date(cell.replace("\u00a0", " ")) or is_compact_date(cell)


def _is_value(cell: str) -> bool:
    return is_numeric(cell) or _is_date(cell) or looks_like_clock(cell)


@dataclass(frozen=True)
class _Shape:
    """What the rows of a series look like."""

    delimiter: str
    width: int  # without the empty cells that end every row
    column: int  # the first that holds dates, or else numbers
    has_dates: bool

    @classmethod
    def of(cls, texts: list[str], delimiters: tuple[str, ...]) -> "_Shape | None":
        last = [t for t in texts[-_LAST_LINES:] if not is_comment(t) and re.search(r"\d", t)]
        shapes = [cls._under(delimiter, last) for delimiter in delimiters]
        found = [shape for shape in shapes if shape]
        several = [s for s in found if len(split_cells(last[-1], s.delimiter)) > 1] or found
        if len(several) > 1 and several[0].delimiter == ",":
            # The commas of "0,5 1,5" are decimal marks.
            by_comma, by_space = (split_cells(last[-1], mark) for mark in ", ")
            if all(map(is_numeric, by_space)) and not all(map(_is_value, by_comma)):
                return several[1]
        return several[0] if several else None

    @classmethod
    def _under(cls, delimiter: str, texts: list[str]) -> "_Shape | None":
        rows = [split_cells(text, delimiter) for text in texts]
        for test in _is_date, is_numeric:
            counts = Counter(i for row in rows for i, cell in enumerate(row) if test(cell))
            ending = [i for row in rows[-3:] for i, cell in enumerate(row) if test(cell)]
            if ending and (test is is_numeric or 2 * max(counts.values()) >= min(len(rows), 4)):
                column = (
                    min(ending, key=lambda i: (-counts[i], i)) if test is _is_date else min(ending)
                )
                own = [row for row in rows if len(row) > column and test(row[column])]
                return cls(
                    delimiter, max(len(trimmed(row)) for row in own), column, test is _is_date
                )
        return None

    def is_row(self, text: str) -> bool:
        cells = [] if is_comment(text) else split_cells(text, self.delimiter)
        test = _is_date if self.has_dates else is_numeric
        return len(cells) >= self.width and test(cells[self.column]) and not cells[0].endswith(":")

    def first_row(self, texts: list[str]) -> int:
        """Return the first row that another follows. A single one may be part of the preface."""
        content = [k for k, text in enumerate(texts) if not is_comment(text)]
        alone = content[-1]
        for k, after in pairwise(content):
            if self.is_row(texts[k]):
                if self.is_row(texts[after]):
                    return k
                alone = k
        return content[-1] if self.is_row(texts[content[-1]]) else alone

    def titles(self, text: str) -> list[str]:
        """Split a line into titles. A comment may part them in another way than the rows do."""
        titles = titles_of(text, self.delimiter)
        if is_comment(text) or self.delimiter in " \t":
            others = [titles_of(text, mark) for mark in DELIMITERS]
            if len(titles) != self.width or (self.delimiter == " " and ", " in text):
                titles = next((own for own in others if len(own) == self.width), titles)
        return titles

    def is_header(self, text: str) -> bool:
        titles = self.titles(text)
        if self.delimiter == " " or is_comment(text):
            is_wide = len(titles) == self.width or (
                self.delimiter != " " and self._is_timed(titles)
            )
        else:
            is_wide = (
                len(split_cells(text, self.delimiter)) >= self.width or len(titles) >= self.width
            )
        is_full = 2 * sum(map(bool, titles)) >= min(self.width, len(titles) + 1)
        return is_wide and is_full and not self._is_data(titles)

    def could_be_header(self, text: str) -> bool:
        return not is_comment(text) and self._is_timed(titles_of(text, self.delimiter))

    def holds_units(self, text: str) -> bool:
        """Tell whether a line below the titles gives units, as in `min,m3/h`."""
        cells = self.titles(text)
        is_short = all(_UNIT.fullmatch(cell) or time_unit_in(cell) for cell in cells)
        own = cells[self.column] if len(cells) > self.column else ""
        is_pattern = re.search("yy|hh|jj", own, re.IGNORECASE) is not None
        return not is_comment(text) and (is_short or is_pattern or not any(map(_is_value, cells)))

    def _is_timed(self, titles: list[str]) -> bool:
        return len(titles) > 1 and any(map(names_times, titles)) and not self._is_data(titles)

    def _is_data(self, cells: list[str]) -> bool:
        own = cells[self.column] if len(cells) > self.column else ""
        is_note = bool(cells) and cells[0].endswith((":", "="))
        is_mistyped = re.match(r"\d", own) or (
            re.search(r"\d", own) and any(map(is_numeric, cells))
        )
        return is_note or any(map(_is_date, cells)) or _is_value(own) or bool(is_mistyped)


def _rows_above(texts: list[str], first: int, shape: _Shape) -> list[int]:
    """Return the lines just above the first sure row that may be rows too, perhaps mistyped."""
    found = []
    for k in reversed(range(first)):
        cells = split_cells(texts[k], shape.delimiter)
        if not is_comment(texts[k]):
            if len(cells) < shape.width or not re.search(r"\d", cells[shape.column]):
                break
            found.append(k)
    return found


def _lines_above(texts: list[str], first: int, shape: _Shape) -> list[int]:
    """Return the lines that may hold the titles, the nearest to the rows first."""
    return [
        k for k in reversed(range(first)) if not is_rule(split_cells(texts[k], shape.delimiter))
    ]


def _header_among(texts: list[str], above: list[int], shape: _Shape) -> int | None:
    """Prefer a line that names a time column, and then one that is no comment."""
    block: list[int] = []
    for k in above:
        if shape.is_header(texts[k]):
            block.append(k)
        elif shape.is_row(texts[k]) and not any(shape.could_be_header(texts[j]) for j in block):
            # What stands between two rows is a note or a bad row.
            block = []
        elif not is_comment(texts[k]) and (block or shape.could_be_header(texts[k])):
            break
    timed = [k for k in block if any(map(names_times, shape.titles(texts[k])))]
    plain = [k for k in block if not is_comment(texts[k])]
    if timed and (timed[0] in plain or not plain or timed[0] > plain[0]):
        return timed[0]
    if len(plain) > 1 and all(_UNIT.fullmatch(cell) for cell in shape.titles(texts[plain[0]])[1:]):
        return plain[1] if shape.column or not shape.titles(texts[plain[0]])[0] else plain[0]
    return next(iter(plain or block), None)


def _with_units(titles: list[str], units: list[str]) -> list[str]:
    units += [""] * (len(titles) - len(units))
    return [
        f"{title} ({unit.strip('()[]')})" if title and unit.strip("-") else title or unit
        for title, unit in zip(titles, units, strict=False)
    ]


def _distinct(titles: list[str]) -> list[str]:
    """Call columns by their positions where they share a title, as columns of flags do."""
    counts = Counter(map(title_key, titles))
    return [
        f"{title} {position_title(i)}" if title and counts[title_key(title)] > 1 else title
        for i, title in enumerate(titles)
    ]
