"""Files that all ranks fill and rank 0 writes, in slabs, so that serial HDF5 is enough."""

from collections.abc import Callable, Iterable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Self

import h5py

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.errors import HsfemError
from hsfem_mpi.formats.datasets import create
from hsfem_mpi.formats.header import write_header
from hsfem_mpi.io.arrival import await_file, has_arrived
from hsfem_mpi.io.atomic import Hdf5Output, check_output
from hsfem_mpi.parallel.collective import stream_rows
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.problem import Description


def checked_output(comm: Comm, output: str | PathLike[str], *companions: str) -> Path:
    """The path of an output that passes `check_output`. Collective.

    Only rank 0 looks, because NFS would remember on the other hosts that there was no such file.
    """
    with collective_errors(comm):
        path = Path(output)
        if comm.rank == 0:
            check_output(path, *companions)
    return path


class SharedOutput:
    """A new file of hsfem. Entering and leaving are collective, and fail on all ranks or none."""

    def __init__(self, comm: Comm, path: Path, kind: str, problem: Description) -> None:
        self._comm, self._path, self._kind, self._problem = comm, path, kind, problem
        self._output: Hdf5Output | None = None
        self._error: Exception | None = None

    def __enter__(self) -> Self:
        with collective_errors(self._comm):
            if self._comm.rank == 0:
                self._output = Hdf5Output(self._path)
        self.write(lambda file: write_header(file, self._kind, self._problem))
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
        """Store rank 0's slabs, one below the other. They are all taken, even after an error."""
        self.write(lambda file: create(file, name, shape))
        first = 0
        for slab in slabs:
            if slab.size:
                self.write(partial(_store, name, first, slab))
            first += len(slab)

    def write_rows(self, name: str, rows: Floats) -> None:
        """Store the rows of all ranks, in order. Collective."""
        shape = (self._comm.allreduce(len(rows)), *rows.shape[1:])
        self.write_slabs(name, shape, stream_rows(self._comm, rows))

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        if error is not None:
            if self._output is not None:
                self._output.__exit__(kind, error, trace)
            return
        with collective_errors(self._comm):
            if self._output is not None:
                with self._output:
                    if self._error is not None:
                        raise self._error
        # A checkpoint is for a later job to read, and this one may have only seconds left.
        if self._kind != "checkpoint":
            self._await_everywhere()

    def _await_everywhere(self) -> None:
        """Return once every rank that opens the path gets the new file."""
        with collective_errors(self._comm):
            if self._output is not None and not has_arrived(self._path, self._output.stamp):
                raise HsfemError(
                    f"{self._path}: another job has replaced this file; give each its own output"
                )
        stamp = self._comm.bcast(None if self._output is None else self._output.stamp)
        with collective_errors(self._comm):
            if self._output is None:
                await_file(self._path, stamp)


def _store(name: str, first: int, slab: Array, file: h5py.File) -> None:
    file[name][first : first + len(slab)] = slab
