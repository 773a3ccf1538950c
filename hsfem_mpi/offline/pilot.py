"""What a build will take, from a few samples and a few nodes."""

import timeit
from collections.abc import Callable
from typing import Any

import numpy as np

from hsfem_mpi.kernels.dense import product
from hsfem_mpi.kernels.moments import Segment, add_moments
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.kernels.pattern import Pattern
from hsfem_mpi.offline.basis import eigen_candidates
from hsfem_mpi.offline.budget import make_budget
from hsfem_mpi.offline.probes import make_probes
from hsfem_mpi.offline.traces import Traces
from hsfem_mpi.parallel.collective import largest, together
from hsfem_mpi.parallel.machine import blas_threads
from hsfem_mpi.parallel.runtime import load_mpi
from hsfem_mpi.problem.problem import Problem, check_samples
from hsfem_mpi.solvers.columns import Columns, ColumnSolver
from hsfem_mpi.solvers.matrix import factor_size
from hsfem_mpi.solvers.samples import Team

_NODES = 1000
# A tolerance leaves k open. This share of the probes is usual.
_USUAL_SIZE = 0.3


def _seconds(action: Callable[[], object]) -> float:
    """The best of three runs, because the first sets things up and noise only adds."""
    return min(timeit.repeat(action, number=1, repeat=3))


def plan(problem: Problem, ranks: int | None = None) -> dict[str, Any]:
    """Memory per rank, seconds and bytes on disk of a build on `ranks` ranks. Collective."""
    comm, equation, basis = problem.comm, problem.equation, problem.basis
    space, count, ranks = equation.space, equation.samples.count, ranks or comm.size
    budget = make_budget(problem, basis.probe_count, ranks)
    nodes, entries = space.pattern.size, space.pattern.entries
    with blas_threads():
        check_samples(equation, comm)
        with together(comm):
            probes = make_probes(problem, basis.probe_count)
            columns = Columns(equation, probes.loads, basis.degree, problem.transfer)
            narrow, wide = 1 + columns.count, 1 + columns.count + basis.test_count
            traces, team = Traces(columns, wide - 1), Team(load_mpi().COMM_SELF, budget.split)
            solver = ColumnSolver(
                columns,
                team,
                probes.tests,
                probes.coarse_tests,
                [q.weights for q in traces.adjoint],
            )
            omega = equation.samples.points(
                np.arange(min(count, budget.share, 8 if nodes < 10**5 else 1))
            )
            y = aligned(len(omega), nodes, solver.stride)
            solving = _seconds(lambda: solver.solve(omega, y))
            solving = (solving + _seconds(lambda: traces.rows(omega, y, y[0]))) / len(omega)

            some = min(nodes, _NODES, 2**22 // wide**2 + 1)
            rows = Pattern(
                space.pattern.indptr[: some + 1],
                space.pattern.columns[: space.pattern.indptr[some]],
            )
            values = np.random.default_rng(0).random(
                (min(128, budget.share * ranks), some, solver.stride)
            )
            segment = Segment(
                values, np.arange(some), np.ones((len(values), rows.entries)), np.ones(len(values))
            )
            sums = aligned(some, wide, wide), aligned(rows.entries, narrow, narrow)
            adding = _seconds(lambda: add_moments(rows, [segment], values[0], *sums)) / len(values)
            adding *= (nodes * wide**2 + entries * narrow**2) / sum(part.size for part in sums)
            covariance, scale = sums[0][:100, 1:, 1:], np.ones(columns.spanning)
            eigen = _seconds(
                lambda: eigen_candidates(
                    covariance, 1e-9 * covariance[:, 0] ** 2, scale, columns.count
                )
            )
            square = np.ones((400, 400))
            rate = 2 * 400**3 / _seconds(lambda: product(square, square))

    size = (
        basis.target
        if basis.goal == "size"
        else columns.spanning * (_USUAL_SIZE if basis.degree is None else 1)
    )
    factor, flops = factor_size(space.elimination, np.full(nodes, round(size) + 1))
    finishing = eigen * nodes / len(covariance) + 4 * flops / rate
    kept = count * (traces.width + nodes * columns.count * basis.store_samples)
    inputs = equation.coefficient.modes.size + count * equation.coefficient.modes.shape[0]
    model = nodes * narrow * (narrow + size + 3) + entries * (size + 1) ** 2 + inputs + kept
    coupled = min(factor * (2.5 / ranks if ranks > 1 else 1), 0.4 * problem.parallel.memory)
    peak = max(budget.peak, budget.replicated + budget.moments + budget.finishing + coupled)
    return {
        "ranks": ranks,
        "samples_per_round": budget.share * ranks,
        "memory_per_rank_bytes": peak,
        "memory_available_bytes": problem.parallel.memory,
        "fits": budget.peak <= problem.parallel.memory,
        "seconds": largest(comm, (count * (solving + adding) + finishing) / ranks),
        "model_bytes": 8.0 * model,
        "checkpoint_bytes": budget.moments * ranks + 8.0 * kept,
    }
