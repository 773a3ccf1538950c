"""Uniform (red) refinement: every edge is halved, and every cell becomes 2^d."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import TypeVar

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.mesh.mesh import Group, Mesh

Values = TypeVar("Values", Floats, sparse.csr_array)

# The children of a simplex with 2, 3 or 4 corners, each turned as its parent is. The corners count
# first, and then the midpoints of the edges 01, 02, ... A tetrahedron leaves an octahedron.
_CHILDREN = {
    2: [(0, 2), (2, 1)],
    3: [(0, 3, 4), (3, 1, 5), (4, 5, 2), (3, 5, 4)],
    4: [(0, 4, 5, 6), (4, 1, 7, 8), (5, 7, 2, 9), (6, 8, 9, 3)],
}
# The octahedron's three cuts. The first two nodes of each child are the diagonal.
_OCTAHEDRON = np.array(
    [
        [(4, 9, 5, 6), (4, 9, 6, 8), (4, 9, 8, 7), (4, 9, 7, 5)],
        [(5, 8, 6, 4), (5, 8, 9, 6), (5, 8, 7, 9), (5, 8, 4, 7)],
        [(6, 7, 4, 5), (6, 7, 5, 9), (6, 7, 9, 8), (6, 7, 8, 4)],
    ]
)
# Of two equally short diagonals, the one nearer to (1, 1, 1) wins, as in a box mesh.
_TIE_BREAK = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class RefinedMesh(Mesh):
    """A mesh that was made by halving every edge of `parent`.

    The parent's nodes come first. Each cell's children stand together, in the parent's order.
    """

    parent: Mesh
    halved: Ints  # for each new node, the two of the parent that it lies between


def refine(mesh: Mesh) -> RefinedMesh:
    """Halve every edge of the mesh, and keep its groups. A box mesh becomes the finer box mesh."""
    size = len(mesh.points)
    edges = np.unique(_edge_keys(mesh.cells, size))
    halved = np.column_stack(np.divmod(edges, size))
    points = np.concatenate([mesh.points, mesh.points[halved].mean(axis=1)])

    def split(simplices: Ints) -> Ints:
        middles = size + np.searchsorted(edges, _edge_keys(simplices, size))
        return _children(np.column_stack([simplices, middles]), simplices.shape[1], points)

    def carried(group: Group) -> Ints:
        members = group.members
        if group.dimension == mesh.dimension:
            children = 2**mesh.dimension
            return (children * members[:, None] + np.arange(children)).ravel()
        if group.dimension > 0:
            on_edges = np.isin(_edge_keys(members, size), edges).all(axis=1)
            return np.concatenate([split(members[on_edges]), members[~on_edges]])
        if mesh.dimension == 1:
            return members
        # Neighbouring points stand for the line or the face that they lie on.
        between = np.flatnonzero(np.isin(halved, members).all(axis=1))
        return np.concatenate([members, size + between[:, None]])

    groups = tuple(replace(group, members=carried(group)) for group in mesh.groups)
    return RefinedMesh(points, split(mesh.cells), groups, parent=mesh, halved=halved)


def unrefined(mesh: Mesh) -> Mesh:
    """Return the mesh that the user gave, and that the user's arrays fit."""
    return unrefined(mesh.parent) if isinstance(mesh, RefinedMesh) else mesh


def node_prolongation(mesh: RefinedMesh) -> sparse.csr_array:
    """Return the matrix from a P1 function's values on the parent to its values on `mesh`."""
    own = np.arange(len(mesh.parent.points))
    return row_means(np.concatenate([np.column_stack([own, own]), mesh.halved]), len(own))


def prolonged(values: Values, mesh: Mesh, place: str) -> Values:
    """Carry values from the "nodes" or "cells" of `unrefined(mesh)` to those of `mesh`."""
    if not isinstance(mesh, RefinedMesh):
        return values
    values = prolonged(values, mesh.parent, place)
    if place == "nodes":
        return node_prolongation(mesh) @ values
    return values[np.arange(len(mesh.cells)) >> mesh.dimension]


def row_means(columns: Ints, size: int) -> sparse.csr_array:
    """Return the matrix whose row i averages the entries `columns[i]` of a vector."""
    count, width = columns.shape
    shares, starts = np.full(columns.size, 1 / width), width * np.arange(count + 1)
    return sparse.csr_array((shares, columns.ravel(), starts), (count, size))


def _edge_keys(simplices: Ints, size: int) -> Ints:
    """One number for each edge of each simplex, whichever way it runs."""
    ends = simplices[:, list(combinations(range(simplices.shape[1]), 2))].astype(np.int64)
    return ends.min(axis=2) * size + ends.max(axis=2)


def _children(nodes: Ints, corners: int, points: Floats) -> Ints:
    """Return the children of simplices. `nodes` holds each one's corners and edge midpoints."""
    children = nodes[:, _CHILDREN[corners]]
    if corners == 4:
        # The shortest diagonal keeps the cells from degenerating.
        diagonals = points[nodes[:, _OCTAHEDRON[:, 0, 0]]] - points[nodes[:, _OCTAHEDRON[:, 0, 1]]]
        lengths = (diagonals**2).sum(axis=2) - _TIE_BREAK * diagonals.sum(axis=2) ** 2
        inner = nodes[np.arange(len(nodes))[:, None, None], _OCTAHEDRON[lengths.argmin(axis=1)]]
        children = np.concatenate([children, inner], axis=1)
    return children.reshape(-1, corners)
