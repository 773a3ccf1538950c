"""Opening HDF5 files that come from anywhere."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from hsfem_mpi.errors import InputError, quoted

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


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Report whatever a damaged file makes h5py or a decoder raise as bad input."""
    try:
        yield
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(
            f"{path}: the file is damaged or incomplete ({quoted(error, 140)}); "
            "restore it or make it again"
        ) from None


def open_hdf5(path: Path) -> h5py.File:
    """Open for reading, and refuse a file that refers to other files or to plug-ins."""
    if not path.is_file():
        raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}")
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    with reading(path):
        if not h5py.is_hdf5(path):
            raise InputError(f"{path}: not an HDF5 file")
        file = h5py.File(path, "r", locking="best-effort")
        try:
            _check_closed(file, path)
        except BaseException:
            file.close()
            raise
    return file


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
