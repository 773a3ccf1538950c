"""Many forcings from one file: a table of scenarios, a formula per line, or an array's rows."""

import re
from functools import partial
from pathlib import Path

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.forcings.change_columns import is_change_title
from hsfem_mpi.config.forcings.context import ForcingContext
from hsfem_mpi.config.forcings.loads import field_load
from hsfem_mpi.config.forcings.source_tables import table_forcings
from hsfem_mpi.config.forcings.table_columns import COLUMNS
from hsfem_mpi.config.forcings.terms import formula_forcing
from hsfem_mpi.config.forcings.wide_tables import WIDE_KEYS, looks_wide, wide_forcings
from hsfem_mpi.config.functions.arrays import ArrayOptions, mesh_fields
from hsfem_mpi.config.functions.read import array_function
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.time.time_columns import TIME_COLUMN_KEYS
from hsfem_mpi.errors import InputError, printable, quoted
from hsfem_mpi.fem.loads import Forcing, Load, LoadTerm
from hsfem_mpi.fem.space import Space
from hsfem_mpi.io.arrays import array_format, refuse_dataset, text_array
from hsfem_mpi.io.axes import Use
from hsfem_mpi.io.cells import DELIMITERS, is_blank, is_comment, is_numeric
from hsfem_mpi.io.columns import meanings, title_stem
from hsfem_mpi.io.formula import AXES
from hsfem_mpi.io.formula_lists import is_entry, read_entries
from hsfem_mpi.io.number_array import NumberArray
from hsfem_mpi.io.series_layout import holds_series, parse_series_table
from hsfem_mpi.io.tables import parse_table, titles_of
from hsfem_mpi.io.text import read_text
from hsfem_mpi.io.text_arrays import holds_numbers
from hsfem_mpi.io.workbooks import Sheet, is_workbook, read_sheet, refuse_sheet
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.refine import unrefined
from hsfem_mpi.parallel.collective import log

# The kind of a file is told from the starts of its first lines.
_HEAD_LINES, _HEAD_CHARACTERS = 200, 2000
# A file with this many columns of numbers is no table of point sources.
_WIDEST_TABLE = 8
# A header with one of these is a table's, whatever else it lacks.
_TELLING_COLUMNS = {"formula", "rate", "name", "scenario"}


def read_scenarios(
    path: Path, context: ForcingContext, stem: str, options: ArrayOptions, keys: Keys
) -> list[Forcing]:
    """Read the forcings of a file. Those without a name are called `stem` and a number.

    `keys` are those beside `table`. The caller applies their `scale`.
    """
    space = context.space
    if array_format(path):
        return row_forcings(options.open(path), space, stem, options)
    content: str | Sheet
    is_wide = any(key in keys for key in (*WIDE_KEYS, "step"))
    if is_workbook(path):
        content = read_sheet(path, options.sheet, holds_series if is_wide else _holds_forcings)
        name, text = content.name, content.text
    else:
        refuse_sheet(path, options.sheet)
        name, text = printable(path), (content := read_text(path))
    lines = [line for line in map(str.strip, text.split("\n")) if not is_blank(line)]
    rows = [line for line in lines if not is_comment(line)]
    if not rows:
        cause = "; every line is a comment" if lines else ""
        raise InputError(f"{name}: holds no forcing{cause}")
    has_header = not is_wide and _has_header(lines)
    if not (is_wide or has_header) and context.span and options.axes is None:
        is_wide = looks_wide([line[:_HEAD_CHARACTERS] for line in rows[:_HEAD_LINES]], space.mesh)
    if is_wide:
        return wide_forcings(parse_series_table(path, content), context, stem, keys)
    if has_header:
        if options.axes is not None:
            raise InputError(f"{name}: is a table with named columns; leave out `axes`")
        if isinstance(content, Sheet):
            refuse_dataset(path, options.dataset)
        return table_forcings(parse_table(path, content, COLUMNS), context, stem, keys)
    keys.refuse((*TIME_COLUMN_KEYS, "rows"), "for a file that is no table with named columns")
    if _is_grid_of_numbers(rows) or _is_one_field(rows, unrefined(space.mesh), options, name):
        try:
            array = text_array(content if isinstance(content, Sheet) else path)
            return row_forcings(array, space, stem, options)
        except InputError:
            if options.axes is None:
                _refuse_unnamed_columns(text, rows, unrefined(space.mesh), name)
            raise
    return _formula_forcings(text, name, context, stem)


def row_forcings(
    array: NumberArray, space: Space, stem: str, options: ArrayOptions
) -> list[Forcing]:
    """Make a forcing of each row of an array. A single column or grid is one forcing."""
    fields = mesh_fields(array, space.mesh, Use.FORCINGS, options)
    if fields.rows.count > limits.FORCINGS:
        raise InputError(f"{array.name}: has more than {limits.FORCINGS:,} rows; split it")

    def load(row: int) -> Floats:
        function = array_function(fields.values(row), space.mesh, fields.place)
        return field_load(function, space, f"{array.name}, row {row + 1}")

    return [_listed(f"{stem}-{row + 1}", partial(load, row)) for row in range(fields.rows.count)]


def _listed(name: str, load: Load) -> Forcing:
    return Forcing(name, (LoadTerm(load),), is_listed=True)


