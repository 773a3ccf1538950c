"""VTK's XML format for unstructured grids, written one array at a time."""

from base64 import b64encode
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TextIO
from xml.sax.saxutils import escape

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints, chunks
from hsfem_mpi.formats.result import Result

_CELL_TYPES = {1: 3, 2: 5, 3: 10}  # VTK_LINE, VTK_TRIANGLE, VTK_TETRA
_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
_ENTITIES = {'"': "&quot;", "\n": "&#10;", "\r": "&#13;", "\t": "&#9;"}
_PIECE_BYTES = 3 * 2**20  # Base64 pieces join only at multiples of three bytes.


def write_vtu(path: Path, points: Floats, cells: Ints, fields: Iterable[tuple[str, Array]]) -> None:
    """Write a simplex mesh and named nodal fields, of which one at a time is in memory."""
    nodes, dimension = points.shape
    padded = np.zeros((nodes, 3))
    padded[:, :dimension] = points
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write(
            '<?xml version="1.0" encoding="UTF-8"?>\n'
            '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
            'header_type="UInt64">\n<UnstructuredGrid>\n'
            f'<Piece NumberOfPoints="{nodes}" NumberOfCells="{len(cells)}">\n<Points>\n'
        )
        _write_array(file, "Points", padded, ' NumberOfComponents="3"')
        file.write("</Points>\n<Cells>\n")
        _write_array(file, "connectivity", _oriented(points, cells))
        _write_array(file, "offsets", (dimension + 1) * np.arange(1, len(cells) + 1))
        _write_array(file, "types", np.full(len(cells), _CELL_TYPES[dimension], dtype=np.uint8))
        file.write("</Cells>\n<PointData>\n")
        for name, values in fields:
            _write_array(file, name, values)
        file.write("</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def exceedance_fields(result: Result, row: int, label: str) -> Iterator[tuple[str, Array]]:
    """A capture map's chances for one forcing, as named fields. Other results have none."""
    if result.exceedance is None or result.thresholds is None:
        return
    for threshold, chances in zip(result.thresholds.tolist(), result.exceedance[row], strict=True):
        yield f"exceedance {threshold!r}: {label}", np.asarray(chances, dtype=np.float64)


def _oriented(points: Floats, cells: Ints) -> Ints:
    """Reorder the nodes of inverted cells, to which VTK would give a negative volume."""
    cells = np.array(cells, dtype=np.int64)
    for part in chunks(len(cells), 2**18):
        some = cells[part]
        inverted = np.linalg.det(points[some[:, 1:]] - points[some[:, :1]]) < 0
        some[inverted, :2] = some[inverted, 1::-1]
    return cells


def _write_array(file: TextIO, name: str, values: Array, attributes: str = "") -> None:
    file.write(
        f'<DataArray type="{_TYPES[values.dtype.name]}" Name="{escape(name, _ENTITIES)}"'
        f'{attributes} format="binary">\n'
    )
    stored = values.astype(values.dtype.newbyteorder("<"), copy=False)
    data = memoryview(stored.nbytes.to_bytes(8, "little") + stored.tobytes())
    for piece in chunks(len(data), _PIECE_BYTES):
        file.write(b64encode(data[piece]).decode())
    file.write("\n</DataArray>\n")
