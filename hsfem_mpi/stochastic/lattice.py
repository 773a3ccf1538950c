"""Regular lattices: the one that the centroids of a box lie on, or one that covers any points."""

import math
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints

# Coordinates that differ by this share of the extent, or of a step, are the same.
_SAME_COORDINATE, _ON_A_STEP = 1e-8, 1e-5
# A lattice may have this many sites for each point before it counts as mostly empty.
_MOST_SITES = 2


@dataclass(frozen=True, eq=False)
class Lattice:
    """Sites at (index + offset) · spacing. They are numbered by offset, and then in C order."""

    spacing: Floats
    counts: tuple[int, ...]
    offsets: Floats  # one row for each site of a box, in units of the spacing

    @property
    def size(self) -> int:
        return len(self.offsets) * math.prod(self.counts)

    def sites(self) -> Floats:
        index = np.indices(self.counts).reshape(len(self.counts), -1).T
        return ((self.offsets[:, None] + index) * self.spacing).reshape(self.size, -1)


def lattice_of(points: Floats) -> tuple[Lattice, Ints] | None:
    """Find a lattice that the points mostly fill, and the site of each point, or return None."""
    from_corner = points - points.min(axis=0)
    step = np.array([_step(coordinates) for coordinates in from_corner.T])
    steps = np.rint(from_corner / step).astype(np.int64)
    if np.abs(from_corner / step - steps).max() > _ON_A_STEP:
        return None
    # The centroids of the simplices of a box lie on multiples of 1/(d + 1) of its sides.
    for period in (1, points.shape[1] + 1):
        index, remainder = np.divmod(steps, period)
        box = (period,) * points.shape[1]
        used, offset = np.unique(np.ravel_multi_index(tuple(remainder.T), box), return_inverse=True)
        offsets = np.transpose(np.unravel_index(used, box)) / period
        lattice = Lattice(step * period, tuple((index.max(axis=0) + 1).tolist()), offsets)
        if lattice.size <= _MOST_SITES * len(points):
            return lattice, np.ravel_multi_index((offset, *index.T), (len(used), *lattice.counts))
    return None


def _step(coordinates: Floats) -> float:
    """Find the least gap between coordinates that start at 0, as a whole fraction of the extent."""
    extent, gaps = float(coordinates.max()), np.diff(np.sort(coordinates))
    if extent == 0:
        return 1.0
    return extent / round(extent / gaps[gaps > _SAME_COORDINATE * extent].min())


def covering_lattice(extent: Floats, most: int) -> Lattice:
    """Cover the box from 0 to `extent` with at most `most` sites, spaced as evenly as possible."""
    spacing = extent.max() / most
    while math.prod(counts := (np.floor(extent / spacing).astype(np.int64) + 1).tolist()) > most:
        spacing *= 1.0625
    # Each site is the middle of its own part of the box.
    sides = np.where(extent > 0, extent / counts, spacing)
    return Lattice(sides, tuple(counts), np.where(extent > 0, 0.5, 0.0)[None])
