"""The formats that meshio reads well once comments are gone and the counts are checked."""

import logging
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

from hsfem_mpi import limits
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.importers.meshes.blocks import (
    Contents,
    check_open_end,
    cut_short,
    unused_nodes,
    warn_if_unfinished,
)
from hsfem_mpi.importers.meshes.meshio_formats import as_file, read_with_meshio
from hsfem_mpi.io.hdf5 import open_hdf5
from hsfem_mpi.io.text import decode, open_file, read_text

log = logging.getLogger("hsfem")

# The numbers in a row: the nodes and a reference.
_MEDIT_CELLS = {"Edges": 3, "Triangles": 4, "Quadrilaterals": 5, "Tetrahedra": 5, "Pyramids": 6}
_MEDIT_CELLS |= {"Prisms": 7, "Hexahedra": 9, "Hexaedra": 9}
_MEDIT_ORDER = re.compile(r"[PQ]\d$")
_MEDIT_OTHER_CELLS = re.compile(r"Pentahedra|Polygons|Polyhedra|Quadrangles", re.IGNORECASE)
_MEDIT_KEYWORD = re.compile(r"(?<!\S)([A-Za-z]\w*)(?!\S)")
_MED_CELLS = re.compile(r"/MAI/(\w+)$")
_MED_TYPES = {"PO1", "SE2", "SE3", "TR3", "TR6", "QU4", "QU8", "TE4", "T10", "HE8", "H20"}
_MED_TYPES |= {"PY5", "P13", "PE6", "P15"}
_STL_HEADER, _STL_TRIANGLE = 84, 50  # bytes


def _without_comments(text: str) -> list[str]:
    lines = (line.partition("#")[0].strip() for line in text.split("\n"))
    return [line for line in lines if line]


def _read(lines: list[str], suffix: str, form: str, name: str) -> Contents:
    with as_file("\n".join([*lines, ""]).encode(), suffix) as copy:
        return read_with_meshio(copy, form, name)


def read_medit(path: Path, name: str) -> Contents:
    text = "\n".join(_without_comments(read_text(path, limits.MESH_BYTES)))
    if text.startswith("MFEM"):
        raise InputError(f"{name}: is in MFEM's format, not Medit's; save it as VTK or Gmsh")
    _, *pieces = _MEDIT_KEYWORD.split(text)
    keys, bodies = pieces[::2], pieces[1::2]
    if "Dimension" not in keys or keys.count("Vertices") != 1:
        raise InputError(
            f"{name}: lacks Medit's Dimension or its one list of Vertices, so it is cut short or "
            "in another format; save it again, or in Gmsh's format"
        )
    dimension = int(bodies[keys.index("Dimension")])
    # Version 2 has the coordinates read in double precision.
    lines = ["MeshVersionFormatted 2", f"Dimension {dimension}"]
    for key, body in zip(keys, bodies, strict=True):
        if key == "Vertices":
            lines += [key, *_medit_rows(key, body, dimension + 1, name)]
        elif (kind := _MEDIT_ORDER.sub("", key)) in _MEDIT_CELLS:
            width = _MEDIT_CELLS[kind]
            lines += [kind, *_medit_rows(key, _medit_corners(body, width), width, name)]
        elif _MEDIT_OTHER_CELLS.search(key) or key.title() in _MEDIT_CELLS:
            raise InputError(
                f"{name}: has cells of type {quoted(key)}; use Triangles or Tetrahedra"
            )
    contents = _read(lines, ".mesh", "medit", name)
    if "End" not in keys:
        if unused_nodes(contents) or not bodies[-1].strip():
            raise cut_short(name, "End is missing")
        log.warning("%s: End is missing; check that the file is not cut short", name)
    return contents


def _medit_corners(body: str, width: int) -> str:
    """Return a section of Medit's cells with only their corners and reference numbers.

    Gmsh writes the further nodes of higher-order cells under the keywords of linear cells.
    """
    count, *rows = (line.split() for line in body.strip().split("\n"))
    if count != [str(len(rows))] or len({len(row) for row in rows}) != 1 or len(rows[0]) <= width:
        return body
    return " ".join([*count, *(word for row in rows for word in (*row[: width - 1], row[-1]))])


def _medit_rows(key: str, body: str, width: int, name: str) -> list[str]:
    count, *numbers = body.split() or ["1"]
    stated = f"it states {count} {key} but has {len(numbers) // width}"
    if len(numbers) < int(count) * width:
        raise cut_short(name, stated)
    if len(numbers) > int(count) * width:
        raise ValueError(stated)
    return [count, " ".join(numbers)]


