"""A group of ranks that holds the coupled system and answers batches of forcings."""

from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.files.model import ModelFile
from hsfem_mpi.kernels.moments import Powers
from hsfem_mpi.online.estimate import Estimator
from hsfem_mpi.online.quantities import QuantityModel
from hsfem_mpi.online.realisations import Realiser
from hsfem_mpi.parallel.collective import joined, rounds, together
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.problem.batches import Batch
from hsfem_mpi.problem.settings import ParallelSettings
from hsfem_mpi.solvers.coupled import CoupledSolver
from hsfem_mpi.solvers.reduced import Answer
from hsfem_mpi.solvers.statistics import Distributions, Rows, field_rows


class Engine:
    """All methods are collective over the group. `solves` is how many loads to expect."""

    def __init__(
        self, stored: ModelFile, comm: Comm, settings: ParallelSettings, solves: int
    ) -> None:
        self.comm, self._stored, self._settings = comm, stored, settings
        self._equation = equation = stored.equation
        with together(comm):
            self.reduced = stored.reduced(comm)
            self.realiser = Realiser(stored, self.reduced, settings.memory)
            self.quantities = QuantityModel(stored, self.reduced, settings.memory)
        self.solver = CoupledSolver(
            self.reduced.matrix, stored.elimination, settings, equation.samples.signed, solves
        )
        self._nodes = equation.space.free[self.reduced.matrix.layout.own]
        self._distributions = Distributions(equation, settings.memory)

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self._stored, self.realiser, self._settings.memory)

    def answer(self, batch: Batch) -> Answer:
        return self.reduced.answer(self.solver, batch.loads[self._nodes], batch.lifted)

    def rows(self, batch: Batch, estimate: bool) -> Rows:
        """The batch's rows of the result, on the group's first rank."""
        equation, comm = self._equation, self.comm
        answer = self.answer(batch)
        fields = self._merged(batch, answer) if batch.dependent else (answer.mean, answer.variance)
        mean, variance = (joined(comm, field, root=0) for field in fields)
        weights = self.quantities.weights(batch, answer)
        errors, exact = (
            self._estimator.compare(batch, answer, fields[0]) if estimate else (None, None)
        )
        rows: Rows = {}
        with together(comm):
            if comm.rank == 0:
                rows = field_rows(equation, batch, mean, variance)
                if equation.quantities:
                    rows |= self._distributions.rows(
                        batch, self.quantities.on_samples(batch, weights)
                    )
                if errors is not None:
                    rows["error_estimate"] = errors
                if equation.quantities and exact is not None:
                    rows |= self.quantities.errors(batch, weights, exact, rows)
        return rows

    def _merged(self, batch: Batch, answer: Answer) -> tuple[Floats, Floats]:
        """Forcings that share the coefficient's variables need moments that the model lacks."""
        samples, powers = self._equation.samples, Powers(answer.mean)
        for dealt in rounds(self.comm, samples.count, self.realiser.share(batch)):
            values = self.realiser.on_samples(batch, answer, dealt)
            powers.add(values, samples.weights(dealt.indices))
        return powers.statistics(samples.weight)

    def batch_width(self, estimate: bool) -> int:
        """How many loads to take at once: enough for BLAS-3, within memory."""
        equation, nodes = self._equation, self.reduced.matrix.layout.pattern.size
        own = 3 * self._stored.sizes.sum() + nodes * 64 * estimate
        column = (
            own / self.comm.size + 8 * nodes + 4 * equation.samples.count * len(equation.quantities)
        )
        return int(
            np.clip(0.1 * self._settings.memory / (8 * column) // 8 * 8, 1, 32 if estimate else 64)
        )
