"""A group of ranks that answers batches of forcings at given times."""

from dataclasses import replace

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.fem.batches import Batch, TransientBatch
from hsfem_mpi.fem.history import History
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.linalg.coupled_matrix import CoupledMatrix
from hsfem_mpi.linalg.coupled_solver import CoupledSolver
from hsfem_mpi.method.reduced_model import ReducedSolution
from hsfem_mpi.method.transient_snapshots import TransientSnapshots
from hsfem_mpi.online.estimate import Estimator
from hsfem_mpi.online.solver import GroupSolver, Request
from hsfem_mpi.online.tolerance import Exactness
from hsfem_mpi.online.transient_quantities import Split, TransientQuantities
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.machine import fitting_count
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.results.quantity_statistics import doubles_per_column
from hsfem_mpi.stochastic.ensemble import VALIDATION_COUNT

# An error in time below this share of the tolerance needs no check by exact solves.
_TIME_SHARE = 0.1
_WIDEST, _WIDEST_WITHOUT_FIELDS = 96, 384


class TransientGroupSolver(GroupSolver):
    """Answers forcings in time, as weighted sums of solves with A + shift M.

    An answer is exact if its loads are the model's own and the model's shifts resolve its schedule.
    """

    has_exact_fields = True

    def __init__(
        self, stored: ModelFile, comm: Comm, settings: ParallelSettings, solves: int
    ) -> None:
        super().__init__(stored, comm, settings)
        snapshots, equation = stored.snapshots, stored.equation
        assert isinstance(snapshots, TransientSnapshots)
        self._snapshots = snapshots
        with collective_errors(comm):
            self._quantities = TransientQuantities(
                stored, self.reduced, self.evaluator, settings.memory
            )
        each = replace(settings, memory=settings.memory / len(np.unique(snapshots.shifts)))

        def make_solver(matrix: CoupledMatrix) -> CoupledSolver:
            is_indefinite = equation.samples.has_negative_weights
            return CoupledSolver(matrix, stored.symbolic, each, is_indefinite, self._solves)

        self._solves = solves + snapshots.count
        self._model = snapshots.model(self.reduced, make_solver)
        self._last: tuple[Batch, Split] | None = None

    @property
    def name(self) -> str:
        shifts = self._snapshots.shifts
        return f"{len(shifts)} solves at {len(np.unique(shifts))} shifts"

    @property
    def iterations(self) -> int:
        return max((solver.iterations for solver in self._model.solvers), default=0)

    def expect(self, solves: int) -> None:
        self._solves += solves
        if not all(solver.suits(self._solves) for solver in self._model.solvers):
            self._model.close()

    def close(self) -> None:
        self._model.close()

    def _split(self, batch: Batch) -> tuple[History, Split]:
        assert isinstance(batch, TransientBatch)
        if self._last is None or self._last[0] is not batch:
            with collective_errors(self.comm):
                self._last = batch, self._quantities.split(batch.history)
        return batch.history, self._last[1]

    def solve(self, batch: Batch) -> ReducedSolution:
        history, split = self._split(batch)
        own, initial = self.evaluator.layout.own, self._snapshots.storage.initial
        solution = self._model.solve(split.alpha, split.loads[own], split.weights)
        if initial is not None:
            solution.mean[:, history.is_start] += initial[own, None]
        return solution

    @property
    def _is_approximate(self) -> Array:
        """All quantities, since a schedule that the shifts do not resolve makes any inexact."""
        return np.ones(len(self._equation.quantities), dtype=bool)

    def _exactness(self, batch: Batch, tolerance: float) -> Exactness:
        (history, split), first = self._split(batch), batch.first_columns
        is_resolved = history.model_errors[first] <= _TIME_SHARE * tolerance
        is_recorded = self._quantities.are_recorded(batch, split)
        is_own = is_resolved & (batch.added(split.is_new.astype(int)) == 0)
        # An exact answer differs from `direct` only if that takes more shifts.
        errors = np.where(history.model_errors == history.errors, 0, history.model_errors)[first]
        quantities = is_own | (is_recorded & is_resolved)
        return Exactness(is_own, quantities, is_recorded, ~is_recorded.all(axis=0), errors)

    def _on_samples(
        self, batch: Batch, solution: ReducedSolution | None, from_fields: bool
    ) -> Floats:
        history, split = self._split(batch)
        values = self._quantities.on_samples(batch, history, split)
        is_recorded = self._quantities.are_recorded(batch, split)
        is_linear = ~np.isin(np.arange(len(is_recorded)), self._extremes.places)
        if solution is None or not from_fields or is_recorded[is_linear].all():
            return values
        of_fields = self._quantities.of_fields(batch, solution)
        return np.where(is_recorded[:, batch.owners[: batch.term_count]], values, of_fields)

    def _at_validation(
        self, batch: Batch, solution: ReducedSolution, estimator: Estimator
    ) -> Floats:
        omega = estimator.validation.points
        return self._quantities.at(batch, solution, estimator.snapshots, omega)

    def _measured_sampling_errors(self, batch: Batch, exact: Exactness) -> Floats:
        """Give each exact answer the worst sampling errors of the loads and lifts that it uses."""
        snapshots, split = self._snapshots, self._split(batch)[1]
        shape = len(snapshots.shifts), snapshots.channel_count, batch.width
        weights = np.abs(split.alpha[snapshots.layout.responses]).reshape(shape)
        uses = batch.added(weights.sum(axis=0))
        known = np.array(list(self._stored.own_errors.values())).reshape(-1, 2, 1)
        is_used = uses > 1e-9 * uses.max(axis=0, initial=0)
        worst = (known * is_used[: len(known), None]).max(axis=0, initial=0)
        return np.where(exact.fields, worst, np.nan)

    def batch_width(self, request: Request) -> int:
        nodes = self._stored.pattern.size
        distributed = 6 * self._stored.sizes.sum() + 3 * VALIDATION_COUNT * nodes
        column = distributed / self.comm.size + 8 * nodes + doubles_per_column(self._equation)
        most = _WIDEST if request.fields else _WIDEST_WITHOUT_FIELDS
        return fitting_count(self._settings.memory, column, most)
