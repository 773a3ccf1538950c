"""Advice on how to build a model that would answer some forcings without refinement."""

from collections.abc import Sequence

import numpy as np

from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.fem.space import Space
from hsfem_mpi.formats.model import ModelFile

# More included forcings than this would make a build several times as costly.
_WORTH_INCLUDING = 64
# The forcings that are looked at.
_EXAMINED = 200
# A load is taken for point sources at the nodes where its density is this many times its average.
_CONCENTRATED = 30
# `basis.sources` pays if the sources' bounding box is at most this share of the mesh's.
_CLUSTERED = 0.25


def build_advice(forcings: Sequence[Forcing], stored: ModelFile, for_quantities: bool) -> str:
    """Write the end of the log's line on refinement, in which "that" means the exact solves.

    `for_quantities` says that some quantity missed the tolerance.
    """
    equation, space = stored.equation, stored.equation.space
    if equation.extremes and not stored.has_snapshots:
        return "a maximum or minimum needs that, unless a build has basis.store_samples"
    if for_quantities and stored.adjoint_count < len(equation.functionals):
        return (
            "a new build with room for all quantities in basis.adjoint_gb would spare much of that"
        )
    if equation.time.times is not None:
        return (
            "a build with their loads in [forcings] and basis.include would spare that, as "
            "basis.sources may for wells, and a lower time.shortest for changes just before a time"
        )
    changes = [change for forcing in forcings[:_EXAMINED] for change in forcing.changes]
    if any(change.multiples is None and np.ndim(change.data) == 0 for change in changes):
        return "a build with vary = true for the boundary data that change may spare that"
    if sum(len(forcing.terms) for forcing in forcings) <= _WORTH_INCLUDING:
        return "a build with them in [forcings] and basis.include would spare that"
    sources = [_source_nodes(forcing, space) for forcing in forcings[:_EXAMINED]]
    if 2 * sum(len(nodes) > 0 for nodes in sources) < len(sources):
        return "a build with a lower basis.tolerance or a larger basis.probe_count would spare that"
    points = space.points[space.free[np.concatenate(sources)]]
    if np.prod(np.ptp(points, axis=0) / np.ptp(space.points, axis=0)) > _CLUSTERED:
        return (
            "no build spares that for point sources all over the mesh, short of basis.include; "
            "quantities alone need no refinement"
        )
    ranges = zip(points.min(axis=0), "xyz", points.max(axis=0), strict=False)
    where = " and ".join(f"{low:.8g} <= {axis} <= {high:.8g}" for low, axis, high in ranges)
    return f'a build with basis.sources = {{ where = "{where}" }} would spare much of that'


def _source_nodes(forcing: Forcing, space: Space) -> np.ndarray:
    load = np.abs(forcing.terms[0].load()[space.free])
    return np.flatnonzero(load / space.mass > _CONCENTRATED * load.sum() / space.mass.sum())
