"""Abaqus's element types: their shapes, and the numbers of their faces."""

import logging
import re

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import quoted
from hsfem_mpi.importers.meshes.abaqus_cards import Card, integers
from hsfem_mpi.importers.meshes.blocks import Sides

log = logging.getLogger("hsfem")

FACES: Sides = {
    "triangle": ((0, 1), (1, 2), (2, 0)),
    "quad": ((0, 1), (1, 2), (2, 3), (3, 0)),
    "tetra": ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)),
    "pyramid": ((0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)),
    "wedge": ((0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)),
    "hexahedron": (
        *((0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1)),
        *((1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)),
    ),
}
# A type is its family, its count of nodes, and letters that do not change its shape.
_FAMILIES = (
    (
        re.compile(r"(?:(?:[DAEFQ]?C|DCC|EMC|Q|COH)3D|SC|CSS)(\d+)"),
        {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 15: "wedge"}
        | {18: "wedge", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"},
    ),
    (
        re.compile(
            r"(?:CPS|CPEG?|(?:C|CG|DC|DCC|AC|COH)AX|(?:DC|DCC|AC|EMC|COH)2D|(?:M|R|SFM)3D|D?S)(\d+)"
            r"|STRI(\d)"
        ),
        {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"},
    ),
    (re.compile(r"(?:T[23]D|(?:DC|DCC|AC)1D|R2D|RAX)(\d)"), {2: "line", 3: "line"}),
)
# Their names give the order, and a line of data may add a node for the orientation.
_BEAM = re.compile(r"(?:B[23]|PIPE[23]|D?SAX)([123])")
_WITHOUT_EXTENT = re.compile(r"MASS|HEATCAP|ROTARYI|SPRING|DASHPOT|CONN[23]D|D?GAP|DCOUP|JOINTC")
# meshio writes every quadrilateral as CAX4P, so that type says nothing.
_AXISYMMETRIC = re.compile(r"(?!CAX4P$)(?:C|CG|DC|DCC|AC)AX")


def read_elements(card: Card) -> tuple[str, Ints]:
    """Return the elements' shape, and for each element its number and its nodes' numbers."""
    kind = card.option("TYPE").upper()
    rows = [integers(line) for line in card.data]
    if _WITHOUT_EXTENT.match(kind):
        log.warning("%s: %s elements are left out", card.line.file, quoted(kind))
        return "vertex", np.array([row[:1] for row in rows], dtype=np.int64).reshape(-1, 1)
    if beam := _BEAM.match(kind):
        width = 4 if beam[1] == "2" else 3
        if any(len(row) < width for row in rows):
            raise card.line.error(f"a {kind} element lacks nodes; the file may be cut short")
        return "line", np.array([row[:width] for row in rows], dtype=np.int64).reshape(-1, width)
    shape, count = _shape(card, kind, rows)
    if _AXISYMMETRIC.match(kind):
        log.warning(
            "%s: %s elements are axisymmetric, but are solved as a plane; multiply the "
            "coefficient, the forcings and the fluxes by x to make up for it",
            *(card.line.file, quoted(kind)),
        )
    filled = 0
    for line, row in zip(card.data, rows, strict=True):
        filled += len(row)
        if filled > count + 1 or (filled <= count and line is card.data[-1]):
            raise line.error(f"a {kind} element needs {count} nodes; the file may be cut short")
        filled %= count + 1
    return shape, np.array([k for row in rows for k in row], dtype=np.int64).reshape(-1, count + 1)


def ends_first(points: Floats, lines: Ints) -> Ints:
    """Put each curved line's two ends first.

    Abaqus lists the middle node second, and meshio lists it last.
    """
    first, second, third = points[lines.T]
    middle_second = np.linalg.norm(third - first, axis=1) > np.linalg.norm(second - first, axis=1)
    return np.where(middle_second[:, None], lines[:, [0, 2, 1]], lines)


def _shape(card: Card, kind: str, rows: list[list[int]]) -> tuple[str, int]:
    # Gmsh calls a wedge C3D6 whatever its order, so the first element may correct the count.
    last = next((k for k, line in enumerate(card.data) if line.text.rstrip()[-1] != ","), -1)
    listed = sum(map(len, rows[: last + 1])) - 1
    for family, shapes in _FAMILIES:
        if (match := family.match(kind)) and (count := int(match[match.lastindex or 1])) in shapes:
            higher = kind == "C3D6" and shapes.get(listed) == shapes[count]
            return shapes[count], listed if higher else count
    raise card.line.error(
        f"elements of type {quoted(kind)} are not supported; use continuum or heat-transfer "
        "elements, such as DC2D4 or DC3D8"
    )
