"""The finite element solutions of a batch of forcings at given samples, with their quantities."""

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.problem.batches import Batch
from hsfem_mpi.problem.problem import Equation
from hsfem_mpi.solvers.samples import Loads, SampleSolver, Team


class ExactSolver:
    def __init__(self, equation: Equation, team: Team | None = None) -> None:
        self._equation = equation
        self.solver = SampleSolver(equation.space, equation.coefficient.at, team)
        self._last: tuple[Batch, Loads] | None = None
        self._buffer = np.empty(0)

    def solve(self, batch: Batch, omega: Floats) -> tuple[Floats, Floats]:
        """u (s x n x width), valid until the next call, and the quantities (s x Q x width).

        The columns of both are merged.
        """
        space = self._equation.space
        if self._last is None or self._last[0] is not batch:
            lift = [(batch.bases, space.lift)] if space.lift else []
            self._last = batch, Loads(batch.loads[space.free], lift)
        shape = len(omega), len(space.free), batch.loads.shape[1]
        if self._buffer.size < np.prod(shape):
            self._buffer = aligned(int(np.prod(shape)))
        u = self._buffer[: np.prod(shape)].reshape(shape)
        self.solver.solve(omega, self._last[1], u)
        quantities = quantity_values(self._equation, batch, omega, u)
        return batch.merge(u, omega), quantities


def quantity_values(equation: Equation, batch: Batch, omega: Floats, u: Floats) -> Floats:
    """From u (s x n x width, not merged) to the merged quantities (s x Q x width)."""
    values = np.empty((len(u), len(equation.quantities), u.shape[2]))
    varies = any(q.weights.slope.nnz or q.offset.slope.nnz for q in equation.quantities)
    a = equation.coefficient.at(omega) if varies else None
    for place, quantity in enumerate(equation.quantities):
        values[:, place] = quantity.evaluate(a, u, batch.loads, batch.lifted)
    return batch.merge(values, omega)
