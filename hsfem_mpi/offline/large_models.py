"""What a build does so that a large model is small on disk, and quick to answer.

Its covariances become factors of low rank. A steady one also gets what superposition needs.
"""

from dataclasses import replace

import numpy as np

from hsfem_mpi.arrays import Ints
from hsfem_mpi.fem.sample_solver import Team
from hsfem_mpi.linalg.coupled_matrix import factor_size
from hsfem_mpi.method.moments import Covariances
from hsfem_mpi.method.node_covariances import WholeCovariances, factored
from hsfem_mpi.method.projection import TestedModel
from hsfem_mpi.method.range_finders import unit_scales
from hsfem_mpi.method.snapshots import Snapshots
from hsfem_mpi.method.superposition import DUAL_COUNT, FEWEST_DUAL_SAMPLES, superposition
from hsfem_mpi.problem import Equation, Problem

# A model is large if its whole covariances and its coupled factor would take so many bytes.
_LARGE = 2**26
# The factors may leave this share of a node's variance. It falls for a model of unusual accuracy,
# with the held-out E and with the tolerance in time.
_REST, _REST_OVER_ERROR, _REST_OVER_TIME_TOLERANCE = 7e-4, 0.1, 7
# The answers to the problem's own data stay exact if that takes at most so many bytes for a node.
_OWN_BYTES = 2e5
# Beyond its basis, a factor's rank is about this share of the probes, or of all snapshots.
_USUAL_RANK_OF_PROBES, _USUAL_RANK = 0.33, 0.07


def is_large(equation: Equation, snapshot_count: int, sizes: Ints) -> bool:
    """Say whether a model with these unknowns at each node is large. A sparse grid's never is.

    Its weights are negative in part, so its covariances may have no factors.
    """
    coupled = factor_size(equation.system.operator.symbolic, sizes)[0]
    return 8.0 * len(sizes) * snapshot_count**2 + coupled >= _LARGE and not equation.samples.order


def can_superpose(problem: Problem) -> bool:
    """Say whether a large model can answer by superposition, which checks no quantity."""
    equation, basis = problem.equation, problem.basis
    is_checked = equation.samples.count >= FEWEST_DUAL_SAMPLES
    is_checked &= basis.adjoint_count == len(equation.quantities)
    return is_checked and basis.enrich and equation.time.times is None


def _kept_columns(snapshots: Snapshots) -> slice:
    own = snapshots.own_columns
    return own if 4 * (own.stop - own.start) * snapshots.count <= _OWN_BYTES else slice(0, 0)


def expected_node_bytes(problem: Problem, snapshots: Snapshots, size: float) -> float:
    """Estimate a node's bytes in the file, for its factor, its basis and its superposition."""
    kept, probes, count = _kept_columns(snapshots), snapshots.basis_count, snapshots.count
    further = max(_USUAL_RANK_OF_PROBES * probes, _USUAL_RANK * count) + kept.stop - kept.start
    roundings = 0 if problem.equation.time.times is None else size
    found = 4 * ((min(count, size + further) + roundings) * count + size * probes)
    return found + (4 * DUAL_COUNT + 8 * probes if can_superpose(problem) else 0)


def with_factors(
    problem: Problem, snapshots: Snapshots, covariances: Covariances, model: TestedModel
) -> TestedModel:
    """Replace the model's covariances by factors. All ranks must call it."""
    reduced, count = model.reduced, snapshots.count
    assert isinstance(reduced.covariances, WholeCovariances)
    matrix, in_time = reduced.matrix, _REST_OVER_TIME_TOLERANCE * problem.equation.time.tolerance
    allowed = min(_REST, _REST_OVER_ERROR * (model.error or 1), in_time)
    scale = unit_scales(covariances)[:count] * np.sqrt(snapshots.system.space.mass.sum())
    factors = factored(
        problem.comm,
        reduced.covariances.matrices,
        reduced.functions,
        matrix.sizes[matrix.layout.own] - 1,
        snapshots.system.space.mass[matrix.layout.own],
        snapshots.node_weights[matrix.layout.own],
        units=1 / np.where(scale > 0, scale, 1),
        kept=_kept_columns(snapshots),
        allowed=allowed,
        # In time, the trial space holds small differences between the snapshots and the bases.
        is_precise=problem.equation.time.times is not None,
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
