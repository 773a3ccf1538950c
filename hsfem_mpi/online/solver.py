"""A group of ranks that holds the coupled system and answers batches of forcings."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.kernels.moments import RunningMoments
from hsfem_mpi.method.reduced_model import ReducedSolution
from hsfem_mpi.online.estimate import Estimator
from hsfem_mpi.online.evaluator import Evaluator
from hsfem_mpi.online.footprint import estimate_bytes, model_bytes, require_room
from hsfem_mpi.online.validation import Validation
from hsfem_mpi.parallel.collective import rounds
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.results.datasets import Datasets
from hsfem_mpi.results.plain_sampling import sample_team
from hsfem_mpi.results.quantity_statistics import QuantityStatistics


@dataclass(frozen=True)
class Request:
    """What is asked of each answer."""

    estimate: bool
    tolerance: float | None = None  # None leaves the model's own answers as they are
    fields: bool = True


class GroupSolver(ABC):
    """What steady models and those in time share. All methods are collective over the group."""

    def __init__(self, stored: ModelFile, comm: Comm, settings: ParallelSettings) -> None:
        self.comm, self._stored, self._settings = comm, stored, settings
        self._equation = stored.equation
        require_room(stored, comm, settings, estimate=False)
        team = sample_team(stored.equation, comm, settings)
        with collective_errors(comm):
            self.reduced = stored.reduced(comm)
            self.evaluator = Evaluator(stored, self.reduced, team, settings.memory)
        self.statistics = QuantityStatistics(stored.equation, settings.memory)

    @property
    @abstractmethod
    def name(self) -> str:
        """Of the method, for the log."""

    @property
    @abstractmethod
    def iterations(self) -> int:
        """Of the last coupled solve."""

    @abstractmethod
    def expect(self, solves: int) -> None:
        """So many more loads will come, which may repay a factor in place of iterations."""

    @abstractmethod
    def close(self) -> None:
        """Free the factors."""

    @abstractmethod
    def solve(self, batch: Batch) -> ReducedSolution:
        """The model's own solution."""

    @abstractmethod
    def rows(self, batch: Batch, request: Request) -> Datasets:
        """The batch's rows of the result, on the group's first rank."""

    @abstractmethod
    def quantity_values(self, batch: Batch, tolerance: float) -> tuple[Floats, Array]:
        """Samples x Q x merged columns, and which forcings have them within the tolerance."""

    @abstractmethod
    def batch_width(self, request: Request) -> int:
        """How many loads to take at once: enough for BLAS-3, within memory."""

    @cached_property
    def _estimators(self) -> list[Estimator]:
        """The first decides on refinement. Another gives the estimate from rows held back."""
        stored = self._stored
        require_room(stored, self.comm, self._settings, estimate=True)
        with collective_errors(self.comm):
            validations = [Validation.deciding(stored)]
            if self._is_realised and len(stored.equation.samples.validation_points()):
                validations.append(Validation.stored(stored))
        left = self._settings.memory - model_bytes(stored, self.comm.size)
        memory = max(0, left / len(validations) - estimate_bytes(stored, self.comm.size))
        return [Estimator(stored, self.reduced, self.evaluator, v, memory) for v in validations]

    @property
    def _is_realised(self) -> bool:
        return self._equation.system.inputs.laws is None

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
