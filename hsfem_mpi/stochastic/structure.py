"""A correlation in space: a covariance, with a length along each of its principal axes."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.stochastic.covariance import Covariance

# The planes of the turns about z, y and x, each from its first axis towards its second.
_PLANES = ((0, 1), (2, 0), (1, 2))
_ENTRIES_AT_ONCE = 2**15


@dataclass(frozen=True, eq=False)
class Structure:
    """A covariance with correlation `lengths` along the columns of `axes`, or along x, y and z."""

    covariance: Covariance
    lengths: Floats
    axes: Floats | None = None

    def turned(self, points: Floats) -> Floats:
        """Return the coordinates of the points along the principal axes."""
        return points if self.axes is None else points @ self.axes

    def scaled(self, points: Floats) -> Floats:
        """Return coordinates in which the correlation depends on the distance alone."""
        return self.turned(points) / self.lengths

    def between(self, rows: Floats, columns: Floats) -> Floats:
        """Compute the correlation matrix between two sets of points."""
        origin = columns[0]
        return correlations(
            self.covariance, self.scaled(rows - origin), self.scaled(columns - origin)
        )


def correlations(covariance: Covariance, rows: Floats, columns: Floats) -> Floats:
    """Compute the correlation matrix between points that are in units of the lengths."""
    from scipy.spatial.distance import cdist

    matrix = np.empty((len(rows), len(columns)))
    for part in chunks(len(rows), _ENTRIES_AT_ONCE // len(columns)):
        matrix[part] = covariance(cdist(rows[part], columns, out=matrix[part]))
    return matrix


def principal_axes(degrees: Floats, dimension: int) -> Floats:
    """Turn x, y and z about the fixed z, y and x in turn, right-handed. Return them as columns."""
    axes = np.eye(dimension)
    for angle, plane in zip(np.radians(degrees), _PLANES, strict=False):
        turn, cos, sin = np.eye(dimension), np.cos(angle), np.sin(angle)
        turn[np.ix_(plane, plane)] = [[cos, -sin], [sin, cos]]
        axes = turn @ axes
    return axes
