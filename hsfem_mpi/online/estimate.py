"""The error estimate: each forcing is also solved exactly, at the validation samples."""

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.exact import ExactSolver
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.kernels.moments import squared_distances
from hsfem_mpi.method.norms import relative_error
from hsfem_mpi.method.reduced_model import ReducedSolution
from hsfem_mpi.online.evaluator import Evaluator
from hsfem_mpi.parallel.collective import Round, allreduce_sum, gather_rows
from hsfem_mpi.parallel.failures import collective_errors

# The share of the memory for the factors of the validation samples.
_FACTOR_SHARE = 0.2


class Estimator:
    """The group's ranks share the validation samples, and keep their factors. Collective."""

    def __init__(self, stored: ModelFile, evaluator: Evaluator, memory: float) -> None:
        self._equation, self._evaluator, comm = stored.equation, evaluator, evaluator.layout.comm
        self._omega = stored.equation.samples.validation_points()
        self._dealt = Round.of(comm, np.arange(len(self._omega)))
        self._exact = ExactSolver(stored.equation.system, stored.equation.quantities)
        with collective_errors(comm):
            self._exact.solver.keep(self._omega[self._dealt.mine], _FACTOR_SHARE * memory)
        self._snapshots = evaluator.snapshots_at(self._omega[self._dealt.mine], self._dealt)

    def compare(
        self, batch: Batch, solution: ReducedSolution, mean: Floats
    ) -> tuple[Floats, Floats]:
        """Each forcing's E, and the exact quantities (samples x Q x width) on the first rank."""
        layout, evaluator = self._evaluator.layout, self._evaluator
        with collective_errors(layout.comm):
            exact, quantities = self._exact.solve(batch, self._omega[self._dealt.mine])
        exact = evaluator.exchange.in_order(exact, self._dealt.counts)
        # An independent factor has mean zero, so all of its term is fluctuation.
        centre = np.where(batch.independent, 0, mean)
        mass, ones = self._equation.space.mass[layout.own], np.ones(len(exact))
        sums = np.zeros((3, batch.width))
        # In runs of nodes that stay in the cache, because memory is what ranks compete for.
        for part in chunks(layout.count, max(16, 2048 // sums.shape[1])):
            reduced = evaluator.combine(batch, solution, self._snapshots, self._omega, part)
            sums[0] += squared_distances(ones, mass[part], exact[:, part], reduced)
            sums[1] += squared_distances(ones, mass[part], exact[:, part], centre[part])
        sums[2] = len(exact) * mass @ centre**2
        return relative_error(*batch.added(allreduce_sum(layout.comm, sums))), gather_rows(
            layout.comm, quantities, root=0
        )
