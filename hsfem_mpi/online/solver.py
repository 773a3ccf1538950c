"""A group of ranks that holds the coupled system and answers batches of forcings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.kernels.moments import RunningMoments
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.linalg.coupled_solver import CoupledSolver
from hsfem_mpi.method.reduced_model import ReducedSolution
from hsfem_mpi.online.estimate import Estimator, ModelErrors
from hsfem_mpi.online.evaluator import Evaluator
from hsfem_mpi.online.quantities import QuantityModel, SketchMap
from hsfem_mpi.online.tolerance import Need, fields_are_met, quantities_are_met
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
            self.quantities = QuantityModel(stored, self.reduced, settings.memory)
        self.coupled = CoupledSolver(
            self.reduced.matrix,
            stored.symbolic,
            settings,
            equation.samples.has_negative_weights,
            solves,
        )
        self._nodes = equation.space.free[self.reduced.matrix.layout.own]
        self._statistics = QuantityStatistics(equation, settings.memory)
        self._own = {f.name: f for f in equation.forcings if f.name in stored.own_errors}

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self._stored, self.reduced, self.evaluator, self._settings.memory)

    def solve(self, batch: Batch) -> ReducedSolution:
        return self.reduced.solve(self.coupled, batch.loads[self._nodes], batch.lifted)

    def rows(self, batch: Batch, request: Request) -> Datasets:
        """The batch's rows of the result, on the group's first rank."""
        equation, comm = self._equation, self.comm
        solution = self.solve(batch)
        fields = solution.mean, solution.variance
        if batch.dependent:
            fields = self._merged(batch, solution)
        errors = self._estimator.compare(batch, solution, *fields) if request.estimate else None
        mean, variance = (gather_rows(comm, field, root=0) for field in fields)
        maps = self.quantities.maps(batch, solution)
        values = self.quantities.on_samples(batch, maps)
        rows: Datasets = {}
        with collective_errors(comm):
            if comm.rank == 0:
                rows = field_rows(equation.system, equation.samples, *batch.collect(mean, variance))
                rows |= self._statistics.rows(batch, values)
                rows |= self._sampling_rows(batch, errors)
                rows |= self._error_rows(batch, request, errors, maps, rows)
        return rows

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
            if own and len(forcing.terms) == 1 and np.allclose(own.terms[0].load(), load, atol=0):
                field[place], peak[place] = self._stored.own_errors[forcing.name]
        return {"sampling_error": field, PEAK_SAMPLING_ERROR: peak}

    def _error_rows(
        self,
        batch: Batch,
        request: Request,
        errors: ModelErrors | None,
        maps: list[SketchMap],
        answers: Datasets,
    ) -> Datasets:
        count, tolerance = len(batch.forcings), request.tolerance
        rows: Datasets = {"exact_solves": np.zeros(count, dtype=np.int64)}
        if errors is None:
            if tolerance is not None:
                # With no validation samples, only refinement can tell.
                need = Need.ALL_SAMPLES if maps else Need.SOME_SAMPLES
                rows |= {NEED: np.full(count, need), "reduction_error": np.full(count, np.nan)}
            return rows
        means, values = self.quantities.errors(batch, maps, errors.exact_quantities, answers)
        for quantity, error in zip(self._equation.quantities, values, strict=True):
            rows[f"quantities/{quantity.name}/error_estimate"] = error
        rows["error_estimate"], rows[PEAK_ERROR] = errors.realisations, errors.peak
        rows["reduction_error"] = np.maximum(errors.mean, errors.std)
        if tolerance is not None:
            # A negative variance is a sparse grid's, unless exact solves say otherwise.
            met = fields_are_met(errors, tolerance) & ~np.isnan(answers["std"]).any(axis=1)
            rows[NEED] = np.where(met, Need.NOTHING, Need.SOME_SAMPLES)
            rows[NEED][~quantities_are_met(means, values, tolerance)] = Need.ALL_SAMPLES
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
