"""Reading a mesh file of any supported format."""

from pathlib import Path

from hsfem_mpi import limits
from hsfem_mpi.errors import printable
from hsfem_mpi.io.meshes.gmsh import read_gmsh
from hsfem_mpi.io.text import open_file
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.simplices import make_mesh, mesh_from_blocks

__all__ = ["make_mesh", "read_mesh"]


def read_mesh(path: Path) -> Mesh:
    """The P1 mesh and the groups that a file holds."""
    name = printable(path)
    with open_file(path, limits.MESH_BYTES) as file:
        gmsh = path.suffix.lower() == ".msh" or b"$MeshFormat" in file.read(64)
        if gmsh:
            file.seek(0)
            points, blocks = read_gmsh(file.read(), name)
    if not gmsh:
        from hsfem_mpi.io.meshes.meshio_formats import read_other

        points, blocks = read_other(path, name)
    return mesh_from_blocks(points, blocks, name)
