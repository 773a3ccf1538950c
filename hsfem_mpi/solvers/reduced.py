"""The reduced model: local bases, the coupled system, and enrichment with the probe solutions.

At node i the answer is u_h = mean_i + (y_i - E y_i) . z_i, where y_i holds the probe solutions
there (and last the lift, if there is one) and z_i = alpha + V_i c_i.
"""

from dataclasses import dataclass, replace

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.kernels.dense import expand, product
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.parallel.collective import total
from hsfem_mpi.solvers.coupled import CoupledSolver
from hsfem_mpi.solvers.matrix import CoupledMatrix

# Directions in which the local bases miss less than this share of the energy are not enriched.
_CAPTURED = 1e-11


@dataclass(frozen=True, eq=False)
class Enrichment:
    """alpha = gain gap' b. Rows are the owned nodes."""

    probes: Floats  # P, the K probe loads
    gap: Floats  # their true mean solutions less those of the local bases
    gain: Floats  # K x K, the filtered inverse of P' gap


@dataclass(frozen=True, eq=False)
class Answer:
    """For F right-hand sides, at the owned nodes."""

    mean: Floats  # nodes x F
    variance: Floats  # nodes x F
    alpha: Floats  # columns x F
    c: Floats  # unknowns x F
    z: Floats | None  # nodes x columns x F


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
        scale = 1 / np.sqrt(np.where(energy > 0, energy, np.inf))
        missed = scale[:, None] * total(comm, product(probes.T, gap)) * scale
        values, vectors = np.linalg.eigh((missed + missed.T) / 2)
        vectors *= scale[:, None]
        # A smooth filter, unlike a cut, keeps the answer continuous in rounding errors.
        gain = (vectors * (values / (values**2 + _CAPTURED**2))) @ vectors.T
        return replace(self, enrichment=Enrichment(probes, gap, comm.bcast(gain)))

    def answer(self, solver: CoupledSolver, loads: Floats, lifted: Floats, keep: bool) -> Answer:
        """`lifted` is each column's share of the boundary data; `keep` asks for z."""
        alpha = np.zeros((self.means.shape[1], loads.shape[1]))
        if self.has_lift:
            alpha[-1] = lifted
        if more := self.enrichment:
            seen = total(self.matrix.layout.comm, product(more.gap.T, loads))
            alpha[: len(seen)] = product(more.gain, seen)
            loads = loads - product(more.probes, alpha[: len(seen)])
        c, start = self._local(solver, loads), self.matrix.start
        variance, z = expand(start, self.functions, self.covariance, alpha, c, keep)
        return Answer(c[start[:-1]] + product(self.means, alpha), variance, alpha, c, z)

    def z_at(self, answer: Answer, node: int) -> Floats:
        """z (columns x F) of one owned node. This does not communicate."""
        first, last = self.matrix.start[node : node + 2]
        functions = self.functions[first - node : last - node - 1]
        return answer.alpha + functions.T @ answer.c[first + 1 : last]


def relative(error: Floats, spread: Floats, size: Floats) -> Floats:
    """sqrt(error / spread), from squared norms. A solution that is not random goes by its size."""
    spread = np.where(np.abs(spread) > 1e-22 * size, np.abs(spread), size)
    return np.sqrt(np.abs(error) / np.where(spread > 0, spread, np.inf))
