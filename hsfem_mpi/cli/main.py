"""The `hsfem` command: parse, run on all ranks, and end with one message and one status."""

import json
import logging
import math
import os
import sys
import time
import traceback
from argparse import Namespace
from contextlib import ExitStack
from typing import Any

from hsfem_mpi.cli.arguments import parse
from hsfem_mpi.cli.console import start_logging
from hsfem_mpi.errors import HsfemError, Stopped, quoted
from hsfem_mpi.parallel import runtime
from hsfem_mpi.parallel.launcher import launcher_rank
from hsfem_mpi.parallel.machine import limit_threads_at_start
from hsfem_mpi.parallel.signals import catching_signals

# These need neither MPI nor PETSc. Under a launcher, its first process runs them.
_SERIAL = ("example", "info", "plot", "export")
# How long a failed rank waits for the others to fail too, before it aborts them.
_GRACE_SECONDS = 10


def main(words: list[str] | None = None) -> int:
    limit_threads_at_start()
    log, comm = start_logging(), None
    first = launcher_rank() == 0
    try:
        arguments = parse(sys.argv[1:] if words is None else words)
        arguments.started = time.monotonic()
        if arguments.command in _SERIAL and not first:
            return 0
        with ExitStack() as stack:
            if arguments.command in ("build", "run"):
                stack.enter_context(catching_signals())
                arguments.release_signals = stack.close
            if arguments.command not in (*_SERIAL, "doctor"):
                runtime.pass_to_petsc(arguments.petsc)
                comm = runtime.communicator(None)
                first = comm.rank == 0
            if arguments.quiet or not first:
                log.setLevel(logging.WARNING if first else logging.ERROR)
            return _run(arguments, comm, first)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (Exception, KeyboardInterrupt) as error:
        alone = comm is not None and comm.size > 1 and not _all_arrive(comm)
        status = _report(error, log, speak=first or alone)
        if alone:
            comm.Abort(status)  # type: ignore[union-attr]
        elif comm is not None:
            comm.Barrier()
        elif not first:
            # A launcher kills the rest when one process fails. Let the first one speak.
            time.sleep(2)
        return status


def _run(arguments: Namespace, comm: Any, first: bool) -> int:
    if comm is None:
        from hsfem_mpi.cli.serial import COMMANDS
    else:
        from hsfem_mpi.cli.commands import COMMANDS
    from hsfem_mpi.io.inputs import recording

    arguments.comm = comm
    # Whatever one step of a command has read, no later step may write over.
    with recording():
        data, text = COMMANDS[arguments.command](arguments)
    if first and (arguments.json or text):
        text = json.dumps(_finite(data)) if arguments.json else text
        encoding = sys.stdout.encoding or "ascii"
        sys.stdout.write(f"{text}\n".encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()
    return 0 if data.get("ok", True) else 1


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _all_arrive(comm: Any) -> bool:
    request, deadline = comm.Ibarrier(), time.monotonic() + _GRACE_SECONDS
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _report(error: BaseException, log: logging.Logger, speak: bool) -> int:
    if isinstance(error, ImportError):
        error = HsfemError(f"a package does not load ({quoted(error, 160)}); run scripts/install")
    elif isinstance(error, MemoryError):
        error = HsfemError("out of memory; use more ranks on more machines, or a smaller problem")
    elif isinstance(error, KeyboardInterrupt):
        error = HsfemError("interrupted")
    if not isinstance(error, HsfemError):
        traceback.print_exception(error)
        return 1
    if speak:
        log.setLevel(logging.INFO)
        log.log(logging.INFO if isinstance(error, Stopped) else logging.ERROR, "%s", error)
    return error.status
