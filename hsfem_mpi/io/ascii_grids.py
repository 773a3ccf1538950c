"""Rasters as text: the ASCII grids of Esri, GRASS and Surfer."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import InputError, printable, quoted
from hsfem_mpi.io.number_array import Dimension, NumberArray, in_memory
from hsfem_mpi.io.text import open_file, read_text

_HEAD_BYTES = 4096
_ESRI_KEYS = r"ncols|nrows|[xy]ll(?:corner|center|centre)|cellsize|d[xy]|nodata(?:_?value)?"
_GRASS_KEYS = r"north|south|east|west|rows|cols|null|type|multiplier|proj|zone"
# A key of the header and its value.
_ENTRY = re.compile(
    rf"\s*(?:({_ESRI_KEYS})[ \t=]+|({_GRASS_KEYS})[ \t]*:[ \t]*)(\S+)", re.IGNORECASE
)
_SYNONYMS = {"rows": "nrows", "cols": "ncols", "null": "nodata", "nodatavalue": "nodata"}
_SYNONYMS |= {"nodata_value": "nodata", "xllcentre": "xllcenter", "yllcentre": "yllcenter"}
# Surfer's header: the counts, and then the ranges of x, y and the values.
_SURFER = re.compile(r"\s*DSAA\s+(\d+)\s+(\d+)" + 6 * r"\s+(\S+)")
_SURFER_BLANK = 1.70141e38
# Words for no-data. Microsoft's C library prints -1.#INF and 1.#QNAN.
_NO_NUMBER = re.compile(r"null|na|\*|[+-]?(1\.#(inf|ind|[qs]nan)\d*|nan\(\w*\))", re.IGNORECASE)


def starts_ascii_grid(head: bytes) -> bool:
    """Tell whether a file with these first bytes is a grid, in any encoding."""
    # Without their zero bytes and their byte-order mark, UTF-16 and UTF-32 are ASCII.
    text = head.replace(b"\0", b"").lstrip(b"\xff\xfe\xef\xbb\xbf").decode("latin-1")
    header, _ = _header(text)
    is_counted = all(re.fullmatch(r"\d+(\.0*)?", header.get(key, "")) for key in ("ncols", "nrows"))
    return is_counted or _SURFER.match(text) is not None


def is_ascii_grid(path: Path) -> bool:
    with open_file(path) as file:
        return starts_ascii_grid(file.read(_HEAD_BYTES))


def open_ascii_grid(path: Path) -> NumberArray:
    """Read a whole grid. The array's axes are y and x, and its first row is the northern one."""
    name, text = printable(path), read_text(path)
    surfer = _SURFER.match(text)
    words, start = ({}, surfer.end()) if surfer else _header(text)
    nodata = words.pop("nodata", "")
    try:
        header = {key: _number(word) for key, word in words.items() if key != "type"}
        if surfer:
            header = _surfer_header(*map(_number, surfer.groups()[:6]))
        shape = int(header["nrows"]), int(header["ncols"])
    except (ValueError, KeyError, OverflowError):
        raise InputError(f"{name}: its header holds text where a number belongs") from None
    values = _values(text, start, shape, nodata, name)
    if surfer:
        values = np.where(values < _SURFER_BLANK * (1 - 1e-6), values, np.nan)[::-1]
    dimensions = (_dimension(header, "y", shape[0]), _dimension(header, "x", shape[1]))
    return replace(in_memory(values * header.get("multiplier", 1), name), dimensions=dimensions)


def _header(text: str) -> tuple[dict[str, str], int]:
    """Return the entries, which may come in any order, and the place where the values start."""
    entries, start = {}, 0
    while entry := _ENTRY.match(text, start):
        key = (entry[1] or entry[2]).casefold()
        entries[_SYNONYMS.get(key, key)], start = entry[3], entry.end()
    return entries, start


def _surfer_header(columns: float, rows: float, *ends: float) -> dict[str, float]:
    west, east, south, north = ends
    steps = {"dx": (east - west) / max(columns - 1, 1), "dy": (north - south) / max(rows - 1, 1)}
    return {"ncols": columns, "nrows": rows, "xllcenter": west, "yllcenter": south, **steps}


def _number(word: str) -> float:
    """Read a number that may have a decimal comma, or Fortran's D before its exponent."""
    return float(word.replace(",", ".").replace("D", "e").replace("d", "e"))


def _values(text: str, start: int, shape: tuple[int, int], nodata: str, name: str) -> Floats:
    """Read the values, however they are spread over lines. Notes may follow the last value."""
    rows, count, wanted = [np.empty(0)], 0, shape[0] * shape[1]
    for number, line in enumerate(text[start:].split("\n"), text.count("\n", 0, start) + 1):
        # Commas that are followed by a space, or that join three numbers, are no decimal marks.
        if re.search(r",(\s|$)|,[^\s,]+,", line):
            line = line.replace(",", " ")
        words = line.replace(",", ".").split()
        try:
            rows.append(np.array(words, dtype=float))
        except ValueError:
            is_note = not re.match(rf"\s*([+\-.\d]|({_ESRI_KEYS})\b)", line, re.IGNORECASE)
            if count == wanted and is_note:
                break
            rows.append(np.array([_value(w, nodata, f"{name}, line {number}") for w in words]))
        count += len(words)
    if count != wanted:
        raise InputError(
            f"{name}: has {count:,} values, but declares {shape[0]} rows of {shape[1]}; "
            "export it again"
        )
    values = np.concatenate(rows).reshape(shape)
    try:
        # The mark is often printed with more digits than the values, or with fewer.
        return np.where(np.isclose(values, _number(nodata), rtol=1e-6, atol=0), np.nan, values)
    except ValueError:
        return values


def _value(word: str, nodata: str, place: str) -> float:
    if word == nodata or _NO_NUMBER.fullmatch(word):
        return np.nan
    try:
        return _number(word)
    except ValueError:
        raise InputError(
            f"{place}: holds text among the numbers ({quoted(word)}); if it marks no-data, "
            "name it in the header as NODATA_value"
        ) from None


def _dimension(header: dict[str, float], axis: str, count: int) -> Dimension:
    low, high = ("west", "east") if axis == "x" else ("south", "north")
    if low in header and high in header:
        step = (header[high] - header[low]) / max(count, 1)
        header = {f"{axis}llcorner": header[low], f"d{axis}": step}
    step = header.get(f"d{axis}", header.get("cellsize", 1.0))
    first = header.get(f"{axis}llcenter", header.get(f"{axis}llcorner", 0.0) + step / 2)
    centres = first + step * np.arange(count)
    if axis == "y":
        centres = centres[::-1]
    has_step = f"d{axis}" in header or "cellsize" in header
    has_origin = f"{axis}llcenter" in header or f"{axis}llcorner" in header
    if not (has_step and has_origin and step > 0):
        return Dimension(axis, centres, is_assumed=True)
    return Dimension(axis, centres, bounds=centres[:, None] + [-step / 2, step / 2])
