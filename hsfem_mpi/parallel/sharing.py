"""Large arrays that one rank of each host makes, and that the host's other ranks read.

    modes = once_a_host(comm, lambda: {"modes": expensive()})["modes"]

The maker writes the arrays into a nameless file in memory, and every rank maps that file. If a
rank cannot map it, that rank makes the arrays itself, and the log says so.

MPI's shared windows would do the same, with two drawbacks. Open MPI keeps them in /dev/shm, which
has 64 MB in a usual container. And all ranks must free a window together, whereas a mapping goes
away by itself when its rank drops the last array.
"""

import ctypes
import mmap
import os
import resource
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, fields
from math import prod
from typing import IO, Any

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.parallel.collective import allreduce_sum, log_once
from hsfem_mpi.parallel.communicators import host_of
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.machine import rank_memory
from hsfem_mpi.parallel.runtime import Comm

# NumPy arrays and CSR matrices by name. A value may also be another such dictionary.
Arrays = dict[str, Any]

# Each rank copies a smaller array. A mapping holds a file descriptor, and a process has few.
_LEAST_MAPPED = 2**14
_CACHE_LINE = 64
_TOKEN_BYTES = 16
_MFD_CLOEXEC = 1


@dataclass(frozen=True)
class _Slot:
    """The place of one array in a file."""

    start: int
    shape: tuple[int, ...]
    dtype: str
    order: Any  # "C" or "F"


@dataclass(frozen=True)
class _SparseSlots:
    shape: tuple[int, int]
    parts: list[_Slot]


@dataclass(frozen=True)
class _Address:
    """What another rank needs to find the arrays."""

    path: str
    token: bytes  # the file starts with it: in another container, the path may lead elsewhere
    slots: dict[str, Any]


def once_a_host(comm: Comm, make: Callable[[], Arrays], writable: bool = False) -> Arrays:
    """Call `make` on one rank of each host, and return its arrays. All ranks must call it.

    `make` must not communicate, and must give the same on any rank. The arrays are read-only.
    If they are `writable` instead, a rank gets its own copy of each page that it changes.
    """
    return side_by_side(comm, [make], writable)[0]


def side_by_side(
    comm: Comm, makers: Sequence[Callable[[], Arrays]], writable: bool = False
) -> list[Arrays]:
    """Do as `once_a_host` does for several makers, which run on different ranks at the same time.

    Rank 0 runs the first.
    """
    host, fault = host_of(comm), None
    made, addresses = dict[int, Arrays](), dict[int, _Address]()
    with ExitStack() as files:
        with collective_errors(comm):
            for place in range(host.comm.rank, len(makers), host.comm.size):
                made[place] = makers[place]()
                if host.comm.size > 1:
                    try:
                        addresses[place] = _written(made[place], files)
                        made[place] = _mapped(addresses[place], writable)
                    except OSError as error:
                        fault = error.strerror or str(error)
        for others in host.comm.allgather(addresses):
            addresses |= others
        with collective_errors(comm):
            for place, make in enumerate(makers):
                if place in addresses and place not in made:
                    try:
                        made[place] = _mapped(addresses[place], writable)
                    except OSError as error:
                        fault = error.strerror or str(error)
                if place not in made:
                    made[place] = make()
    fault = next(filter(None, comm.allgather(fault)), None)
    if fault and host.can_share:
        host.can_share = False
        log_once(comm, f"ranks cannot share memory ({fault}), so each holds the whole problem")
    return [made[place] if writable else _read_only(made[place]) for place in range(len(makers))]


def written_together(comm: Comm, shape: tuple[int, ...], write: Callable[[Floats], None]) -> Floats:
    """Make one read-only array for the ranks of a host, which must all call it.

    The array starts as zeros, and each rank must `write` other entries than the rest do.
    """
    address = memory = None
    with ExitStack() as files:
        with suppress(OSError):
            if comm.rank == 0 and comm.size > 1:
                empty = _written({}, files)
                os.truncate(empty.path, _CACHE_LINE + 8 * prod(shape))
                address = empty
        address = comm.bcast(address)
        with suppress(OSError):
            memory = _memory_at(address, mmap.ACCESS_WRITE) if address else None
        is_shared = all(comm.allgather(memory is not None))
    with collective_errors(comm):
        array = np.ndarray(shape, float, memory, _CACHE_LINE) if is_shared else np.zeros(shape)
        write(array)
    if not is_shared:
        for row in array:
            row[:] = allreduce_sum(comm, row)
    array.flags.writeable = False
    return array


