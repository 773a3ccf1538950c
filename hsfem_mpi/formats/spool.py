"""What a build keeps of every sample, outside its memory."""

import tempfile
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.errors import HsfemError
from hsfem_mpi.formats.shared import SharedOutput
from hsfem_mpi.io.hdf5 import reading
from hsfem_mpi.parallel.collective import stream_rows
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.runtime import Comm


class Spool:
    """A row for each sample, kept by rank 0 in a nameless file so that memory does not grow."""

    def __init__(self, comm: Comm, folder: Path, *row: int) -> None:
        self._comm, self._folder, self.row, self.count = comm, folder, row, 0
        self._file: Any = None

    def extend(self, slabs: Iterable[Floats]) -> None:
        """Add rank 0's slabs. Collective."""
        slabs = iter(slabs)
        with collective_errors(self._comm):
            try:
                for slab in slabs:
                    if self._file is None:
                        self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
                        weakref.finalize(self, self._file.close)
                    self._file.seek(0, 2)
                    rest = np.ascontiguousarray(slab).data.cast("B")
                    while rest.nbytes:
                        rest = rest[self._file.write(rest) :]
                    self.count += len(slab)
            except OSError as error:
                for _ in slabs:
                    pass
                raise HsfemError(f"{self._folder}: writing failed ({error.strerror})") from None

    def append(self, rows: Floats) -> None:
        """Add the rows of all ranks, in order. Collective."""
        if 0 not in self.row:
            self.extend(stream_rows(self._comm, rows))

    def restore(self, dataset: Any, path: Path) -> None:
        """Add the rows of a dataset in the file `path`, cut to our length. Collective."""

        def read(part: slice) -> Floats:
            with reading(path):
                return dataset[part, : self.row[0]].astype(float)

        count = len(dataset) if self._comm.rank == 0 and 0 not in self.row else 0
        self.extend(map(read, self._parts(count)))

    def _parts(self, count: int) -> Iterable[slice]:
        return chunks(count, 2**19 // max(1, int(np.prod(self.row))))

    def read(self, part: slice) -> Floats:
        """On rank 0."""
        size = int(np.prod(self.row))
        self._file.seek(8 * size * part.start)
        return np.fromfile(self._file, count=size * (part.stop - part.start)).reshape(-1, *self.row)

    def store(self, output: SharedOutput, name: str, count: int) -> None:
        """Write the first `count` rows as a dataset."""
        held = count if self._file else 0
        output.write_slabs(name, (count, *self.row), map(self.read, self._parts(held)))
