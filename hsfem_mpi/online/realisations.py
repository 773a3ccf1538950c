"""u_h at single samples, assembled by the ranks that own the nodes."""

from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.files.model import ModelFile
from hsfem_mpi.inputs.hdf5 import reading
from hsfem_mpi.kernels.dense import product
from hsfem_mpi.parallel.collective import Round, together
from hsfem_mpi.parallel.layout import Exchange, runs_of
from hsfem_mpi.problem.batches import Batch
from hsfem_mpi.solvers.columns import ColumnSolver
from hsfem_mpi.solvers.reduced import Answer, Reduced


class Realiser:
    """The columns at a sample come from the model if it stores them, or else from one solve."""

    def __init__(self, stored: ModelFile, reduced: Reduced, memory: float) -> None:
        self._stored, self._reduced, self._memory = stored, reduced, memory
        self.layout = layout = reduced.matrix.layout
        self.exchange = Exchange(layout.comm, runs_of(layout.bounds))
        self.is_stored = "fields" in stored.file
        if self.is_stored:
            shape = stored.equation.samples.count, layout.pattern.size, stored.columns.count
            stored.read("fields", *shape, rows=slice(0))

    @cached_property
    def solver(self) -> ColumnSolver:
        return ColumnSolver(self._stored.columns)

    def share(self, batch: Batch) -> int:
        """The samples for one rank in a round."""
        width = 3 * self._stored.columns.count + 6 * batch.loads.shape[1]
        return int(np.clip(0.1 * self._memory / (8 * self.layout.pattern.size * width), 1, 16))

    def whole_columns(self, indices: Ints, nodes: slice = slice(None)) -> Floats:
        """y (s x nodes x columns) at some of the model's samples. This does not communicate."""
        stored = self._stored
        if not (self.is_stored and len(indices)):
            y = self.solver.at(stored.equation.samples.points(indices))
            return y[:, nodes, : stored.columns.count]
        with reading(stored.path):
            return np.array([stored.file["fields"][index, nodes] for index in indices], dtype=float)

    def columns_at(self, omega: Floats, dealt: Round) -> Floats:
        """y - E y (owned nodes x s x columns) at any points, of which `omega` are this rank's."""
        with together(self.layout.comm):
            y = self.solver.at(omega)
        return self._centred(self.exchange.in_order(y, dealt.counts))

    def _centred(self, y: Floats) -> Floats:
        nodes, count = self._reduced.means.shape
        centred = np.empty((nodes, len(y), count))
        return np.subtract(
            y[:, :, :count].transpose(1, 0, 2), self._reduced.means[:, None], out=centred
        )

    def assemble(
        self,
        batch: Batch,
        answer: Answer,
        columns: Floats,
        omega: Floats,
        nodes: slice = slice(None),
    ) -> Floats:
        """u_h (s x owned nodes x merged columns), from `columns_at` and all its points."""
        values = product(columns[nodes], self._reduced.z(answer, nodes))
        values += answer.mean[nodes, None]
        return batch.merge(values.transpose(1, 0, 2), omega)

    def on_samples(self, batch: Batch, answer: Answer, dealt: Round) -> Floats:
        """u_h (s x owned nodes x merged columns) on some of the model's samples. Collective."""
        with together(self.layout.comm):
            omega = self._stored.equation.samples.points(dealt.indices)
            if self.is_stored:
                columns = self._centred(self.whole_columns(dealt.indices, self.layout.own))
        if not self.is_stored:
            first = dealt.counts[: self.layout.comm.rank].sum()
            columns = self.columns_at(omega[first : first + len(dealt.mine)], dealt)
        return self.assemble(batch, answer, columns, omega)
