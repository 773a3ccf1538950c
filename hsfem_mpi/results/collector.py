"""Collecting the answers to batches of forcings, in a result file or in memory."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.formats.datasets import create, put
from hsfem_mpi.formats.result import Result, assemble_result, load_result
from hsfem_mpi.formats.shared import SharedOutput
from hsfem_mpi.parallel.collective import gather_rows, warn_once
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.machine import require_memory
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.problem import Equation
from hsfem_mpi.results.statistics import Datasets

# A result in memory has two fields, and each is copied once on its way to the other ranks.
_COPIES = 4


class ResultCollector(ExitStack):
    """Rank 0 adds rows as they come. Entering, leaving and `result` are collective."""

    def __init__(
        self,
        comm: Comm,
        equation: Equation,
        forcings: Sequence[Forcing],
        path: Path | None,
        memory: float,
        basis_size: Ints | None = None,
    ) -> None:
        super().__init__()
        self._comm, self._equation, self._path = comm, equation, path
        self._names = [forcing.name for forcing in forcings]
        self._arrays: dict[str, Floats | h5py.Dataset] = {}
        self._negative = self._affected = 0
        self._output = None
        mesh = equation.space.mesh
        constants: dict[str, Array] = {"mesh/points": mesh.points, "mesh/cells": mesh.cells}
        if basis_size is not None:
            constants["basis_size"] = basis_size
        for quantity in equation.quantities:
            constants[f"quantities/{quantity.name}/levels"] = quantity.levels
            constants[f"quantities/{quantity.name}/thresholds"] = quantity.thresholds
        self._constants = constants
        if path is None:
            needed = 8.0 * _COPIES * len(forcings) * len(mesh.points)
            require_memory(needed, memory, "the result", "give an output file")
        else:
            self._output = self.enter_context(
                SharedOutput(comm, path, "result", equation.description)
            )
            self._output.write(self._begin)

    def _begin(self, file: h5py.File) -> None:
        # Only strings of one length can have a checksum.
        names = np.array([name.encode() for name in self._names])
        put(file, forcings=names.astype(h5py.string_dtype("utf-8", names.itemsize)))
        file.create_group("quantities", track_order=True)
        put(file, **self._constants)

    def add(self, first: int, rows: Datasets) -> None:
        """Take the rows of the forcings from `first` on. Rank 0 only."""
        negative = sum(
            np.isnan(part).reshape(len(part), -1).sum(axis=1)
            for name, part in rows.items()
            if name.rpartition("/")[2] == "std"
        )
        self._negative += int(np.sum(negative))
        self._affected += int(np.count_nonzero(negative))

        def store(file: h5py.File | None) -> None:
            for name, part in rows.items():
                if name not in self._arrays:
                    shape = (len(self._names), *part.shape[1:])
                    self._arrays[name] = (
                        np.empty(shape) if file is None else create(file, name, shape)
                    )
                self._arrays[name][first : first + len(part)] = part

        if self._output:
            self._output.write(store)
        else:
            store(None)

    def failed(self) -> bool:
        """Whether to stop, because the file cannot be written. Collective."""
        return self._output is not None and self._output.failed()

    def result(self) -> Result:
        """The finished result on every rank. Call it after leaving."""
        if self._negative:
            warn_once(
                self._comm,
                f"negative variance in {self._negative} values of {self._affected} forcings, whose "
                "SD is stored as NaN: the sparse grid has negative weights and does not resolve "
                'this coefficient; use samples.rule = "sobol" or a higher order',
            )
        if self._path is not None:
            with collective_errors(self._comm):
                return load_result(self._path)
        arrays = dict(self._constants)
        for name, shape in self._comm.bcast([(n, a.shape) for n, a in self._arrays.items()]):
            arrays[name] = gather_rows(
                self._comm, self._arrays.get(name, np.empty((0, *shape[1:])))
            )
        quantities = [quantity.name for quantity in self._equation.quantities]
        return assemble_result(arrays.get, self._names, quantities, self._equation.description)
