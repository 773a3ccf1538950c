"""Predicting a build's memory, time and disk space, by timing a few samples and a few nodes."""

import timeit
from collections.abc import Callable
from typing import TypedDict

import numpy as np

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
from hsfem_mpi.offline.budget import Budget, make_budget
from hsfem_mpi.offline.parts import planned_layout, probes_and_snapshots, quantity_sketch
from hsfem_mpi.offline.solving import pilot_cache_bytes
from hsfem_mpi.offline.strategy import Strategy, expected_size
from hsfem_mpi.offline.tailoring import tailored
from hsfem_mpi.parallel.collective import allreduce_max
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import blas_threads
from hsfem_mpi.parallel.runtime import load_mpi
from hsfem_mpi.problem import Problem, check_samples

# The nodes on which the sums and the eigenvectors are timed, and the samples in those sums.
_SUMMED_NODES, _EIGEN_NODES, _SUMMED_SAMPLES = 1000, 100, 128
# From this many nodes on, one sample is enough to time.
_LARGE_MESH = 10**5
# The coupled factorisation runs at about a quarter of the rate of a square product.
_FACTOR_SLOWNESS = 4


class Plan(TypedDict):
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

    Nothing is written. All ranks must call it.

    Args:
        problem: A `Problem`, or a path or mapping that `load_problem` takes.
        ranks: The number of ranks to plan for. The default is the problem's own.

    Returns:
        A dictionary with `ranks`, `samples_per_round`, `memory_per_rank_bytes`,
        `memory_available_bytes`, `fits`, `seconds`, `model_bytes`, `checkpoint_bytes` and
        `pilot_cache_bytes`. That cache is temporary, and a build with no room for it only takes
        longer.

    Example:
        >>> import hsfem_mpi as hs
        >>> hs.plan({"mesh": {"cells": [8, 8]}, "coefficient": {"modes": ["x"]}}, ranks=4)["fits"]
        True
    """
    problem = as_problem(problem)
    with lockstep(problem.comm):
        return _plan(tailored(problem), ranks)


def _plan(problem: Problem, ranks: int | None) -> Plan:
    comm, equation, basis = problem.comm, problem.equation, problem.basis
    operator, coefficient = equation.system.operator, equation.system.coefficient
    count, ranks = equation.samples.count, ranks or comm.size
    nodes, entries = len(equation.space.free), operator.pattern.entries
    strategy = Strategy.of(problem, basis.probe_count, is_kept=False)
    budget = make_budget(problem, strategy, ranks)
    with blas_threads():
        check_samples(equation, comm)
        probes, snapshots = probes_and_snapshots(problem, basis.probe_count)
        sketch = quantity_sketch(problem, snapshots)
        with collective_errors(comm):
            solving, stride = _try_samples(problem, probes, snapshots, sketch, budget)
            summing, eigen = _sum_seconds(problem, snapshots, budget)
            rate = _flop_rate()

    size = expected_size(problem, planned_layout(problem, basis.probe_count))
    factor_bytes, flops = factor_size(operator.symbolic, np.full(nodes, round(size) + 1))
    piloted = len(pilot_indices(equation.samples, snapshots.basis_count)) * strategy.has_pilot
    seconds = (count + piloted) * (solving + summing) + eigen + _FACTOR_SLOWNESS * flops / rate
    if ranks > 1:
        factor_bytes *= MUMPS_OVERHEAD / ranks
    coupled = min(factor_bytes, FACTOR_SHARE * problem.parallel.memory)
    peak = max(budget.peak, budget.replicated + budget.moments + budget.finishing + coupled)

    per_sample = sketch.width + (nodes * snapshots.count if basis.stores(snapshots.count) else 0)
    per_sample += sketch.adjoint_shape[0] * nodes
    # Each node has a covariance, its functions, and a row each of means, probes and gap.
    bases = nodes * (snapshots.count + 1) * (snapshots.count + 1 + size + 3)
    inputs = coefficient.modes.size + count * coefficient.width
    return {
        "ranks": ranks,
        "samples_per_round": budget.share * ranks,
        "memory_per_rank_bytes": peak,
        "memory_available_bytes": problem.parallel.memory,
        "fits": budget.peak <= problem.parallel.memory,
        "seconds": allreduce_max(comm, seconds / ranks),
        "model_bytes": 8.0 * (bases + entries * (size + 1) ** 2 + inputs + count * per_sample),
        "checkpoint_bytes": budget.moments * ranks + 8.0 * count * per_sample,
        "pilot_cache_bytes": pilot_cache_bytes(equation, budget.team_size, piloted, stride),
    }


def _seconds(action: Callable[[], object]) -> float:
    """Time the best of three runs, because the first sets things up and noise only adds."""
    return min(timeit.repeat(action, number=1, repeat=3))


def _try_samples(
    problem: Problem, probes: Probes, snapshots: Snapshots, sketch: QuantitySketch, budget: Budget
) -> tuple[float, int]:
    """Return the seconds to solve one sample, and the number of its values at each node."""
    samples, nodes = problem.equation.samples, len(problem.equation.space.free)
    team = Team(load_mpi().COMM_SELF, budget.split)
    solver = snapshots.solver(team, probes, sketch.adjoints.loads)
    count = min(samples.count, budget.share, LANES if nodes < _LARGE_MESH else 1)
    omega, y = samples.points(np.arange(count)), aligned(count, nodes, solver.layout.stride)
    solving = _seconds(lambda: solver.solve(snapshots.system.at(omega), y))
    return (solving + _seconds(lambda: sketch.rows(omega, y, y[0]))) / count, y.shape[2]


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
    summing = _seconds(lambda: add_moments([segment], values[0], nodes, entries)) / count

    covariance = CovarianceStack(nodes, node_size - 1)[:_EIGEN_NODES]
    noise, scale = 1e-9 * covariance[:, 0] ** 2, np.ones(snapshots.basis_count)
    eigen = _seconds(lambda: svd_range_finder(covariance, noise, scale, snapshots.count))
    return summing * pattern.size / some, eigen * pattern.size / len(covariance)


def _flop_rate(size: int = 400) -> float:
    square = np.ones((size, size))
    return 2 * size**3 / _seconds(lambda: matmul(square, square))
