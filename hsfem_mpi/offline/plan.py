"""Predicting a build's memory, time and disk space, by timing a few samples and a few nodes."""

from dataclasses import replace

import numpy as np

from hsfem_mpi.calibration.problem import conditioned
from hsfem_mpi.config.problem import ProblemSource, as_problem
from hsfem_mpi.fem.sample_solver import Team
from hsfem_mpi.kernels.banded import BandedSums, CovarianceStack
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.kernels.moments import EntrySums, Segment, add_moments
from hsfem_mpi.kernels.native import LANES, aligned, padded
from hsfem_mpi.kernels.pattern import Pattern
from hsfem_mpi.linalg.coupled_matrix import factor_size
from hsfem_mpi.linalg.coupled_solver import FACTOR_SHARE, MUMPS_OVERHEAD
from hsfem_mpi.method.pilot import pilot_indices
from hsfem_mpi.method.probes import Probes
from hsfem_mpi.method.range_finders import svd_range_finder
from hsfem_mpi.method.sketch import QuantitySketch
from hsfem_mpi.method.snapshots import Snapshots
from hsfem_mpi.method.superposition import dual_sample_count
from hsfem_mpi.offline.budget import Budget, make_budget
from hsfem_mpi.offline.job_cost import (
    DirectCost,
    JobCosts,
    ModelCost,
    best_seconds,
    compare,
    has_sources,
)
from hsfem_mpi.offline.large_models import can_superpose, expected_node_bytes, is_large
from hsfem_mpi.offline.parts import planned_layout, probes_and_snapshots, quantity_sketch
from hsfem_mpi.offline.solving import pilot_cache_bytes
from hsfem_mpi.offline.strategy import Strategy, expected_size
from hsfem_mpi.offline.tailoring import tailored
from hsfem_mpi.parallel.collective import allreduce_max, log_once
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import blas_threads
from hsfem_mpi.parallel.runtime import load_mpi
from hsfem_mpi.problem import Problem, check_samples
from hsfem_mpi.stochastic.ensemble import VALIDATION_COUNT

# The nodes on which the sums and the eigenvectors are timed, and the samples in those sums.
_SUMMED_NODES, _EIGEN_NODES, _SUMMED_SAMPLES = 1000, 100, 128
# From this many nodes on, one sample is enough to time.
_LARGE_MESH = 10**5
# The coupled factorisation runs at about a quarter of the rate of a square product.
_FACTOR_SLOWNESS = 4
# An answer's coupled solve and variance run at about half of that rate.
_ANSWER_SLOWNESS = 2
# The bytes that pass in a second: of a model as it is written, and as it is read, and of the sums
# and candidates as they are made and turned into a model.
_WRITE_RATE, _READ_RATE, _FINISHING_RATE = 4e8, 1e9, 1.5e8


class Plan(JobCosts):
    ranks: int
    samples_per_round: int
    memory_per_rank_bytes: float
    memory_available_bytes: float
    fits: bool
    seconds: float
    model_bytes: float
    checkpoint_bytes: float
    pilot_cache_bytes: float


def plan(problem: Problem | ProblemSource, ranks: int | None = None) -> Plan:
    """Predict the memory, time and disk space of `build`, by timing a few samples.

    It also says whether `direct` or a model answers the problem's own forcings sooner. Nothing is
    written. All ranks must call it.

    Args:
        problem: A `Problem`, or a path or mapping that `load_problem` takes.
        ranks: The number of ranks to plan for. The default is the problem's own.

    Returns:
        A dictionary with `ranks`, `samples_per_round`, `memory_per_rank_bytes`,
        `memory_available_bytes`, `fits`, `seconds`, `model_bytes`, `checkpoint_bytes` and
        `pilot_cache_bytes`. That cache is temporary, and a build with no room for it only takes
        longer. For the problem's number of `forcings`, `direct_seconds` is the time of `direct`,
        `model_seconds` is that of `build` and `solve` together, and `cheaper` is "direct" or
        "model". All three are None without forcings. `break_even_forcings` is the number of
        similar forcings from which the model is cheaper, or None if it never is.

    Example:
        >>> import hsfem_mpi as hs
        >>> hs.plan({"mesh": {"cells": [8, 8]}, "coefficient": {"modes": ["x"]}}, ranks=4)["fits"]
        True
    """
    problem = as_problem(problem)
    if problem.observations and not problem.spec.samples.posterior:
        log_once(problem.comm, "this forecast leaves out the time to sample the posterior")
    else:
        problem = conditioned(problem)
    with lockstep(problem.comm), blas_threads():
        return _plan(tailored(problem, ranks), ranks)


