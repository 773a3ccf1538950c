"""A group of ranks that holds the coupled system and answers batches of forcings."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import ClassVar

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.io.hdf5 import reading
from hsfem_mpi.kernels.moments import RunningMoments
from hsfem_mpi.method.reduced_model import ReducedModel, ReducedSolution
from hsfem_mpi.online.estimate import Estimator, FieldErrors, ModelErrors, NodalErrors
from hsfem_mpi.online.evaluator import Evaluator
from hsfem_mpi.online.extremes import ExtremeModel
from hsfem_mpi.online.footprint import estimate_bytes, model_bytes, require_room
from hsfem_mpi.online.tolerance import (
    DEFAULT_TOLERANCE,
    FACTOR_EXCESS,
    VALIDATION_MARGIN,
    Exactness,
    Need,
    QuantityCheck,
    fields_are_met,
    needs,
    quantities_are_met,
    quantity_errors,
)
from hsfem_mpi.online.validation import ValidationSamples
from hsfem_mpi.parallel.collective import allreduce_sum, gather_rows
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.layout import Layout
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.results.datasets import (
    FACTOR_ERROR,
    NEED,
    PEAK_ERROR,
    PEAK_SAMPLING_ERROR,
    Datasets,
    field_rows,
)
from hsfem_mpi.results.plain_sampling import sample_team
from hsfem_mpi.results.quantity_statistics import QuantityStatistics


@dataclass(frozen=True)
class Request:
    """The options of a call, which hold for each of its answers."""

    estimate: bool
    tolerance: float | None = None  # None leaves the model's own answers as they are
    fields: bool = True


@dataclass(frozen=True, eq=False)
class Answer:
    """The model's own answer to a batch, and how it compares with exact solves."""

    fields: tuple[Floats, Floats] | None  # the mean and variance at the owned nodes
    values: Floats  # samples x Q x merged columns
    checks: Sequence[FieldErrors]  # one for each estimator that was asked
    quantity_check: QuantityCheck | None  # None if no quantity needed one
    is_left: Array  # F: whether some quantity is left to exact solves
    alpha: Floats | None = None  # of the solution that gave the fields


