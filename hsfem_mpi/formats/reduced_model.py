"""The groups of a model file that hold its reduced model. Each rank has the rows of its nodes."""

from functools import partial

import h5py
import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints, offsets_of
from hsfem_mpi.formats.datasets import fetch, fetch_indices, put
from hsfem_mpi.formats.shared import SharedOutput
from hsfem_mpi.formats.slabs import DOUBLE, SINGLE
from hsfem_mpi.kernels.pattern import Pattern
from hsfem_mpi.linalg.coupled_matrix import CoupledMatrix
from hsfem_mpi.method.enrichment import Enrichment
from hsfem_mpi.method.node_covariances import FactoredCovariances, NodeCovariances, WholeCovariances
from hsfem_mpi.method.projection import TestedModel
from hsfem_mpi.method.reduced_model import ReducedModel
from hsfem_mpi.method.snapshots import Snapshots
from hsfem_mpi.method.superposition import Duals
from hsfem_mpi.parallel.collective import gather_rows
from hsfem_mpi.parallel.layout import Layout

# A model with a held-out E below this keeps its basis functions in double precision.
_FINE_ERROR = 1e-3


def write_reduced(output: SharedOutput, snapshots: Snapshots, model: TestedModel) -> None:
    """Write the bases, the covariances and the coupled matrices. All ranks must call it."""
    reduced, covariances = model.reduced, model.reduced.covariances
    layout = reduced.matrix.layout

    def write_common(group: str, **arrays: Array) -> None:
        output.write(lambda file: put(file.require_group(group), **arrays))

    def write_system(system: ReducedModel, enrichment: str, values: str) -> None:
        output.write_rows(values, system.matrix.values)
        if system.enrichment:
            write_common(enrichment, gain=system.enrichment.gain)
            output.write_rows(f"{enrichment}/gap", system.enrichment.gap)

    write_common("basis", sizes=reduced.matrix.sizes - 1)
    write_common("coupled", rows=layout.pattern.rows, columns=layout.pattern.columns)
    write_system(reduced, "basis", "coupled/values")
    output.write_rows("basis/means", reduced.means)
    if isinstance(covariances, WholeCovariances):
        output.write_rows("basis/functions", reduced.functions)
        output.write_rows("basis/covariance", covariances.matrices)
    elif isinstance(covariances, FactoredCovariances):
        units, ranks = covariances.units, gather_rows(layout.comm, covariances.ranks, root=0)
        write_common(
            "factors", ranks=ranks, units=units, rest=covariances.rest, whole=covariances.whole
        )
        output.write_rows("factors/rows", covariances.rows, SINGLE)
        if covariances.roundings is not None:
            output.write_rows("factors/roundings", covariances.roundings, SINGLE)
        output.write_rows("factors/shares", covariances.shares)
        count, is_fine = snapshots.basis_count, (model.error or 0) < _FINE_ERROR
        functions = _Scaled(reduced.functions[:, :count], units[:count])
        output.write_rows("factors/functions", functions, DOUBLE if is_fine else SINGLE)
    if superposition := model.superposition:
        write_common("superposition", unit=np.array([superposition.duals.unit]))
        write_system(superposition.reduced, "superposition", "superposition/values")
        output.write_rows("superposition/duals", superposition.duals.rows, SINGLE)


class _Scaled:
    """Rows times a factor for each column, made a few rows at a time."""

    def __init__(self, rows: Floats, factors: Floats) -> None:
        self._rows, self._factors, self.shape = rows, factors, rows.shape

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, rows: slice, /) -> Floats:
        return self._rows[rows] * self._factors


