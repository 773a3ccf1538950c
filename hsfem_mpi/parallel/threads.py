"""Calls from several threads. PETSc, the communicators and a model's buffers are shared by all."""

import threading
from contextlib import AbstractContextManager

from hsfem_mpi.errors import InputError
from hsfem_mpi.parallel.runtime import Comm

# The thread that holds this lock is inside a public call. Calls may nest.
CALLS = threading.RLock()


def one_call_at_a_time(comm: Comm) -> AbstractContextManager[bool]:
    """Make the calls of other threads wait until this block ends."""
    require_main_thread(comm)
    return CALLS


def require_main_thread(comm: Comm) -> None:
    """Refuse other threads on several ranks, since each rank could let another thread go first."""
    if comm.size > 1 and threading.current_thread() is not threading.main_thread():
        raise InputError(
            f"a call on {comm.size} ranks must come from the main thread, because all ranks must "
            "make their calls in the same order; to use threads, give each rank its own problem "
            "or model with comm=MPI.COMM_SELF"
        )
