"""Noticing that an input file has changed between the reading of its header and of its values.

Large arrays and rasters are read only when they are needed, and their files are closed in
between. New values under an old header would be wrong without any sign.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hsfem_mpi.errors import InputError, printable
from hsfem_mpi.io.inputs import real_path


class FileVersion:
    """The size and the time of change that a file had when this object was made."""

    def __init__(self, path: Path) -> None:
        self._name, self._path = printable(path), real_path(path)
        self._stamp = self._current()

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Refuse the file if it has changed before the block, or changes during it."""
        self._check()
        try:
            yield
        finally:
            self._check()

    def _check(self) -> None:
        if (stamp := self._current()) != self._stamp:
            event = "changed" if stamp else "was removed"
            raise InputError(
                f"{self._name}: the file {event} while in use; load the problem or run it again"
            )

    def _current(self) -> tuple[int, int] | None:
        try:
            status = os.stat(self._path)
        except OSError:
            return None
        return status.st_size, status.st_mtime_ns
