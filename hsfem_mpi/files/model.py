"""The model file. docs/file-formats.md lists its datasets."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hsfem_mpi.arrays import Floats, Ints, offsets_of
from hsfem_mpi.files.datasets import fetch, fetch_indices, put
from hsfem_mpi.files.equation import read_equation, read_space, write_equation, write_space
from hsfem_mpi.files.header import open_stored, read_json, write_json
from hsfem_mpi.files.shared import SharedOutput, Spool
from hsfem_mpi.inputs.hdf5 import reading
from hsfem_mpi.kernels.elimination import Elimination
from hsfem_mpi.kernels.pattern import Pattern
from hsfem_mpi.parallel.layout import Layout
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.solvers.columns import Columns
from hsfem_mpi.solvers.matrix import CoupledMatrix
from hsfem_mpi.solvers.reduced import Enrichment, Reduced
from hsfem_mpi.space.transfer import Transfer


@dataclass(frozen=True, eq=False)
class Sampled:
    """What a model keeps sample by sample."""

    count: int
    traces: Spool  # of the quantities
    fields: Spool  # the columns at all nodes, if they are stored
    fresh: Floats  # the points of the error estimate
    fresh_traces: Floats
    readers: Floats  # owned nodes x integrals and flows x (1 + sketch columns)


def write_model(
    output: SharedOutput,
    columns: Columns,
    reduced: Reduced,
    sampled: Sampled,
    summary: dict[str, Any],
) -> None:
    """Collective."""

    def write_common(file: h5py.File) -> None:
        write_equation(file, columns.equation, sampled.fresh)
        write_json(file, "summary", summary)
        if columns.transfer:
            write_space(file.create_group("coarse"), columns.transfer.coarse)
        group, pattern = file.create_group("basis"), reduced.matrix.layout.pattern
        write_json(group, "settings", {"degree": columns.degree})
        put(group, probes=columns.probes, sizes=reduced.matrix.sizes - 1)
        if reduced.enrichment:
            put(group, gain=reduced.enrichment.gain)
        put(file.create_group("coupled"), rows=pattern.rows, columns=pattern.columns)
        put(file.create_group("traces"), fresh=sampled.fresh_traces)

    output.write(write_common)
    output.write_rows("basis/functions", reduced.functions)
    output.write_rows("basis/means", reduced.means)
    output.write_rows("basis/covariance", reduced.covariance)
    if reduced.enrichment:
        output.write_rows("basis/gap", reduced.enrichment.gap)
    output.write_rows("coupled/values", reduced.matrix.values)
    output.write_rows("traces/readers", sampled.readers)
    sampled.traces.store(output, "traces/samples", sampled.count)
    if 0 not in sampled.fields.row:
        sampled.fields.store(output, "fields", sampled.count)


class ModelFile:
    """An open model. Each rank reads its own rows, and nothing here communicates."""

    def __init__(self, path: Path) -> None:
        self.path, self.file = path, open_stored(path, "model")
        with reading(path):
            self.equation = equation = read_equation(self.file, path)
            self.summary = dict(read_json(self.file, "summary"))
            for key in ("tolerance", "sampling_error"):
                if not isinstance(self.summary[key], float | None):
                    raise ValueError(f"its {key} is no number")
            transfer, degree = None, read_json(self.file, "basis/settings")["degree"]
            if "coarse" in self.file:
                transfer = Transfer.between(equation.space, read_space(self.file["coarse"]))
            probed = transfer.coarse if transfer else equation.space
            probes = fetch(self.file, "basis/probes", len(probed.free), -1)
            degree = None if degree is None else range(101)[degree]
            self.columns = Columns(equation, probes, degree, transfer)
            size = len(equation.space.free)
            self.sizes: Ints = 1 + fetch_indices(
                self.file, "basis/sizes", self.columns.count + 1, size
            )
            self.read("basis/means", size, self.columns.count, rows=slice(1))
            self.pattern = self._read_pattern(size)

    def _read_pattern(self, size: int) -> Pattern:
        rows = fetch_indices(self.file, "coupled/rows", size, -1)
        columns = fetch_indices(self.file, "coupled/columns", size, len(rows))
        pattern, entries = Pattern.of(size, rows, columns)
        if (entries != np.arange(len(rows))).any() or (rows == columns).sum() != size:
            raise ValueError("the coupled matrix has no valid pattern")
        return pattern

    @cached_property
    def elimination(self) -> Elimination:
        space = self.equation.space
        same = np.array_equal(space.pattern.columns, self.pattern.columns)
        return space.elimination if same else Elimination.of(self.pattern)

    def describe(self) -> dict[str, Any]:
        equation, mesh = self.equation, self.equation.space.mesh
        return {
            "nodes": len(mesh.points),
            "free_nodes": len(equation.space.free),
            "cells": len(mesh.cells),
            "variables": equation.coefficient.modes.shape[0],
            "rule": equation.samples.rule,
            "samples": equation.samples.count,
            "unknowns": int(self.sizes.sum()),
            **self.summary,
            "forcings": [forcing.name for forcing in equation.forcings],
            "quantities": [quantity.name for quantity in equation.quantities],
            "problem": equation.description,
        }

    def read(self, name: str, *shape: int, rows: slice = slice(None)) -> Floats:
        with reading(self.path):
            return fetch(self.file, name, *shape, rows=rows)

    def reduced(self, comm: Comm) -> Reduced:
        """The part that this rank of `comm` owns."""
        layout, count = Layout(comm, self.pattern), self.columns.count
        own, size = layout.own, self.pattern.size

        def ragged(name: str, lengths: Ints, part: slice, *row: int) -> Floats:
            ends = offsets_of(lengths)
            return self.read(name, ends[-1], *row, rows=slice(ends[part.start], ends[part.stop]))

        areas = self.sizes[self.pattern.rows] * self.sizes[self.pattern.columns]
        enrichment = None
        if "basis/gain" in self.file:
            probes = self.columns.probes
            gap = self.read("basis/gap", *probes.shape, rows=own)
            gain = self.read("basis/gain", *(self.columns.spanning,) * 2)
            enrichment = Enrichment(probes[own], gap, gain)
        return Reduced(
            CoupledMatrix(layout, self.sizes, ragged("coupled/values", areas, layout.entries)),
            ragged("basis/functions", self.sizes - 1, own, count),
            self.read("basis/means", size, count, rows=own),
            self.read("basis/covariance", size, count, count, rows=own),
            self.equation.space.lift is not None,
            enrichment,
        )
