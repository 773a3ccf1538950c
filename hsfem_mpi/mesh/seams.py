"""Finding where cells meet, or overlap, without sharing a facet.

A facet that belongs to one cell counts as boundary, and is held at 0 by default. That is wrong
if another cell lies just behind it. So a point is put behind each, and looked for in the cells.
"""

import math
from dataclasses import dataclass
from itertools import chain, combinations, product
from weakref import WeakKeyDictionary

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints, chunks
from hsfem_mpi.mesh.mesh import Mesh, gradients, row_labels

# Distances, as shares of a facet's shortest edge or its cell's height, whichever is less.
# Rounding to a few digits explains the first; the last may be a slit that was meant.
TOUCHING, _SAME_PLACE, _NARROW = 1e-3, 1e-2, 5e-2
# A point on the facet between two cells must be found in one of them.
_SLACK = 1e-9
_CELLS_AT_ONCE, _PAIRS_AT_ONCE = 2**17, 2**19
_MOST_VOXELS = 2**22


@dataclass(frozen=True, eq=False)
class Seams:
    """The boundary facets that have another cell behind them, by kind.

    Each facet lists its nodes in rising order.
    """

    matched: Ints  # another cell lies behind, with nodes of its own in the same places
    twins: Ints  # those nodes, in pairs
    unmatched: Ints  # another cell lies behind, with nodes elsewhere
    covered: Ints  # the middle of the facet's own cell lies in another cell
    narrow: Ints  # another cell lies behind a gap that is much thinner than the cells


_known: WeakKeyDictionary[Mesh, Seams] = WeakKeyDictionary()


def find_seams(mesh: Mesh) -> Seams:
    if mesh not in _known:
        _known[mesh] = _search(mesh)
    return _known[mesh]


def facet_owners(mesh: Mesh, facets: Ints) -> tuple[Ints, Ints]:
    """The cell of each of these boundary facets, and its corner opposite the facet."""
    touched = np.zeros(len(mesh.points), dtype=bool)
    touched[facets] = True
    near = np.flatnonzero(touched[mesh.cells].sum(axis=1) >= mesh.dimension)
    sides = [np.delete(mesh.cells[near], k, axis=1) for k in range(mesh.dimension + 1)]
    labels = row_labels(np.sort(np.concatenate([facets, *sides]), axis=1))
    side_of = np.empty(labels.max() + 1, dtype=np.int64)
    side_of[labels[len(facets) :]] = np.arange(len(labels) - len(facets))
    corner, row = np.divmod(side_of[labels[: len(facets)]], len(near))
    return near[row], corner


def _search(mesh: Mesh) -> Seams:
    facets = mesh.boundary
    if _fills_its_box(mesh):
        none = facets[:0]
        return Seams(none, np.zeros((0, 2), dtype=np.int64), none, none, none)
    points = mesh.points - mesh.points.min(axis=0)
    owners, opposite = facet_owners(mesh, facets)
    inward = gradients(mesh, owners)[np.arange(len(facets)), opposite]
    heights = 1 / np.linalg.norm(inward, axis=1)
    edges = [np.linalg.norm(points[a] - points[b], axis=1) for a, b in combinations(facets.T, 2)]
    sizes = np.min([heights, *edges], axis=0)
    middles, step = points[facets].mean(axis=1), -inward * (heights * sizes)[:, None]
    probes = [
        middles + TOUCHING * step,
        middles + _NARROW * step,
        points[mesh.cells[owners]].mean(axis=1),
    ]
    hosts = _hosts(points, mesh.cells, np.concatenate(probes), np.tile(owners, len(probes)))
    behind, beyond, covering = hosts.reshape(len(probes), -1)

    touching = behind >= 0
    twins = _twins(points, facets, touching, _SAME_PLACE * sizes)
    doubled = np.isin(facets, twins)
    # Where a seam ends inside the mesh, its two sides share nodes.
    shared = (facets[:, :, None] == mesh.cells[np.where(touching, behind, beyond), None]).any(2)
    # The side with the smaller cells may take for a gap what the other takes for a seam.
    facing = touching | (beyond >= 0)
    seam = facing & doubled.any(axis=1) & (doubled | shared).all(axis=1)
    return Seams(
        matched=facets[seam],
        twins=twins,
        unmatched=facets[touching & ~seam],
        covered=facets[covering >= 0],
        narrow=facets[facing & ~touching & ~seam],
    )


