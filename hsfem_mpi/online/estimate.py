"""The error estimate: each forcing is also solved exactly, at a few fresh samples."""

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.files.model import ModelFile
from hsfem_mpi.kernels.moments import distances
from hsfem_mpi.online.realisations import Realiser
from hsfem_mpi.parallel.collective import Round, joined, together, total
from hsfem_mpi.problem.batches import Batch
from hsfem_mpi.solvers.exact import ExactSolver
from hsfem_mpi.solvers.reduced import Answer, relative


class Estimator:
    """The group's ranks share the fresh samples, and keep their factors. Collective."""

    def __init__(self, stored: ModelFile, realiser: Realiser, memory: float) -> None:
        self._equation, self._realiser, comm = stored.equation, realiser, realiser.layout.comm
        self._omega = stored.equation.samples.fresh()
        self._dealt = Round.of(comm, np.arange(len(self._omega)))
        self._exact = ExactSolver(stored.equation)
        with together(comm):
            self._exact.solver.keep(self._omega[self._dealt.mine], 0.2 * memory)
        self._columns = realiser.columns_at(self._omega[self._dealt.mine], self._dealt)

    def compare(self, batch: Batch, answer: Answer, mean: Floats) -> tuple[Floats, Floats]:
        """Each forcing's E, and the exact quantities (samples x Q x width) on the first rank."""
        layout, realiser = self._realiser.layout, self._realiser
        with together(layout.comm):
            exact, quantities = self._exact.solve(batch, self._omega[self._dealt.mine])
        exact = realiser.exchange.in_order(exact, self._dealt.counts)
        # An independent factor has mean zero, so all of its term is fluctuation.
        centre = np.where(batch.independent, 0, mean)
        mass, ones = self._equation.space.mass[layout.own], np.ones(len(exact))
        sums = np.zeros((3, batch.loads.shape[1]))
        # In runs of nodes that stay in the cache, because memory is what ranks compete for.
        for part in chunks(layout.count, max(16, 2048 // sums.shape[1])):
            reduced = realiser.assemble(batch, answer, self._columns, self._omega, part)
            sums[0] += distances(ones, mass[part], exact[:, part], reduced)
            sums[1] += distances(ones, mass[part], exact[:, part], centre[part])
        sums[2] = len(exact) * mass @ centre**2
        return relative(*batch.added(total(layout.comm, sums))), joined(
            layout.comm, quantities, root=0
        )
