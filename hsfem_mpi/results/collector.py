"""Collecting the answers to batches of forcings, in a result file or in memory."""

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from heapq import merge
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints, chunks
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.formats.datasets import create, put
from hsfem_mpi.formats.result import LARGEST_IN_MEMORY, Result, assemble_result, load_result
from hsfem_mpi.formats.shared import Reserved, SharedOutput
from hsfem_mpi.formats.stored_array import StoredArray
from hsfem_mpi.io.atomic import SMALLEST_SHARED
from hsfem_mpi.parallel.collective import gather_rows, warn_once
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.problem import Equation
from hsfem_mpi.results.datasets import NEGATIVE, NOTES, PASSED, Datasets
from hsfem_mpi.results.footprint import require_room_for_result
from hsfem_mpi.results.over_time import ThresholdCrossings, blocks_of

_SLAB_VALUES = 2**21
_FIELDS = ("mean", "std")
_OF_FIELDS = ("error_estimate", "reduction_error", "sampling_error")


class ResultCollector(ExitStack):
    """Gathers the rows of a result as they come, and writes them to its file or keeps them.

    All ranks must call each method, unless it says otherwise.
    """

    def __init__(
        self,
        comm: Comm,
        equation: Equation,
        forcings: Sequence[Forcing],
        path: Path | None,
        memory: float,
        extras: Datasets | None = None,
        times: Floats | None = None,
        fields: bool = True,
    ) -> None:
        """Open the result, unless it cannot fit. `extras` are datasets without rows of forcings.

        In time, the rows are each forcing at each time: at the problem's, unless `times` are given.
        """
        super().__init__()
        self._comm, self._equation, self._path = comm, equation, path
        self._names = [forcing.name for forcing in forcings]
        self._arrays: dict[str, Array | h5py.Dataset] = {}
        self._notes: dict[str, Floats] = {}
        self._has_fields, times = fields, equation.time.times if times is None else times
        axis = {} if times is None else {"times": times}
        if not (axis or fields):
            raise InputError("only a problem with [time] can leave out its fields")
        if not (fields or equation.quantities):
            raise InputError("without fields the result would be empty; add a [quantities] table")
        self._shape = (len(forcings), *map(len, axis.values()))
        require_room_for_result(comm, equation, self._shape, path, memory, fields)
        self._count = int(np.prod(self._shape))
        self._crossings = ThresholdCrossings(len(forcings), self._shape[-1])
        self._negative_variances = np.zeros(self._count, dtype=np.int64)
        self._output = None
        self._reserved: dict[str, Reserved] = {}
        space = equation.space
        constants: dict[str, Array] = {"mesh/points": space.points, "mesh/cells": space.cells}
        constants |= (extras or {}) | axis
        if len(sources := _source_rows(forcings)):
            constants["sources"] = sources
        for quantity in equation.quantities:
            constants[f"quantities/{quantity.name}/levels"] = quantity.levels
            constants[f"quantities/{quantity.name}/thresholds"] = quantity.thresholds
        self._constants = constants
        if path is not None:
            self._output = self.enter_context(
                SharedOutput(comm, path, "result", equation.description)
            )
            self._output.write(self._begin)
            # Any rank may write the fields, unless they are so small that rows share a page.
            if comm.size > 1 and fields and 8 * space.size >= SMALLEST_SHARED:
                for name in _FIELDS:
                    if reserved := self._output.reserve_rows(name, (*self._shape, space.size)):
                        self._reserved[name] = reserved

    def _begin(self, file: h5py.File) -> None:
        # Only strings of one length can have a checksum.
        names = np.array([name.encode() for name in self._names])
        put(file, forcings=names.astype(h5py.string_dtype("utf-8", names.itemsize)))
        file.create_group("quantities", track_order=True)
        put(file, **self._constants)

    def without_fields(self, places: slice | Ints, rows: Datasets) -> Datasets:
        """Write the rows' reserved fields, or drop unwanted ones. A rank may call it alone."""
        if not self._has_fields:
            negative = rows.get(NEGATIVE, 0) + np.isnan(rows["std"]).sum(axis=1)
            return rows | {name: rows[name][:, :0] for name in _FIELDS} | {NEGATIVE: negative}
        names = self._reserved.keys() & rows.keys()
        if not (self._output and names):
            return rows
        if isinstance(places, slice):
            places = np.arange(places.start, places.stop)
        for name in names:
            for place, row in zip(places.tolist(), rows[name], strict=True):
                self._output.write_slab(self._reserved[name], place, row[None])
        rest = {name: part for name, part in rows.items() if name not in names}
        return rest | {NEGATIVE: np.isnan(rows["std"]).sum(axis=1)}

    def flush(self) -> None:
        """Finish the ranks' writes, so that any rank may replace rows."""
        if self._output and self._reserved:
            self._output.flush()

    def collect(self, *mine: tuple[slice | Ints, Datasets]) -> None:
        """Store the rows that each rank has made, each at its rising places.

        A rank writes the reserved fields itself, and sends the rest to rank 0.
        """
        comm = self._comm
        pieces = [(places, self.without_fields(places, rows)) for places, rows in mine if rows]
        everyone = comm.gather([(_first(places), comm.rank, places) for places, _ in pieces])
        if comm.rank:
            for _, rows in pieces:
                _send(comm, rows)
            return
        # The times of a forcing must be added in order.
        for _, source, places in merge(*everyone):
            self.add(places, _receive(comm, source) if source else pieces.pop(0)[1])

    def add(self, places: slice | Ints, rows: Datasets) -> None:
        """Store rows at these rising places, over any earlier ones. Only rank 0 calls it."""
        rows = self.without_fields(places, rows)
        self._negative_variances[places] = rows.get(NEGATIVE, 0) + sum(
            np.isnan(part).reshape(len(part), -1).sum(axis=1)
            for name, part in rows.items()
            if name.rpartition("/")[2] == "std"
        )
        for name in filter(_is_note, rows):
            if name == PASSED:
                self._crossings.add(places, rows[name])
            else:
                self._notes.setdefault(name, np.zeros(self._count))[places] = rows[name]
        stored = {name: part for name, part in rows.items() if not _is_note(name)}
        if not self._has_fields:
            stored = {name: part for name, part in stored.items() if name not in _OF_FIELDS}
        if self._output:
            self._output.write(partial(self._store, places, stored))
        else:
            self._store(places, stored, None)

    def _store(self, places: slice | Ints, rows: Datasets, file: h5py.File | None) -> None:
        blocks = list(blocks_of(places, self._shape[1:]))
        for name, part in rows.items():
            if name not in self._arrays:
                shape = (*self._shape, *part.shape[1:])
                self._arrays[name] = _new_array(file, name, shape, part.dtype)
            for where, some, shape in blocks if part.size else []:
                self._arrays[name][where] = part[some].reshape(*shape, *part.shape[1:])

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> Any:
        if error is None:
            chances = self._crossings.datasets(self._equation.quantities)
            if self._output:
                self._output.write(lambda file: put(file, **chances))
            else:
                self._arrays |= chances
        return super().__exit__(kind, error, trace)

    def notes(self, name: str) -> Floats:
        """Give the note of this name for each row, and 0 for a row that has none."""
        found = self._comm.bcast(self._notes.get(name))
        return np.zeros(self._count) if found is None else found

    def failed(self) -> bool:
        """Tell whether the work must stop, because the file cannot be written."""
        return self._output is not None and self._output.failed()

    def result(self) -> Result:
        """Give every rank the finished result. Call it after the `with` block has ended."""
        if self._negative_variances.any():
            warn_once(
                self._comm,
                f"negative variance in {self._negative_variances.sum()} values of "
                f"{np.count_nonzero(self._negative_variances)} forcings, whose SD is stored as "
                "NaN: the sparse grid has negative weights and does not resolve this "
                'coefficient; use samples.rule = "sobol" or a higher order',
            )
        if self._path is not None:
            with collective_errors(self._comm):
                return load_result(self._path)
        layouts = self._comm.bcast([(n, a.shape, a.dtype) for n, a in self._arrays.items()])
        arrays = self._constants | {layout[0]: self._shared(*layout) for layout in layouts}
        quantities = [quantity.name for quantity in self._equation.quantities]
        return assemble_result(arrays.get, self._names, quantities, self._equation.description)

    def _shared(self, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Array | StoredArray:
        """Copy rank 0's array of this name to every rank."""
        comm, nothing = self._comm, np.empty((0, *shape[1:]), dtype)
        if not _is_spilled(name, shape):
            return gather_rows(comm, self._arrays.get(name, nothing))
        dataset = self._arrays[name] if comm.rank == 0 else _new_array(None, name, shape, dtype)
        if comm.size > 1:
            for part in chunks(shape[0], _SLAB_VALUES // int(np.prod(shape[1:]))):
                slab = gather_rows(comm, dataset[part] if comm.rank == 0 else nothing)
                if comm.rank:
                    dataset[part] = slab
        return StoredArray(Path(tempfile.gettempdir()), dataset)


def _first(places: slice | Ints) -> int:
    return int(places.start if isinstance(places, slice) else places[0])


def _send(comm: Comm, rows: Datasets) -> None:
    comm.ssend({name: (part.shape, part.dtype) for name, part in rows.items()}, 0)
    for part in rows.values():
        comm.Send(np.ascontiguousarray(part), 0)


def _receive(comm: Comm, source: int) -> Datasets:
    rows = {name: np.empty(*layout) for name, layout in comm.recv(source=source).items()}
    for part in rows.values():
        comm.Recv(part, source)
    return rows


def _source_rows(forcings: Sequence[Forcing]) -> Floats:
    """List the point sources of the forcings' first terms: forcing, coordinates and rate."""
    found = enumerate(replace(forcing, terms=forcing.terms[:1]).sources() for forcing in forcings)
    rows = [[place, *row[:-1]] for place, sources in found if sources for row in sources.rows]
    return np.array(rows, dtype=float)


def _is_note(name: str) -> bool:
    return name.startswith(NOTES)


def _is_spilled(name: str, shape: tuple[int, ...]) -> bool:
    """Tell whether this is a covariance (F x Q x Q) so large that it goes to a temporary file."""
    return name == "covariance" and 8 * int(np.prod(shape)) > LARGEST_IN_MEMORY


def _new_array(
    file: h5py.File | None, name: str, shape: tuple[int, ...], dtype: np.dtype
) -> Array | h5py.Dataset:
    if file is None and _is_spilled(name, shape):
        with tempfile.NamedTemporaryFile(suffix=".h5") as scratch:
            file = h5py.File(scratch.name, "w", locking=False)
    return np.empty(shape, dtype) if file is None else create(file, name, shape, dtype)
