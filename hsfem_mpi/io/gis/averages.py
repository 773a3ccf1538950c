"""A raster's values at a quadrature rule's points, such that the rule gives its integrals.

Values at the points alone would miss the pixels between them. So on a simplex that meets several
pixels, the raster is replaced by its L2 projection on the linear functions. The projection's slope
is limited, so that no value leaves the range of those that it stands for.
"""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import InputError
from hsfem_mpi.io.gis.sampling import Sampler
from hsfem_mpi.mesh.locate import point_text
from hsfem_mpi.mesh.overlay import pieces, pixel_boxes


@dataclass(frozen=True, eq=False)
class RuleValues:
    values: Floats  # simplices x points
    skip_pixels: bool = False


def rule_values(sampler: Sampler, corners: Floats, hats: Floats) -> RuleValues:
    """Return the raster's values at the points of a quadrature rule.

    `corners` is simplices x corners x d. `hats` holds the barycentric coordinates of the rule's
    points: points x corners.
    """
    placed = sampler.raster.place(corners)
    points = (hats @ placed).reshape(-1, placed.shape[2])
    values = sampler(points).reshape(len(corners), len(hats))
    if np.isnan(values).any():
        simplex, point = np.argwhere(np.isnan(values))[0]
        raise _no_data(sampler, hats[point] @ corners[simplex])
    first, sizes = pixel_boxes(placed, sampler.raster.edges)
    cut = np.flatnonzero(sizes.max(axis=1) > 1)
    if not len(cut):
        return RuleValues(values)
    # In this order, a tile is seldom read twice.
    cut = cut[np.argsort(sampler.tiles_of(first[cut]), kind="stable")]
    projected = _projected(sampler, corners[cut], placed[cut], hats, values[cut])
    values[cut] = projected.values
    return RuleValues(values, projected.skip_pixels)


def _projected(
    sampler: Sampler, corners: Floats, placed: Floats, hats: Floats, at_points: Floats
) -> RuleValues:
    count, order = corners.shape[:2]
    # Only the rest beyond this guess is projected, which keeps constants and planes exact.
    guess = np.repeat(at_points[:, :1], order, axis=1)
    if sampler.linear and len(hats) == order:
        guess = at_points @ np.linalg.inv(hats).T
    moments, skip_pixels = np.zeros((count, order)), False
    lowest, highest = at_points.min(axis=1), at_points.max(axis=1)
    for part in pieces(placed, sampler.raster.edges):
        values = sampler(np.einsum("pc,pcd->pd", part.hats, placed[part.owners]))
        if np.isnan(values).any():
            lost = np.isnan(values).argmax()
            raise _no_data(sampler, part.hats[lost] @ corners[part.owners[lost]])
        base = guess[part.owners]
        rest = values - base[:, 0] - np.einsum("pc,pc->p", part.hats, base - base[:, :1])
        np.add.at(moments, part.owners, (part.shares * rest)[:, None] * part.hats)
        np.minimum.at(lowest, part.owners, values)
        np.maximum.at(highest, part.owners, values)
        skip_pixels |= part.skip_pixels
    # The P1 mass matrix of a simplex of measure 1.
    mass = (1 + np.eye(order)) / (order * (order + 1))
    values = (guess + moments @ np.linalg.inv(mass)) @ hats.T
    return RuleValues(_limited(values, lowest[:, None], highest[:, None]), skip_pixels)


def _limited(values: Floats, lowest: Floats, highest: Floats) -> Floats:
    """Draw each row towards its mean, until the row lies within its bounds."""
    mean = values.mean(axis=1, keepdims=True)
    swing, allowed = values - mean, np.clip(values, lowest, highest) - mean
    ratios = np.divide(allowed, swing, out=np.ones_like(swing), where=swing != 0)
    factor = np.clip(ratios.min(axis=1, keepdims=True), 0, 1)
    return np.clip(mean + factor * swing, lowest, highest)


def _no_data(sampler: Sampler, point: Floats) -> InputError:
    return InputError(
        f"{sampler.raster.name}: has no data at {point_text(point)}, where the mesh needs a "
        "value; fill the gap (gdal_fillnodata), or use the raster only in `regions` that it covers"
    )
