"""Plane cuts through a mesh of tetrahedra."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.mesh.mesh import Mesh, row_labels

# The triangles of a cut, by the number of corners below the plane, which come first.
# Each corner of a triangle lies on the edge from a corner below to a corner above.
_TRIANGLES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass(frozen=True, eq=False)
class Cut:
    """Triangles whose P points lie on edges of the mesh."""

    edges: Ints  # P x 2 nodes
    shares: Floats  # P, how far along its edge each point lies
    cells: Ints  # triangles x 3 of those points

    def sample(self, values: Floats) -> Floats:
        """Interpolate a nodal field at the points of the cut."""
        start, end = values[self.edges].T
        # A NaN at the far end of an edge must not spoil a node in the plane.
        return np.where(self.shares == 0, start, start + self.shares * (end - start))


def plane_cut(heights: Floats, cells: Ints) -> Cut:
    """Cut where the nodal `heights` are 0. A face in the plane counts once, from either side."""
    above = (heights > 0)[cells]
    below = 4 - above.sum(axis=1)
    pieces = []
    for count, triangles in _TRIANGLES.items():
        chosen = below == count
        order = np.argsort(above[chosen], axis=1)
        corners = np.take_along_axis(cells[chosen], order, axis=1)
        pieces.append(corners[:, np.array(triangles)].reshape(-1, 3, 2))
    # A face in the plane may have no cell above it.
    tops = cells[((heights == 0)[cells].sum(axis=1) == 3) & (below == 4)]
    pieces.append(np.repeat(tops[heights[tops] == 0], 2).reshape(-1, 3, 2))
    edges = np.concatenate(pieces)
    # Two points of a triangle coincide where their edges start at one node in the plane.
    starts = edges[:, :, 0]
    flat = ((starts == np.roll(starts, 1, axis=1)) & (heights[starts] == 0)).any(axis=1)
    edges = edges[~flat].reshape(-1, 2)
    # Neighbours share their points, so that a contour runs on from one triangle to the next.
    at_node = heights[edges[:, 0]] == 0
    edges[at_node, 1] = edges[at_node, 0]
    _, first, labels = np.unique(row_labels(edges), return_index=True, return_inverse=True)
    joined = labels.reshape(-1, 3)
    distinct = np.unique(row_labels(np.sort(joined, axis=1)), return_index=True)[1]
    low, high = heights[edges[first]].T
    return Cut(edges[first], low / np.where(low == 0, 1, low - high), joined[distinct])


def inner_peak(points: Floats, cells: Ints, values: Floats) -> Floats:
    """Find the inner node of largest value. Of equal ones, take the nearest to the middle."""
    values = np.nan_to_num(values, nan=-np.inf)
    inner = np.ones(len(points), dtype=bool)
    inner[Mesh(points, cells).boundary] = False
    if inner.any():
        places, values = points[inner], values[inner]
    else:
        places, values = points[cells].mean(axis=1), values[cells].max(axis=1)
    best = places[values == values.max()]
    return best[np.linalg.norm(best - points.mean(axis=0), axis=1).argmin()]
