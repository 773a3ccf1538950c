"""Reading a mesh file of any supported format."""

import logging
import zlib
from collections.abc import Callable
from pathlib import Path
from xml.etree.ElementTree import ParseError

from hsfem_mpi import limits
from hsfem_mpi.errors import InputError, printable, quoted
from hsfem_mpi.importers.meshes import checked_formats, vtk_files
from hsfem_mpi.importers.meshes.abaqus import read_abaqus
from hsfem_mpi.importers.meshes.blocks import Contents
from hsfem_mpi.importers.meshes.exodus import read_exodus
from hsfem_mpi.importers.meshes.gmsh import read_gmsh
from hsfem_mpi.importers.meshes.nastran import read_nastran
from hsfem_mpi.importers.meshes.netgen import read_netgen
from hsfem_mpi.importers.meshes.su2 import read_su2
from hsfem_mpi.importers.meshes.xdmf import read_xdmf
from hsfem_mpi.io.text import open_file
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.simplices import make_mesh, mesh_from_blocks
from hsfem_mpi.mesh.summary import group_list, size_and_extent

__all__ = ["make_mesh", "read_mesh"]

log = logging.getLogger("hsfem")

_READERS: dict[str, Callable[[Path, str], Contents]] = {
    ".msh": read_gmsh,
    **dict.fromkeys(vtk_files.SINGLE, vtk_files.read_vtk),
    **dict.fromkeys(vtk_files.COLLECTIONS, vtk_files.read_collection),
    **dict.fromkeys((".xdmf", ".xmf"), read_xdmf),
    **dict.fromkeys((".exo", ".e", ".g", ".gen", ".ex2", ".exii"), read_exodus),
    ".med": checked_formats.read_med,
    ".inp": read_abaqus,
    **dict.fromkeys((".bdf", ".nas"), read_nastran),
    **dict.fromkeys((".vol", ".vol.gz"), read_netgen),
    ".su2": read_su2,
    ".mesh": checked_formats.read_medit,
    ".meshb": checked_formats.read_binary_medit,
    ".xml": checked_formats.read_dolfin,
    ".obj": checked_formats.read_obj,
    ".off": checked_formats.read_off,
    ".stl": checked_formats.read_stl,
}
# What a reader meets where a file does not hold what its format promises.
_DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    OverflowError,
    RecursionError,
    OSError,
    ParseError,
    zlib.error,
)


def read_mesh(path: Path, join_seams: bool = False) -> Mesh:
    """Read a mesh of simplices with its regions and boundary parts, and log its size."""
    name = printable(path)
    try:
        points, blocks = _reader(path, name)(path, name)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{name}: the file is damaged or incomplete ({quoted(error, 140)}); save it again"
        ) from None
    mesh = mesh_from_blocks(points, blocks, name, join_seams)
    log.info("%s: %s", name, size_and_extent(mesh))
    log.info("%s: %s", name, group_list(mesh))
    return mesh


def _reader(path: Path, name: str) -> Callable[[Path, str], Contents]:
    with open_file(path, limits.MESH_BYTES) as file:
        start = file.read(64)
    if not start:
        raise InputError(f"{name}: the file is empty; save or copy it again")
    if b"$MeshFormat" in start:
        return read_gmsh
    for ending, reader in _READERS.items():
        if path.name.lower().endswith(ending):
            return reader
    raise InputError(
        f"{name}: {quoted(path.suffix.lower())} is no supported mesh format; "
        f"save the mesh as one of {', '.join(_READERS)}"
    )
