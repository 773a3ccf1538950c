"""The Karhunen–Loève modes of a field's contribution to the coefficient."""

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.stochastic.field import Conditioning, Field
from hsfem_mpi.stochastic.karhunen_loeve import Adjustment, Expansion, karhunen_loeve
from hsfem_mpi.stochastic.kriging import OUTSIDE

# The error of a computed conditional covariance, as a share of the terms that cancel in it.
_ROUNDING = 1e-13


def field_modes(
    field: Field, centroids: Floats, volumes: Floats, count: int | None, keep: float | None
) -> Expansion:
    """Compute the modes on all cells. With measurements, `keep` is of the conditional variance."""
    given = field.conditioning
    found = support_modes(field, centroids, volumes, count, keep)
    modes = found.modes
    if not isinstance(field.support, slice):
        modes = np.zeros((len(modes), len(volumes)))
        modes[:, field.support] = found.modes
    if given:
        modes[:, given.pinned[given.pinned != OUTSIDE]] = 0
    else:
        modes *= field.std
    return Expansion(modes, found.kept)


def support_modes(
    field: Field, centroids: Floats, volumes: Floats, count: int | None, keep: float | None
) -> Expansion:
    """Compute the modes on the field's support. Without measurements, they leave out `std`."""
    structure, given = field.structure, field.conditioning
    return karhunen_loeve(
        structure.turned(centroids[field.support]),
        volumes[field.support],
        structure.covariance.kind,
        structure.lengths.tolist(),
        structure.covariance.nu,
        count,
        keep,
        adjustment(field, given, centroids, volumes) if given else None,
    )


def adjustment(field: Field, given: Conditioning, centroids: Floats, volumes: Floats) -> Adjustment:
    """Describe how conditioning changes the stationary covariance, on the field's support."""
    cells, between = field.support, field.structure.between
    sites, std = field.points(centroids)[given.places], field.std[cells]
    weights = given.weights[cells]
    among = given.std[:, None] * between(sites, sites) * given.std + np.diag(given.errors**2)
    cross = std[:, None] * between(centroids[cells], sites) * given.std
    cross -= weights @ (among / 2)
    terms = std**2 + np.einsum("cs,cs,s->c", weights, weights, among.diagonal())
    rounding = _ROUNDING * float(np.average(terms, weights=volumes[cells]))
    return Adjustment(std, weights, cross, rounding)
