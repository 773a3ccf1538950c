"""Excel workbooks. A sheet becomes tab-separated text, and is then read as any table is."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hsfem_mpi.errors import InputError, printable, quoted, suggestion
from hsfem_mpi.io.cells import unambiguous
from hsfem_mpi.io.libraries import check_unpacked_size, damage_reported
from hsfem_mpi.io.text import open_file
from hsfem_mpi.parallel.collective import log

_INDEX = "xl/workbook.xml"
_UNCOMPUTED = re.compile(rb"fullCalcOnLoad=\"(1|true)\"")


@dataclass(frozen=True)
class Sheet:
    """A sheet as text with a line for each row. `name` gives the file and sheet in messages."""

    name: str
    text: str


def is_workbook(path: Path) -> bool:
    with open_file(path) as file:
        if file.read(4) != b"PK\x03\x04":
            return False
        if path.suffix.lower() in (".xlsx", ".xlsm"):
            return True
        with damage_reported(path, "zip"), zipfile.ZipFile(file) as archive:
            return _INDEX in archive.namelist()


def refuse_sheet(path: Path, sheet: str | None) -> None:
    if sheet is not None:
        raise InputError(f"{printable(path)}: only workbooks have sheets; leave out `sheet`")


def read_sheet(path: Path, wanted: str | None, suits: Callable[[str], bool]) -> Sheet:
    """Read the wanted sheet, or else the only one with content, or the only one that suits."""
    name = printable(path)
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{name}: reading a workbook needs openpyxl; run `pip install openpyxl`, "
            "or save the sheet as CSV"
        ) from None
    with open_file(path) as file, damage_reported(path, ".xlsx"), warnings.catch_warnings():
        # They are about styles and extensions, which do not matter here.
        warnings.simplefilter("ignore")
        with zipfile.ZipFile(file) as archive:
            check_unpacked_size(archive, path)
            stale = _INDEX in archive.namelist() and _UNCOMPUTED.search(archive.read(_INDEX))
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        if wanted is None:
            title, text = _only_sheet(book, suits, name)
        else:
            title = _titled([sheet.title for sheet in book.worksheets], wanted, name)
            text = _text(book[title])
        name = f"{name}, sheet {quoted(title)}"
        formulas = openpyxl.load_workbook(file, read_only=True, keep_links=False)
        _check_computed(book[title], formulas[title], bool(stale), name)
    return Sheet(name, text)


def _titled(titles: list[str], wanted: str, name: str) -> str:
    for title in titles:
        if title.strip().casefold() == wanted.strip().casefold():
            return title
    raise InputError(f"{name}: has no sheet {quoted(wanted)}; {suggestion(wanted, titles)}")


def _only_sheet(book: Any, suits: Callable[[str], bool], name: str) -> tuple[str, str]:
    texts = {s.title: _text(s) for s in book.worksheets if s.sheet_state == "visible"}
    filled = [title for title, text in texts.items() if text.strip()]
    if not filled:
        raise InputError(f"{name}: no visible sheet holds a value; check the file")
    found = [title for title in filled if suits(texts[title])] or filled
    if len(found) > 1:
        raise InputError(
            f"{name}: has several sheets ({quoted(', '.join(found), 200)}); name one with "
            f'sheet = "{printable(found[0])}" beside the file in a TOML file, or save it alone'
        )
    if skipped := [title for title in filled if title != found[0]]:
        others = quoted(", ".join(skipped), 200)
        log.warning(
            "%s: read the sheet %s and not %s; `sheet` chooses", name, quoted(found[0]), others
        )
    return found[0], texts[found[0]]


def _rows(sheet: Any) -> Any:
    # Some writers declare a smaller extent than they fill.
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _text(sheet: Any) -> str:
    rows = []
    for row in _rows(sheet):
        cells = [_cell_text(cell.value) for cell in row]
        rows.append({column: cell for column, cell in enumerate(cells) if cell})
    used = sorted({column for row in rows for column in row})
    lines = []
    for row in rows:
        cells = [row.get(column, "") for column in range(used[0], used[-1] + 1)] if row else []
        # Alone in its row, a cell that starts with # is a note. Beside others, it is a name.
        is_note = len(row) == 1 and '"' not in "".join(cells)
        lines.append("\t".join(cells if is_note else map(_in_quotes, cells)))
    return "\n".join(lines)


def _cell_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return unambiguous(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return " ".join(str(value).split())


def _in_quotes(cell: str) -> str:
    if '"' in cell or cell.startswith(("#", "//", "%")):
        return '"{}"'.format(cell.replace('"', '""'))
    return cell


def _check_computed(values: Any, formulas: Any, stale: bool, name: str) -> None:
    """Refuse a formula that was never computed. Libraries store no result with it, or a 0."""
    results = [
        (source.coordinate, cell)
        for row, sources in zip(_rows(values), _rows(formulas), strict=True)
        for cell, source in zip(row, sources, strict=True)
        if source.data_type == "f"
    ]
    lacking = [place for place, cell in results if cell.value is None and cell.data_type == "n"]
    if stale and all(cell.value == 0 for _, cell in results):
        lacking = [place for place, _ in results]
    if lacking:
        raise InputError(
            f"{name}, cell {lacking[0]}: its formula has no stored result; open the workbook in a "
            "spreadsheet program, recalculate and save it, or write the value itself"
        )
