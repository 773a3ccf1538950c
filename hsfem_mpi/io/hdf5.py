"""Opening HDF5 files that come from anywhere."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.io.inputs import record

# Any other filter would make HDF5 look for a plug-in and load it.
_BUILT_IN_FILTERS = {
    h5py.h5z.FILTER_DEFLATE,
    h5py.h5z.FILTER_SHUFFLE,
    h5py.h5z.FILTER_FLETCHER32,
    h5py.h5z.FILTER_SZIP,
    h5py.h5z.FILTER_NBIT,
    h5py.h5z.FILTER_SCALEOFFSET,
    h5py.h5z.FILTER_LZF,
}
# Failures of the system, which say nothing of the file's content.
_SYSTEM_ERRORS = {
    *(errno.EIO, errno.EACCES, errno.EMFILE, errno.ENFILE, errno.ENOENT),
    *(errno.ETIMEDOUT, errno.ENOTCONN, errno.ESHUTDOWN),
}
# All handles of a process on one file must agree in these: the locking, and SWMR reading.
_ACCESS_MODES = [(lock, swmr) for swmr in (False, True) for lock in ("best-effort", False, True)]
# From this version of the superblock on, a writer marks the file itself as open.
_MARKED_SUPERBLOCK = 3


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Report whatever a damaged file makes h5py or a decoder raise as bad input."""
    try:
        yield
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        number = error.errno if isinstance(error, OSError) else None
        if number == errno.ESTALE:
            raise InputError(
                f"{path}: was replaced or removed on another host while it was open; run again"
            ) from None
        if number is not None and number in _SYSTEM_ERRORS:
            raise InputError(f"{path}: cannot be read ({os.strerror(number)})") from None
        raise InputError(
            f"{path}: the file is damaged or incomplete ({quoted(error, 140)}); "
            "restore it or make it again"
        ) from None


def open_hdf5(path: Path) -> h5py.File:
    """Open for reading, and refuse a file that refers to other files or to plug-ins."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}")
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    record(path)
    with reading(path):
        if not h5py.is_hdf5(path):
            raise InputError(f"{path}: not an HDF5 file")
        file = open_shared(path)
        try:
            _check_closed(file, path)
        except BaseException:
            file.close()
            raise
    return file


def open_shared(path: Path) -> h5py.File:
    """Open a file for reading, with a lock if the file system has locks.

    HDF5 requires the same settings as any handle that this process already holds on the file.
    """
    locked = False
    for locking, swmr in _ACCESS_MODES:
        try:
            file = h5py.File(path, "r", locking=locking, swmr=swmr)
        except OSError as error:
            # HDF5 tells these apart only in words. Mounts without locks differ in their errno.
            cause = str(error)
            if "already open for write" in cause:
                raise InputError(
                    f"{path}: another process has it open for writing, or died with it open; "
                    "close it there, or else run `h5clear -s` on it"
                ) from None
            if not any(words in cause for words in ("unable to lock", "locking", "SWMR")):
                raise
            locked = locked or error.errno == errno.EAGAIN
            continue
        if locked and file.id.get_create_plist().get_version()[0] < _MARKED_SUPERBLOCK:
            # The lock is then the only sign of a writer, whose changes may be half on disk.
            file.close()
            break
        return file
    raise InputError(
        f"{path}: another process has it open for writing; close it there, or set "
        "HDF5_USE_FILE_LOCKING=FALSE to read it as it is"
    )


def _check_closed(file: h5py.File, path: Path) -> None:
    links: list[tuple[bytes, int]] = []
    file.id.links.visit(lambda name, link: links.append((name, link.type)), info=True)
    for name, kind in links:
        shown = quoted(name.decode(errors="replace"))
        if kind not in (h5py.h5l.TYPE_HARD, h5py.h5l.TYPE_SOFT):
            raise InputError(f"{path}: {shown} is a link to another file; copy the data in")
    for name, kind in links:
        item = file[name] if kind == h5py.h5l.TYPE_HARD else None
        if not isinstance(item, h5py.Dataset):
            continue
        shown = quoted(name.decode(errors="replace"))
        if item.is_virtual or item.external:
            raise InputError(f"{path}: {shown} keeps its data in another file; copy the data in")
        creation = item.id.get_create_plist()
        filters = {creation.get_filter(k)[0] for k in range(creation.get_nfilters())}
        if not filters <= _BUILT_IN_FILTERS:
            raise InputError(f"{path}: {shown} needs a compression plug-in; save it with gzip")
