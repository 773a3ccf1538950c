"""The forward map: from the values of the random inputs to the solution and its quantities."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.extremes import AnyQuantity, Extreme
from hsfem_mpi.fem.functionals import Functional
from hsfem_mpi.fem.system import System
from hsfem_mpi.fem.values import SampleValues
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.transient.chain import ShiftedSolve


class Solver(Protocol):
    """A way to find u for a block of loads: by a factor, by two grids, or in time."""

    def solve(self, values: SampleValues, loads: Any, out: Floats) -> None:
        """Fill out (samples x n x width). `loads` comes from `Batch.right_hand_sides`."""

    def keep(self, values: SampleValues, memory: float) -> None:
        """Hold as many factors as fit, for the next solves, which must be at these samples."""

    def assemble(self, values: SampleValues, stiffness: Floats) -> None:
        """Fill stiffness (samples x entries) with the entries of A."""


class FactoringSolver(Solver, Protocol):
    """A solver that can also hand out each sample's factors."""

    def samples(
        self, values: SampleValues, shifts: Floats
    ) -> Iterator[tuple[Floats, ShiftedSolve]]:
        """Yield each sample's values, with a function that solves at any of these shifts."""


class ForwardMap:
    """Exact solutions of the discrete problem: they have the mesh's error, and no other.

    `Equation.forward` makes one. For example, with `batch = Batch.of(equation.forcings)`,
    `forward.solve(batch, system.at(omega))` solves at the samples omega, and
    `forward.solve(batch, system.at(omega, a))` with any coefficient a in place of theirs.
    """

    def __init__(self, system: System, quantities: Sequence[AnyQuantity], solver: Solver) -> None:
        self._system, self._quantities, self.solver = system, quantities, solver
        self._last: tuple[Batch, object] | None = None
        self._buffer = np.empty(0)

    def solve(self, batch: Batch, values: SampleValues) -> tuple[Floats, Floats]:
        """Give u (samples x n x width) and the quantities (samples x Q x width).

        The columns of both are merged as `Batch.merge` says. The next call overwrites u.
        """
        system = self._system
        if self._last is None or self._last[0] is not batch:
            self._last = batch, batch.right_hand_sides(system)
        shape = len(values), len(system.space.free), batch.width
        size = int(np.prod(shape))
        if self._buffer.size < size:
            self._buffer = aligned(size)
        u = self._buffer[:size].reshape(shape)
        self.solver.solve(values, self._last[1], u)
        return u, observe(self._quantities, batch, values, u)

    def at(self, batch: Batch, omega: Floats) -> tuple[Floats, Floats]:
        """Solve at the samples omega."""
        return self.solve(batch, self._system.at(omega))


def observe(
    quantities: Sequence[AnyQuantity], batch: Batch, values: SampleValues, u: Floats
) -> Floats:
    """Evaluate the quantities (samples x Q x width) of u, whose columns this merges in place."""
    found = np.zeros((len(u), len(quantities), u.shape[2]))
    linear = {place: q for place, q in enumerate(quantities) if isinstance(q, Functional)}
    is_needed = any(q.needs_coefficient or q.wells(batch) for q in linear.values())
    a = values[:] if is_needed else None
    for place, functional in linear.items():
        found[:, place] = functional.evaluate(a, u, batch)
    batch.merge(found, values.omega)
    batch.merge(u, values.omega)
    for place, quantity in enumerate(quantities):
        if isinstance(quantity, Extreme):
            found[:, place] = quantity.evaluate(u, batch)
    return found
