"""The reduced model, and the Galerkin solve of the online stage: sections 3 and 5.1.

At node i the solution is u_h = mean_i + (y_i - E y_i) . z_i, where y_i holds the snapshots and
z_i = alpha + V_i' c_i. The c_i solve the coupled system; alpha is the enrichment and the lifts.
"""

from dataclasses import dataclass, replace

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.kernels.dense import expand, matmul
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.linalg.coupled_matrix import CoupledMatrix
from hsfem_mpi.linalg.coupled_solver import CoupledSolver
from hsfem_mpi.linalg.ksp import TOLERANCE
from hsfem_mpi.method.enrichment import Enrichment
from hsfem_mpi.method.node_covariances import NodeCovariances

# Solving for more probes at once is little faster, and would set a build's peak of memory.
_PROBES_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class ReducedSolution:
    """The model's solutions for F right-hand sides, at the owned nodes."""

    mean: Floats  # nodes x F
    variance: Floats  # nodes x F
    alpha: Floats  # snapshots x F
    c: Floats  # unknowns x F


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """One rank's part of the model. All ranks must call the methods that take a solver."""

    matrix: CoupledMatrix
    functions: Floats  # the rows of V_i, node after node: sum of k_i x snapshots
    means: Floats  # nodes x snapshots: E y
    covariances: NodeCovariances
    enrichment: Enrichment | None = None
    tolerance: float = TOLERANCE  # to which an iterative solver answers a forcing

    def _coupled_solve(self, solver: CoupledSolver, loads: Floats) -> Floats:
        """Solve SM c = b. Since E xi_i = 0, a load reaches only each node's first unknown."""
        start = self.matrix.start
        right = aligned(int(start[-1]), loads.shape[1])
        right[start[:-1]] = loads
        return solver.solve(right, self.tolerance)

    def enriched(self, solver: CoupledSolver, probes: Floats) -> "ReducedModel":
        """Return this model with the solutions for the loads `probes` in its trial space."""
        local_means = np.empty(probes.shape)
        for part in chunks(probes.shape[1], _PROBES_AT_ONCE):
            solutions = self._coupled_solve(solver, probes[:, part])
            local_means[:, part] = solutions[self.matrix.start[:-1]]
        means = self.means[:, : probes.shape[1]]
        enrichment = Enrichment.of(self.matrix.layout.comm, probes, means, local_means)
        return replace(self, enrichment=enrichment)

    def solve(self, solver: CoupledSolver, loads: Floats, lifted: Floats) -> ReducedSolution:
        """Solve SM c = b for these loads b (owned nodes x F), and find the mean and variance.

        `lifted` holds each column's multiple of each lift. The lifts are the last snapshots.
        """
        alpha = np.zeros((self.means.shape[1], loads.shape[1]))
        alpha[len(alpha) - len(lifted) :] = lifted
        if self.enrichment:
            of_probes = self.enrichment.weights(self.matrix.layout.comm, loads)
            alpha[: len(of_probes)] = of_probes
            loads = self.enrichment.left_of(loads, alpha)
        return self.solution(alpha, self._coupled_solve(solver, loads))

    def solution(self, alpha: Floats, c: Floats) -> ReducedSolution:
        """Find the mean and variance of the function that has these coefficients."""
        start = self.matrix.start
        variance = self.covariances.variances(start, self.functions, alpha, c)
        return ReducedSolution(c[start[:-1]] + matmul(self.means, alpha), variance, alpha, c)

    def z(self, solution: ReducedSolution, nodes: slice = slice(None)) -> Floats:
        """Compute z_i = alpha + V_i' c_i at a run of owned nodes: nodes x snapshots x F."""
        return expand(nodes, self.matrix.start, self.functions, solution.alpha, solution.c)