def _fills_its_box(mesh: Mesh) -> bool:
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    corners = mesh.points[mesh.boundary]
    on_a_side = ((corners == low).all(axis=1) | (corners == high).all(axis=1)).any(axis=1)
    # With no boundary inside, the cells cover the box a whole number of times.
    return bool(on_a_side.all() and round(mesh.volumes.sum() / np.prod(high - low)) == 1)


def _twins(points: Floats, facets: Ints, touching: Array, reach: Floats) -> Ints:
    """Pair each node of a touching facet with the other boundary nodes within its reach."""
    from scipy.spatial import KDTree

    outer, nodes = np.unique(facets), np.unique(facets[touching])
    radii = np.full(len(points), np.inf)
    np.minimum.at(radii, facets[touching], reach[touching, None])
    rows, found = pairs_of(KDTree(points[outer]).query_ball_point(points[nodes], radii[nodes]))
    pairs = np.column_stack([nodes[rows], outer[found]])
    return pairs[pairs[:, 0] != pairs[:, 1]]


def pairs_of(lists: Array) -> tuple[Ints, Ints]:
    """Flatten the lists that a k-d tree returns into the row and the value of each entry."""
    rows = np.repeat(np.arange(len(lists)), list(map(len, lists)))
    return rows, np.fromiter(chain.from_iterable(lists), np.int64, len(rows))


def _hosts(points: Floats, cells: Ints, probes: Floats, owners: Ints) -> Ints:
    """Return, for each probe, a cell other than its owner that holds it, or -1.

    Each cell asks for the probes in its bounding cube. Unlike a search from the probes for the
    nearest cells, this misses nothing however the mesh is graded.
    """
    from scipy.spatial import KDTree

    # In units of the usual cell, the cube around a cell of a thin layer holds few probes.
    unit = np.median(np.ptp(points[cells[owners]], axis=1), axis=0)
    points, probes = points / unit, probes / unit
    tree, hosts = KDTree(probes, balanced_tree=False), np.full(len(probes), -1)
    sieve = _Sieve(probes, min(len(cells), _MOST_VOXELS))
    for part in chunks(len(cells), _CELLS_AT_ONCE):
        corners = points[cells[part].T]
        low, high = corners.min(axis=0), corners.max(axis=0)
        centres, halves = (low + high) / 2, (high - low) * (0.5 + _SLACK)
        radii = halves.max(axis=1)
        near, counts = sieve.may_hold(low, high), np.zeros(len(radii), dtype=np.int64)
        counts[near] = tree.query_ball_point(centres[near], radii[near], np.inf, return_length=True)
        busy = np.flatnonzero(counts)
        batches = np.cumsum(counts[busy]) // _PAIRS_AT_ONCE
        for some in np.split(busy, np.flatnonzero(np.diff(batches)) + 1):
            lists = tree.query_ball_point(centres[some], radii[some], np.inf, return_sorted=False)
            rows, probe = pairs_of(lists)
            rows = some[rows]
            boxed = (np.abs(probes[probe] - centres[rows]) <= halves[rows]).all(axis=1)
            likely = boxed & (rows + part.start != owners[probe])
            cell, probe = rows[likely] + part.start, probe[likely]
            inside = _holds(points[cells[cell]], probes[probe])
            hosts[probe[inside]] = cell[inside]
    return hosts


class _Sieve:
    """Running counts of the probes on a grid, which spare most cells the search in the tree."""

    def __init__(self, probes: Floats, voxels: int) -> None:
        self.side = math.ceil(voxels ** (1 / probes.shape[1]))
        self.low, self.scale = probes.min(axis=0), self.side / np.ptp(probes, axis=0)
        self.counts = np.zeros([self.side + 1] * probes.shape[1], dtype=np.int64)
        np.add.at(self.counts, tuple(self._voxel(probes) + 1), 1)
        for axis in range(self.counts.ndim):
            np.cumsum(self.counts, axis, out=self.counts)

    def may_hold(self, low: Floats, high: Floats) -> Array:
        ends = self._voxel(high) + 1, self._voxel(low)
        total = np.zeros(len(low), dtype=np.int64)
        for corner in product((0, 1), repeat=self.counts.ndim):
            index = tuple(ends[end][axis] for axis, end in enumerate(corner))
            total += (-1) ** sum(corner) * self.counts[index]
        return total > 0

    def _voxel(self, places: Floats) -> Ints:
        return ((places - self.low) * self.scale).clip(0, self.side - 1).astype(np.int64).T


def _holds(corners: Floats, places: Floats) -> Array:
    edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    hats = np.linalg.solve(edges, (places - corners[:, 0])[:, :, None])[:, :, 0]
    return (hats >= -_SLACK).all(axis=1) & (hats.sum(axis=1) <= 1 + _SLACK)
