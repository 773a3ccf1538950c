"""Writing a file completely or not at all: under a temporary name, which is then renamed."""

import errno
import fcntl
import io
import mmap
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hsfem_mpi.errors import HsfemError, InputError, quoted
from hsfem_mpi.io.arrival import Stamp
from hsfem_mpi.io.inputs import real_path, refuse_inputs
from hsfem_mpi.io.partial import partial_file, partial_files, remove_abandoned

# These errors mean that the file system has no fsync. They do not mean that data was lost.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)
# NFS writes back whole pages, so two hosts must never write in the same page. HDF5's paged layout
# gives each chunk of a page or more its own pages. The high threshold keeps it from handing out
# freed space, where rank 0 may have written before.
_OWN_PAGES = {"fs_strategy": "page", "fs_page_size": mmap.PAGESIZE, "fs_threshold": 2**62}
# Chunks of fewer bytes than this share their pages, so only rank 0 may write them.
SMALLEST_SHARED = mmap.PAGESIZE


def beside(path: Path, suffix: str) -> Path:
    """Add a suffix to a path: model.h5 and "lock" give model.h5.lock."""
    return path.with_name(f"{path.name}.{suffix}")


def check_output(path: Path, *companions: str) -> None:
    """Refuse a path that is no file, or whose writing would touch a recorded input.

    `companions` are the suffixes of other files that are written beside it.
    """
    if not path.name or "\0" in str(path):
        raise InputError(f"{quoted(path)} is not a file name; name a file to write")
    touched = []
    for target in (path, *(beside(path, suffix) for suffix in companions)):
        _require_regular(target)
        folder = real_path(target.parent)
        touched += [target, beside(target, "lock"), *partial_files(folder / target.name)]
    refuse_inputs(path, touched)


def check_chain(*paths: Path) -> None:
    """Check several outputs before any work, where each will be made from the earlier ones."""
    for place, path in enumerate(paths):
        check_output(path)
        # The earlier ones may not exist yet, so only a symbolic link can lead to them.
        sources = {real_path(source.parent) / source.name for source in paths[:place]}
        if real_path(path) in sources:
            raise InputError(
                f"{path}: is a link to {real_path(path).name}, which is also an input; "
                "remove the link or name another output"
            )


def _require_regular(path: Path) -> None:
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path}: exists and is not a regular file; name a file to write")


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Lock `path` against other writers. The system releases the lock if this process dies."""
    _require_regular(path)
    lock = beside(path, "lock")
    while True:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(lock, os.O_CREAT | os.O_RDWR, 0o666)
        except OSError as error:
            kind = HsfemError if error.errno in (errno.ENOSPC, errno.EDQUOT) else InputError
            raise kind(f"{path}: cannot be written ({error.strerror})") from None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise InputError(
                f"{path}: another job is writing this file; wait for it or name another output"
            ) from None
        except OSError:
            break  # Some Lustre and NFS mounts have no locks.
        # The last holder may have removed the lock between our open and our flock.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                break
        os.close(descriptor)
    try:
        yield
    finally:
        lock.unlink(missing_ok=True)
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name beside `path`; what is written there replaces `path` if the block ends well."""
    with claimed(path):
        try:
            with partial_file(path) as partial:
                remove_abandoned(path, partial.stat().st_mtime)
                yield partial
                if not partial.exists():
                    raise HsfemError(
                        f"{path}: the unfinished file was removed, perhaps by another job with "
                        "this output; run again, with an output for each job"
                    )
                _sync(partial)
                # What was too young to judge at the start may have aged since.
                remove_abandoned(path, partial.stat().st_mtime)
                partial.replace(path)
            with suppress(OSError):
                _sync(path.parent)
        except OSError as error:
            raise HsfemError(
                f"{path}: writing failed ({error.strerror or error}); earlier files are unchanged"
            ) from None


def remove(path: Path) -> None:
    """Remove a file if it exists, with the lock and the unfinished files that killed jobs left."""
    path.unlink(missing_ok=True)
    beside(path, "lock").unlink(missing_ok=True)
    remove_abandoned(path, time.time())


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        sync_descriptor(descriptor)
    finally:
        os.close(descriptor)


def sync_descriptor(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


class _DeferredErrorFile(io.FileIO):
    """A file that stores its first write error in `error` and does not raise it.

    After a failed write, HDF5 cannot close its file and crashes. So it must not see the error.
    """

    error: OSError | None = None
    # While this is set, a write of nothing but zeros leaves a hole in the file.
    leaves_holes = False

    def write(self, data: Any) -> int:
        rest = view = memoryview(data).cast("B")
        if self.leaves_holes and not np.frombuffer(view, np.uint8).any():
            return view.nbytes
        try:
            while rest.nbytes and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return view.nbytes

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


class Hdf5Output(ExitStack):
    """A new HDF5 file that replaces `path` when the `with` block ends well."""

    stamp: Stamp  # identifies the finished file

    def __init__(self, path: Path, is_shared: bool = False) -> None:
        """With `is_shared`, other hosts will fill some of the chunks."""
        super().__init__()
        with ExitStack() as stack:
            self.partial = stack.enter_context(replacing(path))
            self._raw = stack.enter_context(_DeferredErrorFile(self.partial, "r+"))
            stack.push(self._finish)
            # From this format on, HDF5 has checksums for its own structures.
            options = _OWN_PAGES if is_shared else {}
            file = h5py.File(self._raw, "w", libver=("v110", "v110"), **options)
            self.file = stack.enter_context(file)
            self.push(stack.pop_all())

    def reserve(
        self, dataset: h5py.Dataset, corners: Iterable[tuple[int, ...]], size: int
    ) -> list[int]:
        """Allocate `size` unwritten bytes for the chunk at each corner. Return their offsets."""
        zeros, corners, storage = bytes(size), list(corners), dataset.id
        # HDF5 allocates a chunk with a checksum only by writing it.
        self._raw.leaves_holes = True
        try:
            for corner in corners:
                storage.write_direct_chunk(corner, zeros)
        finally:
            self._raw.leaves_holes = False
        # No write of HDF5's may still be pending when other ranks fill the chunks.
        self.file.flush()
        if not hasattr(storage, "chunk_iter"):
            # Each of these calls searches all chunks, but an old HDF5 has no other.
            return [storage.get_chunk_info_by_coord(corner).byte_offset for corner in corners]
        places: dict[tuple[int, ...], int] = {}
        storage.chunk_iter(lambda chunk: places.update({chunk.chunk_offset: chunk.byte_offset}))
        return [places[corner] for corner in corners]

    def check(self) -> None:
        """Raise the first write error, such as a full disk."""
        if self._raw.error is not None:
            raise self._raw.error

    def _finish(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        # After a lost write, whatever else went wrong is a consequence.
        self.check()
        if error is None:
            sync_descriptor(self._raw.fileno())
            self.stamp = Stamp.of(self._raw.fileno())
