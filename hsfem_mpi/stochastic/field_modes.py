"""The Karhunen–Loève modes of a field's contribution to the coefficient."""

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.parallel.runtime import Comm, load_mpi
from hsfem_mpi.parallel.sharing import named_arrays, once_a_host
from hsfem_mpi.stochastic.field import Conditioning, Field
from hsfem_mpi.stochastic.karhunen_loeve import Adjustment, Expansion, karhunen_loeve

# The error of a computed conditional covariance, as a share of the terms that cancel in it.
_ROUNDING = 1e-13


def field_modes(
    field: Field,
    centroids: Floats,
    volumes: Floats,
    count: int | None,
    keep: float | None,
    comm: Comm,
) -> Expansion:
    """Compute the modes on this rank's share of the cells where they are not zero.

    With measurements, `keep` is of the conditional variance. All ranks must call it.
    """
    found = support_modes(field, centroids, volumes, count, keep, comm)
    modes, cells = found.modes, np.arange(len(volumes))[field.support][found.cells]
    if given := field.conditioning:
        modes[:, np.isin(cells, given.pinned)] = 0
    else:
        modes *= field.std[cells]
    return Expansion(modes, found.kept, cells)


def support_modes(
    field: Field,
    centroids: Floats,
    volumes: Floats,
    count: int | None,
    keep: float | None,
    comm: Comm | None = None,
) -> Expansion:
    """Compute the modes on the field's support. Without measurements, they leave out `std`."""
    structure, comm, change = field.structure, comm or load_mpi().COMM_SELF, None
    if given := field.conditioning:
        made = once_a_host(comm, lambda: named_arrays(adjustment(field, given, centroids, volumes)))
        change = Adjustment(**made)
    return karhunen_loeve(
        structure.turned(centroids[field.support]),
        volumes[field.support],
        structure.covariance.kind,
        structure.lengths.tolist(),
        structure.covariance.nu,
        count,
        keep,
        change,
        comm,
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
