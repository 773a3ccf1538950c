"""The model file. docs/file-formats.md lists its datasets."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TypedDict, cast

import h5py
import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.settings.basis import stored_probes
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.transfer import Transfer
from hsfem_mpi.formats import adjoints
from hsfem_mpi.formats.coefficient import read_large_arrays
from hsfem_mpi.formats.datasets import fetch, fetch_indices, put, whole
from hsfem_mpi.formats.equation import read_equation, read_system, write_equation
from hsfem_mpi.formats.header import open_stored, read_json, write_json
from hsfem_mpi.formats.migrations import as_built, model_json
from hsfem_mpi.formats.operator import read_mesh, read_operator, write_operator
from hsfem_mpi.formats.reduced_model import StoredReducedModel, write_reduced
from hsfem_mpi.formats.shared import SharedOutput
from hsfem_mpi.formats.spool import Spool
from hsfem_mpi.io.hdf5 import reading
from hsfem_mpi.kernels.pattern import Pattern
from hsfem_mpi.kernels.symbolic import SymbolicFactor
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.shared import shared_mesh
from hsfem_mpi.method.projection import TestedModel
from hsfem_mpi.method.snapshots import Snapshots
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.sharing import Arrays, named_arrays
from hsfem_mpi.problem import Description, Equation
from hsfem_mpi.time_scheme import time_scheme

# By a forcing's name, the sampling errors of its SD field and of that field's peak.
OwnErrors = dict[str, tuple[float, float]]


class BuildSummary(TypedDict):
    k_mean: float
    k_max: int
    probes: int
    tolerance: float | None
    held_out_error: float | None
    sampling_error: float | None
    warning: str | None
    build_seconds: float
    sampling_seconds: float
    build_ranks: int


class ModelInfo(BuildSummary):
    nodes: int
    free_nodes: int
    cells: int
    variables: int
    rule: str
    samples: int
    unknowns: int
    forcings: list[str]
    quantities: list[str]
    exact_quantities: list[str]
    problem: Description


@dataclass(frozen=True, eq=False)
class SampleRecords:
    """What a model keeps sample by sample."""

    sketches: Spool  # of the quantities
    adjoints: Spool  # of the first few
    snapshots: Spool  # at all nodes, if they are stored
    validation_points: Floats
    validation_sketches: Floats
    regression: Floats  # from a load to the weights of the sketches


def write_model(
    output: SharedOutput,
    equation: Equation,
    snapshots: Snapshots,
    model: TestedModel,
    records: SampleRecords,
    summary: BuildSummary,
    own_errors: OwnErrors,
) -> None:
    """Write a finished model, each rank its own rows. All ranks must call it."""

    def write_common(file: h5py.File) -> None:
        write_equation(file, equation, records.validation_points)
        write_json(file, "summary", summary)
        write_json(file, "forcings/sampling_errors", own_errors)
        if snapshots.transfer:
            write_operator(file.create_group("coarse"), snapshots.transfer.coarse)
        group = file.create_group("basis")
        write_json(group, "settings", {"degree": snapshots.degree})
        if equation.system.storage:
            put(group, own_count=np.array([snapshots.own_count]))
        put(file.create_group("traces"), fresh=records.validation_sketches)

    output.write(write_common)
    output.write_whole("basis/probes", snapshots.probes)
    write_reduced(output, snapshots, model)
    output.write_rows("traces/readers", records.regression)
    records.sketches.store(output, "traces/samples", equation.samples.count)
    if 0 not in records.adjoints.row:
        adjoints.write_adjoints(output, records.adjoints, equation.samples.count)
    if 0 not in records.snapshots.row:
        records.snapshots.store(output, "fields", equation.samples.count)


class ModelFile:
    """An open model. Each rank reads its own rows. Only opening communicates."""

    def __init__(self, path: Path, comm: Comm | None = None) -> None:
        """Open a model. The ranks on one host share the mesh, the coefficient and the probes."""
        guarded = partial(collective_errors, comm) if comm is not None else nullcontext
        with guarded():
            self.path, self.file = path, open_stored(path, "model")
        mesh = self._read_mesh() if comm is None else shared_mesh(comm, self._read_mesh)
        mesh = as_built(mesh, self.file)
        with guarded(), reading(path):
            operator = read_operator(self.file["space"], mesh)
        read_large = partial(self._read_large, operator)
        large = read_large() if comm is None else operator.share(comm, beside=read_large)
        with guarded(), reading(path):
            self.snapshots = self._read_snapshots(operator, large)
            self.pattern = Pattern(**large["pattern"])
            self.equation = equation = read_equation(self.file, path, self.snapshots.system)
            self.summary = cast(BuildSummary, dict(read_json(self.file, "summary")))
            figures = [
                self.summary[name] for name in ("tolerance", "sampling_error", "held_out_error")
            ]
            if not all(isinstance(figure, float | None) for figure in figures):
                raise ValueError("its tolerance or one of its errors is no number")
            self.reduced = StoredReducedModel(self.file, self.snapshots, self.pattern)
            self.sizes = self.reduced.sizes
            # A quantity has an adjoint for each shift.
            self.adjoints_each = len(equation.time.shifts)
            self.adjoint_count = self._count_adjoints(len(equation.space.free))
            self.has_snapshots = "fields" in self.file
            self.own_errors = self._read_own_errors()

    def _read_mesh(self) -> Mesh:
        with reading(self.path):
            return read_mesh(self.file["space"])

    def _read_large(self, operator: Operator) -> Arrays:
        space = operator.space
        with reading(self.path):
            return {
                "coefficient": read_large_arrays(self.file["coefficient"], len(space.cells)),
                "probes": fetch(self.file, "basis/probes", -1, -1),
                "pattern": named_arrays(self._read_pattern(len(space.free))),
            }

    def _read_snapshots(self, operator: Operator, large: Arrays) -> Snapshots:
        system, space = read_system(self.file, operator, large["coefficient"]), operator.space
        probes, transfer = large["probes"], None
        if "coarse" in self.file:
            coarse = self.file["coarse"]
            transfer = Transfer.between(space, read_operator(coarse, read_mesh(coarse)))
        if len(probes) != len((transfer.coarse.space if transfer else space).free):
            raise ValueError("its probes do not fit its mesh")
        own = 0
        if system.storage:
            own = int(fetch_indices(self.file, "basis/own_count", probes.shape[1], 1)[0])
        degree = read_json(self.file, "basis/settings")["degree"]
        degree = None if degree is None else range(limits.DEGREE + 1)[degree]
        return time_scheme(system).snapshots(probes, own, degree, transfer)

    def probe_kind(self) -> tuple[str, int | None]:
        """Return the `basis.probes` and `basis.fourier_modes` that the model was built with."""
        return stored_probes(self.equation.description)

    def _count_adjoints(self, size: int) -> int:
        if adjoints.NAME not in self.file:
            return 0
        dataset = whole(self.file[adjoints.NAME])
        count, *rest = dataset.shape
        equation = self.equation
        wanted = [size + equation.system.boundary.count, equation.samples.count]
        count, odd = divmod(count, self.adjoints_each)
        fits = not odd and count <= len(equation.functionals) and rest == wanted
        if not (fits and dataset.chunks and dataset.dtype == float):
            raise ValueError("its adjoints do not fit its quantities")
        return int(count)

    def _read_own_errors(self) -> OwnErrors:
        stored = dict(model_json(self.file["forcings"], "sampling_errors"))
        return {name: (float(field), float(peak)) for name, (field, peak) in stored.items()}

    def _read_pattern(self, size: int) -> Pattern:
        rows = fetch_indices(self.file, "coupled/rows", size, -1)
        columns = fetch_indices(self.file, "coupled/columns", size, len(rows))
        pattern, entries = Pattern.of(size, rows, columns)
        if (entries != np.arange(len(rows))).any() or (rows == columns).sum() != size:
            raise ValueError("the coupled matrix has no valid pattern")
        return pattern

    @cached_property
    def symbolic(self) -> SymbolicFactor:
        operator = self.equation.system.operator
        same = np.array_equal(operator.pattern.columns, self.pattern.columns)
        return operator.symbolic if same else SymbolicFactor.of(self.pattern)

    def describe(self) -> ModelInfo:
        equation, mesh = self.equation, self.equation.space.mesh
        return {
            "nodes": len(mesh.points),
            "free_nodes": len(equation.space.free),
            "cells": len(mesh.cells),
            "variables": equation.system.inputs.width,
            "rule": equation.samples.rule,
            "samples": equation.samples.count,
            "unknowns": int(self.sizes.sum()),
            **self.summary,
            "forcings": [forcing.name for forcing in equation.forcings],
            "quantities": [quantity.name for quantity in equation.quantities],
            "exact_quantities": [q.name for q in equation.functionals[: self.adjoint_count]],
            "problem": equation.description,
        }

    def read(self, name: str, *shape: int, rows: slice = slice(None)) -> Floats:
        with reading(self.path):
            return fetch(self.file, name, *shape, rows=rows)

    def functions(self, nodes: slice) -> Floats:
        """Read the basis functions of a run of nodes."""
        with reading(self.path):
            return self.reduced.functions(nodes)

    def adjoint(self, quantity: int, rows: slice) -> Floats:
        """Read some rows of one stored adjoint: rows x samples."""
        with reading(self.path):
            values = self._adjoints[quantity, rows]
            if not np.isfinite(values).all():
                raise ValueError("its adjoints are not finite")
        return values

    @cached_property
    def _adjoints(self) -> h5py.Dataset:
        return self.file[adjoints.NAME]
