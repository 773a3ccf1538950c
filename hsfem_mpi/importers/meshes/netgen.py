"""Netgen's .vol files, which may be gzipped.

meshio refuses the sections that Netgen has added, and mixes up boundaries that share a name.
"""

import gzip
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.importers.meshes.blocks import Contents, cut_short, numbered_groups, runs
from hsfem_mpi.io.text import decode, open_file
from hsfem_mpi.mesh.simplices import Block

_SECTION = re.compile(r"^([a-z]\w*)$", re.MULTILINE)
_NAMES = ("materials", "bcnames", "cd2names", "cd3names")  # by codimension
# By dimension and count of nodes.
_SHAPES = {
    0: {1: "vertex"},
    1: {2: "line"},
    2: {3: "triangle", 6: "triangle", 4: "quad", 8: "quad"},
    3: {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 12: "wedge"}
    | {15: "wedge", 8: "hexahedron", 20: "hexahedron"},
}
# Netgen's solids turn the other way.
_TURNED = {
    "tetra": [0, 2, 1, 3],
    "pyramid": [0, 3, 2, 1, 4],
    "wedge": [0, 2, 1, 3, 5, 4],
    "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5],
}
_DIMENSIONS = {
    "pointelements": 0,
    **dict.fromkeys(("edgesegments", "edgesegmentsgi", "edgesegmentsgi2", "edgesegmentsgi3"), 1),
    **dict.fromkeys(("surfaceelements", "surfaceelementsgi", "surfaceelementsuv"), 2),
    "volumeelements": 3,
}
# In old files this heading announces segments of two lines each.
_TWO_LINES = re.compile(r"^surf1\s+surf2\s+p1\s+p2\n", re.MULTILINE)


def read_netgen(path: Path, name: str) -> Contents:
    with open_file(path) as file:
        stream = gzip.GzipFile(fileobj=file) if path.suffix.lower() == ".gz" else file
        try:
            data = b"".join(_pieces(stream, name))
        except (EOFError, gzip.BadGzipFile):
            raise cut_short(name, "it is not a whole gzip archive") from None
    lines = map(str.strip, decode(data, name).split("\n"))
    text = "".join(f"{line}\n" for line in lines if line and not line.startswith("#"))
    text, two_lines = _TWO_LINES.subn("", text)
    _, *pieces = _SECTION.split(text)
    keys = pieces[::2]
    if keys[:1] != ["mesh3d"]:
        raise InputError(f"{name}: does not start with mesh3d, as a Netgen mesh does")
    if "endmesh" not in keys:
        raise cut_short(name, "endmesh is missing")
    if keys.count("points") != 1:
        raise ValueError("it must have one list of points")
    sections = list(zip(keys, pieces[1::2], strict=True))[: keys.index("endmesh")]
    bodies = dict(sections)
    dimension = int(bodies.get("dimension", 3))
    names = {
        dimension - k: _names(_rows(key, bodies[key]))
        for k, key in enumerate(_NAMES)
        if key in bodies
    }
    blocks: list[Block] = []
    for key, body in sections:
        if key in _DIMENSIONS:
            rows = _rows(key, body, 2 if two_lines and _DIMENSIONS[key] == 1 else 1)
            blocks += _blocks(key, rows, names.get(_DIMENSIONS[key], {}))
        elif re.search("elements|segments", key):
            raise InputError(
                f"{name}: the section {quoted(key)} is unknown; export as Gmsh2 Format"
            )
    points = np.array([row.split() for row in _rows("points", bodies["points"])], dtype=float)
    return points[:, :dimension], blocks


def _pieces(stream: gzip.GzipFile | BinaryIO, name: str) -> Iterator[bytes]:
    size = 0
    while piece := stream.read(2**24):
        size += len(piece)
        if size > limits.TEXT_BYTES:
            raise InputError(f"{name}: holds over {limits.TEXT_BYTES:,} bytes; coarsen the mesh")
        yield piece


def _rows(key: str, body: str, lines_each: int = 1) -> list[str]:
    count, *rows = body.strip().split("\n")
    if len(rows) != int(count) * lines_each:
        raise ValueError(f"it states {count} {key} but has {len(rows) // lines_each}")
    return rows[::lines_each]


def _names(rows: list[str]) -> dict[int, str]:
    pairs = (row.split(maxsplit=1) for row in rows)
    return {int(pair[0]): pair[1] for pair in pairs if len(pair) == 2}


def _blocks(key: str, rows: list[str], names: dict[int, str]) -> Iterator[Block]:
    cells = [_cell(key, row.split()) for row in rows]
    for run in runs([len(nodes) for _, nodes in cells]):
        nodes = np.array([nodes for _, nodes in cells[run]], dtype=np.int64) - 1
        shape = _SHAPES[_DIMENSIONS[key]].get(nodes.shape[1])
        if shape is None:
            raise ValueError(f"{key} of {nodes.shape[1]} nodes are unknown")
        turned = _TURNED.get(shape, [])
        nodes[:, : len(turned)] = nodes[:, turned]
        yield Block(shape, nodes, numbered_groups(np.array([tag for tag, _ in cells[run]]), names))


def _cell(key: str, words: list[str]) -> tuple[int, list[str]]:
    """The number of the cell's group, and its nodes."""
    if key == "pointelements":
        return int(words[1]), words[:1]
    if key == "edgesegmentsgi3":
        return int(words[6]) + 1, words[:2]
    if _DIMENSIONS[key] == 1:
        return int(words[0]), words[2:4]
    tag, count, rest = (
        (words[0], words[1], words[2:])
        if _DIMENSIONS[key] == 3
        else (words[1], words[4], words[5:])
    )
    if len(rest) < int(count):
        raise ValueError(f"one of its {key} lacks nodes")
    return int(tag), rest[: int(count)]
