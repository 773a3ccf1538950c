"""The Galerkin projection of section 3: from bases of given sizes to a tested model."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, parts_of
from hsfem_mpi.kernels.banded import CovarianceStack
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.linalg.coupled_matrix import CoupledMatrix
from hsfem_mpi.linalg.coupled_solver import CoupledSolver
from hsfem_mpi.method.coupled_stiffness import coupled_stiffness
from hsfem_mpi.method.local_bases import LocalBases
from hsfem_mpi.method.moments import Covariances, Moments
from hsfem_mpi.method.node_covariances import WholeCovariances
from hsfem_mpi.method.probes import Probes
from hsfem_mpi.method.range_finders import Candidates
from hsfem_mpi.method.reduced_model import ReducedModel, ReducedSolution
from hsfem_mpi.method.snapshots import Snapshots
from hsfem_mpi.method.superposition import Superposition
from hsfem_mpi.parallel.collective import gather_rows, log_once
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.stochastic.ensemble import Ensemble


@dataclass(frozen=True, eq=False)
class TestedModel:
    reduced: ReducedModel
    error: float | None  # the largest E of the held-out probes, if they were solved on the mesh
    superposition: Superposition | None = None


@dataclass(frozen=True, eq=False)
class GalerkinProjection:
    """Makes a model for any basis sizes that the sums cover, with no further sample solve."""

    snapshots: Snapshots
    probes: Probes
    samples: Ensemble
    moments: Moments
    covariances: Covariances
    candidates: Candidates
    has_pilot: bool  # whether the candidates are a pilot's
    enrich: bool
    parallel: ParallelSettings

    def __call__(self, sizes: Ints) -> TestedModel:
        """Build and test the model in which node i takes its first sizes[i] candidates.

        `sizes` covers the owned nodes. All ranks must call it.
        """
        reduced = self._local_model(sizes)
        if self.probes.coarse_tests:
            return TestedModel(reduced, None)
        solvers: list[CoupledSolver] = []

        def make_solver(matrix: CoupledMatrix) -> CoupledSolver:
            symbolic = self.snapshots.system.operator.symbolic
            solves = self.snapshots.count + self.probes.tests.shape[1]
            is_indefinite = self.samples.has_negative_weights
            solvers.append(CoupledSolver(matrix, symbolic, self.parallel, is_indefinite, solves))
            return solvers[-1]

        layout, snapshots = self.moments.layout, self.snapshots
        tests = self.probes.tests[layout.own]
        reduced, solution = snapshots.solve_tests(reduced, make_solver, tests, self.enrich)
        error = float(self._held_out_errors(reduced, solution).max())
        solvers[0].close()
        average = reduced.matrix.sizes.mean() - 1
        log_once(
            layout.comm, f"k = {average:.1f}: held-out E up to {error:.2e}, by {solvers[0].name}"
        )
        return TestedModel(reduced, error)

    def _local_model(self, sizes: Ints) -> ReducedModel:
        layout, snapshots, covariances = self.moments.layout, self.snapshots, self.covariances
        unknowns = gather_rows(layout.comm, sizes) + 1
        largest, count = int(unknowns.max()) - 1, snapshots.basis_count
        bases = LocalBases.of(
            self.candidates.functions, sizes, largest, covariances if self.has_pilot else None
        )
        sums = self.moments.entry_sums
        assert sums is not None
        matrix = coupled_stiffness(
            layout,
            sums,
            self.samples.total_weight,
            bases.functions if sums.is_full or bases.rotations is None else bases.rotations,
            matmul(bases.functions, covariances.drift[:, :count, None]),
            unknowns,
        )
        functions = np.zeros((sizes.sum(), snapshots.count))
        functions[:, :count] = bases.functions[np.arange(largest) < sizes[:, None]]
        return ReducedModel(
            matrix,
            functions,
            np.ascontiguousarray(covariances.means[:, : snapshots.count]),
            WholeCovariances(CovarianceStack(self.moments.node_sums, snapshots.count)),
        )

    def _held_out_errors(self, reduced: ReducedModel, solution: ReducedSolution) -> Floats:
        """Compute each held-out probe's true E from the sums alone, with no sample solve.

        E (u - u_h)^2 = var u + var u_h - 2 z_i . cov(y_i, u) + (E u - E u_h)^2
        """
        count, tests = self.snapshots.count, slice(self.probes.tests.shape[1])
        means = self.covariances.means[:, count:]
        squares = solution.variance[:, tests] + (solution.mean[:, tests] - means) ** 2
        for part in parts_of(self.covariances.matrices):
            matrices, z = self.covariances.matrices[part], reduced.z(solution, part)[..., tests]
            squares[part] += np.einsum("itt->it", matrices[:, count:, count:])
            squares[part] -= 2 * np.einsum("ict,ict->it", z, matrices[:, :count, count:])
        return self.covariances.test_errors(squares)
