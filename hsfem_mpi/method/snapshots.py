"""The snapshots y_i(omega): the random variables from which node i makes its basis.

They are the solutions for the probes at that node (section 4.4, step 2), on the problem's mesh or
on a coarser one (section 5.2).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.affine import Affine
from hsfem_mpi.fem.sample_solver import RightHandSides, SampleSolver, Team
from hsfem_mpi.fem.system import System
from hsfem_mpi.fem.transfer import Transfer
from hsfem_mpi.kernels.native import aligned, padded
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.stochastic.polynomials import polynomial_count, polynomials


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The solutions for `probes`, or polynomials of omega; then the lifts, if there are any."""

    system: System
    probes: Floats  # n x K loads, on the coarse space if there is one
    degree: int | None = None
    transfer: Transfer | None = None

    @property
    def basis_count(self) -> int:
        """How many the bases draw on: all but the lifts."""
        if self.degree is None or self.system.inputs.laws is None:
            return self.probes.shape[1]
        return polynomial_count(self.system.coefficient.variables, self.degree)

    @property
    def lift_count(self) -> int:
        return len(self.system.lifts)

    @property
    def count(self) -> int:
        return self.basis_count + self.lift_count

    @property
    def coupled_count(self) -> int:
        """How many, from the first on, the sums for the coupled matrix cover."""
        return self.count

    def solver(
        self,
        team: Team | None = None,
        tests: Floats | None = None,
        coarse_tests: bool = False,
        adjoints: Sequence[Affine] = (),
    ) -> Any:
        return SnapshotSolver(self, team, tests, coarse_tests, adjoints)


class SnapshotSolver:
    """Evaluates the snapshots at samples, followed by the solutions for `tests` and `adjoints`.

    A node's values fill a row of `stride` numbers.
    """

    def __init__(
        self,
        snapshots: Snapshots,
        team: Team | None = None,
        tests: Floats | None = None,
        coarse_tests: bool = False,
        adjoints: Sequence[Affine] = (),
    ) -> None:
        self._snapshots, system = snapshots, snapshots.system
        nodes, basis_count = len(system.space.free), snapshots.basis_count
        tests = np.zeros((nodes, 0)) if tests is None else tests
        test_columns = snapshots.count + np.arange(tests.shape[1])
        used = snapshots.count + len(test_columns) + len(adjoints)
        self.stride = padded(max(used, 1))
        self.fine = SampleSolver(system.operator, system.values, team)

        on_fine_mesh = np.arange(self.stride) < used
        self._fixed: list[tuple[Ints, Floats]] = []
        self._coarse = None
        if transfer := snapshots.transfer:
            block = np.hstack([snapshots.probes, tests]) if coarse_tests else snapshots.probes
            columns = np.append(np.arange(basis_count), test_columns)[: block.shape[1]]
            solver = SampleSolver(
                transfer.coarse, lambda omega: transfer.average @ system.values(omega), team
            )
            self._coarse = solver, RightHandSides(block), columns, transfer.prolongation
            on_fine_mesh[columns] = False
        elif snapshots.degree is None:
            self._fixed.append((np.arange(basis_count), snapshots.probes))
        else:
            on_fine_mesh[:basis_count] = False
        if not coarse_tests:
            self._fixed.append((test_columns, tests))
        self._varying = list(enumerate(system.lifts, basis_count))
        self._varying += enumerate(adjoints, used - len(adjoints))
        # Without gaps, the solver writes straight into the caller's array.
        has_gaps = not on_fine_mesh[:used].all()
        self._columns = np.flatnonzero(on_fine_mesh) if has_gaps else np.arange(self.stride)

    def _fixed_loads(self) -> Floats:
        loads = np.zeros((len(self._snapshots.system.space.free), len(self._columns)))
        for columns, block in self._fixed:
            loads[:, np.searchsorted(self._columns, columns)] = block
        return loads

    def _varying_loads(self) -> list[tuple[Floats, Affine]]:
        return [((self._columns == place).astype(float), load) for place, load in self._varying]

    @cached_property
    def _loads(self) -> RightHandSides:
        return RightHandSides(self._fixed_loads(), self._varying_loads())

    def share_loads(self, comm: Comm) -> None:
        """Hold the loads once on each host. Collective."""
        self._loads = RightHandSides.shared(comm, self._fixed_loads, self._varying_loads())

    def solve(self, omega: Floats, out: Floats, stiffness: Floats | None = None) -> None:
        """Fill out (s x n x stride) and stiffness (s x entries). Collective over the team."""
        if len(self._columns) == self.stride:
            self.fine.solve(omega, self._loads, out, stiffness)
            return
        if len(self._columns):
            solutions = aligned(len(omega), out.shape[1], self._loads.width)
            self.fine.solve(omega, self._loads, solutions, stiffness)
            out[:, :, self._columns] = solutions[:, :, : len(self._columns)]
        elif stiffness is not None:
            self.fine.assemble(omega, stiffness)
        snapshots = self._snapshots
        distributions = snapshots.system.inputs.laws
        if self._coarse:
            solver, loads, columns, prolongation = self._coarse
            solutions = aligned(len(omega), prolongation.shape[1], loads.width)
            solver.solve(omega, loads, solutions)
            for sample, coarse in zip(out, solutions, strict=True):
                sample[:, columns] = (prolongation @ coarse)[:, : len(columns)]
        elif snapshots.degree is not None and distributions is not None:
            values = polynomials(distributions, snapshots.degree, omega)
            out[:, :, : snapshots.basis_count] = values[:, None]

    def at(self, omega: Floats) -> Floats:
        out = aligned(len(omega), len(self._snapshots.system.space.free), self.stride)
        self.solve(omega, out)
        return out
