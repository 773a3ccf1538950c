"""Splitting the lines of a table into cells, and reading numbers as people spell them."""

import csv
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from hsfem_mpi.errors import InputError, counted, quoted

# In order of preference. A space stands for any run of spaces and tabs.
DELIMITERS = ("\t", ";", "|", ",", " ")

_BLANK = re.compile(r'[\s,;|"]*')
_DECLARATION = re.compile(r'\s*"?sep ?=([\t;|, ])"?[\s,;]*', re.IGNORECASE)
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|na|n/a|null|#(n/a|nv|[a-z/0]+[!?])", re.IGNORECASE)
_GAP = re.compile(r"[+-]?nan|<?n[./]?a\.?>?|nat|null|none|#n/a|#nv|[-–—]*", re.IGNORECASE)
_WORD = re.compile(r'"((?:[^"]|"")*)"|([^ \t]+)')
_SIGNS = str.maketrans("\u2212\u2013\u2010\u2011\u00a0\u202f\u2009\u2019dD", "----   'ee")
_PLAIN = re.compile(r"[+-]?(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_DATE = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}([ T].*)?|\d\d?[-. ] ?[A-Za-z]{3}|[A-Za-z]{3}-\d\d"
)
_WITH_UNIT = re.compile(r"[+-]?[\d.,]+\s*(%|[A-Za-z]+[23²³]?(/\w+)?)")
# How many line numbers a message lists.
_LISTED_LINES = 5
_OTHER_MARK = {".": ",", ",": "."}


def is_blank(line: str) -> bool:
    return _BLANK.fullmatch(line) is not None


def is_comment(line: str) -> bool:
    """Tell whether a line is a comment. A spreadsheet's error value, such as #N/A, is data."""
    text = line.lstrip()
    return text.startswith(("#", "//", "% ")) and not _MISSING.match(text)


def uncommented(line: str) -> str:
    return line.lstrip().lstrip("#/%").lstrip(" ") if is_comment(line) else line


def lines_text(numbers: list[int]) -> str:
    """Return a text such as "2 whole rows (lines 4, 7)"."""
    listed = ", ".join(map(str, numbers[:_LISTED_LINES]))
    if len(numbers) > _LISTED_LINES:
        listed += ", ..."
    return f"{counted(len(numbers), 'whole row')} (line{'s' if len(numbers) > 1 else ''} {listed})"


def unambiguous(number: str) -> str:
    """Write a number so that its decimal point cannot be taken to separate thousands."""
    return f"{number}0" if _AMBIGUOUS.fullmatch(number) else number


def declared_delimiter(line: str) -> str | None:
    """Return the delimiter that a line such as `sep=;` announces."""
    match = _DECLARATION.fullmatch(line)
    return match[1] if match else None


def split_cells(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line, without quotes and stray spaces."""
    if '"' not in line:
        if delimiter != " ":
            return [cell.strip() for cell in line.split(delimiter)]
        if line.isascii():
            return line.split()
    if delimiter == " ":
        words = _WORD.findall(line.strip())
        return [(bare or inner.replace('""', '"')).strip() for inner, bare in words]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        # Only a cell of absurd length gets here; the caller refuses the line by its content.
        return [line]
    return [cell.strip() for cell in cells]


def trimmed(cells: list[str]) -> list[str]:
    """Return the cells without the empty ones that trailing delimiters leave."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def is_numeric(cell: str) -> bool:
    """Tell whether a cell holds a number, or stands where one is missing."""
    text = cell.translate(_SIGNS)
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text) or _MISSING.fullmatch(cell))


def is_gap(cell: str) -> bool:
    """Tell whether a cell of a series says that there is no value: empty, NaN, NA or a dash."""
    return _GAP.fullmatch(cell) is not None


@dataclass(frozen=True)
class Notation:
    """What a table shows of its decimal mark, which decides what 1,234 and 1.234 mean.

    `mark` is empty if the table shows both or neither. `grouped` says that some number
    separates its thousands by the other mark beyond doubt, as 1,234.5 does.
    """

    mark: str
    grouped: bool

    @classmethod
    def of(cls, cells: Iterable[str], delimiter: str) -> "Notation":
        marks: set[str] = set()
        grouped = False
        for cell in cells:
            text = cell.translate(_SIGNS)
            if _AMBIGUOUS.fullmatch(text):
                continue
            if _PLAIN.fullmatch(text):
                marks.update(mark for mark in ".," if mark in text)
            elif match := _GROUPED.fullmatch(text):
                if match[1] in _OTHER_MARK:
                    marks.add(_OTHER_MARK[match[1]])
                    grouped = True
                else:
                    marks.update(mark for mark in ".," if mark in text)
        # Semicolons come from countries where 1.234 may well be a thousand and more.
        if not marks and delimiter != ";":
            marks = {"."}
        return cls(marks.pop() if len(marks) == 1 else "", grouped)

    def number(self, cell: str) -> float:
        """Return the finite value of a cell. The caller adds the place to the error's message."""
        text = cell.translate(_SIGNS)
        doubt = _AMBIGUOUS.fullmatch(text)
        if doubt and doubt[1] != self.mark:
            whole = text.replace(doubt[1], "")
            if not (self.mark and self.grouped):
                raise InputError(
                    f"{quoted(cell)} may have a decimal mark or a thousands separator; "
                    f"write {text}0 or {whole}"
                )
            text = whole
        elif not _PLAIN.fullmatch(text):
            if match := _GROUPED.fullmatch(text):
                text = text.replace(match[1], "")
            elif cell:
                raise InputError(f"{quoted(cell)} is not a finite number; {_fix(cell)}")
            else:
                raise InputError("the cell is empty; write a number")
        value = float(text.replace(",", "."))
        if not math.isfinite(value):
            raise InputError(f"{quoted(cell)} is too large for a double; rescale it")
        return value


def _fix(cell: str) -> str:
    """Return the advice for a cell that holds no number."""
    if _DATE.fullmatch(cell):
        return "it is a date, which a spreadsheet may have made of one; retype it as a number"
    if cell.startswith("="):
        return "write the formula's value"
    if _MISSING.fullmatch(cell):
        return "fill in the missing value, or delete the row"
    if _WITH_UNIT.fullmatch(cell.translate(_SIGNS)):
        return "write it without a unit, such as 1.5e-3"
    return "write one such as 1.5e-3"
