"""Whether a mesh resolves a field. docs/random-fields.md has the measurements behind the rule."""

from typing import NamedTuple

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.stochastic.covariance import Covariance
from hsfem_mpi.stochastic.structure import Structure

MESH_ERROR = 0.05  # the relative error of the mean or the SD from which a field is unresolved
# A cell wider than this many lengths averages too little, so the SD is too large by that error.
_WIDEST_CELL = 1.2
# A spherical covariance's length is its whole range. Cells of this width have that same error.
_WIDEST_SPHERICAL_CELL = 0.55
# In 2D and 3D, P1 elements are too stiff. The mean is low by about this share of the variance of
# log a that is lost over this share of a cell's width.
_STIFFENING, _LAG = 0.25, 0.6
# Advice stays below the limit, by more than its rounding to two digits.
_MARGIN = 0.9


class Unresolved(NamedTuple):
    """The mean width of the cells, and the width that the field needs, in correlation lengths."""

    found: float
    needed: float


def unresolved(
    covariance: Covariance, extents: Floats, volumes: Floats, deviations: Floats
) -> Unresolved | None:
    """Say how far the cells are too wide for the field, or return None if they resolve it.

    `extents` (cells x d) are the cells' sizes in correlation lengths, and `deviations` are the SDs
    of log a on the cells.
    """
    weights = volumes / volumes.sum() * deviations**2
    variance = float(weights.sum())
    if variance == 0:
        return None
    widths = np.sqrt((extents**2).mean(axis=1))
    widest = _WIDEST_SPHERICAL_CELL if covariance.kind == "spherical" else _WIDEST_CELL
    found, needed = float(weights @ widths) / variance, widest
    too_stiff = False
    if extents.shape[1] > 1 and _STIFFENING * variance > MESH_ERROR:
        too_stiff = _STIFFENING * weights @ (1 - covariance(_LAG * widths)) > MESH_ERROR
        needed = min(needed, covariance.reach(1 - MESH_ERROR / (_STIFFENING * variance)) / _LAG)
    return Unresolved(found, _MARGIN * needed) if too_stiff or found > widest else None


def cell_sizes(structure: Structure, width: float) -> Floats:
    """Return the sides along x, y and z of a box that is `width` correlation lengths wide."""
    steps = structure.scaled(np.eye(len(structure.lengths)))
    sides = 1 / np.linalg.norm(steps, axis=1)
    extents = sides @ np.abs(steps)
    return width * sides / np.sqrt((extents**2).mean())
