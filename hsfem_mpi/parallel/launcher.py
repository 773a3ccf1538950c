"""What mpiexec or srun says about this process, before MPI has started."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

# Open MPI's and MPICH's mpiexec set these, and srun does not.
_MPIEXEC_MARKS = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS")
# By variables that start so, an MPI finds the step that it should join.
_STEP_VARIABLES = ("SLURM_", "PMI_", "PMIX_")


def _stated(names: Sequence[str]) -> int | None:
    values = (os.environ.get(name, "") for name in names)
    return next((int(text) for text in values if text.isdecimal()), None)


def launcher_size() -> int | None:
    """Return the number of processes that mpiexec or srun says it started, if either says."""
    if is_typed_in_step():
        return None
    return _stated(("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"))


def launcher_rank() -> int:
    """Return the rank that mpiexec or srun gave this process, or 0."""
    return _stated(("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")) or 0


def is_typed_in_step() -> bool:
    """Say whether this process was started alone, at the prompt of `srun --pty bash`.

    It inherits the variables of a step whose other tasks have no terminal and run nothing.
    """
    if "SLURM_PTY_PORT" not in os.environ or launcher_rank() != 0:
        return False
    if any(name in os.environ for name in _MPIEXEC_MARKS):
        return False
    task = _stated(("SLURM_TASK_PID",))
    if task == os.getpid():
        return hasattr(sys, "ps1")  # `srun --pty python`
    try:
        _, parent, group, _, terminal, *_ = _status(task)
        # Within a container, the number may be that of another process.
        if Path(f"/proc/{parent}/comm").read_text().strip() != "slurmstepd":
            return True
    except OSError:
        return True
    # The tasks of an srun typed at that prompt inherit its variables, but not its terminal.
    # And unlike a script, a shell with a prompt gives each command a process group of its own.
    return terminal != "0" and int(group) != os.getpgrp()


def _status(process: int | None) -> list[str]:
    """Read the fields of /proc/PID/stat that follow the program's name."""
    return Path(f"/proc/{process}/stat").read_text(errors="replace").rpartition(")")[2].split()


@contextmanager
def outside_idle_step() -> Iterator[None]:
    """Hide the step of `srun --pty` from MPI as it starts, or MPI would wait for its idle tasks."""
    hidden = {}
    if is_typed_in_step():
        names = [name for name in os.environ if name.startswith(_STEP_VARIABLES)]
        hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)