class GroupSolver(ABC):
    """Answers batches, and judges the answers by one rule. All ranks of the group call each method.

    A subclass supplies the Galerkin solve and the quantities, steady or in time.
    """

    # Whether the model can know a field to be exact, and so has an estimate of its own for it.
    has_exact_fields: ClassVar[bool]

    def __init__(self, stored: ModelFile, comm: Comm, settings: ParallelSettings) -> None:
        self.comm, self._stored, self._settings = comm, stored, settings
        self._equation = stored.equation
        require_room(stored, self.sizes(stored), comm, settings, estimate=False)
        team = sample_team(stored.equation, comm, settings)
        with collective_errors(comm):
            with reading(stored.path):
                self.reduced = self._read(Layout(comm, stored.pattern))
            self.evaluator = Evaluator(stored, self.reduced, team, settings.memory)
            self._extremes = ExtremeModel(stored, self.evaluator, settings.memory)
        self.statistics = QuantityStatistics(stored.equation, settings.memory)

    @staticmethod
    def sizes(stored: ModelFile) -> Ints:
        """Count the unknowns that this kind of solver has at each node."""
        return stored.sizes

    def _read(self, layout: Layout) -> ReducedModel:
        return self._stored.reduced.whole(layout)

    @property
    @abstractmethod
    def name(self) -> str:
        """The name of the coupled solver, for the log."""

    @property
    @abstractmethod
    def iterations(self) -> int:
        """The number of iterations that the last coupled solve took."""

    @abstractmethod
    def expect(self, solves: int) -> None:
        """Prepare for so many more loads, which may repay a factor in place of iterations."""

    @abstractmethod
    def close(self) -> None:
        """Free the factors."""

    @abstractmethod
    def solve(self, batch: Batch) -> ReducedSolution:
        """Solve the coupled system, which gives the model's own solution u_h."""

    @abstractmethod
    def batch_width(self, request: Request) -> int:
        """Choose how many loads to take at once: enough for BLAS-3, and within memory."""

    @property
    @abstractmethod
    def _is_approximate(self) -> Array:
        """A flag for each quantity that can have an error."""

    @abstractmethod
    def _exactness(self, batch: Batch, tolerance: float) -> Exactness:
        """Say which of the batch's answers need no check."""

    @abstractmethod
    def _on_samples(
        self, batch: Batch, solution: ReducedSolution | None, from_fields: bool
    ) -> Floats:
        """Give the linear quantities on all samples, as samples x Q x merged columns.

        Without `from_fields`, those that need u_h on every sample are left out.
        """

    @abstractmethod
    def _at_validation(
        self, batch: Batch, solution: ReducedSolution, estimator: Estimator
    ) -> Floats:
        """Give the approximate linear quantities at the estimator's samples, among all Q."""

    @abstractmethod
    def _measured_sampling_errors(self, batch: Batch, exact: Exactness) -> Floats:
        """Give the field and peak errors (2 x F) that the build measured, and NaN for others."""

    def rows(self, batch: Batch, request: Request) -> Datasets:
        """Answer a batch, and give its rows of the result on the group's first rank."""
        exact = self._exactness(batch, request.tolerance or DEFAULT_TOLERANCE)
        return self._rows_of(batch, request, exact, self._answer(batch, request, exact))

    def _rows_of(
        self, batch: Batch, request: Request, exact: Exactness, answer: Answer
    ) -> Datasets:
        equation, comm, count = self._equation, self.comm, len(batch.forcings)
        fields = [gather_rows(comm, field, root=0) for field in answer.fields or ()]
        factor_errors = self._factor_errors(batch, answer)
        with collective_errors(comm):
            if comm.rank:
                return {}
            rows = self.statistics.rows(batch, answer.values)
            rows["exact_solves"] = np.zeros(count, dtype=np.int64)
            if fields:
                collected = batch.collect(*fields)
                rows |= field_rows(equation.system, equation.samples, batch, *collected)
                rows |= self._sampling_rows(batch, exact, answer)
            else:
                rows |= dict.fromkeys(("mean", "std"), np.zeros((count, 0)))
            if request.estimate:
                rows |= self._error_rows(batch, request, exact, answer, rows)
            if request.estimate and fields:
                rows["reduction_error"] = np.hypot(rows["reduction_error"], factor_errors)
                rows[FACTOR_ERROR] = factor_errors
            if request.tolerance is not None:
                # Refinement starts from the model's variance, and so cannot mend this error.
                rows[NEED][VALIDATION_MARGIN * factor_errors > request.tolerance] = Need.ALL_SAMPLES
            return rows

    def _factor_errors(self, batch: Batch, answer: Answer) -> Floats:
        """Estimate the errors that the covariances' factors, if any, leave in the SD fields."""
        if answer.fields is None or answer.alpha is None:
            return np.zeros(len(batch.forcings))
        mass = self._equation.system.space.mass[self.evaluator.layout.own]
        variance = allreduce_sum(self.comm, mass @ batch.collect(*answer.fields)[1])
        estimated = batch.added(self.reduced.covariances.estimated_part(answer.alpha))
        return FACTOR_EXCESS * estimated / np.where(variance > 0, variance, np.inf)

    def quantity_values(self, batch: Batch, tolerance: float) -> tuple[Floats, Array]:
        """Give samples x Q x merged columns, and which forcings have them within the tolerance."""
        request, exact = Request(True, tolerance, fields=False), self._exactness(batch, tolerance)
        answer = self._answer(batch, request, exact)
        if not answer.checks:
            return answer.values, ~answer.is_left
        with collective_errors(self.comm):
            answers = self.statistics.rows(batch, answer.values)
            need = self._error_rows(batch, request, exact, answer, answers)[NEED]
        return answer.values, self.comm.bcast(need == Need.NOTHING)

    def _answer(self, batch: Batch, request: Request, exact: Exactness) -> Answer:
        # Without stored snapshots, u_h on every sample costs more than the exact u.
        from_fields = self._stored.has_snapshots or request.tolerance is None
        is_left = exact.needs_fields & (not from_fields)
        is_settled = exact.fields if request.fields else exact.quantities | is_left
        is_checked = request.estimate and not is_settled.all()
        if not (request.fields or is_checked or (from_fields and not exact.is_recorded.all())):
            return Answer(None, self._on_samples(batch, None, False), [], None, is_left)

        solution = self.solve(batch)
        fields = solution.mean, solution.variance
        if request.fields and batch.dependent:
            fields = self._merged(batch, solution)
        checks = []
        if is_checked:
            estimators = self._estimators if request.fields else self._estimators[:1]
            checks = [estimator.compare(batch, solution, *fields) for estimator in estimators]
        check = checks[0] if checks and not exact.quantities.all() else None
        values = self._on_samples(batch, solution, from_fields)
        unseen = np.zeros((len(self._equation.quantities), batch.width))
        if from_fields and (places := self._extremes.places):
            nodal = check.nodal if check else None
            found, errors = self._extremes.on_samples(batch, solution, nodal)
            values[:, places] = found[..., : batch.term_count]
            weights = np.abs(self._equation.samples.weights(np.arange(len(values))))
            unseen[places] = np.average(errors**2, axis=0, weights=weights)
        compared = None
        if check:
            is_inexact = ~exact.quantities[:, batch.owners]
            truth, gaps = self._quantity_gaps(batch, solution, check)
            compared = QuantityCheck(truth, gaps * is_inexact, unseen * is_inexact)
        kept = fields if request.fields else None
        return Answer(kept, values, checks, compared, is_left, solution.alpha)

    def measured_errors(
        self, batch: Batch, solution: ReducedSolution
    ) -> tuple[NodalErrors, Floats]:
        """Give the errors of u_h at the nodes, and of the quantities as Q x merged columns.

        Both are root mean squares over the validation samples.
        """
        check = self._estimators[0].compare(batch, solution, solution.mean, solution.variance)
        gaps = self._quantity_gaps(batch, solution, check)[1]
        return check.nodal, np.sqrt((gaps**2).mean(axis=0))

    def _quantity_gaps(
        self, batch: Batch, solution: ReducedSolution, check: ModelErrors
    ) -> tuple[Floats, Floats]:
        """Give the exact quantities at the validation samples, and the model's less those."""
        estimator = self._estimators[0]
        ours = self._at_validation(batch, solution, estimator)
        if places := self._extremes.places:
            at = estimator.snapshots, estimator.validation.points
            ours[:, places] = self._extremes.at(batch, solution, *at)[0]
        truth = ours.copy()
        truth[:, self._is_approximate] = check.exact_quantities
        return truth, ours - truth

    def _sampling_rows(self, batch: Batch, exact: Exactness, answer: Answer) -> Datasets:
        """Take what the build measured, or else the probes' error scaled by the answer's tails."""
        general = self._stored.summary["sampling_error"]
        if general is None:
            return {}
        measured = self._measured_sampling_errors(batch, exact)
        scaled = general * (answer.checks[0].tails if answer.checks else 1)
        field, peak = np.where(np.isnan(measured), scaled, measured)
        return {"sampling_error": field, PEAK_SAMPLING_ERROR: peak}

    def _error_rows(
        self, batch: Batch, request: Request, exact: Exactness, answer: Answer, answers: Datasets
    ) -> Datasets:
        """Give the estimated errors, and with a tolerance what each forcing still needs."""
        means, values = quantity_errors(self._equation, batch, answer.quantity_check, answers)
        rows: Datasets = {
            f"quantities/{quantity.name}/error_estimate": np.where(error, error, exact.time_errors)
            for quantity, error in zip(self._equation.quantities, values, strict=True)
        }
        has_fields = np.ones(len(batch.forcings), dtype=bool)
        if request.fields:
            rows |= self._field_errors(exact, answer.checks)
            if answer.checks and request.tolerance is not None:
                has_fields = exact.fields | fields_are_met(answer.checks[0], request.tolerance)
            # A negative variance is a sparse grid's, unless exact solves say otherwise.
            has_fields &= ~np.isnan(answers["std"]).any(axis=1)
        if request.tolerance is not None:
            has_quantities = quantities_are_met(means, values, request.tolerance)
            rows[NEED] = needs(has_fields, has_quantities & ~answer.is_left)
        return rows

    def _field_errors(self, exact: Exactness, checks: Sequence[FieldErrors]) -> Datasets:
        names = "error_estimate", "reduction_error", PEAK_ERROR
        if not checks:
            return dict.fromkeys(names, exact.time_errors)
        first = checks[0]
        errors = checks[-1].realisations, np.maximum(first.mean, first.std), first.peak
        rows = dict(zip(names, np.where(exact.fields, exact.time_errors, errors), strict=True))
        # A user's realisations give a fair E only on rows that the build has not seen.
        if self._is_realised and not (self._holds_rows_back or self.has_exact_fields):
            del rows["error_estimate"]
        return rows

    @cached_property
    def _estimators(self) -> list[Estimator]:
        """The estimator that decides on refinement, and any other for rows that were held back."""
        stored = self._stored
        require_room(stored, stored.sizes, self.comm, self._settings, estimate=True)
        with collective_errors(self.comm):
            validations = [ValidationSamples.deciding(stored)]
            if self._holds_rows_back:
                validations.append(ValidationSamples.stored(stored))
        left = self._settings.memory - model_bytes(stored, stored.sizes, self.comm.size)
        memory = max(0, left / len(validations) - estimate_bytes(stored, self.comm.size))
        quantities = list(compress(stored.equation.quantities, self._is_approximate))
        return [
            Estimator(stored, self.reduced, self.evaluator, validation, quantities, memory)
            for validation in validations
        ]

    @property
    def _is_realised(self) -> bool:
        return self._equation.system.inputs.laws is None

    @cached_property
    def _holds_rows_back(self) -> bool:
        return self._is_realised and len(self._equation.samples.validation_points()) > 0

    def _merged(self, batch: Batch, solution: ReducedSolution) -> tuple[Floats, Floats]:
        """Sum the mean and variance of u_h over all samples, for merged columns.

        The model's own moments do not cover a forcing that shares the coefficient's variables.
        """
        samples, moments = self._equation.samples, RunningMoments(solution.mean)
        for run in self.evaluator.runs(batch):
            moments.add(self.evaluator.on_samples(batch, solution, run), samples.weights(run))
        mean, variance = moments.statistics(samples.total_weight)
        # The other forcings keep their variances, so that no answer depends on its batch.
        is_dependent = np.array([forcing.is_dependent for forcing in batch.forcings])[batch.owners]
        return mean, np.where(is_dependent, variance, solution.variance)

    @property
    def row_size(self) -> int:
        """The number of values in one forcing's field and covariance."""
        return self._stored.pattern.size + len(self._equation.quantities) ** 2