def read_binary_medit(path: Path, name: str) -> Contents:
    return read_with_meshio(path, "medit", name)


def read_med(path: Path, name: str) -> Contents:
    with open_hdf5(path) as file:
        if any(mesh.attrs.get("REP", 0) for mesh in file.get("ENS_MAA", {}).values()):
            raise InputError(f"{name}: has cylindrical or spherical coordinates; save x, y and z")
        paths: list[str] = []
        file["ENS_MAA"].visit(paths.append)
    kinds = {match[1] for match in map(_MED_CELLS.search, paths) if match}
    if unknown := sorted(kinds - _MED_TYPES):
        raise InputError(
            f"{name}: has cells of MED type {quoted(unknown[0])}; use linear cells, or a .msh file"
        )
    return read_with_meshio(path, "med", name)


def read_dolfin(path: Path, name: str) -> Contents:
    with open_file(path) as file:
        data = file.read()
    root = ElementTree.fromstring(data)
    if len(root.findall("mesh")) != 1:
        raise InputError(f"{name}: does not hold one DOLFIN mesh; name the mesh's own file")
    for listing in (*root.findall("mesh/vertices"), *root.findall("mesh/cells")):
        indices, stated = (
            sorted(int(item.attrib["index"]) for item in listing),
            int(listing.attrib["size"]),
        )
        if len(indices) != stated or indices != list(range(stated)):
            raise ValueError(f"it states {stated} {listing.tag} but has {len(set(indices))}")
    with as_file(data, ".xml") as copy:
        return read_with_meshio(copy, "dolfin", name)


def read_obj(path: Path, name: str) -> Contents:
    text = read_text(path, limits.MESH_BYTES)
    lines, count = [], 0
    for line in _without_comments(text.replace("\\\n", " ")):
        key, *words = line.split()
        if key == "v":
            count += 1
            lines.append(" ".join([key, *words[:3]]))
        elif key == "f":
            # A negative number counts back from the latest node.
            nodes = [int(word.partition("/")[0]) for word in words]
            lines.append(" ".join([key, *(str(k + count + 1 if k < 0 else k) for k in nodes)]))
        elif key == "g":
            lines.append(line)
        elif key in ("surf", "call"):
            raise InputError(f"{name}: {key} is not supported; export the surface as triangles")
    contents = _read(lines, ".obj", "obj", name)
    check_open_end(contents, text, name)
    return contents


def read_off(path: Path, name: str) -> Contents:
    text = read_text(path, limits.MESH_BYTES)
    lines = _without_comments(re.sub(r"(?m)^\s*OFF\b", "", text, count=1))
    if not lines:
        raise cut_short(name, "the counts are missing")
    nodes, faces = map(int, lines[0].split()[:2])
    stated = f"it states {nodes} nodes and {faces} faces but has {len(lines) - 1} lines for them"
    if len(lines) - 1 < nodes + faces:
        raise cut_short(name, stated)
    if len(lines) - 1 > nodes + faces:
        raise ValueError(stated)
    # As OBJ, since meshio's reader of OFF takes neither quadrilaterals nor colours.
    rows = [" ".join(["v", *line.split()[:3]]) for line in lines[1 : 1 + nodes]]
    for size, *corners in map(str.split, lines[1 + nodes :]):
        if len(corners) < int(size):
            raise cut_short(name, "a face lacks a node")
        rows.append(" ".join(["f", *(str(int(k) + 1) for k in corners[: int(size)])]))
    warn_if_unfinished(text, name)
    points, blocks = _read(rows, ".obj", "obj", name)
    return points, [replace(block, groups={}) for block in blocks]


def read_stl(path: Path, name: str) -> Contents:
    with open_file(path) as file:
        data = file.read()
    if not re.search(rb"[\r\n]\s*facet\s+normal", data[:1024].replace(b"\0", b""), re.IGNORECASE):
        stated = int.from_bytes(data[_STL_HEADER - 4 : _STL_HEADER], "little")
        if len(data) != _STL_HEADER + stated * _STL_TRIANGLE:
            raise cut_short(name, f"its size does not match its {stated} triangles")
        return read_with_meshio(path, "stl", name)
    lines = [" ".join(line.lower().split()) for line in _without_comments(decode(data, name))]
    if not lines[-1].startswith("endsolid"):
        raise cut_short(name, "endsolid is missing")
    return _read(lines, ".stl", "stl", name)