def sharing_ranks(comm: Comm) -> int:
    """Count the ranks by which a memory budget may divide shared arrays. All ranks must call it.

    It is 1 once sharing has failed. `ulimit -v` counts a mapping in full on every rank, so under
    it the ranks cannot pool more memory than that limit.
    """
    once_a_host(comm, dict)
    host, limit = host_of(comm), resource.getrlimit(resource.RLIMIT_AS)[0]
    ranks, memory = host.comm.size if host.can_share else 1, rank_memory(comm)
    if limit != resource.RLIM_INFINITY:
        ranks = min(ranks, int(limit // memory))
    return min(comm.allgather(ranks))


def named_arrays(record: Any) -> Arrays:
    """Return the fields of a dataclass of arrays and numbers. A number becomes a 0-d array."""
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    return _each(values, lambda value: value if sparse.issparse(value) else np.asarray(value))


def _each(tree: Any, change: Callable[[Any], Any]) -> Any:
    """Apply `change` to every value of these nested dictionaries."""
    if isinstance(tree, dict):
        return {name: _each(value, change) for name, value in tree.items()}
    return change(tree)


def _read_only(arrays: Arrays) -> Arrays:
    def locked(array: Any) -> Any:
        if isinstance(array, np.ndarray):
            array = array.view()
            array.flags.writeable = False
        return array

    return _each(arrays, locked)


def _memory_file() -> int:
    """Create a file in memory through the C library, since conda's Python lacks memfd_create."""
    create = getattr(ctypes.CDLL(None), "memfd_create", None)
    descriptor: int = create(b"hsfem", _MFD_CLOEXEC) if create else -1
    if descriptor < 0:
        raise OSError("no file can be made in memory")
    return descriptor


def _written(arrays: Arrays, files: ExitStack) -> _Address:
    """Write the arrays into a new file, which stays open as long as `files`."""
    file = files.enter_context(os.fdopen(_memory_file(), "wb", buffering=0))
    file.write(token := os.urandom(_TOKEN_BYTES))
    slots = _each(arrays, lambda array: _append(file, array))
    return _Address(f"/proc/{os.getpid()}/fd/{file.fileno()}", token, slots)


def _append(file: IO[bytes], array: Any) -> Any:
    if isinstance(array, sparse.csr_array):
        # SciPy would otherwise sort the indices when it first needs that, in read-only memory.
        array.sum_duplicates()
        parts = array.data, array.indices, array.indptr
        return _SparseSlots(array.shape, [_append(file, part) for part in parts])
    if array.dtype.hasobject:
        raise TypeError("ranks share only arrays of numbers or text")
    file.write(bytes(-file.tell() % _CACHE_LINE))
    slot = _Slot(file.tell(), array.shape, array.dtype.str, "F" if array.flags.fnc else "C")
    left = array.ravel(slot.order).view(np.uint8)
    while len(left):
        left = left[file.write(left.data) :]
    return slot


def _memory_at(address: _Address, access: int) -> mmap.mmap:
    flags = os.O_RDWR if access == mmap.ACCESS_WRITE else os.O_RDONLY
    with os.fdopen(os.open(address.path, flags | os.O_NONBLOCK), "rb") as file:
        if os.pread(file.fileno(), _TOKEN_BYTES, 0) != address.token:
            raise OSError("they do not see each other in /proc")
        return mmap.mmap(file.fileno(), 0, access=access)


def _mapped(address: _Address, writable: bool) -> Arrays:
    memory = _memory_at(address, mmap.ACCESS_COPY if writable else mmap.ACCESS_READ)

    def array_at(slot: _Slot | _SparseSlots) -> Array | sparse.csr_array:
        if isinstance(slot, _SparseSlots):
            return sparse.csr_array(tuple(map(array_at, slot.parts)), slot.shape)
        array: Array = np.ndarray(slot.shape, slot.dtype, memory, slot.start, order=slot.order)
        return array if array.nbytes >= _LEAST_MAPPED else array.copy("K")

    return _each(address.slots, array_at)
