"""Carrying a draw of a field from some points to others.

The new points are drawn one after another, from coarse to fine. Each is its kriged value, given
the nearest points that are known by then, plus noise of the kriging variance (Vecchia's
approximation). So the cost does not depend on how unevenly the points lie.
"""

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.stochastic.covariance import Covariance
from hsfem_mpi.stochastic.landmarks import rounded

# White noise of this variance keeps the matrices of smooth fields positive definite.
NUGGET = 1e-8
_NEIGHBOURS = {1: 10, 2: 24, 3: 48}  # by dimension: enough for covariances within a few 0.01
_ROWS_AT_ONCE, _MATRICES_AT_ONCE = 2**15, 2**7


class Continuation:
    """A linear map from a field at `known` and white noise to the field at `points`.

    Coordinates are in units of the correlation lengths.
    """

    def __init__(self, covariance: Covariance, known: Floats, points: Floats) -> None:
        from scipy.sparse.linalg import splu

        order = coarse_to_fine(points)
        self._places = len(known) + np.argsort(order)
        every = np.concatenate([known, points[order]])
        neighbours = _earlier_neighbours(every, len(known))
        self._deviations = np.empty(len(points))
        self._blocks = []
        for part in chunks(len(points), _ROWS_AT_ONCE):
            rows, near = slice(len(known) + part.start, len(known) + part.stop), neighbours[part]
            own = np.arange(rows.start, rows.stop)
            weights, self._deviations[part] = _kriging(covariance, every, own, near)
            starts = np.arange(len(near) + 1) * near.shape[1]
            matrix = sparse.csr_matrix(
                (weights.ravel(), near.ravel(), starts), (len(near), rows.stop)
            )
            # SuperLU leaves a triangular matrix as it is, and has a compiled substitution.
            within = (sparse.identity(len(near)) - matrix[:, rows]).tocsc()
            solver = splu(within, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
            self._blocks.append((rows, matrix[:, : rows.start], solver))
        # A value and an index for each weight.
        self.nbytes = 12 * neighbours.size

    @property
    def noise_size(self) -> int:
        return len(self._places)

    def transform(self, known: Floats, noise: Floats) -> Floats:
        """Continue draws from the known points, using white `noise`: draws x points."""
        values = np.concatenate([known.T, (noise * self._deviations).T])
        values = np.ascontiguousarray(values)
        for rows, earlier, solver in self._blocks:
            values[rows] = solver.solve(values[rows] + earlier @ values[: rows.start])
        return values[self._places].T

    def transposed(self, continued: Floats) -> tuple[Floats, Floats]:
        """Apply the transpose of `transform`, which gives its two arguments from its result."""
        known = self._blocks[0][0].start
        values = np.zeros((known + self.noise_size, len(continued)))
        values[self._places] = continued.T
        for rows, earlier, solver in reversed(self._blocks):
            values[rows] = solver.solve(values[rows], "T")
            values[: rows.start] += earlier.T @ values[rows]
        return values[:known].T, values[known:].T * self._deviations


def coarse_to_fine(points: Floats) -> Ints:
    """Order the points so that the first k, for any k, are spread evenly over their region."""
    grid = rounded(points)
    # Shuffled from one order of the points, so that their numbering decides nothing.
    shuffled = np.lexsort(grid.T)[np.argsort(np.random.PCG64(0).random_raw(len(points)))]
    grid, level = grid[shuffled], np.zeros(len(points), dtype=np.int64)
    crowded, box = np.arange(len(points)), np.zeros(len(points), dtype=np.int64)
    corners = 1 << np.arange(points.shape[1])
    # The boxes are halved, and a point's level is the first at which it leads its box.
    for bit in reversed(range(int(grid.max()).bit_length())):
        halves = (box << len(corners)) + (grid[crowded] >> bit & 1) @ corners
        _, leaders, box, sizes = np.unique(halves, True, True, True)
        level[np.delete(crowded, leaders)] += 1
        crowded, box = crowded[sizes[box] > 1], box[sizes[box] > 1]
    return shuffled[np.argsort(level, kind="stable")]


def _earlier_neighbours(points: Floats, first: int) -> Ints:
    """Find the nearest earlier points of each point from `first` on.

    A point that has too few earlier ones fills the gaps with its own number.
    """
    from scipy.spatial import KDTree

    # A fixed jitter settles the ties of regular meshes, which rounding would settle otherwise.
    jitter = np.reshape(np.random.PCG64(1).random_raw(points.size), points.shape) / 2.0**65
    grid, count = rounded(points) + jitter, _NEIGHBOURS[points.shape[1]]
    found = np.repeat(np.arange(len(points), dtype=np.int32)[:, None], count, axis=1)
    start = first
    while start < len(points):
        stop = min(len(points), start + start // 2 + 1)
        tree, lacking, asked = KDTree(grid[:stop]), np.arange(start, stop), 3 * count // 2
        while len(lacking):
            asked, still = min(asked, stop), []
            for part in chunks(len(lacking), _ROWS_AT_ONCE * count // asked):
                rows = lacking[part]
                near = tree.query(grid[rows], asked)[1]
                earlier = near < rows[:, None]
                rank = np.cumsum(earlier, axis=1)
                row, column = np.nonzero(earlier & (rank <= count))
                found[rows[row], rank[row, column] - 1] = near[row, column]
                still.append(rows[rank[:, -1] < np.minimum(count, rows)])
            lacking, asked = np.concatenate(still), 2 * asked
        start = stop
    return found[first:]


def _kriging(
    covariance: Covariance, points: Floats, rows: Ints, neighbours: Ints
) -> tuple[Floats, Floats]:
    """Find the kriging weights of these points' neighbours, and the SD of the kriging error."""
    count = neighbours.shape[1]
    lower, upper = np.tril_indices(count, -1)
    weights, variances = np.empty(neighbours.shape), np.empty(len(rows))
    for part in chunks(len(rows), _MATRICES_AT_ONCE):
        real = neighbours[part] != rows[part, None]
        lags = np.moveaxis(points[neighbours[part]] - points[rows[part], None], 2, 0)
        cross = covariance(np.sqrt((lags**2).sum(axis=0))) * real
        pairs = covariance(np.sqrt(((lags[..., lower] - lags[..., upper]) ** 2).sum(axis=0)))
        matrices = np.full((len(real), count, count), 1 + NUGGET)
        matrices[:, lower, upper] = matrices[:, upper, lower] = pairs * real[:, lower]
        weights[part] = np.linalg.solve(matrices, cross[..., None])[..., 0]
        variances[part] = 1 + NUGGET - (weights[part] * cross).sum(axis=1)
    return weights, np.sqrt(np.maximum(variances, 0))
