"""Finding points in a mesh, and ordering nodes by where they lie."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Array, Floats, Ints, chunks
from hsfem_mpi.errors import InputError
from hsfem_mpi.mesh.mesh import Mesh, gradients

# A barycentric coordinate may be this far below 0.
_SLACK = 1e-7
# A point inside any sensible mesh lies in one of this many cells with the nearest centroids.
NEAR_CELLS = 512


def point_text(point: Any) -> str:
    return f"({', '.join(f'{value:.8g}' for value in point)})"


@lru_cache(maxsize=2)
def _tree(mesh: Mesh) -> Any:
    from scipy.spatial import KDTree

    return KDTree(mesh.centroids)


def nearest_cells(mesh: Mesh, points: Floats, count: int = 1) -> Ints:
    """Find the cells whose centroids are nearest to each point: points x count."""
    found = _tree(mesh).query(points, min(count, len(mesh.cells)))[1]
    return np.minimum(found, len(mesh.cells) - 1).reshape(len(points), -1)


def locate(mesh: Mesh, points: Floats, reach: int | None = None) -> tuple[Ints, Floats]:
    """Return the cell that holds each point, and the point's barycentric coordinates in it.

    The search tries the `reach` nearest cells, or all cells. A point outside the mesh gets a
    negative coordinate.
    """
    cells = np.zeros(len(points), dtype=np.int64)
    hats = np.zeros((len(points), mesh.dimension + 1))
    missing, tried, reach = np.arange(len(points)), 1, min(reach or 2**62, len(mesh.cells))
    while len(missing):
        tried = min(8 * tried, reach)
        for part in chunks(len(missing), 2**18 // tried):
            some = missing[part]
            near = nearest_cells(mesh, points[some], tried)
            offsets = points[some, None] - mesh.points[mesh.cells[near, 0]]
            slopes = gradients(mesh, near.ravel()).reshape(*near.shape, -1, mesh.dimension)
            values = np.einsum("pcid,pcd->pci", slopes, offsets)
            values[:, :, 0] += 1
            best = np.arange(len(some)), values.min(axis=2).argmax(axis=1)
            cells[some], hats[some] = near[best], values[best]
        missing = missing[outside(hats[missing])] if tried < reach else missing[:0]
    return cells, hats


def outside(hats: Floats) -> Array:
    return ~(hats.min(axis=1) >= -_SLACK)


def interpolation(mesh: Mesh, points: Floats, nearest: bool = False) -> sparse.csr_array:
    """Build the matrix from nodal values to values at the points. Its transpose gives loads.

    A point outside the mesh is an error, or with `nearest` moves to a cell near it.
    """
    cells, hats = locate(mesh, points, NEAR_CELLS)
    if not nearest:
        for lost in np.flatnonzero(outside(hats)):
            cells[[lost]], hats[[lost]] = locate(mesh, points[[lost]])
            if outside(hats[[lost]])[0]:
                raise InputError(f"the point {point_text(points[lost])} lies outside the mesh")
    hats[hats < 1e-12] = 0
    hats /= hats.sum(axis=1, keepdims=True)
    rows = np.repeat(np.arange(len(points)), hats.shape[1])
    shape = (len(points), len(mesh.points))
    matrix = sparse.csr_array((hats.ravel(), (rows, mesh.cells[cells].ravel())), shape)
    matrix.eliminate_zeros()
    return matrix


def locality_order(points: Floats) -> Ints:
    """Order the points so that any run of them is a compact patch.

    The order comes from halving the longest side of each patch again and again.
    """
    # On a lattice, rounding cannot reorder nodes that lie level.
    extent = np.ptp(points, axis=0).max() or 1.0
    lattice = np.rint((points - points.min(axis=0)) * (2**30 / extent)).astype(np.int64)
    order, bounds = np.lexsort(lattice.T), np.array([0, len(points)])
    while np.diff(bounds).max() > 2:
        placed, piece = lattice[order], np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
        sides = np.maximum.reduceat(placed, bounds[:-1]) - np.minimum.reduceat(placed, bounds[:-1])
        along = placed[np.arange(len(points)), (sides >> 4).argmax(axis=1)[piece]]
        order = order[np.argsort((piece << 31) + along, kind="stable")]
        bounds = np.union1d(bounds, (bounds[:-1] + bounds[1:]) // 2)
    return order
