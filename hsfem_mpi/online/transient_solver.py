"""A group of ranks that answers batches of forcings at given times."""

from dataclasses import replace

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.history import History
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.linalg.coupled_matrix import CoupledMatrix
from hsfem_mpi.linalg.coupled_solver import CoupledSolver
from hsfem_mpi.method.reduced_model import ReducedSolution
from hsfem_mpi.method.transient_model import TransientModel
from hsfem_mpi.method.transient_snapshots import TransientSnapshots
from hsfem_mpi.online.estimate import ModelErrors
from hsfem_mpi.online.quantities import relative_errors
from hsfem_mpi.online.solver import GroupSolver, Request
from hsfem_mpi.online.tolerance import DEFAULT_TOLERANCE, Need, fields_are_met, quantities_are_met
from hsfem_mpi.online.transient_quantities import Split, TransientQuantities
from hsfem_mpi.parallel.collective import gather_rows
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.machine import fitting_count
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.results.datasets import NEED, PEAK_ERROR, PEAK_SAMPLING_ERROR, Datasets, field_rows
from hsfem_mpi.results.quantity_statistics import doubles_per_column
from hsfem_mpi.stochastic.ensemble import VALIDATION_COUNT

# An error in time below this share of the tolerance needs no check by exact solves.
_TIME_SHARE = 0.1
_WIDEST, _WIDEST_WITHOUT_FIELDS = 96, 384


