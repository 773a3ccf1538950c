"""Simple kriging of a sum of independent fields, from measurements of the sum."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.stochastic.continuation import NUGGET
from hsfem_mpi.stochastic.field import Conditioning, Field

OUTSIDE = -1  # the cell of a site beyond the mesh
_ENTRIES_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class Sites:
    """The distinct places that have a measurement. A site in the mesh is at its cell's centroid."""

    points: Floats
    cells: Ints
    values: Floats  # of the sum of the fields
    errors: Floats
    stds: Floats  # fields x sites
    labels: Ints  # the number of a measurement there


@dataclass(frozen=True, eq=False)
class Kriged:
    """The conditioned fields, and the conditional mean of their sum on each cell."""

    fields: list[Field]
    mean: Floats
    # How far each site lies from its prediction by the others, in SDs of that prediction.
    surprises: Floats


def krige(fields: Sequence[Field], centroids: Floats, sites: Sites) -> Kriged:
    """Condition the fields on the sites. Each site needs some variance, of a field or of noise."""
    from scipy.linalg import cho_factor, cho_solve

    def covariance(points: Floats, stds: Sequence[Floats]) -> Floats:
        matrix = np.zeros((len(points), len(sites.points)))
        for field, here, there in zip(fields, stds, sites.stds, strict=True):
            matrix += here[:, None] * field.structure.between(points, sites.points) * there
        return matrix

    matrix = covariance(sites.points, list(sites.stds)) + np.diag(sites.errors**2)
    # A smooth covariance is singular to rounding on near sites.
    factor = cho_factor(matrix + NUGGET * np.diag(matrix.diagonal()))
    weights = np.empty((len(centroids), len(matrix)))
    for part in chunks(len(centroids), _ENTRIES_AT_ONCE // len(matrix)):
        cross = covariance(centroids[part], [field.std[part] for field in fields])
        weights[part] = cho_solve(factor, cross.T).T
    pinned = np.where(sites.errors == 0, sites.cells, OUTSIDE)
    weights[pinned[pinned != OUTSIDE]] = np.eye(len(matrix))[pinned != OUTSIDE]

    total_std = np.sqrt(sum(field.std**2 for field in fields))
    carrier, conditioned = sites.stds.argmax(axis=0), []
    for number, (field, std) in enumerate(zip(fields, sites.stds, strict=True)):
        own = std > 0
        if not own.any():
            conditioned.append(field)
            continue
        beyond = sites.cells[own] == OUTSIDE
        places = field.places[sites.cells[own]]
        places[beyond] = len(field.std[field.cells]) + np.arange(beyond.sum())
        given = Conditioning(
            places=places,
            outside=sites.points[own][beyond],
            std=std[own],
            errors=np.where(carrier == number, sites.errors, 0)[own],
            labels=sites.labels[own],
            weights=weights if own.all() else np.ascontiguousarray(weights[:, own]),
            pinned=pinned[own],
            total_std=total_std,
        )
        conditioned.append(replace(field, conditioning=given))
    precision = cho_solve(factor, np.eye(len(matrix)))
    surprises = np.abs(precision @ sites.values) / np.sqrt(precision.diagonal())
    return Kriged(conditioned, weights @ sites.values, surprises)
