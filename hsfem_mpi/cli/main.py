"""The `hsfem` command: parse, run on all ranks, and end with one message and one status."""

import gc
import logging
import os
import sys
import time
import traceback
from argparse import Namespace
from contextlib import ExitStack
from typing import Any

from hsfem_mpi.cli.arguments import parse
from hsfem_mpi.cli.console import hold_warnings, pass_on_warnings, start_logging
from hsfem_mpi.cli.json_output import write_json
from hsfem_mpi.errors import HsfemError, Stopped, install_fix, quoted
from hsfem_mpi.io.inputs import recording
from hsfem_mpi.parallel import runtime
from hsfem_mpi.parallel.communicators import communicator
from hsfem_mpi.parallel.failures import OUT_OF_MEMORY, completes, end_job
from hsfem_mpi.parallel.launcher import launcher_rank
from hsfem_mpi.parallel.signals import catching_signals

# These need neither MPI nor PETSc. Under a launcher, its first process runs them.
_SERIAL = ("example", "jobs", "info", "plot", "export")
# If an error comes before MPI has started, the other processes wait this long for the first one.
_WAIT_FOR_FIRST_SECONDS = 5


def main(words: list[str] | None = None) -> int:
    if words is None:
        # The process is ours. Its imports make many objects and no garbage; `_run` ends this.
        gc.disable()
    log, comm = start_logging(), None
    first = launcher_rank() == 0
    try:
        arguments = parse(sys.argv[1:] if words is None else words)
        arguments.started = time.monotonic()
        if arguments.command in _SERIAL and not first:
            return 0
        with ExitStack() as stack:
            if arguments.command in ("build", "run", "calibrate"):
                stack.enter_context(catching_signals())
                arguments.release_signals = stack.close
            if arguments.command not in (*_SERIAL, "doctor"):
                runtime.pass_to_petsc(arguments.petsc)
                comm = communicator(None)
                first = comm.rank == 0
            if arguments.quiet or not first:
                log.setLevel(logging.WARNING)
            if not first:
                hold_warnings(log)
            return _run(arguments, comm, first, log)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (Exception, KeyboardInterrupt) as error:
        return _end(error, log, first)


def _end(error: BaseException, log: logging.Logger, first: bool) -> int:
    """Report an error and return the exit status.

    If all ranks have failed, only the first reports. If only some have, they abort the job.
    """
    world = runtime.started_world()
    if world is None or world.size == 1:
        if not first:
            # A launcher kills the rest when one process fails. Let the first one report.
            time.sleep(_WAIT_FOR_FIRST_SECONDS)
        return _report(error, log, speak=True)
    alone = not completes(world.Ibarrier())
    status = _report(error, log, speak=first or alone)
    if alone:
        end_job(status)
    world.Barrier()
    return status


def _run(arguments: Namespace, comm: Any, first: bool, log: logging.Logger) -> int:
    if comm is None:
        from hsfem_mpi.cli.serial import COMMANDS
    else:
        from hsfem_mpi.cli.commands import COMMANDS
    if not gc.isenabled():
        # No later collection needs to visit the modules, not even the one at the exit.
        gc.freeze()
        gc.enable()
    arguments.comm = comm
    # Whatever one step of a command has read, no later step may write over.
    with recording():
        data, text = COMMANDS[arguments.command](arguments)
    if comm is not None:
        pass_on_warnings(log, comm)
    if first and arguments.json:
        write_json(data, sys.stdout)
    elif first and text:
        encoding = sys.stdout.encoding or "ascii"
        sys.stdout.write(f"{text}\n".encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()
    return 0 if data.get("ok", True) else 1


def _report(error: BaseException, log: logging.Logger, speak: bool) -> int:
    if isinstance(error, ImportError):
        fix = install_fix("install it again with pip")
        error = HsfemError(f"a package does not load ({quoted(error, 160)}); {fix}")
    elif isinstance(error, MemoryError):
        error = HsfemError(OUT_OF_MEMORY)
    elif isinstance(error, KeyboardInterrupt):
        error = HsfemError("interrupted")
    if not isinstance(error, HsfemError):
        traceback.print_exception(error)
        return 1
    if speak:
        log.setLevel(logging.INFO)
        log.log(logging.INFO if isinstance(error, Stopped) else logging.ERROR, "%s", error)
    return error.status
