"""What a build in time keeps of its quantities on every sample. Not in the paper."""

from collections.abc import Sequence

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.fem.functionals import Functional
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.method.transient_snapshots import TransientSnapshots
from hsfem_mpi.parallel.layout import Layout


class TransientTraces:
    """In place of `QuantitySketch`. A sample's row has, for each quantity, its weights applied to
    each chained snapshot and to the initial state, and then its offsets."""

    def __init__(self, snapshots: TransientSnapshots, quantities: Sequence[Functional]) -> None:
        self._snapshots, self._quantities = snapshots, quantities
        self._chained = slice(snapshots.basis_count, snapshots.count)
        self.each = snapshots.count - snapshots.basis_count + 1 + snapshots.system.boundary.count
        self.width = len(quantities) * self.each
        self.sketched: list[Functional] = []
        self.shape, self.columns = (0, 1), slice(0)

    def rows(self, omega: Floats, y: Floats, shift: Floats) -> Floats:
        rows = np.zeros((len(y), len(self._quantities), self.each))
        system, initial = self._snapshots.system, self._snapshots.storage.initial
        last = self._chained.stop - self._chained.start
        for part in chunks(len(y), LANES):
            is_needed = any(quantity.needs_coefficient for quantity in self._quantities)
            a = system.values(omega[part]) if is_needed else None
            for row, quantity in zip(rows[part].transpose(1, 0, 2), self._quantities, strict=True):
                row[:, :last] = quantity.weighted(a, y[part, :, self._chained])
                if initial is not None:
                    row[:, last] = quantity.weighted(
                        a, np.tile(initial[:, None], (len(row), 1, 1))
                    )[:, 0]
                row[:, last + 1 :] = quantity.offsets(a)
        return rows.reshape(len(y), self.width)

    def cross_sums(self, psi: Floats, rows: Floats, weights: Floats) -> Floats:
        return np.zeros((psi.shape[1], *self.shape))

    def regression(self, layout: Layout, cross_means: Floats, shift: Floats) -> Floats:
        return cross_means


class TransientAdjoints:
    """In place of `AdjointColumns`. Each kept quantity counts as one for each shift."""

    def __init__(
        self, snapshots: TransientSnapshots, quantities: Sequence[Functional], kept: int, first: int
    ) -> None:
        self.loads = [quantity.weights for quantity in quantities[:kept]]
        shifts, self._nodes = len(snapshots.shifts), len(snapshots.system.space.free)
        self._columns = first + (np.arange(kept)[:, None] + kept * np.arange(shifts)).ravel()
        self.shape = (kept * shifts, self._nodes + snapshots.system.boundary.count)

    def rows(self, omega: Floats, y: Floats) -> Floats:
        rows = np.zeros((len(y), *self.shape))
        for row, sample in zip(rows, y, strict=True):
            row[:, : self._nodes] = sample[:, self._columns].T
        return rows
