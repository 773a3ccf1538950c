"""The snapshots of a steady problem: the probes' solutions of section 4.4, step 2, and the lifts.

The probes are solved on the problem's mesh or on a coarser one (section 5.2).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.affine import Affine
from hsfem_mpi.fem.functionals import Functional
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.fem.sample_solver import RightHandSides, SampleSolver, Team
from hsfem_mpi.fem.system import System
from hsfem_mpi.fem.values import SampleValues
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.linalg.coupled_matrix import CoupledMatrix
from hsfem_mpi.linalg.coupled_solver import CoupledSolver
from hsfem_mpi.method.adjoints import AdjointProblems
from hsfem_mpi.method.probes import Probes
from hsfem_mpi.method.reduced_model import ReducedModel, ReducedSolution
from hsfem_mpi.method.sketch import QuantitySketch, SteadySketch
from hsfem_mpi.method.snapshot_layout import SnapshotLayout
from hsfem_mpi.method.snapshots import Snapshots, SnapshotSolver
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.stochastic.polynomials import polynomial_count, polynomials

# The name under which a model stores the sampling error of the boundary data alone.
NO_LOAD = ""


def steady_layout(system: System, probe_count: int, degree: int | None) -> SnapshotLayout:
    """Lay out the probes, or the polynomials in their place, and then the lifts."""
    count = probe_count
    if degree is not None and system.inputs.laws is not None:
        count = polynomial_count(system.coefficient.variables, degree)
    return SnapshotLayout(count, len(system.lifts), count + len(system.lifts))


@dataclass(frozen=True, eq=False)
class SteadySnapshots(Snapshots):
    @cached_property
    def layout(self) -> SnapshotLayout:
        return steady_layout(self.system, self.probes.shape[1], self.degree)

    @property
    def own_columns(self) -> slice:
        return slice(self.basis_count - self.own_count, self.count)

    @property
    def node_weights(self) -> Floats:
        return self.system.space.mass

    def solver(
        self,
        team: Team | None = None,
        probes: Probes | None = None,
        adjoints: Sequence[Affine] = (),
    ) -> SnapshotSolver:
        return SteadySnapshotSolver(self, team, probes, adjoints)

    def sketch(
        self,
        layout: SnapshotLayout,
        adjoints: AdjointProblems,
        quantities: Sequence[Functional],
        test_loads: Floats,
    ) -> QuantitySketch:
        return SteadySketch(self.system, layout, adjoints, quantities, test_loads)

    def emphasis(self, probes: Probes) -> Floats:
        return probes.emphasis if self.degree is None else np.ones(self.basis_count)

    def own_solutions(self) -> Floats:
        """Combine each own load with the boundary data, and then take those data alone."""
        identity, last = np.eye(self.count), self.basis_count
        if self.transfer:
            return identity[:, :0]
        lift = identity[:, last : last + 1].sum(axis=1, keepdims=True)
        return np.hstack([identity[:, last - self.own_count : last] + lift, lift])

    def own_places(self, forcings: Sequence[Forcing]) -> dict[str, int]:
        """Name each forcing whose whole load is one of the own loads, or is zero."""
        free, found = self.system.space.free, {NO_LOAD: self.own_count}
        loads = np.column_stack([self.own, np.zeros(len(free))])
        for forcing in forcings[: limits.COLUMNS]:
            matches = np.flatnonzero((loads == forcing.loads()[0][free, None]).all(axis=0))
            if len(forcing.terms) == 1 and len(matches) and not forcing.adds_lifts:
                found[forcing.name] = int(matches[0])
        return found

    def solve_tests(
        self,
        reduced: ReducedModel,
        make_solver: Callable[[CoupledMatrix], CoupledSolver],
        tests: Floats,
        enrich: bool,
    ) -> tuple[ReducedModel, ReducedSolution]:
        solver = make_solver(reduced.matrix)
        if enrich:
            reduced = reduced.enriched(solver, self.probes[reduced.matrix.layout.own])
        return reduced, reduced.solve(solver, tests, np.zeros((0, tests.shape[1])))


class SteadySnapshotSolver(SnapshotSolver):
    """One factor of each sample solves for all columns, except those on a coarser mesh."""

    def __init__(
        self,
        snapshots: SteadySnapshots,
        team: Team | None,
        probes: Probes | None,
        adjoints: Sequence[Affine],
    ) -> None:
        super().__init__(system := snapshots.system)
        self._snapshots, basis_count = snapshots, snapshots.basis_count
        tests = probes.tests if probes else np.zeros((len(system.space.free), 0))
        coarse_tests = probes is not None and probes.coarse_tests
        self.layout = layout = replace(
            snapshots.layout, test_count=tests.shape[1], adjoint_count=len(adjoints)
        )
        test_columns, used = np.arange(layout.stride)[layout.tests], layout.adjoints.stop
        self.exact = self._fine = SampleSolver(system.operator, team)
        on_fine_mesh = np.arange(self.layout.stride) < used
        self._fixed: list[tuple[Ints, Floats]] = []
        self._coarse = None
        if transfer := snapshots.transfer:
            block = np.hstack([snapshots.probes, tests]) if coarse_tests else snapshots.probes
            columns = np.append(np.arange(basis_count), test_columns)[: block.shape[1]]
            solver = SampleSolver(transfer.coarse, team)
            self._coarse = solver, RightHandSides(block), columns, transfer
            on_fine_mesh[columns] = False
        elif snapshots.degree is None:
            self._fixed.append((np.arange(basis_count), snapshots.probes))
        else:
            on_fine_mesh[:basis_count] = False
        if not coarse_tests:
            self._fixed.append((test_columns, tests))
        self._varying = list(enumerate(system.lifts, basis_count))
        self._varying += enumerate(adjoints, layout.adjoints.start)
        # Without gaps, the solver writes straight into the caller's array.
        has_gaps = not on_fine_mesh[:used].all()
        self._columns = np.flatnonzero(on_fine_mesh) if has_gaps else np.arange(self.layout.stride)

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
        self._loads = RightHandSides.shared(comm, self._fixed_loads, self._varying_loads())

    def solve(self, values: SampleValues, out: Floats, stiffness: Floats | None = None) -> None:
        if len(self._columns) == self.layout.stride:
            self._fine.solve(values, self._loads, out, stiffness)
            return
        if len(self._columns):
            solutions = aligned(len(values), out.shape[1], self._loads.width)
            self._fine.solve(values, self._loads, solutions, stiffness)
            out[:, :, self._columns] = solutions[:, :, : len(self._columns)]
        elif stiffness is not None:
            self._fine.assemble(values, stiffness)
        snapshots = self._snapshots
        distributions = snapshots.system.inputs.laws
        if self._coarse:
            solver, loads, columns, transfer = self._coarse
            prolongation = transfer.prolongation
            solutions = aligned(len(values), prolongation.shape[1], loads.width)
            solver.solve(values.mapped(transfer.average), loads, solutions)
            for sample, coarse in zip(out, solutions, strict=True):
                sample[:, columns] = (prolongation @ coarse)[:, : len(columns)]
        elif snapshots.degree is not None and distributions is not None:
            found = polynomials(distributions, snapshots.degree, values.omega)
            out[:, :, : snapshots.basis_count] = found[:, None]
