"""The model's solution on single samples: u_h = mean_i + (y_i - E y_i) . z_i at each node i."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.sample_solver import Team
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.io.hdf5 import reading
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.method.reduced_model import ReducedModel, ReducedSolution
from hsfem_mpi.method.snapshots import SnapshotSolver
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.layout import Exchange, runs_of
from hsfem_mpi.parallel.machine import fitting_count
from hsfem_mpi.parallel.rounds import map_samples
from hsfem_mpi.parallel.runtime import load_mpi

_LARGEST_SHARE = 16
# The values that a rank solves for before it hands them to their owners.
_SOLVED_VALUES = 2**24
# Copies of a sample's snapshots, and of its solutions, that a round holds.
_SNAPSHOT_COPIES, _SOLUTION_COPIES = 3, 6


class Evaluator:
    """Evaluates u_h on samples, at the nodes that this rank owns.

    A sample's snapshots y come from the model if it stores them, and else from one solve.
    """

    def __init__(self, stored: ModelFile, reduced: ReducedModel, team: Team, memory: float) -> None:
        self.team = team
        self._stored, self._reduced, self._memory = stored, reduced, memory
        self.layout = layout = reduced.matrix.layout
        self.exchange = Exchange(layout.comm, runs_of(layout.bounds))
        self.is_stored = stored.has_snapshots
        if self.is_stored:
            shape = stored.equation.samples.count, layout.pattern.size, stored.snapshots.count
            stored.read("fields", *shape, rows=slice(0))

    @cached_property
    def _lone_solver(self) -> SnapshotSolver:
        return self._stored.snapshots.solver(Team(load_mpi().COMM_SELF, self.team.split))

    @cached_property
    def _solver(self) -> SnapshotSolver:
        """The solver for snapshots, made on first use. All ranks must call it."""
        with collective_errors(self.layout.comm):
            solver = self._stored.snapshots.solver(self.team)
        solver.share_loads(self.layout.comm)
        return solver

    def share(self, batch: Batch) -> int:
        """Count the samples that one rank has room for in a round."""
        columns = _SNAPSHOT_COPIES * self._stored.snapshots.count + _SOLUTION_COPIES * batch.width
        return fitting_count(self._memory, self.layout.pattern.size * columns, _LARGEST_SHARE)

    def snapshots(self, indices: Ints, nodes: slice = slice(None)) -> Floats:
        """Give the snapshots y (s x nodes x snapshots) on some samples, without communicating."""
        stored = self._stored
        if not (self.is_stored and len(indices)):
            y = self._lone_solver.at(stored.equation.samples.points(indices))
            return y[:, nodes, : stored.snapshots.count]
        with reading(stored.path):
            return np.array([stored.file["fields"][index, nodes] for index in indices], dtype=float)

    def snapshots_at(self, omega: Floats) -> Floats:
        """Solve for y - E y (owned nodes x s x snapshots) at any samples. All ranks call it."""
        solver, (nodes, count) = self._solver, self._reduced.means.shape
        share = _SOLVED_VALUES // (self.layout.pattern.size * solver.layout.stride)
        centred = np.empty((nodes, len(omega), count))
        for taken, y in map_samples(
            self.layout.comm,
            len(omega),
            share,
            omega.__getitem__,
            lambda rows, _: solver.at(rows),
            self.team.comm,
        ):
            run = slice(taken.indices[0], taken.indices[-1] + 1)
            self._centred(self.exchange.in_order(y, taken.counts), centred[:, run])
        return centred

    def _centred(self, y: Floats, out: Floats | None = None) -> Floats:
        nodes, count = self._reduced.means.shape
        centred = np.empty((nodes, len(y), count)) if out is None else out
        by_node = y[:, :, :count].transpose(1, 0, 2)
        return np.subtract(by_node, self._reduced.means[:, None], out=centred)

    def combine(
        self,
        batch: Batch,
        solution: ReducedSolution,
        snapshots: Floats,
        omega: Floats,
        nodes: slice = slice(None),
    ) -> Floats:
        """Give u_h (s x nodes x merged columns), from the centred snapshots at the points omega."""
        values = matmul(snapshots[nodes], self._reduced.z(solution, nodes))
        values += solution.mean[nodes, None]
        return batch.merge(values.transpose(1, 0, 2), omega)

    def snapshots_on(self, indices: Ints) -> tuple[Floats, Floats]:
        """Give y - E y on some of the model's samples, and their omega. All ranks call it."""
        with collective_errors(self.layout.comm):
            omega = self._stored.equation.samples.points(indices)
            if self.is_stored:
                return self._centred(self.snapshots(indices, self.layout.own)), omega
        return self.snapshots_at(omega), omega

    def on_samples(self, batch: Batch, solution: ReducedSolution, indices: Ints) -> Floats:
        """Give u_h (s x owned nodes x merged columns) on these samples. All ranks call it."""
        return self.combine(batch, solution, *self.snapshots_on(indices))

    def runs(self, batch: Batch, count: int | None = None) -> Iterator[Ints]:
        """Cut the model's samples, or `count` others, into runs that `on_samples` has room for."""
        count = self._stored.equation.samples.count if count is None else count
        for part in chunks(count, self.share(batch) * self.layout.comm.size):
            yield np.arange(part.start, part.stop)
