"""The reduced model: local bases, the coupled system, and enrichment with the probe solutions.

At node i the answer is u_h = mean_i + (y_i - E y_i) . z_i, where y_i holds the probe solutions
there (and last the lift, if there is one) and z_i = alpha + V_i c_i.
"""

from dataclasses import dataclass, replace

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.kernels.dense import expand, product, variances
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.parallel.collective import total
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.solvers.coupled import CoupledSolver
from hsfem_mpi.solvers.matrix import CoupledMatrix

# Eigenvalues of an equilibrated Gram matrix below this are taken for rounding.
_NEGLIGIBLE = 1e-11


def inverse_factors(comm: Comm, gram: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """L and R with L R' the regularised inverse of `gram`, whose rows have the scale sqrt(sizes).

    Multiplied out, its largest entries would drown the rest in rounding. A smooth filter, unlike a
    cut, keeps it continuous in the rounding errors of `gram`. Collective.
    """
    scale = 1 / np.sqrt(np.where(sizes > 0, sizes, np.inf))
    values, vectors = comm.bcast(np.linalg.eigh(scale[:, None] * (gram + gram.T) / 2 * scale))
    vectors = scale[:, None] * vectors
    return vectors * (values / (values**2 + _NEGLIGIBLE**2)), vectors


@dataclass(frozen=True, eq=False)
class Enrichment:
    """alpha = gain gap' b = inv(P' D) D' b. Rows are the owned nodes.

    D holds the true mean solutions of the probes less those of the local bases.
    """

    probes: Floats  # P, the K probe loads
    gap: Floats  # D times the left factor of the inverse
    gain: Floats  # K x K, its right factor


@dataclass(frozen=True, eq=False)
class Answer:
    """For F right-hand sides, at the owned nodes."""

    mean: Floats  # nodes x F
    variance: Floats  # nodes x F
    alpha: Floats  # columns x F
    c: Floats  # unknowns x F


@dataclass(frozen=True, eq=False)
class Reduced:
    """One rank's part. All methods are collective."""

    matrix: CoupledMatrix
    functions: Floats  # the rows of V_i', node after node: sum of k_i x columns
    means: Floats  # nodes x columns: E y
    covariance: Floats  # nodes x columns x columns
    has_lift: bool
    enrichment: Enrichment | None = None

    def _local(self, solver: CoupledSolver, loads: Floats) -> Floats:
        """The basis functions have mean zero, so a load reaches only each node's first unknown."""
        start = self.matrix.start
        right = aligned(int(start[-1]), loads.shape[1])
        right[start[:-1]] = loads
        return solver.solve(right)

    def enriched(self, solver: CoupledSolver, probes: Floats) -> "Reduced":
        comm, means = self.matrix.layout.comm, self.means[:, : probes.shape[1]]
        gap = means - self._local(solver, probes)[self.matrix.start[:-1]]
        energy = np.abs(total(comm, (probes * means).sum(axis=0)))
        scaled, vectors = inverse_factors(comm, total(comm, product(probes.T, gap)), energy)
        return replace(self, enrichment=Enrichment(probes, product(gap, scaled), vectors))

    def answer(self, solver: CoupledSolver, loads: Floats, lifted: Floats) -> Answer:
        """`lifted` is each column's share of the boundary data."""
        alpha = np.zeros((self.means.shape[1], loads.shape[1]))
        if self.has_lift:
            alpha[-1] = lifted
        if more := self.enrichment:
            seen = total(self.matrix.layout.comm, product(more.gap.T, loads))
            alpha[: len(seen)] = product(more.gain, seen)
            loads = loads - product(more.probes, alpha[: len(seen)])
        c, start = self._local(solver, loads), self.matrix.start
        variance = variances(self.covariance, start, self.functions, alpha, c)
        return Answer(c[start[:-1]] + product(self.means, alpha), variance, alpha, c)

    def z(self, answer: Answer, nodes: slice = slice(None)) -> Floats:
        """nodes x columns x F, at a run of owned nodes. This does not communicate."""
        return expand(nodes, self.matrix.start, self.functions, answer.alpha, answer.c)


def relative(error: Floats, spread: Floats, size: Floats) -> Floats:
    """sqrt(error / spread), from squared norms. A solution that is not random goes by its size."""
    spread = np.where(np.abs(spread) > 1e-22 * size, np.abs(spread), size)
    return np.sqrt(np.abs(error) / np.where(spread > 0, spread, np.inf))
