"""The formats that meshio reads, kept from printing, hanging and opening other files."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree import ElementTree

import meshio
import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import InputError, printable, quoted
from hsfem_mpi.io.hdf5 import open_hdf5
from hsfem_mpi.io.text import decode, open_file, read_text
from hsfem_mpi.mesh.simplices import SHAPES, Block, Label, log

_FORMATS = {
    ".vtu": "vtu",
    ".vtk": "vtk",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
    ".med": "med",
    ".inp": "abaqus",
    ".mesh": "medit",
    ".meshb": "medit",
    ".bdf": "nastran",
    ".nas": "nastran",
    ".vol": "netgen",
    ".su2": "su2",
    ".xml": "dolfin",
    ".obj": "obj",
    ".off": "off",
    ".stl": "stl",
}
_TEXT = (".inp", ".mesh", ".bdf", ".nas", ".vol", ".su2", ".obj", ".off")
_TAG_ARRAY = re.compile(r"physical|:ref$|:tag$|:index$|region|material|marker|tags?$|entityids")
# meshio would follow the first, and silently misread the others.
_ABAQUS_REFUSALS = {
    r"^[ \t*]*include\b|^\*(?!\*).*,\s*input\s*=": "includes another file; paste that file in",
    r"^\*node *(,.*)?$[\s\S]*^\*node *(,.*)?$": "has several *NODE blocks; join them into one",
    r"^\*instance.*\n[^*]": "moves an instance; write the file without parts and assemblies",
}
_ALIASES = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}


class _Finite(io.TextIOWrapper):
    """Several of meshio's readers wait for ever for a line that a cut file lacks."""

    ends = 0

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        line = super().readline(size)
        self.ends += not line
        if self.ends > 100:
            raise EOFError("the file ends too early")
        return line


def read_other(path: Path, name: str) -> tuple[Floats, list[Block]]:
    """The nodes and cells of a file whose ending tells its format."""
    suffix = path.suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(
            f"{name}: {quoted(suffix)} is no supported mesh format; "
            f"save the mesh as .msh (Gmsh), {', '.join(_FORMATS)}"
        )
    chatter = io.StringIO()
    try:
        with redirect_stdout(chatter), redirect_stderr(chatter), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            mesh = _load(path, suffix, name)
        said = " ".join(chatter.getvalue().split())
        if "cannot handle" in said:
            raise InputError(f"{name}: has cells of an unsupported type ({quoted(said, 100)})")
        if said:
            log.warning("%s: meshio says %s", name, quoted(said, 200))
        if suffix in (".xdmf", ".xmf"):
            log.info("%s: its arrays come from %s", name, ", ".join(mesh.info) or "itself")
        points = np.asarray(mesh.points, dtype=float)
        return points.reshape(len(points), -1), list(_blocks(mesh, name))
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        # meshio reports a bad file by whatever exception its parser happens to meet.
        raise InputError(
            f"{name}: cannot be read as {_FORMATS[suffix]} ({type(error).__name__} "
            f"{quoted(error, 100)}); save it again, or in Gmsh's format"
        ) from None


def _load(path: Path, suffix: str, name: str) -> Any:
    read = getattr(meshio, _FORMATS[suffix]).read
    if suffix == ".med":
        open_hdf5(path).close()
    if suffix in (".xdmf", ".xmf"):
        companions = _companions(path, name)
        mesh = read(str(path))
        mesh.info = companions
        return mesh
    if suffix == ".inp":
        return _abaqus(read_text(path, limits.MESH_BYTES), name)
    with open_file(path) as file:
        head = file.read(1024).replace(b"\0", b"")
        text_vtk = suffix == ".vtk" and re.search(rb"[\r\n]\s*ASCII\s", head, re.IGNORECASE)
        text_stl = suffix == ".stl" and re.search(rb"[\r\n]\s*facet normal", head)
        if suffix not in (*_TEXT, ".xml") and not text_vtk and not text_stl:
            return read(str(path))
        file.seek(0)
        data = file.read() if suffix == ".xml" else decode(file.read(), name).encode()
    if (text_stl and b"endsolid" not in data) or (suffix == ".su2" and _su2_is_cut(data)):
        raise InputError(f"{name}: the file ends too early; save it again")
    # The readers want a real file. Alone in a folder, it has no neighbours for them to find.
    with TemporaryDirectory() as folder:
        copy = Path(folder, "mesh" + suffix)
        copy.write_bytes(data)
        if suffix not in (".bdf", ".nas", ".off"):
            return read(str(copy))
        with _Finite(copy.open("rb"), encoding="utf-8") as stream:
            return read(stream)


