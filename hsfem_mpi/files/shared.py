"""Files that all ranks fill and rank 0 writes, in slabs, so that serial HDF5 is enough."""

import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from hsfem_mpi.arrays import Array, Floats, chunks
from hsfem_mpi.errors import HsfemError
from hsfem_mpi.files.atomic import Hdf5Output
from hsfem_mpi.files.datasets import create
from hsfem_mpi.files.header import write_header
from hsfem_mpi.inputs.hdf5 import reading
from hsfem_mpi.parallel.collective import streamed, together
from hsfem_mpi.parallel.runtime import Comm


class SharedOutput:
    """A new file of hsfem. Entering and leaving are collective, and fail on all ranks or none."""

    def __init__(self, comm: Comm, path: Path, kind: str, problem: dict[str, Any]) -> None:
        self._comm, self._path, self._header = comm, path, (kind, problem)
        self._output: Hdf5Output | None = None
        self._error: Exception | None = None

    def __enter__(self) -> Self:
        with together(self._comm):
            if self._comm.rank == 0:
                self._output = Hdf5Output(self._path)
        self.write(lambda file: write_header(file, *self._header))
        return self

    def write(self, action: Callable[[h5py.File], object]) -> None:
        """Run `action` on rank 0. Its error waits, so that the other ranks are not left sending."""
        if self._output is not None and self._error is None:
            try:
                action(self._output.file)
                self._output.check()
            except Exception as error:
                self._error = error

    def failed(self) -> bool:
        """Whether a write has failed, so that leaving will raise its error. Collective."""
        return self._comm.bcast(self._error is not None)

    def write_slabs(self, name: str, shape: tuple[int, ...], slabs: Iterable[Array]) -> None:
        """Store rank 0's slabs, one below the other."""

        def store(file: h5py.File) -> None:
            dataset, first = create(file, name, shape), 0
            for slab in slabs if 0 not in shape else ():
                dataset[first : first + len(slab)] = slab
                first += len(slab)
                if self._output:
                    self._output.check()

        self.write(store)

    def write_rows(self, name: str, rows: Floats) -> None:
        """Store the rows of all ranks, in order. Collective."""
        slabs = streamed(self._comm, rows)
        self.write_slabs(name, (self._comm.allreduce(len(rows)), *rows.shape[1:]), slabs)
        for _ in slabs:
            pass

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        if error is not None:
            if self._output is not None:
                self._output.__exit__(kind, error, trace)
            return
        with together(self._comm):
            if self._output is not None:
                with self._output:
                    if self._error is not None:
                        raise self._error


class Spool:
    """A row for each sample, kept by rank 0 in a nameless file so that memory does not grow."""

    def __init__(self, comm: Comm, folder: Path, *row: int) -> None:
        self._comm, self._folder, self.row, self.count = comm, folder, row, 0
        self._file: Any = None

    def extend(self, slabs: Iterable[Floats]) -> None:
        """Add rank 0's slabs. Collective."""
        slabs = iter(slabs)
        with together(self._comm):
            try:
                for slab in slabs:
                    self._file = self._file or tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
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
            self.extend(streamed(self._comm, rows))

    def restore(self, dataset: Any, path: Path) -> None:
        """Add the rows of a dataset in the file `path`. Collective."""

        def read(part: slice) -> Floats:
            with reading(path):
                return dataset[part].astype(float)

        count = len(dataset) if self._comm.rank == 0 and 0 not in self.row else 0
        self.extend(map(read, self._parts(count)))

    def _parts(self, count: int) -> Iterable[slice]:
        return chunks(count, 2**19 // max(1, int(np.prod(self.row))))

    def _read(self, part: slice) -> Floats:
        size = int(np.prod(self.row))
        self._file.seek(8 * size * part.start)
        return np.fromfile(self._file, count=size * (part.stop - part.start)).reshape(-1, *self.row)

    def store(self, output: SharedOutput, name: str, count: int) -> None:
        output.write_slabs(name, (count, *self.row), map(self._read, self._parts(count)))

    def close(self) -> None:
        if self._file:
            self._file.close()
