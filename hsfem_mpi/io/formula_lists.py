"""Text files with a formula, or `name = formula`, on each line."""

import re
from dataclasses import dataclass

from hsfem_mpi import limits
from hsfem_mpi.errors import InputError
from hsfem_mpi.io.cells import is_blank, is_comment, lines_text
from hsfem_mpi.io.formula import Formula
from hsfem_mpi.parallel.collective import log

# The first = that is no part of a comparison, or else a colon, which no formula holds.
_NAMED = re.compile(r"""("[^"]+"|'[^']+'|.+?)(?<![<>=!:])\s*+:?=(?!=)\s*(.*)""")
_LABELLED = re.compile(r"([^:?]+?)\s*+:\s*(.*)")
_TIGHT_COMMENT = re.compile(r"#[^\s#]")


@dataclass(frozen=True)
class Entry:
    line: int
    name: str | None
    formula: str


def read_entries(text: str, source: str) -> list[Entry]:
    entries, skipped = [], []
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not (is_blank(line) or _is_note(line)):
            entries.append(parse_entry(line, number))
        elif _TIGHT_COMMENT.match(line) and "=" in line and is_entry(line):
            skipped.append(number)
    if skipped:
        log.warning(
            "%s: skipped %s as comments; put a name that starts with # in quotes, "
            "or a space after the # of a comment",
            source,
            lines_text(skipped),
        )
    return entries


def parse_entry(line: str, number: int = 0) -> Entry:
    """Split a line into name and formula. A spreadsheet may have added quotes and delimiters."""
    line = _unquoted(line.strip().rstrip(",; \t"))
    named = None
    if len(line) <= limits.FORMULA_LENGTH + limits.NAME_LENGTH:
        named = _NAMED.fullmatch(line) or _LABELLED.fullmatch(line)
    name, formula = named.groups() if named else (None, line)
    formula = formula.partition("#")[0].rstrip(",; \t").strip("\"'")
    return Entry(number, name and _unquoted(name.strip()), formula)


def is_entry(line: str) -> bool:
    try:
        Formula(parse_entry(line).formula, ("x", "y", "z", "t"))
    except InputError:
        return False
    return True


def _is_note(line: str) -> bool:
    return is_comment(line) or line.startswith("%")


def _unquoted(text: str) -> str:
    if re.fullmatch(r'"([^"]|"")*+"', text):
        return text[1:-1].replace('""', '"').strip()
    return text[1:-1].strip() if re.fullmatch("'[^']*'", text) else text