class TransientGroupSolver(GroupSolver):
    """A column whose loads are the model's own, and whose schedule its shifts resolve, is exact."""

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
        self._model = TransientModel(self.reduced, snapshots, make_solver)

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
        assert batch.history is not None
        with collective_errors(self.comm):
            return batch.history, self._quantities.split(batch.history)

    def solve(self, batch: Batch) -> ReducedSolution:
        return self._solution(*self._split(batch))

    def _solution(self, history: History, split: Split) -> ReducedSolution:
        own, initial = self.evaluator.layout.own, self._snapshots.storage.initial
        solution = self._model.solve(split.alpha, split.loads[own], split.weights)
        if initial is not None:
            solution.mean[:, history.is_start] += initial[own, None]
        return solution

    def rows(self, batch: Batch, request: Request) -> Datasets:
        return self._answer(batch, request)[0]

    def quantity_values(self, batch: Batch, tolerance: float) -> tuple[Floats, Array]:
        rows, values = self._answer(batch, Request(True, tolerance, fields=False))
        return values, self.comm.bcast(rows.get(NEED)) == Need.NOTHING

    def _answer(self, batch: Batch, request: Request) -> tuple[Datasets, Floats]:
        (history, split), comm, first = self._split(batch), self.comm, batch.first_columns
        time_errors = history.model_errors[first]
        is_resolved = time_errors <= _TIME_SHARE * (request.tolerance or DEFAULT_TOLERANCE)
        is_known = self._quantities.are_exact(batch, split)
        is_own = is_resolved & (batch.added(split.is_new.astype(int)) == 0)
        # Without stored snapshots, a quantity of u_h costs more than that of the exact u.
        can_sample = self._stored.has_snapshots or request.tolerance is None
        is_sampled = can_sample and not is_known.all()
        is_sure = is_own | (is_known & is_resolved)
        is_checked = request.estimate and not (is_own if request.fields else is_sure).all()

        values = self._quantities.on_samples(batch, history, split)
        errors, gaps = None, np.zeros((1, *values.shape[1:2], batch.width))
        fields = np.zeros((2, 0, batch.width))
        if request.fields or is_sampled or is_checked:
            solution = self._solution(history, split)
            owned = (
                self._merged(batch, solution)
                if batch.dependent
                else (solution.mean, solution.variance)
            )
            if is_sampled:
                is_given = is_known[:, batch.owners[: batch.term_count]]
                values = np.where(is_given, values, self._quantities.of_fields(batch, solution))
            if is_checked:
                estimator = self._estimators[0]
                errors = estimator.compare(batch, solution, *owned)
                points = estimator.validation.points
                gaps = self._quantities.at(batch, solution, estimator.snapshots, points)
                gaps = (gaps - errors.exact_quantities) * ~is_sure[:, batch.owners]
            if request.fields:
                fields = np.array([gather_rows(comm, field, root=0) for field in owned])

        rows: Datasets = {}
        with collective_errors(comm):
            if comm.rank == 0:
                rows = self.statistics.rows(batch, values)
                rows["exact_solves"] = np.zeros(len(first), dtype=np.int64)
                rows |= self._field_rows(batch, request, fields, split, errors, is_own)
                if request.estimate:
                    rows |= self._error_rows(batch, request, errors, gaps, is_own, rows)
                if request.tolerance is not None and not can_sample:
                    rows[NEED][~is_known.all(axis=0)] = Need.ALL_SAMPLES
        return rows, values

    def _field_rows(
        self,
        batch: Batch,
        request: Request,
        fields: Floats,
        split: Split,
        errors: ModelErrors | None,
        is_own: Array,
    ) -> Datasets:
        equation, count = self._equation, len(batch.forcings)
        if not request.fields:
            return dict.fromkeys(("mean", "std"), np.zeros((count, 0)))
        rows = field_rows(equation.system, equation.samples, batch, *batch.collect(*fields))
        general = self._stored.summary["sampling_error"]
        if general is None:
            return rows
        # An own load has the worst figure of the channels that it uses, as the build measured them.
        shape = len(self._snapshots.shifts), self._snapshots.channel_count, batch.width
        uses = batch.added(
            np.abs(split.alpha[self._snapshots.basis_count :]).reshape(shape).sum(axis=0)
        )
        known = np.array(list(self._stored.own_errors.values())).reshape(-1, 2, 1)
        is_used = uses > 1e-9 * uses.max(axis=0, initial=0)
        field, peak = (known * is_used[: len(known), None]).max(axis=0, initial=0)
        others = general * (errors.tails if errors else np.ones(count))
        rows["sampling_error"] = np.where(is_own, field, others)
        rows[PEAK_SAMPLING_ERROR] = np.where(is_own, peak, others)
        return rows

    def _error_rows(
        self,
        batch: Batch,
        request: Request,
        errors: ModelErrors | None,
        gaps: Floats,
        is_own: Array,
        answers: Datasets,
    ) -> Datasets:
        """An exact answer differs from `direct` only if that takes more shifts."""
        assert batch.history is not None
        history, quantities = batch.history, self._equation.quantities
        in_time = (history.model_errors * (history.model_errors != history.errors))[
            batch.first_columns
        ]
        means, values = relative_errors(self._equation.system, batch, gaps, quantities, answers)
        rows: Datasets = {}
        for quantity, error in zip(quantities, values, strict=True):
            rows[f"quantities/{quantity.name}/error_estimate"] = np.where(error > 0, error, in_time)
        is_met = np.ones(len(is_own), dtype=bool)
        if request.fields:
            rows |= dict.fromkeys(("error_estimate", "reduction_error", PEAK_ERROR), in_time)
            if errors:
                rows["error_estimate"] = np.where(is_own, in_time, errors.realisations)
                larger = np.maximum(errors.mean, errors.std)
                rows["reduction_error"] = np.where(is_own, in_time, larger)
                rows[PEAK_ERROR] = np.where(is_own, in_time, errors.peak)
                is_met = is_own | fields_are_met(errors, request.tolerance or np.inf)
            is_met &= ~np.isnan(answers["std"]).any(axis=1)
        if request.tolerance is not None:
            rows[NEED] = np.where(is_met, Need.NOTHING, Need.SOME_SAMPLES)
            rows[NEED][~quantities_are_met(means, values, request.tolerance)] = Need.ALL_SAMPLES
        return rows

    def batch_width(self, request: Request) -> int:
        nodes = self._stored.pattern.size
        distributed = 6 * self._stored.sizes.sum() + 3 * VALIDATION_COUNT * nodes
        column = distributed / self.comm.size + 8 * nodes + doubles_per_column(self._equation)
        most = _WIDEST if request.fields else _WIDEST_WITHOUT_FIELDS
        return fitting_count(self._settings.memory, column, most)
