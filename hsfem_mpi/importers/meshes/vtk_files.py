"""VTK's files: meshio reads what it reads right, and VTK itself the rest."""

import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.errors import InputError, printable, quoted
from hsfem_mpi.importers.meshes import vtk_library
from hsfem_mpi.importers.meshes.blocks import (
    Contents,
    cut_short,
    is_finished,
    warn_if_unfinished,
    weld,
    welded,
)
from hsfem_mpi.importers.meshes.meshio_formats import as_file, read_with_meshio
from hsfem_mpi.importers.meshes.references import referred_file
from hsfem_mpi.io.text import decode, open_file

SINGLE = (".vtu", ".vtk", ".vtp", ".vti", ".vtr", ".vts")
COLLECTIONS = (".pvtu", ".pvtp", ".pvti", ".pvtr", ".pvts", ".vtm")
_HEAD = 1024  # bytes, which hold a legacy file's title and its kind of data
_WIDE_START = 4  # bytes, of which one is 0 in UTF-16 or UTF-32
_LATTICE = re.compile(rb"DATASET\s+(STRUCTURED|RECTILINEAR)_", re.IGNORECASE)
_TEXT = re.compile(rb"[\r\n]\s*ASCII\s", re.IGNORECASE)
_LEGACY_COUNT = re.compile(
    rb"\n[ \t]*(CELLS|CELL_TYPES|OFFSETS)[ \t]+(\w+)[ \t\w]*(?=\r?\n)", re.IGNORECASE
)
_PIECE = re.compile(rb"<Piece\b[^>]*>")
_EXTENT = re.compile(rb"""<Piece\b[^>]*\bExtent\s*=\s*["']([-\d\s]+)""")
_WHOLE_EXTENT = re.compile(rb"""WholeExtent\s*=\s*["']([-\d\s]+)["']""")
_TEXT_TYPES = re.compile(rb"<DataArray(?=[^>]*Name=.types.)(?=[^>]*format=.ascii.)[^>]*>([^<]*)")


def read_collection(path: Path, name: str) -> Contents:
    """Read a file that lists the files of a mesh's pieces. A named block becomes a group."""
    with open_file(path) as file:
        data = file.read()
    root = ElementTree.fromstring(data)
    _check_extents(data, name)
    pieces = []
    parents = {child: parent for parent in root.iter() for child in parent}
    for entry in root.iter():
        target = entry.get("Source") or entry.get("file")
        if not target:
            continue
        piece = referred_file(target, path)
        if piece.suffix.lower() not in SINGLE:
            raise InputError(
                f"{name}: its piece {quoted(target)} is not one of {', '.join(SINGLE)}"
            )
        points, blocks = read_vtk(piece, printable(piece), is_piece=True)
        label = entry.get("name") or parents[entry].get("name")
        if label:
            blocks = [
                replace(b, groups=b.groups | {(label, None): np.arange(len(b.nodes))})
                for b in blocks
            ]
        pieces.append((points, blocks))
    if not pieces:
        raise InputError(f"{name}: lists no pieces; save the mesh again")
    return welded(pieces)


def read_vtk(path: Path, name: str, is_piece: bool = False) -> Contents:
    with open_file(path, limits.MESH_BYTES) as file:
        data = file.read()
    if path.suffix.lower() == ".vtk":
        return _read_legacy(data, name)
    tidy = data
    if b"\0" in data[:_WIDE_START]:
        # UTF-16, which neither VTK nor the checks below can read.
        tidy = re.sub(r"<\?xml.*?\?>", "", decode(data, name), count=1).encode()
    if is_piece and len(own := _EXTENT.findall(tidy)) == 1:
        # A piece may state the extent of the whole grid, which VTK would fill with garbage.
        tidy = _WHOLE_EXTENT.sub(b'WholeExtent="' + own[0] + b'"', tidy, count=1)
    if tidy is data:
        return _read_xml(path, data, name)
    with as_file(tidy, path.suffix) as copy:
        return _read_xml(copy, tidy, name)


def _read_legacy(data: bytes, name: str) -> Contents:
    text = decode(data, name) if _TEXT.search(data[:_HEAD].replace(b"\0", b"")) else None
    if text is not None:
        data = _tidy_legacy(text).encode()
    stated = {key.upper(): value for key, value in _LEGACY_COUNT.findall(data)}
    if b"CELLS" in stated:
        # Since version 5, CELLS counts offsets, of which there is one more.
        count = int(stated[b"CELLS"]) - (1 if b"OFFSETS" in stated else 0)
        _check_types(data, text is not None, count, int(stated.get(b"CELL_TYPES", 0)), name)
    elif b"UNSTRUCTURED_GRID" in data[:_HEAD].upper():
        raise cut_short(name, "CELLS is missing")
    if text is not None and not is_finished(text):
        _check_last_type(text, name)
    lattice = _LATTICE.search(data[:_HEAD])
    with as_file(_as_version_4(data) if lattice else data, ".vtk") as copy:
        if lattice:
            # VTK crashes on some of these if they are cut, and makes up what others lack.
            contents = read_with_meshio(copy, "vtk", name)
        else:
            contents = _either(copy, ".vtk", name, prefer_vtk=False)
        # meshio keeps hidden cells, and among polygons it drops the cell arrays.
        ungrouped = b"CELL_DATA" in data and not any(block.groups for block in contents[1])
        if ((ungrouped and not lattice) or b"vtkGhostType" in data) and vtk_library.is_installed():
            contents = vtk_library.read_with_vtk(copy, ".vtk", name)
    if text is not None:
        warn_if_unfinished(text, name)
    return contents


