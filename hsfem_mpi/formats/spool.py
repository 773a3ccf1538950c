"""What a build keeps of every sample, outside its memory."""

import tempfile
import weakref
from bisect import bisect_right
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hsfem_mpi.arrays import Floats, chunks, even_split
from hsfem_mpi.errors import HsfemError
from hsfem_mpi.formats.datasets import chunk_shape, fetch
from hsfem_mpi.formats.shared import SharedOutput
from hsfem_mpi.formats.slabs import Slabs
from hsfem_mpi.parallel.runtime import Comm

_SLAB_VALUES = 2**19


class Spool:
    """A row for each of this rank's samples, in a nameless file so that memory does not grow."""

    def __init__(self, folder: Path, *row: int) -> None:
        self._folder, self.row, self._size = folder, row, int(np.prod(row))
        self._file: Any = None
        # Each run of samples: its first, its end, and how many rows stand before it in the file.
        self._runs: list[tuple[int, int, int]] = []
        self._count = 0

    def append(self, first: int, rows: Floats) -> None:
        """Add the rows of the samples from `first` on, which come after all earlier ones."""
        if not (len(rows) and self._size):
            return
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._file.seek(8 * self._size * self._count)
            for part in chunks(len(rows), _SLAB_VALUES // self._size):
                rest = np.ascontiguousarray(rows[part]).data.cast("B")
                while rest.nbytes:
                    rest = rest[self._file.write(rest) :]
        except OSError as error:
            raise HsfemError(f"{self._folder}: writing failed ({error.strerror})") from None
        self._runs.append((first, first + len(rows), self._count))
        self._count += len(rows)

    def _run_of(self, sample: int) -> tuple[int, int, int] | None:
        place = bisect_right(self._runs, sample, key=lambda run: run[0]) - 1
        return self._runs[place] if place >= 0 and sample < self._runs[place][1] else None

    def holds(self, sample: int) -> bool:
        return self._run_of(sample) is not None

    def read(self, samples: slice) -> Floats:
        """The rows of neighbouring samples, all of which this rank has added."""
        run = self._run_of(samples.start)
        assert run is not None
        self._file.seek(8 * self._size * (run[2] + samples.start - run[0]))
        count = samples.stop - samples.start
        return np.fromfile(self._file, count=self._size * count).reshape(count, *self.row)

    def restore(self, file: h5py.File, name: str, count: int, comm: Comm) -> None:
        """Add this rank's share of a dataset's rows, cut to our length. No communication."""
        if not (self._size and count):
            return
        if file[name].shape[1] < self.row[0]:
            raise ValueError(f"its {name} are too short")
        first, last = even_split(count, comm.size)[comm.rank : comm.rank + 2].tolist()
        for part in chunks(last, _SLAB_VALUES // self._size, first):
            rows = fetch(file, name, count, -1, *self.row[1:], rows=part)
            self.append(part.start, rows[:, : self.row[0]])

    def store(self, output: SharedOutput, name: str, count: int) -> None:
        """Write the rows of the first `count` samples, of all ranks, as a dataset. Collective."""
        shape = (count, *self.row)
        self.store_as(output, name, Slabs(shape, chunk_shape(shape)))

    def store_as(self, output: SharedOutput, name: str, slabs: Slabs) -> None:
        """The same, with the samples along the axis of `slabs`."""
        count = slabs.shape[slabs.axis]
        runs = [(first, min(last, count)) for first, last, _ in self._runs if first < count]
        output.write_runs(name, slabs, runs, self.read)
