"""`calibrate`: sample the posterior, store it, and report the fit."""

from os import PathLike

from hsfem_mpi.calibration.report import Calibration
from hsfem_mpi.calibration.run import Checkpoints, sample_posterior
from hsfem_mpi.config.keys import check_durations
from hsfem_mpi.config.problem import ProblemSource, as_problem
from hsfem_mpi.errors import InputError
from hsfem_mpi.formats.posterior import write_posterior
from hsfem_mpi.formats.shared import SharedOutput, checked_output
from hsfem_mpi.io.atomic import beside, remove
from hsfem_mpi.io.inputs import recording
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import blas_threads
from hsfem_mpi.parallel.signals import catching_signals
from hsfem_mpi.problem import Problem


def calibrate(
    problem: Problem | ProblemSource,
    output: str | PathLike[str] | None = None,
    *,
    time_limit: float | None = None,
    checkpoint_every: float = 1800,
) -> Calibration:
    """Condition a problem on its [observations], and report the fit. All ranks must call it.

    An `AccuracyWarning` names observations that contradict the prior or each other, and says if the
    chains have not settled.

    Args:
        problem: A `Problem`, or a path or mapping that `load_problem` takes.
        output: The file for the posterior's samples, which `samples.posterior` can then name. Its
            checkpoint is `output` with `.checkpoint` added.
        time_limit: Seconds after which to write a checkpoint and stop.
        checkpoint_every: Seconds between checkpoints.

    Returns:
        A dictionary. Each of its `observations` has a `name`, `value`, `error`, `residual` and
        `surprise`, and each of its `parameters` has a `name`. Both have a `prior` and a
        `posterior`, which hold a `mean`, a `std` and a 90% `interval`. `misfit` is the mean square
        of the residuals over their errors. `settled`, `moves`, `accepted` and `drift` describe the
        chains, and `warnings` repeats any warning.

    Raises:
        Stopped: At the time limit, or on SIGUSR1 or SIGTERM. The same call resumes, on any number
            of ranks.

    Example:
        >>> import hsfem_mpi as hs
        >>> rod = {
        ...     "mesh": {"cells": [8]},
        ...     "parameters": {"k": {"law": "lognormal", "median": 1, "sigma": 1}},
        ...     "coefficient": {"factor": "k"},
        ...     "samples": {"count": 64},
        ...     "forcings": {"even": 8},
        ...     "observations": {"table": {"x": [0.5], "value": [0.5]}, "error": 0.005},
        ... }
        >>> round(hs.calibrate(rod)["parameters"][0]["posterior"]["mean"], 1)
        2.0
    """
    problem = as_problem(problem)
    comm, equation = problem.comm, problem.equation
    with lockstep(comm), blas_threads(), recording(files=problem.inputs):
        with collective_errors(comm):
            if problem.observations is None:
                raise InputError(f"{equation.source}: there is nothing to fit; add [observations]")
            check_durations("calibrate", time_limit=time_limit, checkpoint_every=checkpoint_every)
            if output is None and time_limit is not None:
                raise InputError(
                    "a time limit needs an output, beside which to keep the checkpoint"
                )
        if output is None:
            return sample_posterior(problem).report
        path = checked_output(comm, output, "checkpoint")
        checkpoints = Checkpoints(beside(path, "checkpoint"), time_limit, checkpoint_every)
        with (
            catching_signals(),
            SharedOutput(comm, path, "posterior", equation.description) as file,
        ):
            found = sample_posterior(problem, checkpoints)
            mesh = equation.space.mesh
            write_posterior(file, found.identity, mesh, found.rows, found.maps, found.report)
        with collective_errors(comm):
            if comm.rank == 0:
                remove(checkpoints.path)
        return found.report
