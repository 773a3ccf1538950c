"""What a model keeps of its linear quantities on every sample. Not in the paper.

That is a *sketch*, a row of a few numbers, and as many adjoint solutions as the disk budget allows.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.fem.functionals import Functional, point_nodes
from hsfem_mpi.fem.system import System
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.method.adjoints import AdjointProblems
from hsfem_mpi.method.regression import AdjointRegression
from hsfem_mpi.method.snapshot_layout import SnapshotLayout


class QuantitySketch(ABC):
    """Makes the sketches of samples omega from their solutions y (s x n x `layout.stride`)."""

    width: int  # of a sample's sketch
    regression: AdjointRegression

    def __init__(self, system: System, layout: SnapshotLayout, adjoints: AdjointProblems) -> None:
        self._system, self._layout, self.adjoints = system, layout, adjoints
        self._nodes = len(system.space.free)
        self.adjoint_shape = len(adjoints.kept_columns), self._nodes + system.boundary.count

    @abstractmethod
    def rows(self, omega: Floats, y: Floats, origin: Floats) -> Floats:
        """Make the sketches, s x width. `origin` holds the solutions of the first sample."""

    def adjoint_rows(self, omega: Floats, y: Floats) -> Floats:
        """Pick the kept adjoints, s x kept x (n + L). The last L entries are left at zero."""
        rows = np.zeros((len(y), *self.adjoint_shape))
        columns = self._layout.adjoints.start + self.adjoints.kept_columns
        for row, sample in zip(rows, y, strict=True):
            row[:, : self._nodes] = sample[:, columns].T
        return rows


class SteadySketch(QuantitySketch):
    """A steady problem's sketch starts with the snapshots at the nodes that point values read.

    Then comes [offset, T] of each integral and flow, as regression.py describes, and last their
    offsets under the further sets of boundary data.
    """

    def __init__(
        self,
        system: System,
        layout: SnapshotLayout,
        adjoints: AdjointProblems,
        quantities: Sequence[Functional],
        test_loads: Floats,
    ) -> None:
        super().__init__(system, layout, adjoints)
        self._point_nodes, count = point_nodes(quantities), len(adjoints.regressed)
        columns = slice(layout.adjoints.start, layout.adjoints.start + count)
        first = len(self._point_nodes) * layout.count
        self.regression = AdjointRegression(test_loads, columns, first)
        self.width = self.regression.places.stop + count * (system.boundary.count - 1)

    def rows(self, omega: Floats, y: Floats, origin: Floats) -> Floats:
        rows, first = np.empty((len(y), self.width)), self.regression.first
        rows[:, :first] = y[:, self._point_nodes, : self._layout.count].reshape(len(y), first)
        if self.regression.count:
            for part in chunks(len(y), LANES):
                offsets = self._unloaded(self.adjoints.regressed, omega[part], y[part])
                own = np.dstack([offsets[:, :, :1], self.regression.tested(y[part], origin)])
                blocks = own, offsets[:, :, 1:]
                rows[part, first:] = np.hstack([block.reshape(len(own), -1) for block in blocks])
        return rows

    def adjoint_rows(self, omega: Floats, y: Floats) -> Floats:
        """The last L entries are the quantity under each set of boundary data alone."""
        rows = super().adjoint_rows(omega, y)
        if kept := self.adjoints.kept:
            for part in chunks(len(y), LANES):
                rows[part, :, self._nodes :] = self._unloaded(kept, omega[part], y[part])
        return rows

    def _unloaded(self, quantities: Sequence[Functional], omega: Floats, y: Floats) -> Floats:
        """Evaluate the quantities under each set of boundary data alone: s x Q x L."""
        if not self._layout.response_count:
            return np.tile([quantity.offset.constant for quantity in quantities], (len(y), 1, 1))
        a = self._system.values(omega) if any(q.needs_coefficient for q in quantities) else None
        lifts = y[:, :, self._layout.responses]
        return np.stack([q.weighted(a, lifts) + q.offsets(a) for q in quantities], axis=1)


class TransientSketch(QuantitySketch):
    """For each quantity, a row has its weights applied to each response and to the initial state.

    Its L offsets follow. So a quantity is exact for the problem's own loads under any schedule.
    """

    def __init__(
        self,
        system: System,
        layout: SnapshotLayout,
        adjoints: AdjointProblems,
        quantities: Sequence[Functional],
        initial: Floats | None,
    ) -> None:
        super().__init__(system, layout, adjoints)
        self._quantities, self._initial = quantities, initial
        self.width = len(quantities) * self.width_of_one(system, layout)
        self.regression = AdjointRegression(np.zeros((self._nodes, 0)), slice(0, 0), 0)

    @staticmethod
    def width_of_one(system: System, layout: SnapshotLayout) -> int:
        """Count the numbers that a row has for each quantity."""
        return layout.response_count + 1 + system.boundary.count

    def rows(self, omega: Floats, y: Floats, origin: Floats) -> Floats:
        quantities, last = self._quantities, self._layout.response_count
        rows = np.zeros((len(y), len(quantities), self.width_of_one(self._system, self._layout)))
        is_needed = any(quantity.needs_coefficient for quantity in quantities)
        for part in chunks(len(y), LANES):
            a = self._system.values(omega[part]) if is_needed else None
            for row, quantity in zip(rows[part].transpose(1, 0, 2), quantities, strict=True):
                row[:, :last] = quantity.weighted(a, y[part, :, self._layout.responses])
                if self._initial is not None:
                    initial = np.tile(self._initial[:, None], (len(row), 1, 1))
                    row[:, last] = quantity.weighted(a, initial)[:, 0]
                row[:, last + 1 :] = quantity.offsets(a)
        return rows.reshape(len(y), self.width)
