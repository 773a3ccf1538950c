"""Esri's ASCII grids, as GIS programs export rasters."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from hsfem_mpi.errors import InputError, printable
from hsfem_mpi.io.number_array import Dimension, NumberArray, in_memory
from hsfem_mpi.io.text import open_file, read_text

_HEAD_BYTES = 4096
_KEY = re.compile(r"ncols|nrows|[xy]ll(corner|center)|cellsize|d[xy]|nodata_value")


def is_raster(head: bytes) -> bool:
    return (
        re.match(rb"(\xef\xbb\xbf)?\s*ncols\s+\d+\s+nrows\s+\d+\s", head, re.IGNORECASE) is not None
    )


def is_ascii_grid(path: Path) -> bool:
    """In any encoding: without their zero bytes and their mark, UTF-16 and UTF-32 are ASCII."""
    with open_file(path) as file:
        head = file.read(_HEAD_BYTES)
    return is_raster(head.replace(b"\0", b"").lstrip(b"\xff\xfe"))


def open_raster(path: Path) -> NumberArray:
    """The first row is the northern one."""
    name, header, rows = printable(path), {}, []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        words = line.replace(",", ".").split()
        try:
            if len(words) == 2 and _KEY.fullmatch(words[0].casefold()):
                header[words[0].casefold()] = float(words[1])
            else:
                rows.append(np.array(words, dtype=float))
        except ValueError:
            raise InputError(f"{name}, line {number}: holds text among the numbers") from None
    values = np.concatenate([np.empty(0), *rows])
    shape = int(header.get("nrows", 0)), int(header.get("ncols", 0))
    if len(values) != shape[0] * shape[1]:
        raise InputError(
            f"{name}: has {len(values):,} values, but declares {shape[0]} rows of {shape[1]}; "
            "export it again"
        )
    if "nodata_value" in header:
        # The mark is often printed with more digits than the values, or with fewer.
        values[np.isclose(values, header["nodata_value"], rtol=1e-6, atol=0)] = np.nan

    dimensions = (_dimension(header, "y", shape[0]), _dimension(header, "x", shape[1]))
    return replace(in_memory(values.reshape(shape), name), dimensions=dimensions)


def _dimension(header: dict[str, float], axis: str, count: int) -> Dimension:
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
