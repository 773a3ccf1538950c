"""Files that all ranks write together, without parallel HDF5.

Rank 0 has the file open, and writes its structure and its small datasets. For a large dataset it
only reserves the chunks and broadcasts their offsets. Each rank then writes its own chunks there,
with their checksums. The file gets its final name once every rank has flushed its part.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from hsfem_mpi.arrays import Floats, Ints, Stack, even_split, offsets_of
from hsfem_mpi.errors import HsfemError
from hsfem_mpi.formats.datasets import chunk_shape, create
from hsfem_mpi.formats.header import write_header
from hsfem_mpi.formats.made_from import record_inputs_of, write_inputs
from hsfem_mpi.formats.slabs import DOUBLE, Slabs
from hsfem_mpi.io.arrival import await_file, has_arrived
from hsfem_mpi.io.atomic import SMALLEST_SHARED, Hdf5Output, check_output
from hsfem_mpi.io.places import PlaceWriter, have_arrived
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.runs import Run, whole_slabs
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.problem import Description


def checked_output(comm: Comm, output: str | PathLike[str], *companions: str) -> Path:
    """Return `output` as a path, unless it would replace an input. All ranks must call it.

    If the call has read a model, the inputs of the model's build count too. Only rank 0 checks,
    because NFS would remember on the other hosts that there was no such file.
    """
    with collective_errors(comm):
        path = Path(output)
        if comm.rank == 0:
            record_inputs_of("model")
            check_output(path, *companions)
    return path


@dataclass(frozen=True, eq=False)
class Reserved:
    """A dataset with allocated chunks. `places` has a row of their offsets for each slab."""

    slabs: Slabs
    places: Ints


class SharedOutput:
    """A new model, checkpoint or result file, which all ranks write in a `with` block.

    All ranks must enter and leave the block, and either step fails on all ranks or on none. A write
    error is raised only on leaving, so that no rank is left waiting for a message.
    """

    def __init__(self, comm: Comm, path: Path, kind: str, problem: Description) -> None:
        self._comm, self._path, self._kind, self._problem = comm, path, kind, problem
        self._output: Hdf5Output | None = None
        self._error: Exception | None = None

    def __enter__(self) -> Self:
        with collective_errors(self._comm):
            if self._comm.rank == 0:
                self._output = Hdf5Output(self._path, is_shared=self._comm.size > 1)
        name = self._comm.bcast(None if self._output is None else self._output.partial.name)
        self._writer = PlaceWriter(self._path.absolute().with_name(name))
        self.write(lambda file: write_header(file, self._kind, self._problem))
        self.write(lambda file: write_inputs(file, self._path))
        return self

    @contextmanager
    def _deferring(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = error.strerror or error
            message = f"{self._path}: writing failed ({cause}); earlier files are unchanged"
            self._error = self._error or HsfemError(message)
        except Exception as error:
            self._error = self._error or error

    def write(self, action: Callable[[h5py.File], object]) -> None:
        """Run `action` on rank 0."""
        if self._output is not None and self._error is None:
            with self._deferring():
                action(self._output.file)
                self._output.check()

    def failed(self) -> bool:
        """Say whether a write has failed, so that leaving will raise. All ranks must call it."""
        return bool(self._comm.allreduce(self._error is not None))

    def reserve(self, name: str, slabs: Slabs) -> Reserved | None:
        """Create a dataset for `write_slab`, or return None if rank 0 has failed.

        All ranks must call it.
        """
        corners = (corner for slab in range(slabs.count) for corner in slabs.corners(slab))
        return self._reserve(name, slabs, slabs.shape, slabs.chunk, corners)

    def reserve_rows(self, name: str, shape: tuple[int, ...]) -> Reserved | None:
        """Create a dataset as `reserve` does, where a slab is one row along the last axis."""
        *others, length = shape
        (step,) = chunk_shape((length,))
        corners = ((*row, first) for row in np.ndindex(*others) for first in range(0, length, step))
        slabs = Slabs((prod(others), length), (1, step))
        return self._reserve(name, slabs, shape, (1,) * len(others) + (step,), corners)

    def _reserve(
        self,
        name: str,
        slabs: Slabs,
        shape: tuple[int, ...],
        chunk: tuple[int, ...],
        corners: Iterable[tuple[int, ...]],
    ) -> Reserved | None:
        places: list[int] = []

        def make(file: h5py.File) -> None:
            assert self._output is not None
            dataset = file.create_dataset(name, shape, slabs.dtype, chunks=chunk, fletcher32=True)
            places.extend(self._output.reserve(dataset, corners, slabs.chunk_bytes))

        self.write(make)
        found = self._comm.bcast(np.array(places, dtype=np.int64))
        return Reserved(slabs, found.reshape(slabs.count, -1)) if len(found) else None

    def write_slab(self, dataset: Reserved, slab: int, rows: Floats) -> None:
        """Write one slab, on any rank. Another rank may rewrite it only after a `flush`."""
        if self._error is None:
            with self._deferring():
                chunks = dataset.slabs.stored_chunks(rows)
                for place, chunk in zip(dataset.places[slab].tolist(), chunks, strict=True):
                    self._writer.write(place, chunk)

    def write_runs(
        self, name: str, slabs: Slabs, runs: Sequence[Run], read: Callable[[slice], Floats]
    ) -> None:
        """Store a dataset of which each rank can `read` some runs. All ranks must call it."""
        if 0 in slabs.shape:
            self.write(lambda file: create(file, name, slabs.shape))
            return

        def safely(rows: slice) -> Floats:
            with self._deferring():
                return read(rows)
            return np.zeros((rows.stop - rows.start, *slabs.row))

        if dataset := self.reserve(name, slabs):
            writer = 0 if slabs.chunk_bytes < SMALLEST_SHARED else None
            count = slabs.shape[slabs.axis]
            for slab, rows in whole_slabs(
                self._comm, runs, count, slabs.thickness, slabs.row, safely, writer
            ):
                self.write_slab(dataset, slab, rows)

    def write_rows(self, name: str, rows: Stack, dtype: np.dtype = DOUBLE) -> None:
        """Store the rows of all ranks, in order. All ranks must call it."""
        starts = offsets_of(self._comm.allgather(len(rows))).tolist()
        first, shape = starts[self._comm.rank], (starts[-1], *rows.shape[1:])
        self.write_runs(
            name,
            Slabs(shape, chunk_shape(shape), dtype=dtype),
            [(first, first + len(rows))],
            lambda part: rows[part.start - first : part.stop - first],
        )

    def write_whole(self, name: str, array: Floats) -> None:
        """Store an array that every rank has. All ranks must call it."""
        rank, slabs = self._comm.rank, Slabs(array.shape, chunk_shape(array.shape))
        ends = np.minimum(len(array), slabs.thickness * even_split(slabs.count, self._comm.size))
        self.write_runs(name, slabs, [(int(ends[rank]), int(ends[rank + 1]))], array.__getitem__)

    def flush(self) -> None:
        """Check that the ranks' writes have reached rank 0's file. All ranks must call it."""
        with self._deferring():
            self._writer.flush()
        writes = self._comm.gather(None if self._error else self._writer.last)
        self._writer.last = None
        if self._output is not None and self._error is None:
            with self._deferring():
                if not have_arrived(self._output.partial, [last for last in writes if last]):
                    raise HsfemError(
                        f"{self._path}: the part of another rank is missing; all ranks must see "
                        "this folder on one shared file system"
                    )
        self._comm.barrier()

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        if error is not None:
            self._abandon(error)
            return
        try:
            self.flush()
            with collective_errors(self._comm):
                if self._error is not None:
                    raise self._error
        except BaseException as failure:
            with suppress(HsfemError):
                self._abandon(failure)
            raise
        with collective_errors(self._comm):
            if self._output is not None:
                self._output.close()
        # A checkpoint is for a later job to read, and this one may have only seconds left.
        if self._kind not in ("checkpoint", "chains"):
            self._await_everywhere()

    def _abandon(self, error: BaseException) -> None:
        with suppress(OSError):
            self._writer.close()
        if self._output is not None:
            self._output.__exit__(type(error), error, error.__traceback__)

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
