"""A group of ranks that holds the coupled system and answers batches of forcings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.formats.model import NO_LOAD, ModelFile
from hsfem_mpi.kernels.moments import RunningMoments
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.linalg.coupled_solver import CoupledSolver
from hsfem_mpi.method.reduced_model import ReducedSolution
from hsfem_mpi.online.estimate import Estimator, ModelErrors
from hsfem_mpi.online.evaluator import Evaluator
from hsfem_mpi.online.quantities import QuantityModel
from hsfem_mpi.online.tolerance import Need, fields_are_met, quantities_are_met
from hsfem_mpi.online.validation import Validation
from hsfem_mpi.parallel.collective import gather_rows, rounds
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.machine import fitting_count
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.results.datasets import NEED, PEAK_ERROR, PEAK_SAMPLING_ERROR, Datasets, field_rows
from hsfem_mpi.results.quantity_statistics import QuantityStatistics, doubles_per_column
from hsfem_mpi.stochastic.samples import VALIDATION_COUNT

# Wider batches leave the caches. With an estimate, each column also has its exact solutions.
_WIDEST, _WIDEST_WITH_ESTIMATE = 64, 32


@dataclass(frozen=True)
class Request:
    """What is asked of each answer."""

    estimate: bool
    tolerance: float | None = None  # None leaves the model's own answers as they are


@dataclass(frozen=True, eq=False)
class _Check:
    """A batch against exact solves at some validation samples."""

    fields: ModelErrors
    quantities: Floats  # the errors of the approximate ones, on each of those samples


class OnlineSolver:
    """All methods are collective over the group. `solves` is how many loads to expect."""

    def __init__(
        self, stored: ModelFile, comm: Comm, settings: ParallelSettings, solves: int
    ) -> None:
        self.comm, self._stored, self._settings = comm, stored, settings
        self._equation = equation = stored.equation
        with collective_errors(comm):
            self.reduced = stored.reduced(comm)
            self.evaluator = Evaluator(stored, self.reduced, settings.memory)
            self.quantities = QuantityModel(stored, self.reduced, self.evaluator, settings.memory)
        self.coupled = CoupledSolver(
            self.reduced.matrix,
            stored.symbolic,
            settings,
            equation.samples.has_negative_weights,
            solves,
        )
        self._nodes = equation.space.free[self.reduced.matrix.layout.own]
        self.statistics = QuantityStatistics(equation, settings.memory)
        self._own = {f.name: f for f in equation.forcings if f.name in stored.own_errors}

    @cached_property
    def _estimators(self) -> list[Estimator]:
        """The first decides on refinement. Another gives the estimate from rows held back."""
        stored = self._stored
        with collective_errors(self.comm):
            validations = [Validation.deciding(stored)]
            if self._is_realised and len(stored.equation.samples.validation_points()):
                validations.append(Validation.stored(stored))
        memory = self._settings.memory / len(validations)
        return [Estimator(stored, self.reduced, self.evaluator, v, memory) for v in validations]

    @property
    def _is_realised(self) -> bool:
        return self._equation.system.coefficient.distributions is None

    def solve(self, batch: Batch) -> ReducedSolution:
        lifted = batch.lifted(self.reduced.lift_count)
        return self.reduced.solve(self.coupled, batch.loads[self._nodes], lifted)

    def rows(self, batch: Batch, request: Request) -> Datasets:
        """The batch's rows of the result, on the group's first rank."""
        equation, comm = self._equation, self.comm
        solution = self.solve(batch)
        fields = solution.mean, solution.variance
        if batch.dependent:
            fields = self._merged(batch, solution)
        checks = self._checks(batch, solution, fields) if request.estimate else []
        mean, variance = (gather_rows(comm, field, root=0) for field in fields)
        values = self.quantities.on_samples(batch, solution, not self._needs_all(request))
        rows: Datasets = {}
        with collective_errors(comm):
            if comm.rank == 0:
                collected = batch.collect(mean, variance)
                rows = field_rows(equation.system, equation.samples, batch, *collected)
                rows |= self.statistics.rows(batch, values)
                rows |= self._sampling_rows(batch, checks[0].fields if checks else None)
                rows["exact_solves"] = np.zeros(len(batch.forcings), dtype=np.int64)
                if checks:
                    rows |= self._error_rows(batch, request, checks, rows)
        return rows

    def _needs_all(self, request: Request) -> bool:
        """Without stored snapshots, an extreme of u_h costs more than that of the exact u."""
        is_dear = bool(self._equation.extremes) and not self._stored.has_snapshots
        return is_dear and request.tolerance is not None

    def _checks(
        self, batch: Batch, solution: ReducedSolution, fields: tuple[Floats, Floats]
    ) -> list[_Check]:
        checks = []
        for estimator in self._estimators:
            errors = estimator.compare(batch, solution, *fields)
            ours = errors.exact_quantities
            if self._stored.approximate_quantities:
                ours = self.quantities.at_validation(batch, solution, estimator)
            checks.append(_Check(errors, ours - errors.exact_quantities))
        return checks

    def quantity_values(self, batch: Batch, tolerance: float) -> tuple[Floats, Array]:
        """Samples x Q x merged columns, and which forcings have them within the tolerance."""
        everything = np.ones(len(batch.forcings), dtype=bool)
        if not self._stored.approximate_quantities or self._needs_all(Request(True, tolerance)):
            met = ~everything if self._stored.approximate_quantities else everything
            return self.quantities.on_samples(batch, None), met
        solution = self.solve(batch)
        check = self._checks(batch, solution, (solution.mean, solution.variance))[0]
        values = self.quantities.on_samples(batch, solution)
        with collective_errors(self.comm):
            answers = self.statistics.rows(batch, values)
            errors = self.quantities.errors(batch, check.quantities, answers)
        return values, self.comm.bcast(quantities_are_met(*errors, tolerance))

    def _sampling_rows(self, batch: Batch, errors: ModelErrors | None) -> Datasets:
        """The probes' sampling error, scaled by each answer's tails; or what the build measured."""
        general = self._stored.summary["sampling_error"]
        if general is None:
            return {}
        field = np.full(len(batch.forcings), general)
        if errors:
            field *= errors.tails
        peak = field.copy()
        for place, forcing in enumerate(batch.forcings):
            own, load = self._own.get(forcing.name), batch.loads[:, batch.first_columns[place]]
            is_plain = len(forcing.terms) == 1 and not forcing.adds_lifts
            if own and is_plain and np.allclose(own.loads()[0], load, atol=0):
                field[place], peak[place] = self._stored.own_errors[forcing.name]
            elif is_plain and not load.any() and NO_LOAD in self._stored.own_errors:
                field[place], peak[place] = self._stored.own_errors[NO_LOAD]
        return {"sampling_error": field, PEAK_SAMPLING_ERROR: peak}

    def _error_rows(
        self, batch: Batch, request: Request, checks: list[_Check], answers: Datasets
    ) -> Datasets:
        errors, tolerance = checks[0].fields, request.tolerance
        means, values = self.quantities.errors(batch, checks[0].quantities, answers)
        rows: Datasets = {PEAK_ERROR: errors.peak}
        rows["reduction_error"] = np.maximum(errors.mean, errors.std)
        for quantity, error in zip(self._equation.quantities, values, strict=True):
            rows[f"quantities/{quantity.name}/error_estimate"] = error
        if len(checks) > 1 or not self._is_realised:
            rows["error_estimate"] = checks[-1].fields.realisations
        if tolerance is not None:
            # A negative variance is a sparse grid's, unless exact solves say otherwise.
            met = fields_are_met(errors, tolerance) & ~np.isnan(answers["std"]).any(axis=1)
            rows[NEED] = np.where(met, Need.NOTHING, Need.SOME_SAMPLES)
            missed = ~quantities_are_met(means, values, tolerance) | self._needs_all(request)
            rows[NEED][missed] = Need.ALL_SAMPLES
        return rows

    def _merged(self, batch: Batch, solution: ReducedSolution) -> tuple[Floats, Floats]:
        """Forcings that share the coefficient's variables need moments that the model lacks."""
        samples, moments = self._equation.samples, RunningMoments(solution.mean)
        for dealt in rounds(self.comm, samples.count, self.evaluator.share(batch)):
            values = self.evaluator.on_samples(batch, solution, dealt)
            moments.add(values, samples.weights(dealt.indices))
        return moments.statistics(samples.total_weight)

    @property
    def row_size(self) -> int:
        """The values in a forcing's largest rows of the result."""
        return self._stored.pattern.size + len(self._equation.quantities) ** 2

    def batch_width(self, estimate: bool) -> int:
        """How many loads to take at once: enough for BLAS-3, within memory."""
        nodes = self.reduced.matrix.layout.pattern.size
        distributed = 3 * self._stored.sizes.sum()
        if estimate:
            distributed += 2 * VALIDATION_COUNT * nodes
        column = distributed / self.comm.size + 8 * nodes + doubles_per_column(self._equation)
        most = _WIDEST_WITH_ESTIMATE if estimate else _WIDEST
        return max(1, fitting_count(self._settings.memory, column, most) // LANES * LANES)
