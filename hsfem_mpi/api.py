"""`build`, which runs the offline stage and opens its model for the online stage."""

from os import PathLike

from hsfem_mpi.calibration.problem import check_time_limit, conditioned
from hsfem_mpi.config.keys import check_durations
from hsfem_mpi.config.problem import ProblemSource, as_problem
from hsfem_mpi.formats.shared import checked_output
from hsfem_mpi.io.inputs import recording
from hsfem_mpi.offline.build import build_model
from hsfem_mpi.online.model import Model
from hsfem_mpi.online.stage import OnlineStage
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.problem import Problem


def build(
    problem: Problem | ProblemSource,
    output: str | PathLike[str],
    *,
    time_limit: float | None = None,
    checkpoint_every: float = 1800,
    keep_checkpoint: bool = False,
) -> Model:
    """Build a model that answers any forcing, write it to a file, and open it.

    All ranks must call it.

    Args:
        problem: A `Problem`, or a path or mapping that `load_problem` takes.
        output: The model file to write. Its checkpoint is `output` with `.checkpoint` added.
        time_limit: Seconds after which to write a checkpoint and stop.
        checkpoint_every: Seconds between checkpoints.
        keep_checkpoint: Keep the last checkpoint, so that a later build with more samples or
            another basis size does not solve any sample twice.

    Returns:
        The `Model`.

    Raises:
        Stopped: At the time limit, or on SIGUSR1 or SIGTERM. The same call resumes, on any
            number of ranks.

    Example:
        >>> import hsfem_mpi as hs
        >>> plate = {"mesh": {"cells": [8, 8]}, "coefficient": {"modes": ["x/2", "y/2"]}}
        >>> model = hs.build(plate, "plate.h5")
        >>> model.solve("1 + x*y").std.shape
        (1, 81)
    """
    problem = as_problem(problem)
    with lockstep(problem.comm), recording(files=problem.inputs):
        checked_output(problem.comm, output, "checkpoint")
        with collective_errors(problem.comm):
            check_durations("build", time_limit=time_limit, checkpoint_every=checkpoint_every)
            check_time_limit(problem, time_limit)
    problem = conditioned(problem)
    # A stored posterior is one more input, which the model must not replace.
    with lockstep(problem.comm), recording(files=problem.inputs):
        path = checked_output(problem.comm, output, "checkpoint")
        build_model(problem, path, time_limit, checkpoint_every, keep_checkpoint)
        return Model(OnlineStage(path, problem.comm, problem.parallel))
