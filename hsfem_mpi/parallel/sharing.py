"""Making a large object on one rank of each host, and letting the host's other ranks use it.

The maker packs the object into a nameless file in memory, and every rank maps that file. Large
arrays stay in the mapping, so the host holds them once. The mapping is copy-on-write: a rank that
changes an array gets its own copy of those pages. Only this job's ranks write or read the file.

Where that cannot be done, each rank makes the object itself.
"""

import ctypes
import io
import mmap
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pickle import PicklingError, Unpickler
from typing import Any, TypeVar

import cloudpickle
import numpy as np

from hsfem_mpi.parallel.collective import log_once
from hsfem_mpi.parallel.communicators import host_of
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.runtime import Comm

T = TypeVar("T")

# Each rank gets its own copy of a smaller array.
_LEAST_SHARED = 4 * mmap.PAGESIZE
_TOKEN_BYTES = 16
_MFD_CLOEXEC = 1


@dataclass(frozen=True)
class _Parcel:
    """Where a packed object is."""

    path: str
    token: bytes  # the file starts with it: in another container, the path may lead elsewhere
    parts: list[slice]  # the arrays, and then all else


def once_a_host(comm: Comm | None, make: Callable[[], T], known: Sequence[object] = ()) -> T:
    """What `make` returns, which must be the same on all ranks. Collective.

    `make` does not communicate. Where its result refers to one of `known`, which every rank lists
    in the same order, each rank's copy refers to that rank's own.
    """
    return side_by_side(comm, [make], known)[0]


def sharing_ranks(comm: Comm) -> int:
    """How many ranks, at least, hold one copy of what `once_a_host` makes. Collective."""
    host = host_of(comm)
    if host.sharing_ranks is None:
        maker = once_a_host(comm, lambda: host.comm.rank)
        makers, sizes = zip(*comm.allgather((maker, host.comm.size)), strict=True)
        host.sharing_ranks = 1 if any(makers) else min(sizes)
        if any(makers):
            log_once(comm, "the ranks of a host cannot share memory, so each holds the problem")
    return host.sharing_ranks


def side_by_side(
    comm: Comm | None, makers: Sequence[Callable[[], Any]], known: Sequence[object] = ()
) -> list[Any]:
    """As `once_a_host`, for several objects that a host's ranks make at the same time."""
    if comm is None or comm.size == 1:
        return [make() for make in makers]
    host, made, parcels = host_of(comm).comm, {}, {}
    with ExitStack() as files:
        with collective_errors(comm):
            for place in range(host.rank, len(makers), host.size):
                made[place] = makers[place]()
                if host.size > 1 and (parcel := _packed(made[place], known, files)):
                    parcels[place] = parcel
                    del made[place]
        for others in host.allgather(parcels):
            parcels |= others
        with collective_errors(comm):
            for place, parcel in parcels.items():
                with suppress(OSError):
                    made[place] = _unpacked(parcel, known)
            return [made[place] if place in made else make() for place, make in enumerate(makers)]


class _Packer(cloudpickle.Pickler):
    def __init__(self, stream: io.BytesIO, known: Sequence[object]) -> None:
        super().__init__(stream, protocol=5, buffer_callback=self._is_small)
        self._known = {id(item): place for place, item in enumerate(known)}
        self.arrays: list[memoryview] = []

    def _is_small(self, buffer: Any) -> bool:
        if buffer.raw().nbytes < _LEAST_SHARED:
            return True
        self.arrays.append(buffer.raw())
        return False

    def persistent_id(self, item: object) -> int | None:
        return self._known.get(id(item))

    def reducer_override(self, item: object) -> Any:
        if not isinstance(item, np.ndarray):
            return super().reducer_override(item)
        base: object = item
        while isinstance(base, np.ndarray):
            if isinstance(base, np.memmap):
                raise TypeError("an array on the disk may be larger than the memory")
            base = base.base
        # NumPy hands over only contiguous arrays without a copy for each rank.
        return (item if item.flags.forc else item.copy()).__reduce_ex__(5)


class _Unpacker(Unpickler):
    known: Sequence[object] = ()

    def persistent_load(self, place: int) -> object:
        return self.known[place]


def _memory_file() -> int:
    """From the C library, because conda's Python is built without os.memfd_create."""
    descriptor: int = ctypes.CDLL(None).memfd_create(b"hsfem", _MFD_CLOEXEC)
    if descriptor < 0:
        raise OSError("no file can be made in memory")
    return descriptor


def _packed(value: object, known: Sequence[object], files: ExitStack) -> _Parcel | None:
    """None if the object holds something like an open file, or the system cannot share it."""
    stream, token, parts = io.BytesIO(), os.urandom(_TOKEN_BYTES), []
    packer = _Packer(stream, known)
    try:
        packer.dump(value)
        file = files.enter_context(os.fdopen(_memory_file(), "wb", buffering=0))
        file.write(token)
        for part in (*packer.arrays, stream.getbuffer()):
            start = file.seek(-(-file.tell() // mmap.PAGESIZE) * mmap.PAGESIZE)
            while (done := file.tell() - start) < len(part):
                file.write(part[done:])
            parts.append(slice(start, file.tell()))
    except (PicklingError, TypeError, AttributeError, RecursionError, OSError):
        return None
    finally:
        # The packer refers to itself, and so would keep the object until a garbage collection.
        packer.arrays.clear()
        packer.clear_memo()
    return _Parcel(f"/proc/{os.getpid()}/fd/{file.fileno()}", token, parts)


def _unpacked(parcel: _Parcel, known: Sequence[object]) -> object:
    with os.fdopen(os.open(parcel.path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
        if os.pread(file.fileno(), _TOKEN_BYTES, 0) != parcel.token:
            raise OSError("this is another file")
        memory = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    *arrays, rest = (memory[part] for part in parcel.parts)
    unpacker = _Unpacker(io.BytesIO(rest), buffers=arrays)
    unpacker.known = known
    return unpacker.load()