def _plan(problem: Problem, ranks: int | None) -> Plan:
    comm, equation, basis = problem.comm, problem.equation, problem.basis
    operator, coefficient = equation.system.operator, equation.system.coefficient
    count, ranks = equation.samples.count, ranks or comm.size
    nodes, entries = len(equation.space.free), operator.pattern.entries
    strategy = Strategy.of(problem, basis.probe_count, is_kept=False)
    budget = make_budget(problem, strategy, ranks)
    check_samples(equation, comm)
    probes, snapshots = probes_and_snapshots(problem, basis.probe_count)
    sketch = quantity_sketch(problem, snapshots)
    team = Team(load_mpi().COMM_SELF, budget.split)
    timed = min(count, budget.share, LANES if nodes < _LARGE_MESH else 1)
    with collective_errors(comm):
        solving, stride = _try_samples(problem, probes, snapshots, sketch, team, timed)
        summing, eigen = _sum_seconds(problem, snapshots, budget)
        direct, rate = DirectCost.measured(equation, team, timed), _flop_rate()

    size = expected_size(problem, planned_layout(problem, basis.probe_count))
    sizes = np.full(nodes, round(size) + 1)
    factor_bytes, flops = factor_size(operator.symbolic, sizes)
    piloted = len(pilot_indices(equation.samples, snapshots.basis_count)) * strategy.has_pilot
    factoring = _FACTOR_SLOWNESS * flops / rate * equation.time.factor_count
    seconds = (count + piloted) * (solving + summing) + eigen + factoring
    # The variance is a quadratic form in the snapshots, and two sweeps read each entry of a factor.
    answering = _ANSWER_SLOWNESS * (2 * nodes * snapshots.count**2 + factor_bytes / 2) / rate
    if ranks > 1:
        factor_bytes *= MUMPS_OVERHEAD / ranks
    coupled = min(factor_bytes, FACTOR_SHARE * problem.parallel.memory)
    peak = max(budget.peak, budget.replicated + budget.moments + budget.finishing + coupled)

    per_sample = sketch.width + (nodes * snapshots.count if basis.stores(snapshots.count) else 0)
    per_sample += sketch.adjoint_shape[0] * nodes
    # Each node has a covariance, its functions, and a row each of means, probes and gap.
    node_bytes, superposes = 8 * (snapshots.count + 1) * (snapshots.count + 1 + size), False
    if is_large(equation, snapshots.count, sizes):
        node_bytes = expected_node_bytes(problem, snapshots, size)
        duals = dual_sample_count(equation.samples) if can_superpose(problem) else 0
        seconds += eigen / 2 + duals * direct.per_sample[0]
        superposes = can_superpose(problem) and not has_sources(equation)
    bases = nodes * (node_bytes / 8 + 3 * (snapshots.count + 1))
    inputs = coefficient.modes.size + count * coefficient.width
    model_bytes = 8.0 * (bases + entries * (size + 1) ** 2 + inputs + count * per_sample)
    seconds += model_bytes / _WRITE_RATE
    seconds += ranks * (budget.moments + budget.finishing) / _FINISHING_RATE
    seconds = allreduce_max(comm, seconds / ranks)
    model = ModelCost(
        build=seconds * ranks,
        reading=model_bytes / _READ_RATE,
        set_up=factoring + VALIDATION_COUNT * solving,
        per_instant=answering,
    )
    if superposes:
        each = _ANSWER_SLOWNESS * nodes * node_bytes / 2 / rate + direct.per_instant
        model = replace(model, set_up=float(direct.per_sample[0]), per_instant=each, checked=0)
    with collective_errors(comm):
        own = compare(problem, direct, model, ranks)
    costs: JobCosts = comm.bcast(own)
    return {
        "ranks": ranks,
        "samples_per_round": budget.share * ranks,
        "memory_per_rank_bytes": peak,
        "memory_available_bytes": problem.parallel.memory,
        "fits": budget.peak <= problem.parallel.memory,
        "seconds": seconds,
        "model_bytes": model_bytes,
        "checkpoint_bytes": budget.moments * ranks + 8.0 * count * per_sample,
        "pilot_cache_bytes": pilot_cache_bytes(equation, budget.team_size, piloted, stride),
        **costs,
    }


def _try_samples(
    problem: Problem,
    probes: Probes,
    snapshots: Snapshots,
    sketch: QuantitySketch,
    team: Team,
    count: int,
) -> tuple[float, int]:
    """Return the seconds to solve one sample, and the number of its values at each node."""
    samples, nodes = problem.equation.samples, len(problem.equation.space.free)
    solver = snapshots.solver(team, probes, sketch.adjoints.loads)
    omega, y = samples.points(np.arange(count)), aligned(count, nodes, solver.layout.stride)
    solving = best_seconds(lambda: solver.solve(snapshots.system.at(omega), y))
    return (solving + best_seconds(lambda: sketch.rows(omega, y, y[0]))) / count, y.shape[2]


def _sum_seconds(problem: Problem, snapshots: Snapshots, budget: Budget) -> tuple[float, float]:
    """Return the seconds to add one sample to the moments, and to find all nodes' eigenvectors."""
    pattern, is_full = snapshots.system.operator.pattern, budget.strategy.is_full
    node_size = 1 + snapshots.count + problem.basis.test_count
    count = min(_SUMMED_SAMPLES, budget.share * budget.pool_size)
    some = min(pattern.size, _SUMMED_NODES, 2**22 // node_size**2 + 1)
    rows = Pattern(pattern.indptr[: some + 1], pattern.columns[: pattern.indptr[some]])
    values = np.random.default_rng(0).random((count, some, padded(node_size - 1)))
    segment = Segment(values, np.arange(some), np.ones((count, rows.entries)), np.ones(count))
    coupled = size = snapshots.layout.coupled_count
    if not is_full:
        size = min(coupled, round(budget.strategy.shortlist_size(problem)))
    functions = None if is_full else np.ones((some * size, coupled))
    nodes = BandedSums.zeros(some, node_size)
    entries = EntrySums.zeros(rows, coupled, np.full(some, size), is_full, functions)
    summing = best_seconds(lambda: add_moments([segment], values[0], nodes, entries)) / count

    covariance = CovarianceStack(nodes, node_size - 1)[:_EIGEN_NODES]
    noise, scale = 1e-9 * covariance[:, 0] ** 2, np.ones(snapshots.basis_count)
    eigen = best_seconds(lambda: svd_range_finder(covariance, noise, scale, snapshots.count))
    return summing * pattern.size / some, eigen * pattern.size / len(covariance)


def _flop_rate(size: int = 400) -> float:
    square = np.ones((size, size))
    return 2 * size**3 / best_seconds(lambda: matmul(square, square))
