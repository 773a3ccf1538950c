"""Plain sampling: one exact solve for each sample."""

from os import PathLike

from hsfem_mpi.calibration.problem import conditioned
from hsfem_mpi.config.forcings.read import GivenForcings, chosen_forcings
from hsfem_mpi.config.problem import ProblemSource
from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.shared import checked_output
from hsfem_mpi.io.inputs import recording
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import blas_threads
from hsfem_mpi.problem import Problem, check_forcings, check_samples
from hsfem_mpi.results.collector import ResultCollector
from hsfem_mpi.results.datasets import PEAK_SAMPLING_ERROR
from hsfem_mpi.results.over_time import by_instants
from hsfem_mpi.results.plain_sampling import PlainSampler
from hsfem_mpi.results.warnings import warn_of_sampling


def direct(
    problem: Problem | ProblemSource,
    forcings: GivenForcings = None,
    output: str | PathLike[str] | None = None,
    *,
    fields: bool = True,
) -> Result:
    """Compute the same statistics as `Model.solve`, by one exact solve for each sample.

    It needs no model, and is the quicker way for a few dozen forcings that are known at once.
    All ranks must call it.

    Args:
        problem: A `Problem`, or a path or mapping that `load_problem` takes.
        forcings: In any form that `Model.solve` takes. The default is the problem's own.
        output: A result file to stream the fields to. Without it they are kept in memory.
        fields: In time, False leaves out the fields.

    Returns:
        A `Result` with a row for each forcing, on every rank.

    Example:
        >>> import hsfem_mpi as hs
        >>> result = hs.direct({"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}}, 8)
        >>> result.mean.max(axis=1).round(2)  # exp(1/8)
        array([1.13])
    """
    problem = conditioned(problem)
    equation, comm, memory = problem.equation, problem.comm, problem.parallel.memory
    with lockstep(comm), blas_threads(), recording(forcings, files=problem.inputs):
        with collective_errors(comm):
            chosen = chosen_forcings(equation, forcings)
        path = None if output is None else checked_output(comm, output)
        with ResultCollector(comm, equation, chosen, path, memory, fields=fields) as collector:
            check_samples(equation, comm)
            check_forcings(chosen, comm)
            columns = equation.time.instants(chosen)
            for run, rows in PlainSampler(equation, comm, problem.parallel).rows(columns):
                collector.collect((run, rows))
                if collector.failed():
                    break
        result = collector.result()
        peak_errors = collector.notes(PEAK_SAMPLING_ERROR)
    warn_of_sampling(comm, by_instants(result, [f.name for f in columns]), peak_errors, equation)
    return result
