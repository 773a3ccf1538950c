"""Writing a file whole or not at all."""

import errno
import fcntl
import io
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py

from hsfem_mpi.errors import HsfemError, InputError


def beside(path: Path, suffix: str) -> Path:
    return path.with_name(f"{path.name}.{suffix}")


def distinct(output: Path, *inputs: Path) -> Path:
    """`output`, unless writing it would replace one of the inputs."""
    if any(output.exists() and path.exists() and output.samefile(path) for path in inputs):
        raise InputError(f"{output}: is also an input; name another output")
    return output


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Hold the right to write `path`. The system frees the claim when its process dies."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: exists and is not a regular file; name a file to write")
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
        partial = beside(path, "partial")
        try:
            partial.unlink(missing_ok=True)
            yield partial
            _sync(partial)
            partial.replace(path)
            with suppress(OSError):
                _sync(path.parent)
        except OSError as error:
            raise HsfemError(
                f"{path}: writing failed ({error.strerror or error}); earlier files are unchanged"
            ) from None
        finally:
            partial.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class _PatientFile(io.FileIO):
    """Keeps write errors from HDF5, which after one can no longer close the file, and crashes."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = view = memoryview(data).cast("B")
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

    def __init__(self, path: Path) -> None:
        super().__init__()
        with ExitStack() as stack:
            partial = stack.enter_context(replacing(path))
            self._raw = stack.enter_context(_PatientFile(partial, "x+"))
            stack.push(self._finish)
            # From this format on, HDF5 has checksums for its own structures.
            self.file = stack.enter_context(h5py.File(self._raw, "w", libver=("v110", "v110")))
            self.push(stack.pop_all())

    def check(self) -> None:
        """Raise the first write error, such as a full disk."""
        if self._raw.error is not None:
            raise self._raw.error

    def _finish(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        # After a lost write, whatever else went wrong is a consequence.
        self.check()