class StoredReducedModel:
    """Reads one rank's rows of a reduced model, and checks them. It does not communicate."""

    def __init__(self, file: h5py.File, snapshots: Snapshots, pattern: Pattern) -> None:
        self._file, self._snapshots, self._pattern = file, snapshots, pattern
        self._read, count = partial(fetch, file), snapshots.count
        self.sizes: Ints = 1 + fetch_indices(file, "basis/sizes", count + 1, pattern.size)
        self._read("basis/means", pattern.size, count, rows=slice(1))
        self._ranks: Ints | None = None
        if "factors" in file:
            self._ranks = fetch_indices(file, "factors/ranks", 2 * count + 1, pattern.size)
            self._units = self._read("factors/units", count)
            if (self._ranks < self.sizes - 1).any() or (self._units <= 0).any():
                raise ValueError("its factors do not fit its bases")
        self.has_factors, self.has_superposition = "factors" in file, "superposition" in file
        # Superposition and the whole model share these, on ranks that own the same nodes in both.
        self._statistics: dict[tuple[int, int], tuple[Floats, NodeCovariances]] = {}

    @property
    def covariance_bytes(self) -> float:
        count, nodes = self._snapshots.count, self._pattern.size
        return 8.0 * nodes * count**2 if self._ranks is None else 4.0 * self._ranks.sum() * count

    def whole(self, layout: Layout) -> ReducedModel:
        pattern, sizes = self._pattern, self.sizes
        areas = sizes[pattern.rows] * sizes[pattern.columns]
        matrix = CoupledMatrix(layout, sizes, self._ragged("coupled/values", areas, layout.entries))
        return self._model(matrix, self.functions(layout.own), "basis")

    def superposition(self, layout: Layout) -> ReducedModel:
        values = self._read("superposition/values", self._pattern.entries, rows=layout.entries)
        matrix = CoupledMatrix(layout, np.ones_like(self.sizes), values)
        return self._model(matrix, np.zeros((0, self._snapshots.count)), "superposition")

    def duals(self, layout: Layout) -> Duals:
        name, size = "superposition/duals", self._pattern.size
        rows = self._read(name, size, -1, rows=layout.own, dtype=SINGLE)
        if not rows.shape[1]:
            raise ValueError("it has no dual vectors")
        return Duals(rows, float(self._read("superposition/unit", 1)[0]))

    def functions(self, nodes: slice) -> Floats:
        """Read the rows of V_i for a run of nodes."""
        count, used = self._snapshots.count, self._snapshots.basis_count
        if self._ranks is None:
            return self._ragged("basis/functions", self.sizes - 1, nodes, count)
        functions = self._ragged("factors/functions", self.sizes - 1, nodes, used)
        functions /= self._units[:used]
        return functions if used == count else np.pad(functions, ((0, 0), (0, count - used)))

    def _model(self, matrix: CoupledMatrix, functions: Floats, group: str) -> ReducedModel:
        own, enrichment = matrix.layout.own, None
        if group == "superposition" or f"{group}/gain" in self._file:
            probes = self._snapshots.probes
            gap = self._read(f"{group}/gap", *probes.shape, rows=own)
            gain = self._read(f"{group}/gain", *(self._snapshots.basis_count,) * 2)
            enrichment = Enrichment(probes[own], gap, gain)
        if (key := (own.start, own.stop)) not in self._statistics:
            means = self._read("basis/means", self._pattern.size, self._snapshots.count, rows=own)
            self._statistics[key] = means, self._covariances(own)
        return ReducedModel(matrix, functions, *self._statistics[key], enrichment)

    def _covariances(self, own: slice) -> NodeCovariances:
        size, count = self._pattern.size, self._snapshots.count
        if self._ranks is None:
            return WholeCovariances(self._read("basis/covariance", size, count, count, rows=own))
        roundings = None
        if self._snapshots.system.storage:
            roundings = self._ragged("factors/roundings", self.sizes - 1, own, count, dtype=SINGLE)
        return FactoredCovariances(
            self._ranks[own],
            self._ragged("factors/rows", self._ranks, own, count, dtype=SINGLE),
            self._units,
            self._read("factors/shares", size, rows=own),
            self._read("factors/rest", count, count),
            self._read("factors/whole", count, count),
            roundings,
        )

    def _ragged(
        self, name: str, lengths: Ints, part: slice, *row: int, dtype: np.dtype = DOUBLE
    ) -> Floats:
        """Read the rows of a run of items, where item j has lengths[j] rows."""
        ends = offsets_of(lengths)
        rows = slice(ends[part.start], ends[part.stop])
        return self._read(name, ends[-1], *row, rows=rows, dtype=dtype)

    def forget(self) -> None:
        self._statistics.clear()
