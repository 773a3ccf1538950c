"""The columns y_i(omega): the random variables from which each node's basis is made."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.chance.polynomials import polynomial_count, polynomials
from hsfem_mpi.kernels.native import aligned, padded
from hsfem_mpi.problem.problem import Equation
from hsfem_mpi.solvers.samples import Loads, SampleSolver, Team
from hsfem_mpi.space.space import Affine
from hsfem_mpi.space.transfer import Transfer


@dataclass(frozen=True, eq=False)
class Columns:
    """Either the solutions for `probes`, or polynomials of omega; then the lift, if any."""

    equation: Equation
    probes: Floats  # n x K, on the coarse space if there is one
    degree: int | None = None
    transfer: Transfer | None = None

    @property
    def spanning(self) -> int:
        """The number of columns that the bases draw on."""
        laws = self.equation.coefficient.laws
        if self.degree is None or laws is None:
            return self.probes.shape[1]
        return polynomial_count(laws.count, self.degree)

    @property
    def count(self) -> int:
        return self.spanning + (self.equation.space.lift is not None)


class ColumnSolver:
    """Evaluates the columns at samples, followed by the solutions for `tests` and `extras`."""

    def __init__(
        self,
        columns: Columns,
        team: Team | None = None,
        tests: Floats | None = None,
        coarse_tests: bool = False,
        extras: Sequence[Affine] = (),
    ) -> None:
        self._columns = columns
        space, coefficient = columns.equation.space, columns.equation.coefficient
        tests = np.zeros((len(space.free), 0)) if tests is None else tests
        tested = columns.count + np.arange(tests.shape[1])
        used = columns.count + len(tested) + len(extras)
        self.stride = padded(max(used, 1))
        self._fine = SampleSolver(space, coefficient.at, team)

        fixed, solved = np.zeros((len(space.free), self.stride)), np.arange(self.stride) < used
        self._coarse = None
        if transfer := columns.transfer:
            block = np.hstack([columns.probes, tests]) if coarse_tests else columns.probes
            places = np.append(np.arange(columns.spanning), tested)[: block.shape[1]]
            solver = SampleSolver(
                transfer.coarse, lambda w: transfer.average @ coefficient.at(w), team
            )
            self._coarse = solver, Loads(block), places, transfer.prolongation
            solved[places] = False
        elif columns.degree is None:
            fixed[:, : columns.spanning] = columns.probes
        else:
            solved[: columns.spanning] = False
        if not coarse_tests:
            fixed[:, tested] = tests
        varying = [(columns.spanning, space.lift)] if space.lift else []
        varying += enumerate(extras, used - len(extras))
        # Without gaps, the solver writes straight into the caller's array.
        self._places = np.arange(self.stride) if solved[:used].all() else np.flatnonzero(solved)
        self._loads = Loads(
            fixed[:, self._places], [(np.searchsorted(self._places, [c]), v) for c, v in varying]
        )

    def solve(self, omega: Floats, out: Floats, stiffness: Floats | None = None) -> None:
        """Fill out (s x n x stride) and stiffness (s x entries). Collective over the team."""
        if len(self._places) == self.stride:
            self._fine.solve(omega, self._loads, out, stiffness)
            return
        if len(self._places):
            solutions = aligned(len(omega), out.shape[1], self._loads.width)
            self._fine.solve(omega, self._loads, solutions, stiffness)
            out[:, :, self._places] = solutions[:, :, : len(self._places)]
        elif stiffness is not None:
            self._fine.assemble(omega, stiffness)
        columns, laws = self._columns, self._columns.equation.coefficient.laws
        if self._coarse:
            solver, loads, places, prolongation = self._coarse
            solutions = aligned(len(omega), prolongation.shape[1], loads.width)
            solver.solve(omega, loads, solutions)
            for sample, coarse in zip(out, solutions, strict=True):
                sample[:, places] = (prolongation @ coarse)[:, : len(places)]
        elif columns.degree is not None and laws is not None:
            out[:, :, : columns.spanning] = polynomials(laws, columns.degree, omega)[:, None]

    def at(self, omega: Floats) -> Floats:
        out = aligned(len(omega), len(self._columns.equation.space.free), self.stride)
        self.solve(omega, out)
        return out
