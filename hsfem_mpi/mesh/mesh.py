"""Simplex meshes in one, two and three dimensions."""

from dataclasses import dataclass, field
from functools import cached_property
from math import factorial

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import InputError, quoted, suggestion

# By dimension.
SIMPLICES = ("points", "segments", "triangles", "tetrahedra")
MEASURES = ("count", "length", "area", "volume")


@dataclass(frozen=True, eq=False)
class Group:
    """A named or numbered piece of a mesh. Groups may overlap.

    A region has the mesh's dimension, and `members` lists its cells. Any other group is a part,
    and `members` holds the nodes of its simplices: count x (dimension + 1).
    """

    name: str
    number: int | None
    dimension: int
    members: Ints


@dataclass(frozen=True, eq=False)
class Mesh:
    """Nodes (N x d) and cells (C x (d + 1)), in which every node is used and no cell is flat."""

    points: Floats
    cells: Ints
    groups: tuple[Group, ...] = ()
    # Whether to integrate as an earlier release did. formats/migrations.py says when and how.
    has_earlier_rules: bool = field(default=False, kw_only=True)

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @cached_property
    def centroids(self) -> Floats:
        return self.points[self.cells].mean(axis=1)

    @cached_property
    def volumes(self) -> Floats:
        return measures(self.points, self.cells)

    @cached_property
    def boundary(self) -> Ints:
        """The facets that belong to one cell only, each with its nodes in rising order."""
        corners = np.sort(self.cells, axis=1)
        facets = np.concatenate([np.delete(corners, k, axis=1) for k in range(corners.shape[1])])
        labels = row_labels(facets)
        return facets[np.bincount(labels)[labels] == 1]

    def region(self, name: str) -> Ints:
        """Return the cells of the region with this name or number."""
        return self._find(name, region=True).members

    def part(self, name: str) -> Group:
        """Return the boundary part with this name or number."""
        return self._find(name, region=False)

    def _find(self, name: str, region: bool) -> Group:
        groups = [g for g in self.groups if (g.dimension == self.dimension) == region]
        groups.sort(key=lambda group: -group.dimension)
        loose = name.strip().casefold()
        exact = [g for g in groups if g.name == name]
        similar = [g for g in groups if g.name.strip().casefold() == loose]
        if not exact and len({g.name for g in similar}) > 1:
            raise InputError(f"several groups differ from {quoted(name)} by letter case alone")
        found = exact or similar or [g for g in groups if str(g.number) == loose]
        if found:
            return found[0]
        kind = "region" if region else "boundary part"
        known = [g.name for g in groups]
        raise InputError(f"the mesh has no {kind} {quoted(name)}; {suggestion(name, known)}")


def measures(points: Floats, simplices: Ints) -> Floats:
    """Compute the length, area or volume of each simplex. A point has measure 1."""
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    order = edges.shape[1]
    if order == points.shape[1]:
        return np.abs(np.linalg.det(edges)) / factorial(order)
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1)))) / factorial(order)


def gradients(mesh: Mesh, cells: Ints | slice = slice(None)) -> Floats:
    """Compute the gradient of each corner's hat function: cells x (d + 1) x d."""
    corners = mesh.points[mesh.cells[cells]]
    rest = np.linalg.inv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    return np.concatenate([-rest.sum(axis=1, keepdims=True), rest], axis=1)


def row_labels(rows: Ints) -> Ints:
    """Number the rows from 0, so that equal rows get equal numbers."""
    order = np.lexsort(rows.T)
    ordered = rows[order]
    fresh = np.ones(len(rows), dtype=bool)
    fresh[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    labels = np.empty(len(rows), dtype=np.int64)
    labels[order] = np.cumsum(fresh) - 1
    return labels
