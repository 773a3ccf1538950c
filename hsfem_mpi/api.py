"""The calls that span both stages."""

from os import PathLike
from pathlib import Path

from hsfem_mpi.files.atomic import distinct
from hsfem_mpi.inputs.keys import Keys
from hsfem_mpi.offline.build import Build
from hsfem_mpi.online.model import Model
from hsfem_mpi.parallel.collective import together
from hsfem_mpi.problem.problem import Problem


def build(
    problem: Problem,
    output: str | PathLike[str],
    *,
    time_limit: float | None = None,
    checkpoint_every: float = 1800,
    keep_checkpoint: bool = False,
) -> Model:
    """Run the offline stage, write the model file, and open it. Collective.

    On SIGUSR1, SIGTERM or `time_limit` (seconds), it writes a checkpoint and raises `Stopped`.
    The same call then resumes, on any number of ranks.
    """
    with together(problem.comm):
        path = distinct(Path(output), Path(problem.equation.source))
        keys = Keys(
            {"time_limit": time_limit, "checkpoint_every": checkpoint_every}, "build", Path()
        )
        for key in keys.data:
            keys.number(key, low=-1e-300)
    Build(problem, path, time_limit, checkpoint_every, keep_checkpoint).run()
    return Model(path, problem.comm, problem.parallel)
