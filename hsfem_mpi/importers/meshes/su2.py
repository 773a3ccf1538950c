"""SU2's mesh files. meshio loses the markers' names, and checks no count."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.errors import InputError
from hsfem_mpi.importers.meshes.blocks import (
    Contents,
    cut_short,
    is_finished,
    warn_if_unfinished,
    whole_block,
)
from hsfem_mpi.io.text import read_text
from hsfem_mpi.mesh.simplices import SHAPES, Block, Label

# The types are VTK's. Those of second order list their corners first.
_SHAPES = {1: "vertex", 3: "line", 21: "line", 5: "triangle", 22: "triangle"}
_SHAPES |= {9: "quad", 23: "quad", 28: "quad", 10: "tetra", 24: "tetra", 14: "pyramid"}
_SHAPES |= {27: "pyramid", 12: "hexahedron", 25: "hexahedron", 29: "hexahedron"}
_SHAPES |= {13: "wedge", 26: "wedge", 32: "wedge"}
_KEYWORD = re.compile(r"^[ \t]*(\w+)[ \t]*=(.*)$", re.MULTILINE)


def read_su2(path: Path, name: str) -> Contents:
    text = read_text(path, limits.MESH_BYTES)
    _, *pieces = _KEYWORD.split(re.sub("%.*", "", text))
    sections = list(zip(pieces[::3], map(str.strip, pieces[1::3]), pieces[2::3], strict=True))
    keys = [key for key, _, _ in sections]
    values = {key: value for key, value, _ in sections}
    if keys.count("NELEM") > 1 or keys.count("NPOIN") > 1 or int(values.get("NZONE", 1)) > 1:
        raise InputError(f"{name}: has several zones; save the mesh as one zone")
    for key in ("NDIME", "NELEM", "NPOIN"):
        if key not in keys:
            raise cut_short(name, f"{key} is missing")
    if (stated := int(values.get("NMARK", 0))) > keys.count("MARKER_ELEMS"):
        raise cut_short(name, f"it states {stated} markers but has {keys.count('MARKER_ELEMS')}")

    blocks: list[Block] = []
    label, number = "0", 0
    for key, value, body in sections:
        if key == "NPOIN":
            dimension = int(values["NDIME"])
            rows = [row[:dimension] for row in _rows(key, value, body, name)]
            if any(len(row) < dimension for row in rows):
                raise cut_short(name, "a node lacks a coordinate")
            points = np.array(rows, dtype=float).reshape(-1, dimension)
        elif key == "NELEM":
            blocks += _blocks(_rows(key, value, body, name), ("0", 0), name)
        elif key == "MARKER_TAG":
            # A named marker also has the number after the one before it.
            number = int(value) if value.lstrip("-").isdecimal() else number + 1
            label = value.strip("\"'")
        elif key == "MARKER_ELEMS":
            blocks += _blocks(_rows(key, value, body, name), (label, number), name)
    if keys[-1] == "MARKER_ELEMS" and not is_finished(text):
        _check_last_facet(sections[-1][2], blocks, name)
    warn_if_unfinished(text, name)
    return points, blocks


def _rows(key: str, value: str, body: str, name: str) -> list[list[str]]:
    rows = [line.split() for line in body.split("\n") if line.strip()]
    count = int(value.split()[0]) if value else 1
    if len(rows) < count:
        raise cut_short(name, f"{key} is {count}, but {len(rows)} lines follow")
    if len(rows) > count:
        raise InputError(f"{name}: {key} is {count}, but {len(rows)} lines follow; correct it")
    return rows


def _blocks(rows: list[list[str]], label: Label, name: str) -> Iterator[Block]:
    by_type: dict[int, list[list[str]]] = {}
    for row in rows:
        by_type.setdefault(int(row[0]), []).append(row[1:])
    for code, cells in sorted(by_type.items()):
        if code not in _SHAPES:
            raise InputError(f"{name}: has elements of type {code}; mesh it with order 1 or 2")
        count = SHAPES[_SHAPES[code]][1]
        if any(len(cell) < count for cell in cells):
            raise cut_short(name, "an element lacks a node")
        nodes = np.array([cell[:count] for cell in cells], dtype=np.int64)
        yield whole_block(_SHAPES[code], nodes, label)


def _check_last_facet(body: str, blocks: list[Block], name: str) -> None:
    """Refuse a file whose last number is cut short, so that its last facet fits no cell."""
    if not body.strip():
        return
    code, *words = map(int, body.strip().rpartition("\n")[2].split())
    dimension, count = SHAPES[_SHAPES[code]]
    cells = (block.nodes for block in blocks if SHAPES[block.shape][0] > dimension)
    if not any((np.isin(nodes, words[:count]).sum(axis=1) >= count).any() for nodes in cells):
        raise cut_short(name, "its last line is unfinished")
