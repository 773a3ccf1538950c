"""A raster's values at points. Only the tiles that hold the points are read."""

from functools import lru_cache
from itertools import product

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.io.gis.raster import EDGE_SLACK, Raster, WindowReader
from hsfem_mpi.mesh.overlay import pixels_of

# A tile's side by the number of axes, for 2 MiB each, and how many tiles are kept.
_TILE_SIDES = {1: 2**18, 2: 2**9, 3: 2**6}
_KEPT_TILES = 32
# GIS programs mark no-data with the ends of single precision, and often do not declare it.
_LARGEST_VALUE = 1e38


class Sampler:
    """A function from points on the raster's axes (count x axes) to values, or NaN for no-data."""

    def __init__(self, raster: Raster, read: WindowReader, linear: bool) -> None:
        self.raster, self.linear = raster, linear
        # A number that was used as a value, and looks like a mark of no-data.
        self.suspect: float | None = None
        side = self._side = _TILE_SIDES[len(raster.shape)]
        self._tile_counts = tuple(-(-size // side) for size in raster.shape)

        @lru_cache(_KEPT_TILES)
        def tile(number: int) -> Floats:
            starts = side * np.array(np.unravel_index(number, self._tile_counts))
            stops = np.minimum(starts + side, raster.shape)
            values = raster.marks.removed(read(tuple(map(slice, starts.tolist(), stops.tolist()))))
            return np.where(np.abs(values) < _LARGEST_VALUE, values, np.nan)

        self._tile = tile

    def __call__(self, points: Floats) -> Floats:
        values = self._nearest(points)
        if self.linear:
            known = ~np.isnan(values)
            values[known] = self._interpolated(points[known], values[known])
        return values

    def tiles_of(self, pixels: Ints) -> Array:
        return np.asarray(np.ravel_multi_index(tuple((pixels // self._side).T), self._tile_counts))

    def _stored(self, pixels: Ints) -> Floats:
        values, tiles = np.empty(len(pixels)), self.tiles_of(pixels)
        order = np.argsort(tiles, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1):
            if len(group):
                tile = self._tile(int(tiles[group[0]]))
                values[group] = tile[tuple((pixels[group] % self._side).T)]
        if self.suspect is None:
            self.suspect = self.raster.marks.suspect(values)
        return values

    def _nearest(self, points: Floats) -> Floats:
        """Return the value of each point's pixel.

        A point on the rim of a pixel without data takes the value across that rim.
        """
        edges = self.raster.edges
        values = self._stored(pixels_of(points, edges))
        for signs in product((-1, 1), repeat=len(edges)):
            lost = np.flatnonzero(np.isnan(values))
            if len(lost):
                shifts = EDGE_SLACK * np.array(signs)
                values[lost] = self._stored(pixels_of(points[lost], edges, shifts))
        return values

    def _interpolated(self, points: Floats, nearest: Floats) -> Floats:
        """Interpolate between the centres that have data, and stay level beyond the outermost."""
        lines = zip(points.T, self.raster.centres, strict=True)
        places = np.column_stack([np.interp(p, line, np.arange(len(line))) for p, line in lines])
        first, fraction = places.astype(np.int64), places % 1
        last = np.array(self.raster.shape) - 1
        changes, total = np.zeros((2, len(points)))
        for step in product((0, 1), repeat=len(last)):
            weights = np.where(step, fraction, 1 - fraction).prod(axis=1)
            values = self._stored(np.minimum(first + step, last))
            known = ~np.isnan(values)
            changes[known] += (weights * (values - nearest))[known]
            total[known] += weights[known]
        return nearest + changes / np.where(total > 0, total, 1)
