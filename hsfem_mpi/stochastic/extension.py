"""Carrying Karhunen–Loève modes from the cells of a mesh to those of its refinement.

Nyström's formula gives a mode the value that kriging from all cells gives it. Near cells screen
the far ones, so kriging from a few does nearly the same, at a cost that is linear in the cells.
"""

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.stochastic.covariance import Covariance

# The cells that a value is kriged from, by dimension: two or three layers around it.
NEIGHBOURS = {1: 7, 2: 13, 3: 20}
# A smooth covariance is singular on near cells. This share of the largest semivariance mends it.
_NUGGET = 1e-9
_CELLS_AT_ONCE = 2048
_LEAST_LEFT = 0.25  # of a mode's variance, however much the others have lost


def kriging_matrix(covariance: Covariance, known: Floats, wanted: Floats) -> sparse.csr_array:
    """Build the matrix of ordinary kriging from `known` (C x d) to `wanted` (C x children x d).

    Both are in units of the correlation lengths, and the children lie around their known point.
    """
    from scipy.spatial import KDTree

    cells, children, dimension = wanted.shape
    count = min(NEIGHBOURS[dimension], cells)
    near = KDTree(known).query(known, count)[1].reshape(cells, count)
    weights = np.empty((cells, children, count))
    for part in chunks(cells, _CELLS_AT_ONCE):
        sites = known[near[part]] - known[part, None]
        between = 1 - covariance(_distances(sites, sites))
        size = between.max(axis=(1, 2), keepdims=True) + np.finfo(float).eps / _NUGGET
        matrix = np.ones((len(sites), count + 1, count + 1))
        matrix[:, :count, :count] = between / size - _NUGGET * np.eye(count)
        matrix[:, count, count] = 0
        sides = np.ones((len(sites), count + 1, children))
        targets = wanted[part] - known[part, None]
        sides[:, :count] = (1 - covariance(_distances(sites, targets))) / size
        weights[part] = np.linalg.solve(matrix, sides)[:, :count].transpose(0, 2, 1)
    columns = np.broadcast_to(near[:, None], weights.shape).ravel()
    starts = count * np.arange(cells * children + 1)
    return sparse.csr_array((weights.ravel(), columns, starts), (cells * children, cells))


def _distances(first: Floats, second: Floats) -> Floats:
    axes = range(first.shape[2])
    return np.sqrt(sum((first[:, :, None, a] - second[:, None, :, a]) ** 2 for a in axes))


def restoring_factors(own: Floats, extended: Floats, keep: float | None) -> Floats:
    """Find factors that give a rough field's extended modes the variances of a finer mesh's modes.

    Variance at scales below a cell does not vanish on a mesh: it is aliased into the modes, about
    equally into each. So their `own` variances are too high. Kriging makes the `extended` variances
    too low by the same factor, on average. On the finer mesh, a field that is cut by `keep` would
    need further modes to reach that share. The roughest modes stand in for those.
    """
    lost = np.maximum(own - np.sqrt(own * extended), 0)
    wanted = np.maximum(own - lost.mean(), _LEAST_LEFT * own)
    lacking = (keep or 0) - wanted.sum()
    if lacking > 0 and lost.any():
        wanted += min(1, lacking / lost.sum()) * lost
    return np.sqrt(wanted / np.where(extended > 0, extended, 1))
