"""Solving one rank's samples in each round, and reusing the pilot's solutions where that pays."""

import shutil
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.sample_solver import Team
from hsfem_mpi.formats.spool import Cache
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.method.snapshots import SnapshotSolver
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.problem import Equation

# A pilot's solutions are kept if they take at most this share of the free disk.
_DISK_SHARE = 0.3


def is_dear(operator: Operator) -> bool:
    """Say whether solving a sample again takes longer than writing and reading its solutions."""
    return operator.space.dimension == 3 and not operator.is_thin


def pilot_cache_bytes(equation: Equation, team_size: int, count: int, stride: int) -> float:
    """Return the disk space for `count` pilot samples with `stride` values at each node.

    It is 0 where the solutions are not cached: for teams, and for samples that are quick to solve.
    """
    operator = equation.system.operator
    if team_size > 1 or not is_dear(operator):
        return 0.0
    return 8.0 * count * operator.pattern.size * stride


class RoundSolver:
    """Solves the samples of a round. All ranks of the team must call each method.

    The returned arrays are buffers, which the next call overwrites.
    """

    def __init__(
        self, equation: Equation, solver: SnapshotSolver, team: Team, folder: Path
    ) -> None:
        self._equation, self._solver, self._team = equation, solver, team
        pattern = equation.system.operator.pattern
        self._y = np.empty((0, pattern.size, solver.layout.stride))
        self._stiffness = np.empty((0, 0))
        self._kept, self._folder = Cache(folder, pattern.size, solver.layout.stride), folder

    def is_worth_keeping(self, count: int) -> bool:
        """Decide whether to cache `count` pilot samples on disk, so as not to solve them twice."""
        size = pilot_cache_bytes(
            self._equation, self._team.comm.size, count, self._solver.layout.stride
        )
        return bool(0 < size < _DISK_SHARE * shutil.disk_usage(self._folder).free)

    def solve_pilot(self, omega: Floats, indices: Ints, keep: bool) -> Floats:
        values, y = self._equation.system.at(omega), self._buffer(len(omega))
        self._solver.solve(values, y)
        if keep:
            with collective_errors(self._team.comm):
                for index, solutions in zip(indices.tolist(), y, strict=True):
                    self._kept.append(index, solutions[None])
        return y

    def solve(self, omega: Floats, indices: Ints) -> tuple[Floats, Floats]:
        """Give the solutions and the stiffness entries of the samples omega, with these indices."""
        values, y = self._equation.system.at(omega), self._buffer(len(omega))
        with collective_errors(self._team.comm):
            if len(self._stiffness) < len(y):
                entries = self._equation.system.operator.pattern.entries
                self._stiffness = np.empty((len(y), entries))
        stiffness = self._stiffness[: len(y)]
        if not any(map(self._kept.holds, indices.tolist())):
            self._solver.solve(values, y, stiffness)
            return y, stiffness
        self._solver.exact.assemble(values, stiffness)
        for place, index in enumerate(indices.tolist()):
            if (kept := self._kept.get(index)) is not None:
                y[place] = kept
            else:
                self._solver.solve(self._equation.system.at(omega[[place]]), y[place : place + 1])
        return y, stiffness

    def free_buffers(self) -> None:
        self._y, self._stiffness = self._y[:0].copy(), np.empty((0, 0))

    def _buffer(self, count: int) -> Floats:
        with collective_errors(self._team.comm):
            if len(self._y) < count:
                self._y = aligned(count, *self._y.shape[1:])
            return self._y[:count]
