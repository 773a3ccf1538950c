"""The first and cheapest answer of a large steady model, which needs no coupled solve."""

from dataclasses import replace

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.variation import DataRange
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.io.hdf5 import reading
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.method.norms import relative_error
from hsfem_mpi.method.reduced_model import ReducedModel, ReducedSolution
from hsfem_mpi.online.estimate import FieldErrors
from hsfem_mpi.online.solver import Answer, Request
from hsfem_mpi.online.steady_solver import SteadySolver
from hsfem_mpi.online.tolerance import Need, fields_are_met, superposition_tolerance
from hsfem_mpi.parallel.collective import allreduce_maxima, allreduce_sum
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.layout import Layout
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.results.datasets import NEED, Datasets

# The error of superposition's SD is about this share of its E, which bounds it.
_STD_SHARE = 0.5


class SuperpositionSolver(SteadySolver):
    """Answers the forcings that are close to a combination of the probes, and marks the others."""

    def __init__(
        self, stored: ModelFile, comm: Comm, settings: ParallelSettings, solves: int
    ) -> None:
        super().__init__(stored, comm, settings, solves)
        with collective_errors(comm), reading(stored.path):
            self._duals = stored.reduced.duals(self.evaluator.layout)

    @staticmethod
    def sizes(stored: ModelFile) -> Ints:
        return np.ones_like(stored.sizes)

    def _read(self, layout: Layout) -> ReducedModel:
        return self._stored.reduced.superposition(layout)

    @property
    def name(self) -> str:
        return f"superposition, with {self.coupled.name} for the mean"

    def batch_width(self, request: Request) -> int:
        return super().batch_width(replace(request, estimate=False))

    def rows(self, batch: Batch, request: Request) -> Datasets:
        """Answer a batch, and note which of its forcings need the local bases."""
        assert request.tolerance is not None
        solution = self.solve(batch)
        errors = self._errors(batch, solution)
        held_out = self._stored.summary["held_out_error"]
        is_met = fields_are_met(errors, superposition_tolerance(request.tolerance, held_out))
        # The model lacks the moments of a forcing that shares the coefficient's variables.
        is_met = self.comm.bcast(is_met & [not forcing.is_dependent for forcing in batch.forcings])
        rows: Datasets = {}
        if is_met.any():
            fields, values = (
                (solution.mean, solution.variance),
                self._on_samples(batch, None, False),
            )
            answer = Answer(fields, values, [errors], None, np.zeros_like(is_met), solution.alpha)
            rows = self._rows_of(batch, request, self._exactness(batch, request.tolerance), answer)
        if self.comm.rank == 0:
            is_met &= rows.get(NEED, Need.NOTHING) == Need.NOTHING
            rows[NEED] = np.where(is_met, Need.NOTHING, Need.LOCAL_BASES)
        return rows

    def _errors(self, batch: Batch, solution: ReducedSolution) -> FieldErrors:
        """Estimate E from the dual vectors, and the other errors from E.

        The error is a random multiple of the correction w, roughly. So it is taken to have as high
        a peak as w has, for its norm.
        """
        comm, system, enrichment = self.comm, self._equation.system, self.reduced.enrichment
        assert enrichment is not None
        mass = system.space.mass[self.evaluator.layout.own]
        residuals = enrichment.left_of(batch.loads[self._nodes], solution.alpha)
        squares = self._duals.squared_errors(comm, residuals)
        mean, variance = batch.collect(solution.mean, solution.variance)
        mean = mean + system.boundary.datum
        variation = DataRange.of(system, batch.forcings).variation(mean)
        fields: list[Floats] = [variance, mean**2, solution.c**2]
        spread, size, correction, variation = (
            allreduce_sum(comm, matmul(mass[None], field)[0]) for field in (*fields, variation**2)
        )
        peak_variance, peak_size, peak_correction = (
            allreduce_maxima(comm, field.max(axis=0, initial=0)) for field in fields
        )
        peaks = squares * (peak_correction / np.where(correction > 0, correction, np.inf))
        realisations = relative_error(batch.added(squares), spread, size)
        of_mean = relative_error(squares[batch.first_columns], variation, variation)
        return FieldErrors(
            realisations=realisations,
            mean=_STD_SHARE * of_mean,
            mean_noise=(1 - _STD_SHARE) / 2 * of_mean,
            std=_STD_SHARE * realisations,
            peak=relative_error(batch.added(peaks), peak_variance, peak_size),
            tails=np.ones(len(realisations)),
        )