def _tidy_legacy(text: str) -> str:
    """Remove the comments of a legacy VTK file, and put its first three lines in their places."""
    version, title, rest = [*text.lstrip().split("\n", 2), "", ""][:3]
    rest = re.sub(r"(?m)^[ \t]*#.*\n?", "", rest)
    return f"{version.strip()}\n{title}\n{rest.strip()}\n"


def _as_version_4(data: bytes) -> bytes:
    """Relabel a legacy file as version 4, the only version in which meshio reads grids.

    Version 5 differs in the names of two types.
    """
    data = data.replace(b"DataFile Version 5.1", b"DataFile Version 4.2", 1)
    return data.replace(b" vtktypeint64", b" long").replace(b" vtkIdType", b" int")


def _check_types(data: bytes, is_text: bool, count: int, stated: int, name: str) -> None:
    """Refuse a file with too few cell types, because meshio would drop the other cells."""
    header = [match for match in _LEGACY_COUNT.finditer(data) if match[1].upper() == b"CELL_TYPES"]
    found = 0
    if header and is_text:
        found = len(re.split(rb"[A-Za-z]", data[header[-1].end() :], maxsplit=1)[0].split())
    elif header:
        found = min(stated, (len(data) - header[-1].end() - 1) // 4)
    if found < count:
        raise cut_short(name, f"it states {count} cells but has the types of {found}")
    if not found == stated == count:
        raise ValueError(f"it states {count} cells and {stated} types, and has {found} types")


def _check_last_type(text: str, name: str) -> None:
    """Look for a last cell type that is cut short. A solid's type would then be a vertex's."""
    types = text.upper().partition("CELL_TYPES")[2].split()[1:]
    if types[-1:] in (["1"], ["2"]) and all(map(str.isdecimal, types)) and len(set(types)) > 1:
        raise cut_short(name, "its last line is unfinished")


def _read_xml(path: Path, data: bytes, name: str) -> Contents:
    head, _, appended = data.partition(b"<AppendedData")
    if data.rfind(b"</VTKFile>") < 0:
        raise cut_short(name, "</VTKFile> is missing")
    pieces = _PIECE.findall(re.sub(rb"(?s)<!--.*?-->", b"", head))
    for piece, types in zip(pieces, _TEXT_TYPES.findall(head), strict=False):
        if len(types.split()) != (stated := _attribute(piece, b"NumberOfCells")):
            raise ValueError(f"it states {stated} cells but has {len(types.split())}")
    _check_extents(head, name)
    suffix = path.suffix.lower()
    if suffix == ".vtu" and len(pieces) <= 1:
        # meshio may swap arrays of raw data, and it keeps hidden cells.
        risky = b"raw" in appended.partition(b">")[0] or b"vtkGhostType" in head
        return _either(path, suffix, name, prefer_vtk=risky)
    if not vtk_library.is_installed():
        kind = "a file of several pieces" if suffix == ".vtu" else f"a {suffix} file"
        raise InputError(f"{name}: reading {kind} needs VTK; run: pip install vtk")
    contents = vtk_library.read_with_vtk(path, suffix, name)
    if suffix in (".vtu", ".vtp") and len(pieces) > 1:
        return weld(contents, [_attribute(piece, b"NumberOfPoints") for piece in pieces])
    return contents


def _check_extents(xml: bytes, name: str) -> None:
    """Refuse a grid whose pieces do not cover it. VTK would leave the gaps uninitialised."""
    whole = _WHOLE_EXTENT.search(xml)
    if not whole:
        return
    (low, high), *pieces = (
        np.array(list(map(int, extent.split()))).reshape(3, 2).T
        for extent in (whole[1], *_EXTENT.findall(xml))
    )
    shape = np.maximum(high - low, 1)
    if shape.prod(dtype=float) > limits.MESH_CELLS:
        raise InputError(f"{name}: has cells above the limit of {limits.MESH_CELLS:,}; coarsen it")
    covered = np.zeros(shape, dtype=bool)
    for start, end in pieces:
        covered[tuple(map(slice, start - low, np.where(high > low, end - low, 1)))] = True
    if not covered.all():
        raise InputError(
            f"{name}: its pieces hold {covered.sum()} of the {covered.size} cells of its "
            "WholeExtent; name the file that lists all pieces, or save the grid in one"
        )


def _attribute(tag: bytes, key: bytes) -> int:
    match = re.search(key + rb"\s*=\s*.\s*(\d+)", tag)
    if not match:
        raise ValueError(f"a piece lacks {key.decode()}")
    return int(match[1])


def _either(path: Path, suffix: str, name: str, prefer_vtk: bool) -> Contents:
    installed = vtk_library.is_installed()
    if not (prefer_vtk and installed):
        try:
            return read_with_meshio(path, suffix[1:], name)
        except InputError as error:
            if not installed:
                raise InputError(
                    f"{error}. VTK reads more of this format: pip install vtk"
                ) from None
    return vtk_library.read_with_vtk(path, suffix, name)