def _refuse_unnamed_columns(text: str, rows: list[str], mesh: Mesh, name: str) -> None:
    """Refuse rows that are too short for an array as a table whose header is absent or unknown."""
    width = max(len(titles_of(rows[-1], delimiter)) for delimiter in DELIMITERS)
    sizes = len(mesh.points), len(mesh.cells)
    lies_sideways = any(0 <= len(rows) - size <= 1 for size in sizes)
    if not 1 < width < min(*sizes, _WIDEST_TABLE) or lies_sideways:
        return
    line = [own.strip() for own in text.split("\n")].index(rows[0]) + 1
    raise InputError(
        f"{name}, line {line}: {quoted(rows[0])} names no known columns; point sources need a "
        f"header such as name,{','.join(AXES[: mesh.dimension])},rate, and an array needs "
        f"{sizes[0]} or {sizes[1]} values in a row, one for each node or cell"
    ) from None


def _holds_forcings(text: str) -> bool:
    lines = [line for line in map(str.strip, text.split("\n")) if line]
    return _has_header(lines) or all(map(is_entry, lines[:_HEAD_LINES])) or holds_numbers(text)


def _has_header(lines: list[str]) -> bool:
    head = [line[:_HEAD_CHARACTERS] for line in lines[:_HEAD_LINES]]
    rows = [line for line in head if not is_comment(line)]
    if any(_names_columns(line) and not is_entry(line) for line in rows):
        return True
    # NumPy writes a header as a comment. Above a list of formulas, such a line is a note.
    found = [
        _columns_in(line)
        for line in head
        if is_comment(line) and any(_as_wide(line, row) for row in rows[:1])
    ]
    if any(words >= {"x", "rate"} for words in found):
        return not all(is_entry(line) and not _is_grid_of_numbers([line], 1) for line in rows)
    return any(words > {"formula"} for words in found) and not any(map(is_entry, rows))


def _as_wide(header: str, row: str) -> bool:
    return any(1 < len(titles_of(header, mark)) == len(titles_of(row, mark)) for mark in DELIMITERS)


def _columns_in(line: str) -> set[str]:
    """Return the known columns in a line. If spaces part them, they must be most of its words."""
    found: set[str] = set()
    if not re.search("[a-df-zA-DF-Z]", line):
        # Spare long rows of numbers the search.
        return found
    for delimiter in DELIMITERS:
        titles = titles_of(line, delimiter)
        words = meanings(titles, COLUMNS)
        is_sentence = 2 * len(words) <= len(titles) and not words >= {"x", "rate"}
        if len(words) > len(found) and not (delimiter == " " and is_sentence):
            found = words
    return found


def _names_columns(line: str) -> bool:
    words = _columns_in(line)
    if any(is_change_title(title) for mark in DELIMITERS for title in titles_of(line, mark)):
        return True
    if re.search(r"[=*+<>]", re.sub(r"\(.*?\)|\[.*?\]", "", line)) and len(words) < 3:
        return False
    if words <= set(AXES):
        return len(words) > 1 and not re.search(r"\w\(", line)
    titles = {title_stem(title) for mark in DELIMITERS for title in titles_of(line, mark)}
    return len(words) > 1 or "formula" in words or bool(words & titles & _TELLING_COLUMNS)


def _is_grid_of_numbers(rows: list[str], gaps: int = 2) -> bool:
    """Tell whether the last line, or most lines, hold three numbers. Two may be a formula: 1 -2."""

    def is_numbers(line: str) -> bool:
        found = re.findall(r'[\d.](?=[,;|"\s]+[-+\u2212]?[\d.])', line)
        if len(found) < gaps or re.search(r"[=*^<>:xyz]|\w\(|/[^Aa]", line):
            return False
        return "(" not in line or not is_entry(line)

    head = [line[:_HEAD_CHARACTERS] for line in rows[:_HEAD_LINES]]
    return is_numbers(head[-1]) or 2 * sum(map(is_numbers, head)) > len(head)


def _is_one_field(rows: list[str], mesh: Mesh, options: ArrayOptions, name: str) -> bool:
    """Tell whether a column of numbers is one field. Otherwise each is a constant forcing."""
    numbers = rows if is_entry(rows[0]) or is_numeric(rows[0]) else rows[1:]
    if not all(map(is_numeric, numbers)):
        return options.axes is not None and not all(map(is_entry, rows))
    if options.at is not None or options.axes is not None:
        return True
    if len(numbers) not in (len(mesh.points), len(mesh.cells)):
        return False
    if len(set(numbers)) < len(rows) or not all(map(is_entry, numbers)):
        return True
    log.warning(
        "%s: its %d numbers are read as that many constant forcings; "
        'for one field, add at = "nodes" or at = "cells" beside `table`',
        name,
        len(numbers),
    )
    return False


def _formula_forcings(text: str, source: str, context: ForcingContext, stem: str) -> list[Forcing]:
    forcings = []
    first_lines: dict[str, int] = {}
    for entry in read_entries(text, source):
        where, name = f"{source}, line {entry.line}", entry.name or entry.formula
        name = name if len(name) <= limits.NAME_LENGTH else f"{stem}-{entry.line}"
        try:
            forcing = formula_forcing(name, entry.formula, context, where)
        except InputError:
            if entry.name is None and (fix := _layout_fix(entry.formula)):
                raise InputError(f"{where}: {quoted(entry.formula)} is no formula; {fix}") from None
            raise
        if first_lines.setdefault(name, entry.line) != entry.line:
            raise InputError(
                f"{where}: two forcings are named {quoted(name)}, here and on line "
                f"{first_lines[name]}; write another name before one, as in name = formula"
            )
        forcings.append(forcing)
    return forcings


def _layout_fix(line: str) -> str:
    """The advice for a line that is more likely a table's row or a title than a formula."""
    outside = re.sub(r"\(.*\)", "", line)
    if re.search(r"[;\t|]|,(?!\d)|(?<!\d),", outside):
        return "a table needs a header, such as name,x,y,rate or name,formula"
    if re.fullmatch(r"[^\W\d]{3,}( [\w.,]+)+:?", line):
        return "start a title or a note with #"
    return ""
