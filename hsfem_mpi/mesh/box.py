"""Meshes of intervals, rectangles and boxes."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from hsfem_mpi.mesh.mesh import Group, Mesh

SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


def box_mesh(counts: Sequence[int], bounds: Sequence[Sequence[float]] | None = None) -> Mesh:
    """Split each box of a grid into d! simplices around its main diagonal. x runs fastest."""
    dimension = len(counts)
    limits = np.array([(0.0, 1.0)] * dimension if bounds is None else bounds, dtype=float)
    shape = np.array(counts) + 1
    index = np.indices(shape[::-1]).reshape(dimension, -1)[::-1].T
    axes = [np.linspace(limits[a, 0], limits[a, 1], shape[a]) for a in range(dimension)]
    points = np.column_stack([axes[a][index[:, a]] for a in range(dimension)])

    strides = np.concatenate([[1], np.cumprod(shape[:-1])])
    origins = np.flatnonzero((index < counts).all(axis=1))
    paths = np.array([[0, *np.cumsum(steps)] for steps in permutations(strides)])
    cells = (origins[:, None, None] + paths).reshape(-1, dimension + 1)
    inverted = np.linalg.det(index[cells[:, 1:]] - index[cells[:, :1]]) < 0
    cells[inverted, -2:] = cells[inverted, :-3:-1]

    outer = ((index == 0) | (index == counts)).any(axis=1)
    facets = Mesh(points, cells[outer[cells].any(axis=1)]).boundary
    groups = [
        Group(name, None, dimension - 1, facets[(index[facets, a] == end).all(axis=1)])
        for a in range(dimension)
        for name, end in zip(SIDES[a], (0, counts[a]), strict=True)
    ]
    return Mesh(points, cells, tuple(groups))
