"""A few cells that stand for a whole mesh, chosen alike on every machine."""

from typing import NamedTuple

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, offsets_of

# No round number, so that the points of regular meshes do not lie where rounding turns.
_RESOLUTION = 2**24 * 0.7390851332151607


class Landmarks(NamedTuple):
    """Some cells, each of which stands for a group of cells around it.

    `weights` are the groups' shares of the volume, and `reach` is the mean distance from a cell to
    its landmark.
    """

    cells: Ints
    weights: Floats
    reach: float


def rounded(points: Floats) -> Ints:
    """Round coordinates to whole numbers, so that the last bits of a centroid decide nothing."""
    from_corner = points - points.min(axis=0)
    return np.rint(from_corner / (from_corner.max() or 1.0) * _RESOLUTION).astype(np.int64)


def choose_landmarks(points: Floats, weights: Floats, count: int) -> Landmarks:
    """Bisect the cells into `count` compact groups of like volume, and take the middle of each."""
    if count >= len(points):
        return Landmarks(np.arange(len(points), dtype=np.int64), weights, 0.0)
    grid = rounded(points).T.copy()
    mass = 1 + np.rint(weights / weights.max() * (_RESOLUTION / 64)).astype(np.int64)
    groups, pending = [], [(np.arange(len(points)), count)]
    while pending:
        cells, quota = pending.pop()
        if quota == 1:
            groups.append(cells)
            continue
        where = grid.take(cells, axis=1)
        cells = cells[
            where[(where.max(axis=1) - where.min(axis=1)).argmax()].argsort(kind="stable")
        ]
        running = mass[cells].cumsum()
        cut = int(np.abs(running[:-1] - float(running[-1]) * (quota // 2 / quota)).argmin()) + 1
        # Each side needs one group at least, and has no more groups than cells.
        left = round(quota * float(running[cut - 1] / running[-1]))
        left = min(max(left, 1, quota - (len(cells) - cut)), cut, quota - 1)
        pending += [(cells[:cut], left), (cells[cut:], quota - left)]
    cells, sizes = np.concatenate(groups), list(map(len, groups))
    starts, where, mass = offsets_of(sizes)[:-1], grid[:, cells], mass[cells]
    middles = np.add.reduceat(mass * where, starts, axis=1) // np.add.reduceat(mass, starts)
    squares = ((where - middles.repeat(sizes, axis=1)) ** 2).sum(axis=0)
    nearest = np.flatnonzero(squares == np.minimum.reduceat(squares, starts).repeat(sizes))
    stand_in = np.empty(len(points), dtype=np.int64)
    stand_in[cells] = cells[nearest[np.searchsorted(nearest, starts)]].repeat(sizes)
    chosen, group = np.unique(stand_in, return_inverse=True)
    reach = weights @ np.linalg.norm(points - points[stand_in], axis=1)
    return Landmarks(chosen, np.bincount(group, weights).astype(np.float64), float(reach))
