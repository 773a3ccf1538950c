"""Plain sampling: one exact solve for each sample."""

from os import PathLike
from pathlib import Path

import numpy as np

from hsfem_mpi.config.forcings import GivenForcings, chosen_forcings
from hsfem_mpi.config.problem import ProblemSource, as_problem
from hsfem_mpi.fem.batches import Batch, batch_slices
from hsfem_mpi.fem.exact import ExactSolver
from hsfem_mpi.fem.sample_solver import Team, choose_team
from hsfem_mpi.formats.result import Result
from hsfem_mpi.io.atomic import distinct
from hsfem_mpi.kernels.moments import RunningMoments
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.parallel.collective import allreduce_sum, gather_rows, rounds
from hsfem_mpi.parallel.communicators import subcommunicator
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import blas_threads
from hsfem_mpi.parallel.progress import Progress
from hsfem_mpi.problem import Problem, check_forcings, check_samples
from hsfem_mpi.results.collector import ResultCollector
from hsfem_mpi.results.statistics import QuantityStatistics, field_rows

_WIDEST = 256
# Shares of the memory: for a sample's factor, and for the arrays of a batch.
_FACTOR_SHARE, _BATCH_SHARE = 0.7, 0.2


def direct(
    problem: Problem | ProblemSource,
    forcings: GivenForcings = None,
    output: str | PathLike[str] | None = None,
) -> Result:
    """The same statistics as `Model.solve`, by one exact solve for each sample. Collective.

    It needs no model, and is the quicker way for a few dozen forcings that are known at once.

    Args:
        problem: A `Problem`, or a path or mapping that `load_problem` takes.
        forcings: In any form that `Model.solve` takes. The default is the problem's own.
        output: A result file to stream the fields to. Without it they are kept in memory.

    Returns:
        A `Result` with a row for each forcing, on every rank.

    Example:
        >>> import hsfem_mpi as hs
        >>> result = hs.direct({"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}}, 8)
        >>> result.mean.max(axis=1).round(2)  # exp(1/8)
        array([1.13])
    """
    problem = as_problem(problem)
    equation, comm, memory = problem.equation, problem.comm, problem.parallel.memory
    samples, nodes = equation.samples, len(equation.space.free)
    with lockstep(comm), blas_threads():
        with collective_errors(comm):
            chosen = chosen_forcings(equation, forcings)
            path = None if output is None else distinct(Path(output), Path(equation.source))
        check_samples(equation, comm)
        check_forcings(chosen, comm)
        size, how, _ = choose_team(
            equation.system.operator,
            samples.count,
            problem.parallel,
            comm.size,
            _FACTOR_SHARE * memory,
        )
        exact = ExactSolver(
            equation.system, equation.quantities, Team(subcommunicator(comm, size), how)
        )
        statistics = QuantityStatistics(equation, memory)
        column = 8.0 * ((LANES + 10) * nodes + 5 * samples.count * len(equation.quantities))
        batches = list(
            batch_slices(chosen, int(np.clip(_BATCH_SHARE * memory / column, 1, _WIDEST)))
        )
        progress = Progress(comm, "sample solves", len(batches) * samples.count)

        with ResultCollector(comm, equation, chosen, path, memory) as collector:
            for number, run in enumerate(batches):
                with collective_errors(comm):
                    batch = Batch.of(chosen[run])
                    moments = RunningMoments(exact.solve(batch, samples.points(np.arange(1)))[0][0])
                values = []
                for dealt in rounds(comm, samples.count, LANES):
                    with collective_errors(comm):
                        u, quantities = exact.solve(batch, samples.points(dealt.mine))
                        moments.add(u, samples.weights(dealt.mine))
                    if equation.quantities:
                        values.append(gather_rows(comm, quantities, root=0))
                    progress.update(number * samples.count + dealt.indices[-1] + 1)
                moments.sums = allreduce_sum(comm, moments.sums)
                with collective_errors(comm):
                    if comm.rank == 0:
                        rows = field_rows(
                            equation.system,
                            samples,
                            batch,
                            *moments.statistics(samples.total_weight),
                        )
                        rows |= statistics.rows(batch, np.concatenate(values)) if values else {}
                        collector.add(run.start, rows)
                if collector.failed():
                    break
        return collector.result()