def _su2_is_cut(data: bytes) -> bool:
    """meshio takes as many elements as there are lines, whatever their stated count."""
    counts = re.finditer(rb"(?:NELEM|MARKER_ELEMS) *= *(\d+)", data)
    return any(data.rstrip().count(b"\n", match.end()) < int(match[1]) for match in counts)


def _companions(path: Path, name: str) -> list[str]:
    """The HDF5 files beside an XDMF file, which are the only others it may refer to."""
    files = set()
    for item in ElementTree.parse(path).iter():
        kind = item.get("Format", "XML")
        if kind == "XML" and not item.tag.endswith("include"):
            continue
        target = (item.text or item.get("href") or "").strip().split(":")[0]
        if kind != "HDF" or len(Path(target).parts) != 1:
            raise InputError(
                f"{name}: refers to {quoted(target)}; keep its data in an HDF5 file beside it"
            )
        files.add(target)
    for target in files:
        open_hdf5(path.resolve().parent / target).close()
    return sorted(map(printable, files))


def _abaqus(text: str, name: str) -> Any:
    text = re.sub(r"^[ \t]+", "", text, flags=re.MULTILINE)
    for pattern, cause in _ABAQUS_REFUSALS.items():
        if re.search(pattern, re.sub(r"(?m)^\*\*.*\n", "", text), re.IGNORECASE | re.MULTILINE):
            raise InputError(f"{name}: {cause}")
    sets = re.findall(r"(?im)^\*(elset|nset) *,.*?\1 *= *([^,\n]*)", text)
    if len(set(sets)) < len(sets):
        raise InputError(f"{name}: defines a set in several blocks; join them into one")
    # meshio gives a set that is named on an *ELEMENT line to the wrong block.
    inline = re.compile(r"(?im)^(\*element *(?=,).*?)(?:, *elset *= *([^,\n]*)(.*))?$")
    mesh = meshio.abaqus.read(_Finite(io.BytesIO(inline.sub(r"\1\3", text).encode()), "utf-8"))
    for k, (_, label, _) in enumerate(inline.findall(text)):
        if label.strip():
            rows = mesh.cell_sets.setdefault(label.strip(), [])
            rows += [None] * (k + 1 - len(rows))
            rows[k] = np.arange(len(mesh.cells[k]))
    return mesh


def _blocks(mesh: Any, name: str) -> Iterator[Block]:
    tags = _tags(mesh)
    for k, cells in enumerate(mesh.cells):
        if not len(cells):
            continue
        shape = cells.type.removeprefix("VTK_LAGRANGE_").lower().rstrip("0123456789")
        shape = _ALIASES.get(shape, shape)
        if shape == "polygon":
            shape = {3: "triangle", 4: "quad"}.get(cells.data.shape[1], shape)
        if shape not in SHAPES or cells.data.shape[1] < SHAPES[shape][1]:
            raise InputError(
                f"{name}: has cells of type {quoted(cells.type)}; use triangles or tetrahedra"
            )
        groups: dict[Label, Ints] = {}
        for label, rows in mesh.cell_sets.items():
            if k < len(rows) and rows[k] is not None and len(rows[k]):
                groups[label, None] = np.asarray(rows[k], dtype=np.int64).reshape(len(rows[k]))
        numbers = np.unique(tags[k]).tolist() if tags else []
        for number in numbers:
            rows = np.flatnonzero(tags[k] == number)
            for key in _labels(mesh, SHAPES[shape][0], number):
                groups[key] = np.union1d(groups.get(key, rows), rows)
        yield Block(shape, cells.data.astype(np.int64), groups)
    for label, nodes in mesh.point_sets.items():
        vertices = np.asarray(nodes, dtype=np.int64).reshape(-1, 1)
        yield Block("vertex", vertices, {(label, None): np.arange(len(vertices))})


def _tags(mesh: Any) -> list[Ints]:
    """The integer cell array that numbers the groups: one named like it, or else the only one."""
    whole = {
        key: [np.ravel(array) for array in arrays]
        for key, arrays in mesh.cell_data.items()
        if all(a.dtype.kind in "iu" and a.size == len(a) for a in map(np.asarray, arrays))
    }
    named = [key for key in whole if _TAG_ARRAY.search(key.lower())] or list(whole)
    if len(named) > 1:
        log.warning("groups are unclear: the cell arrays %s could number them", quoted(named, 200))
    return whole[named[0]] if len(named) == 1 else []


def _labels(mesh: Any, dimension: int, number: int) -> list[Label]:
    # A MED number stands for a family: a set of groups that hold the same cells.
    if hasattr(mesh, "cell_tags") and number in mesh.cell_tags:
        return [(label, None) for label in mesh.cell_tags[number]]
    names = [
        label for label, at in mesh.field_data.items() if np.array_equal(at, [number, dimension])
    ]
    return [(names[0] if names else str(number), number)]
