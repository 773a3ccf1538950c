"""Small meshes written out by hand, and what the tests of the readers measure."""

import numpy as np

from hsfem_mpi.importers.meshes.read import read_mesh
from hsfem_mpi.mesh.mesh import measures


def read(folder, name, content, **others):
    """`others` are further files, with _ for the dot."""
    for key, text in {name: content, **{k.replace("_", "."): v for k, v in others.items()}}.items():
        (folder / key).write_bytes(text.encode() if isinstance(text, str) else text)
    return read_mesh(folder / name)


def size(mesh, region=None):
    return mesh.volumes[slice(None) if region is None else mesh.region(region)].sum()


def part_size(mesh, name):
    return measures(mesh.points, mesh.part(name).members).sum()


def part_box(mesh, name):
    places = mesh.points[mesh.part(name).members.ravel()]
    return (np.round([places.min(axis=0), places.max(axis=0)], 9) + 0.0).tolist()


def grid(nx, ny, x=(0, 1), y=(0, 1)):
    """Nodes in 3D, with x fastest, and quadrilaterals."""
    xs, ys = np.meshgrid(np.linspace(*x, nx + 1), np.linspace(*y, ny + 1))
    first = (np.arange(ny)[:, None] * (nx + 1) + np.arange(nx)).reshape(-1, 1)
    quads = first + np.array([0, 1, nx + 2, nx + 1])
    return np.column_stack([xs.ravel(), ys.ravel(), 0 * xs.ravel()]), quads


def rows(table, pattern, first=1):
    """A line for each row. {0} is its number."""
    return "".join(pattern.format(k, *row) + "\n" for k, row in enumerate(table.tolist(), first))
