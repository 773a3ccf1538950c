"""Run by test_failures.py: the command argv[3:], in which one rank fails at a seeded point.

The point is the entry to the argv[2]-th function of the package that rank argv[1] calls. With 0,
nothing fails, and each rank prints its count of calls.
"""

import sys
from pathlib import Path

import hsfem_mpi
import hsfem_mpi.cli.commands
from hsfem_mpi.cli.main import main
from hsfem_mpi.parallel import failures
from hsfem_mpi.parallel.communicators import communicator

PACKAGE = str(Path(hsfem_mpi.__file__).parent)
victim, fatal, calls = int(sys.argv[1]), int(sys.argv[2]), 0
failures.GRACE_SECONDS = 0.3
rank = communicator(None).rank


def count(frame, event, argument):
    global calls  # noqa: PLW0603
    # A generator is also entered to be closed, where Python ignores any error.
    is_generator = frame.f_code.co_flags & 0x20
    if frame.f_code.co_filename.startswith(PACKAGE) and not is_generator:
        calls += 1
        if calls == fatal and rank == victim:
            raise RuntimeError("seeded fault")


sys.settrace(count)
status = main(sys.argv[3:])
sys.settrace(None)
if not fatal:
    Path(f"calls-{rank}").write_text(str(calls))
sys.exit(status)
