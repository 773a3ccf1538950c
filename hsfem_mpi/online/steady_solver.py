"""A group of ranks that answers batches of steady forcings."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.errors import HsfemError
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.formats.model import NO_LOAD, ModelFile
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.linalg.coupled_solver import CoupledSolver
from hsfem_mpi.method.reduced_model import ReducedSolution
from hsfem_mpi.online.estimate import ModelErrors
from hsfem_mpi.online.quantities import QuantityModel
from hsfem_mpi.online.solver import GroupSolver, Request
from hsfem_mpi.online.tolerance import Need, fields_are_met, quantities_are_met
from hsfem_mpi.parallel.collective import gather_rows, log_once
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import fitting_count
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.results.datasets import NEED, PEAK_ERROR, PEAK_SAMPLING_ERROR, Datasets, field_rows
from hsfem_mpi.results.quantity_statistics import doubles_per_column
from hsfem_mpi.stochastic.ensemble import VALIDATION_COUNT

# Wider batches leave the caches. With an estimate, each column also has its exact solutions.
_WIDEST, _WIDEST_WITH_ESTIMATE = 64, 32


@dataclass(frozen=True, eq=False)
class _Check:
    """A batch against exact solves at some validation samples."""

    fields: ModelErrors
    quantities: Floats  # the errors of the approximate ones, on each of those samples


class SteadySolver(GroupSolver):
    """`solves` is how many loads to expect."""

    def __init__(
        self, stored: ModelFile, comm: Comm, settings: ParallelSettings, solves: int
    ) -> None:
        super().__init__(stored, comm, settings)
        equation = stored.equation
        with collective_errors(comm):
            self.quantities = QuantityModel(stored, self.reduced, self.evaluator, settings.memory)
        self._solves, self._factor_has_failed = solves, False
        self.coupled = self._coupled_solver()
        self._nodes = equation.space.free[self.reduced.matrix.layout.own]
        self._own = {f.name: f for f in equation.forcings if f.name in stored.own_errors}

    def _coupled_solver(self) -> CoupledSolver:
        is_indefinite = self._equation.samples.has_negative_weights
        return CoupledSolver(
            self.reduced.matrix, self._stored.symbolic, self._settings, is_indefinite, self._solves
        )

    def expect(self, solves: int) -> None:
        self._solves += solves
        if self._factor_has_failed or self.coupled.suits(self._solves):
            return
        try:
            with lockstep(self.comm):
                self.coupled = self._coupled_solver()
            log_once(self.comm, f"{self._solves} forcings so far: from now on by {self.name}")
        except HsfemError as error:
            self._factor_has_failed = True
            log_once(self.comm, f"going on by iterations, because a factorisation failed: {error}")

    @property
    def name(self) -> str:
        return self.coupled.name

    @property
    def iterations(self) -> int:
        return self.coupled.iterations

    def close(self) -> None:
        self.coupled.close()

    def solve(self, batch: Batch) -> ReducedSolution:
        lifted = batch.lifted(self.reduced.lift_count)
        return self.reduced.solve(self.coupled, batch.loads[self._nodes], lifted)

    def rows(self, batch: Batch, request: Request) -> Datasets:
        equation, comm = self._equation, self.comm
        solution = self.solve(batch)
        fields = solution.mean, solution.variance
        if batch.dependent:
            fields = self._merged(batch, solution)
        checks = self._checks(batch, solution, fields) if request.estimate else []
        mean, variance = (gather_rows(comm, field, root=0) for field in fields)
        values = self.quantities.on_samples(
            batch, solution, not self._leaves_extremes(request.tolerance)
        )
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

    def _leaves_extremes(self, tolerance: float | None) -> bool:
        """Whether exact solves on all samples will give them. Without stored snapshots, an extreme
        of u_h costs more than that."""
        is_dear = bool(self._equation.extremes) and not self._stored.has_snapshots
        return is_dear and tolerance is not None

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
        are_exact = not self._stored.approximate_quantities
        if are_exact or self._leaves_extremes(tolerance):
            return self.quantities.on_samples(batch, None), np.full(len(batch.forcings), are_exact)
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
            known, load = self._own.get(forcing.name), batch.loads[:, batch.first_columns[place]]
            is_plain = len(forcing.terms) == 1 and not forcing.adds_lifts
            if known and is_plain and np.allclose(known.loads()[0], load, atol=0):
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
            missed = ~quantities_are_met(means, values, tolerance) | self._leaves_extremes(
                tolerance
            )
            rows[NEED][missed] = Need.ALL_SAMPLES
        return rows

    def batch_width(self, request: Request) -> int:
        estimate = request.estimate
        nodes = self.reduced.matrix.layout.pattern.size
        distributed = 3 * self._stored.sizes.sum()
        if estimate:
            distributed += 2 * VALIDATION_COUNT * nodes
        column = distributed / self.comm.size + 8 * nodes + doubles_per_column(self._equation)
        most = _WIDEST_WITH_ESTIMATE if estimate else _WIDEST
        return max(1, fitting_count(self._settings.memory, column, most) // LANES * LANES)
