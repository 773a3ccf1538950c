"""Tables of values at points that have no header line: GSLIB's, and PEST's pilot points."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hsfem_mpi.io.cells import is_numeric
from hsfem_mpi.io.tables import parse_table
from hsfem_mpi.io.text import read_text
from hsfem_mpi.io.text_table import Table
from hsfem_mpi.io.workbooks import is_workbook

_PILOT_POINT_COLUMNS = "name x y zone value"
# GSLIB's own examples call the coordinates Xlocation, Ylocation and Zlocation.
_LOCATION = re.compile(r"^([xyz])[ _]?loc(ation)?\b", re.IGNORECASE)


def read_point_table(path: Path, expected: Sequence[str]) -> Table | None:
    """Return the table in a file of one of these formats, or None for any other file."""
    if is_workbook(path):
        return None
    lines = read_text(path).split("\n")
    if _is_pilot_points(lines):
        table = parse_table(path, "\n".join([_PILOT_POINT_COLUMNS, *lines]), expected)
        return replace(table, lines=[line - 1 for line in table.lines])
    if count := _gslib_columns(lines):
        titles = [_LOCATION.sub(r"\1", " ".join(line.split())) for line in lines[2 : 2 + count]]
        header = "\t".join('"' + title.replace('"', "") + '"' for title in titles)
        rows = ["\t".join(line.split()) for line in lines[2 + count :]]
        # Blank lines stand in for the file's head, so that messages give the right line.
        return parse_table(path, "\n".join(["sep=\t", *[""] * count, header, *rows]), expected)
    return None


def _is_pilot_points(lines: list[str]) -> bool:
    """Each line of such a file has a name, x, y, a whole number for the zone, and the value."""
    rows = [line.split() for line in lines if line.strip() and not line.startswith("#")]
    return bool(rows) and all(
        len(row) == 5 and not is_numeric(row[0]) and row[3].isdigit() and _are_numbers(row[1:])
        for row in rows
    )


def _gslib_columns(lines: list[str]) -> int:
    """Return the count of columns if the lines are a title, that count, the names and the rows."""
    words = lines[1].split() if len(lines) > 1 else []
    if not (words and re.fullmatch(r"[0-9]{1,4}", words[0])):
        return 0
    count = int(words[0])
    names = [line.split() for line in lines[2 : 2 + count]]
    first = next((line.split() for line in lines[2 + count :] if line.strip()), [])
    is_named = all(name and name[0][0].isalpha() for name in names)
    return count if is_named and len(first) == count and _are_numbers(first) else 0


def _are_numbers(words: list[str]) -> bool:
    return all(map(is_numeric, words))
