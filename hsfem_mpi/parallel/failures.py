"""A failure on one rank ends the work on all. No rank is ever left waiting for one that failed.

Every public call runs in `lockstep`, so any exception reaches a block of this module. There its
rank waits for the others, on a communicator that carries nothing else. If they arrive, the error is
raised on every rank. If they do not, because they wait for a message from the failed rank, it
names the cause and aborts the job.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from hsfem_mpi.errors import HsfemError, quoted
from hsfem_mpi.parallel.communicators import error_channel
from hsfem_mpi.parallel.runtime import Comm, load_mpi
from hsfem_mpi.parallel.threads import one_call_at_a_time

# How long a failed rank waits for the others.
GRACE_SECONDS = 15.0
_LAST_WORDS_SECONDS = 0.2
_POLL_SECONDS = 0.002
OUT_OF_MEMORY = "out of memory; use more ranks on more machines, or a smaller problem"


def collective_errors(comm: Comm) -> AbstractContextManager[None]:
    """Guard a block that does not communicate on `comm`: if one rank fails, all ranks fail."""
    return _guarded(comm, communicates=False)


@contextmanager
def lockstep(comm: Comm) -> Iterator[None]:
    """Guard a block that communicates: unless it ends alike on all ranks, the job is aborted.

    A rank that left early would leave messages behind, which a later call would take for its own.
    Only one thread at a time is inside such a block.
    """
    with one_call_at_a_time(comm), _guarded(comm, communicates=True):
        yield


def is_shared(error: BaseException, comm: Comm) -> bool:
    """Tell whether all ranks of `comm` have raised this error, so that they are still in step."""
    return comm.size == 1 or getattr(error, "sharing_ranks", 1) == comm.size


@contextmanager
def _guarded(comm: Comm, communicates: bool) -> Iterator[None]:
    channel = error_channel(comm)
    depth = channel.depth
    failure: BaseException | None = None
    try:
        channel.depth = depth + 1
        yield
    except MemoryError as error:
        failure = HsfemError(OUT_OF_MEMORY)
        failure.__cause__ = error
    except BaseException as error:
        failure = error
    channel.depth = depth
    if comm.size > 1:
        failure = _agreed(channel.comm, depth, failure, communicates)
    if failure is not None:
        vars(failure)["sharing_ranks"] = comm.size
        raise failure


def _agreed(
    comm: Comm, depth: int, failure: BaseException | None, communicates: bool
) -> BaseException | None:
    """Agree on the outcome of a block, and give this rank's error if any rank has one."""
    failed = failure is not None
    # The least of each: the first failed rank, whether all failed, and the range of the depths.
    votes = np.array([comm.rank if failed else comm.size, failed, depth, -depth], dtype=np.int64)
    request = comm.Iallreduce(load_mpi().IN_PLACE, votes, load_mpi().MIN)
    if failure is None:
        request.Wait()
    elif not completes(request):
        abort(failure)
    first, all_failed, least_depth, negated_depth = votes.tolist()
    if first == comm.size and least_depth == -negated_depth:
        return None
    if least_depth != -negated_depth or (communicates and not all_failed):
        if comm.rank != first:
            time.sleep(GRACE_SECONDS)  # The first failed rank ends the job before this passes.
        abort(failure or HsfemError("the ranks are out of step"))
    shared = comm.bcast(_portable(failure) if failure and comm.rank == first else None, root=first)
    return failure if comm.rank == first else shared


def completes(request: Any) -> bool:
    """Tell whether a non-blocking operation ends within the grace time."""
    deadline = time.monotonic() + GRACE_SECONDS
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_SECONDS)
    return True


def _portable(error: BaseException) -> HsfemError:
    """Give the error in a form that another rank can raise."""
    if isinstance(error, HsfemError):
        return error
    rank = load_mpi().COMM_WORLD.rank
    return HsfemError(f"rank {rank} failed: {type(error).__name__} {quoted(error, 200)}")


def abort(error: BaseException) -> None:
    """Name the cause and end all ranks."""
    world, cause = load_mpi().COMM_WORLD, _portable(error)
    detail = f" ({quoted(error.__cause__, 100)})" if str(error.__cause__ or "") else ""
    logging.getLogger("hsfem").error("%s%s; rank %d ends the job", cause, detail, world.rank)
    end_job(cause.status)


def end_job(status: int) -> None:
    """Abort after a pause, without which MPICH's launcher can lose this rank's last message."""
    time.sleep(_LAST_WORDS_SECONDS)
    load_mpi().COMM_WORLD.Abort(status)
