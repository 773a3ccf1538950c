"""Exact solves in time: each sample is factored once for each shift, for all loads and times."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.fem.history import History
from hsfem_mpi.fem.sample_solver import RightHandSides, SampleSolver
from hsfem_mpi.fem.system import System
from hsfem_mpi.fem.values import SampleValues
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.linalg.ksp import BlockMap
from hsfem_mpi.transient.chain import ShiftedSolve


class TransientLoads:
    """The right-hand sides of a batch in time: the channels that it uses, and their weights."""

    def __init__(self, system: System, history: History) -> None:
        count, free = system.boundary.count, system.space.free
        loads = np.hstack([np.zeros((len(free), count)), history.shapes[free]])
        is_used = history.exact.values.any(axis=(1, 2))
        is_used[len(system.lifts) : count] = False
        used = np.flatnonzero(is_used)
        lifts = [((used == place).astype(float), lift) for place, lift in enumerate(system.lifts)]
        self.channels = RightHandSides(loads[:, used] if len(used) else loads[:, :1], lifts)
        self.weights, self.is_start = history.exact.of_channels(used), history.is_start
        self.runs = self.weights.runs()


@dataclass(frozen=True, eq=False)
class ShiftedSample:
    """A sample's values v, and a solver of A(v) + shift M for each shift that was asked for."""

    a: Floats
    solvers: dict[float, BlockMap]

    def solve(self, shift: float, loads: Floats, solutions: Floats) -> None:
        self.solvers[shift](loads, solutions)


class TransientSolver:
    """The solver of M u' + A(v) u = b(t), by solves with A + shift M. A sample has one rank."""

    def __init__(self, system: System) -> None:
        assert system.storage is not None
        self._storage = system.storage
        self._steady = SampleSolver(system.operator)
        self.mass = system.storage.mass[system.space.free]
        self._kept: dict[int, ShiftedSample] = {}
        self._room = 0

    def keep(self, values: SampleValues, memory: float) -> None:
        """Hold as many factors as fit, for the next solves, which must be at these samples."""
        self._kept.clear()
        each = self._steady.factor_bytes * len(np.unique(self._storage.shifts()))
        self._room = min(len(values), int(memory / each))

    def assemble(self, values: SampleValues, stiffness: Floats) -> None:
        self._steady.assemble(values, stiffness)

    def samples(
        self, values: SampleValues, shifts: Floats
    ) -> Iterator[tuple[Floats, ShiftedSolve]]:
        """Yield each sample's values, with a function that solves at any of these shifts."""
        distinct = np.unique(shifts).tolist()
        for part in chunks(len(values), LANES):
            is_known = all(place in self._kept for place in range(part.start, part.stop))
            rows = None if is_known else values[part].T
            for place in range(part.start, part.stop):
                sample = self._kept.get(place)
                if sample is None:
                    assert rows is not None
                    sample = ShiftedSample(rows[place - part.start].copy(), {})
                if missing := [shift for shift in distinct if shift not in sample.solvers]:
                    solvers = self._steady.shifted(sample.a, np.outer(missing, self.mass))
                    sample.solvers.update(zip(missing, solvers, strict=True))
                if place < self._room:
                    self._kept[place] = sample
                yield sample.a, sample.solve

    def solve(self, values: SampleValues, loads: TransientLoads, out: Floats) -> None:
        """Fill out (samples x n x width) with u at each column's time."""
        weights, initial = loads.weights, self._storage.initial
        for (a, solve), u in zip(self.samples(values, weights.shifts), out, strict=True):
            weights.respond(solve, self.mass, loads.channels.at(a), u, loads.runs)
        if initial is not None:
            out[:, :, loads.is_start] += initial[:, None]
