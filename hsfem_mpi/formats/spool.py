"""Temporary files for the values that a build keeps of each sample."""

import errno
import tempfile
import weakref
from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hsfem_mpi.arrays import Floats, chunks, even_split
from hsfem_mpi.errors import HsfemError
from hsfem_mpi.formats.datasets import chunk_shape, fetch
from hsfem_mpi.formats.shared import SharedOutput
from hsfem_mpi.formats.slabs import Slabs
from hsfem_mpi.parallel.collective import log
from hsfem_mpi.parallel.failures import is_shared
from hsfem_mpi.parallel.runtime import Comm

_SLAB_VALUES = 2**19
# The caches of this process. They give way when a file that is needed finds no room.
_caches: "weakref.WeakSet[Cache]" = weakref.WeakSet()


class Spool:
    """A row for each of this rank's samples, kept in a nameless file to save memory."""

    def __init__(self, folder: Path, *row: int) -> None:
        self._folder, self.row, self._size = folder, row, int(np.prod(row))
        self._file: Any = None
        # For each run of consecutive samples: its start, its end, and its first row in the file.
        self._runs: list[tuple[int, int, int]] = []
        self._count = 0

    def append(self, first: int, rows: Floats) -> None:
        """Add the rows of the samples from `first` on, which come after all earlier ones."""
        if not (len(rows) and self._size):
            return
        try:
            self._write(first, rows)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT) or not _drop_caches():
                raise HsfemError(f"{self._folder}: writing failed ({error.strerror})") from None
            self.append(first, rows)

    def _write(self, first: int, rows: Floats) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._file.seek(8 * self._size * self._count)
        for part in chunks(len(rows), _SLAB_VALUES // self._size):
            rest = np.ascontiguousarray(rows[part]).data.cast("B")
            while rest.nbytes:
                rest = rest[self._file.write(rest) :]
        self._runs.append((first, first + len(rows), self._count))
        self._count += len(rows)

    def _run_of(self, sample: int) -> tuple[int, int, int] | None:
        place = bisect_right(self._runs, sample, key=lambda run: run[0]) - 1
        return self._runs[place] if place >= 0 and sample < self._runs[place][1] else None

    def holds(self, sample: int) -> bool:
        return self._run_of(sample) is not None

    def read(self, samples: slice) -> Floats:
        """Read the rows of consecutive samples, all of which this rank has added."""
        run = self._run_of(samples.start)
        assert run is not None
        self._file.seek(8 * self._size * (run[2] + samples.start - run[0]))
        count = samples.stop - samples.start
        return np.fromfile(self._file, count=self._size * count).reshape(count, *self.row)

    def restore(self, file: h5py.File, name: str, count: int, comm: Comm) -> None:
        """Add this rank's share of a dataset's rows, cut to the length of this spool's rows."""
        if not (self._size and count):
            return
        if file[name].shape[1] < self.row[0]:
            raise ValueError(f"its {name} are too short")
        first, last = even_split(count, comm.size)[comm.rank : comm.rank + 2].tolist()
        for part in chunks(last, _SLAB_VALUES // self._size, first):
            rows = fetch(file, name, count, -1, *self.row[1:], rows=part)
            self.append(part.start, rows[:, : self.row[0]])

    def store(self, output: SharedOutput, name: str, count: int) -> None:
        """Write the rows of the first `count` samples as a dataset. All ranks must call it."""
        shape = (count, *self.row)
        self.store_as(output, name, Slabs(shape, chunk_shape(shape)))

    def store_as(self, output: SharedOutput, name: str, slabs: Slabs) -> None:
        """Write the rows as `store` does, but with the samples along the axis of `slabs`."""
        count = slabs.shape[slabs.axis]
        runs = [(first, min(last, count)) for first, last, _ in self._runs if first < count]
        output.write_runs(name, slabs, runs, self.read)


class Cache(Spool):
    """A spool for rows that can be computed again. If the disk is full, it drops them all.

    The free space of a disk says nothing of a user's quota, so only a failed write can tell.
    """

    def __init__(self, folder: Path, *row: int) -> None:
        super().__init__(folder, *row)
        self._is_dropped = False

    def append(self, first: int, rows: Floats) -> None:
        if self._is_dropped:
            return
        _caches.add(self)
        try:
            self._write(first, rows)
        except OSError:
            self.drop()

    def get(self, sample: int) -> Floats | None:
        """Return a sample's row, or None if it has to be computed again."""
        try:
            return self.read(slice(sample, sample + 1))[0] if self.holds(sample) else None
        except (OSError, ValueError):
            # A network file system may accept a write, and lose it later for lack of room.
            self.drop()
            return None

    def drop(self) -> None:
        """Free the disk space, and take no more rows."""
        log.info(
            "%s has no room for the pilot's solutions, so they will be solved again", self._folder
        )
        _caches.discard(self)
        self._is_dropped, self._runs = True, []
        if self._file is not None:
            with suppress(OSError):
                self._file.close()


def _drop_caches() -> bool:
    """Drop the caches of this process, and say whether there were any."""
    caches = list(_caches)
    for cache in caches:
        cache.drop()
    return bool(caches)


def write_with_room(comm: Comm, write: Callable[[], None]) -> None:
    """Run a collective write. If it fails while caches take up room, drop them and try again."""
    try:
        write()
    except HsfemError as error:
        if not (is_shared(error, comm) and comm.allreduce(_drop_caches())):
            raise
        write()
