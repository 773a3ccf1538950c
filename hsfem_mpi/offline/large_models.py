"""What a build does so that a large model is small on disk, and quick to answer.

Its covariances become factors of low rank. A steady one also gets what superposition needs.
"""

from dataclasses import replace

import numpy as np

from hsfem_mpi.fem.sample_solver import Team
from hsfem_mpi.method.moments import Covariances
from hsfem_mpi.method.node_covariances import WholeCovariances, factored
from hsfem_mpi.method.projection import TestedModel
from hsfem_mpi.method.range_finders import unit_scales
from hsfem_mpi.method.snapshots import Snapshots
from hsfem_mpi.method.superposition import DUAL_SAMPLES, superposition
from hsfem_mpi.problem import Equation, Problem

# A model is large if its whole covariances would take so many bytes.
_LARGE = 2**25
# The factors may leave this share of a node's variance. It falls for a model of unusual accuracy,
# with the held-out E and with the tolerance in time.
_REST, _REST_OVER_ERROR, _REST_OVER_TIME_TOLERANCE = 7e-4, 0.1, 7
# The answers to the problem's own data stay exact if that takes at most so many bytes for a node.
_OWN_BYTES = 2e5


def is_large(equation: Equation, snapshot_count: int) -> bool:
    """Say whether a model gets factors. A sparse grid's covariances may have none."""
    size = 8.0 * len(equation.space.free) * snapshot_count**2
    return size >= _LARGE and not equation.samples.order


def can_superpose(problem: Problem) -> bool:
    """Say whether a large model can answer by superposition, which checks no quantity."""
    equation, basis = problem.equation, problem.basis
    is_checked = equation.samples.count >= DUAL_SAMPLES
    is_checked &= basis.adjoint_count == len(equation.quantities)
    return is_checked and basis.enrich and equation.time.times is None


def with_factors(
    problem: Problem, snapshots: Snapshots, covariances: Covariances, model: TestedModel
) -> TestedModel:
    """Replace the model's covariances by factors. All ranks must call it."""
    reduced, count, own = model.reduced, snapshots.count, snapshots.own_columns
    assert isinstance(reduced.covariances, WholeCovariances)
    matrix, storage = reduced.matrix, snapshots.system.storage
    allowed = min(_REST, _REST_OVER_ERROR * (model.error or 1))
    if storage:
        allowed = min(allowed, _REST_OVER_TIME_TOLERANCE * storage.timeline.tolerance)
    scale = unit_scales(covariances)[:count] * np.sqrt(snapshots.system.space.mass.sum())
    factors = factored(
        problem.comm,
        reduced.covariances.matrices,
        reduced.functions,
        matrix.sizes[matrix.layout.own] - 1,
        snapshots.node_weights[matrix.layout.own],
        units=1 / np.where(scale > 0, scale, 1),
        kept=own if 4 * (own.stop - own.start) * count <= _OWN_BYTES else slice(0),
        allowed=allowed,
    )
    return replace(model, reduced=replace(reduced, covariances=factors))


def with_superposition(
    problem: Problem, snapshots: Snapshots, team: Team, model: TestedModel
) -> TestedModel:
    """Add what superposition needs, if the model can answer by it. All ranks must call it."""
    if not can_superpose(problem):
        return model
    found = superposition(
        model.reduced, snapshots, problem.equation.samples, team, problem.parallel
    )
    return replace(model, superposition=found)
