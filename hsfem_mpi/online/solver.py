"""A group of ranks that holds the coupled system and answers batches of forcings."""

from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.kernels.moments import RunningMoments
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.linalg.coupled_solver import CoupledSolver
from hsfem_mpi.method.reduced_model import ReducedSolution
from hsfem_mpi.online.estimate import Estimator
from hsfem_mpi.online.evaluator import Evaluator
from hsfem_mpi.online.quantities import QuantityModel
from hsfem_mpi.parallel.collective import gather_rows, rounds
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.machine import fitting_count
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.results.statistics import Datasets, QuantityStatistics, field_rows
from hsfem_mpi.stochastic.samples import VALIDATION_COUNT

# Wider batches leave the caches. With an estimate, each column also has its exact solutions.
_WIDEST, _WIDEST_WITH_ESTIMATE = 64, 32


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

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self._stored, self.evaluator, self._settings.memory)

    def solve(self, batch: Batch) -> ReducedSolution:
        return self.reduced.solve(self.coupled, batch.loads[self._nodes], batch.lifted)

    def rows(self, batch: Batch, estimate: bool) -> Datasets:
        """The batch's rows of the result, on the group's first rank."""
        equation, comm = self._equation, self.comm
        solution = self.solve(batch)
        fields = (
            self._merged(batch, solution) if batch.dependent else (solution.mean, solution.variance)
        )
        mean, variance = (gather_rows(comm, field, root=0) for field in fields)
        maps = self.quantities.maps(batch, solution)
        errors, exact = (
            self._estimator.compare(batch, solution, fields[0]) if estimate else (None, None)
        )
        rows: Datasets = {}
        with collective_errors(comm):
            if comm.rank == 0:
                rows = field_rows(equation.system, equation.samples, batch, mean, variance)
                if equation.quantities:
                    rows |= self._statistics.rows(batch, self.quantities.on_samples(batch, maps))
                if (sampling := self._stored.summary["sampling_error"]) is not None:
                    rows["sampling_error"] = np.full(len(batch.forcings), sampling)
                if errors is not None:
                    rows["error_estimate"] = errors
                if equation.quantities and exact is not None:
                    rows |= self.quantities.errors(batch, maps, exact, rows)
        return rows

    def _merged(self, batch: Batch, solution: ReducedSolution) -> tuple[Floats, Floats]:
        """Forcings that share the coefficient's variables need moments that the model lacks."""
        samples, moments = self._equation.samples, RunningMoments(solution.mean)
        for dealt in rounds(self.comm, samples.count, self.evaluator.share(batch)):
            values = self.evaluator.on_samples(batch, solution, dealt)
            moments.add(values, samples.weights(dealt.indices))
        return moments.statistics(samples.total_weight)

    def batch_width(self, estimate: bool) -> int:
        """How many loads to take at once: enough for BLAS-3, within memory."""
        equation, nodes = self._equation, self.reduced.matrix.layout.pattern.size
        distributed = 3 * self._stored.sizes.sum()
        if estimate:
            distributed += 2 * VALIDATION_COUNT * nodes
        quantities = equation.samples.count * len(equation.quantities)
        column = distributed / self.comm.size + 8 * nodes + 4 * quantities
        most = _WIDEST_WITH_ESTIMATE if estimate else _WIDEST
        return max(1, fitting_count(self._settings.memory, column, most) // LANES * LANES)
