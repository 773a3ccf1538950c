"""Calling other libraries' readers on files that may be damaged."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hsfem_mpi import limits
from hsfem_mpi.errors import InputError, printable, quoted


@contextmanager
def damage_reported(path: Path, kind: str) -> Iterator[None]:
    """Report any error of another library's reader as a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{printable(path)}: is not a whole {kind} file ({quoted(error, 140)}); "
            "restore it or save it again"
        ) from None


def check_unpacked_size(archive: zipfile.ZipFile, path: Path) -> None:
    """Refuse an archive that unpacks to more than the limit, because it is read into memory."""
    size = sum(member.file_size for member in archive.infolist())
    if size > limits.TEXT_BYTES:
        raise InputError(
            f"{printable(path)}: unpacks to {size:,} bytes, above the limit of "
            f"{limits.TEXT_BYTES:,}; save the numbers as .npy or HDF5"
        )
