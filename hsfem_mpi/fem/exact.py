"""The finite element solutions of a batch of forcings at given samples, with their quantities."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.extremes import AnyQuantity, Extreme
from hsfem_mpi.fem.functionals import Functional
from hsfem_mpi.fem.sample_solver import RightHandSides, SampleSolver, Team
from hsfem_mpi.fem.system import System
from hsfem_mpi.fem.transient_solver import TransientLoads, TransientSolver
from hsfem_mpi.kernels.native import aligned

# Each kind of solver takes its own.
Loads = RightHandSides | TransientLoads


def sample_solver(system: System, team: Team | None = None) -> SampleSolver | TransientSolver:
    if system.storage:
        return TransientSolver(system)
    return SampleSolver(system.operator, system.values, team)


class ExactSolver:
    """Exact means without the reduced model: the mesh's error remains."""

    def __init__(
        self, system: System, quantities: Sequence[AnyQuantity], team: Team | None = None
    ) -> None:
        self._system, self._quantities = system, quantities
        self.solver: Any = sample_solver(system, team)
        self._last: tuple[Batch, Loads] | None = None
        self._buffer = np.empty(0)

    def solve(self, batch: Batch, omega: Floats) -> tuple[Floats, Floats]:
        """u (s x n x width), valid until the next call, and the quantities (s x Q x width).

        The columns of both are merged.
        """
        system = self._system
        if self._last is None or self._last[0] is not batch:
            self._last = batch, right_hand_sides(system, batch)
        shape = len(omega), len(system.space.free), batch.width
        size = int(np.prod(shape))
        if self._buffer.size < size:
            self._buffer = aligned(size)
        u = self._buffer[:size].reshape(shape)
        self.solver.solve(omega, self._last[1], u)
        return merged_with_quantities(self._quantities, system, batch, omega, u)


def right_hand_sides(system: System, batch: Batch) -> Loads:
    if batch.history:
        return TransientLoads(system, batch.history)
    lifts = zip(batch.lifted(len(system.lifts)), system.lifts, strict=True)
    return RightHandSides(batch.loads[system.space.free], list(lifts))


def merged_with_quantities(
    quantities: Sequence[AnyQuantity],
    system: System,
    batch: Batch,
    omega: Floats,
    u: Floats,
) -> tuple[Floats, Floats]:
    """Merge the columns of u (s x n x width), and give the quantities (s x Q x width) beside it."""
    values = np.zeros((len(u), len(quantities), u.shape[2]))
    linear = {place: q for place, q in enumerate(quantities) if isinstance(q, Functional)}
    is_needed = any(q.needs_coefficient or q.wells(batch) for q in linear.values())
    a = system.values(omega) if is_needed else None
    for place, functional in linear.items():
        values[:, place] = functional.evaluate(a, u, batch)
    batch.merge(values, omega)
    batch.merge(u, omega)
    for place, quantity in enumerate(quantities):
        if isinstance(quantity, Extreme):
            values[:, place] = quantity.evaluate(u, batch)
    return u, values
