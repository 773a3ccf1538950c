"""The package's own communicators, which never see a message of the caller's.

There is one for each set of ranks, however often a caller duplicates or splits its own. MPI
libraries allow only a few thousand, and PETSc attaches more to each.
"""

from dataclasses import dataclass, field

from hsfem_mpi.parallel.runtime import Comm, checked_world, load_mpi
from hsfem_mpi.parallel.threads import CALLS, require_main_thread


@dataclass
class ErrorChannel:
    """Carries only the outcomes of guarded blocks, of which `depth` are now open."""

    comm: Comm
    depth: int = 0


@dataclass
class Host:
    """The ranks that share memory with this one."""

    comm: Comm
    can_share: bool = True  # until sharing.py has failed on some host


@dataclass
class _Private:
    comm: Comm
    errors: ErrorChannel
    host: Host
    groups: dict[int, Comm] = field(default_factory=dict)  # this rank's, by their size


_made: list[_Private] = []


def communicator(comm: Comm | None) -> Comm:
    """Return our own communicator for the ranks of `comm`, or else of the world.

    All ranks must call it.
    """
    with CALLS:
        mpi, world = load_mpi(), checked_world(comm)
    given = world if comm is None else comm
    if given.size == 1:
        return mpi.COMM_SELF
    require_main_thread(given)
    for known in _made:
        if mpi.Comm.Compare(given, known.comm) in (mpi.IDENT, mpi.CONGRUENT):
            return known.comm
    host = Host(given.Split_type(mpi.COMM_TYPE_SHARED))
    _made.append(_Private(given.Dup(), ErrorChannel(given.Dup()), host))
    return _made[-1].comm


def subcommunicator(comm: Comm, size: int) -> Comm:
    """Split the ranks into groups of `size` neighbours, of which the last may be smaller.

    All ranks must call it.
    """
    if size >= comm.size:
        return comm
    if size == 1:
        return load_mpi().COMM_SELF
    groups = _private(comm).groups
    if size not in groups:
        group = comm.Split(comm.rank // size)
        groups[size] = communicator(group)
        group.Free()
    return groups[size]


def error_channel(comm: Comm) -> ErrorChannel:
    return _private(comm).errors if comm.size > 1 else ErrorChannel(comm)


def host_of(comm: Comm) -> Host:
    return _private(comm).host if comm.size > 1 else Host(comm)


def _private(comm: Comm) -> _Private:
    return next(known for known in _made if known.comm == comm)
