"""Enrichment: the probes' solutions join the trial space as global functions. Not in the paper.

Their Galerkin equations need only means. With P the probe loads, and Delta their true mean
solutions less those that the local bases give, a load b takes the combination

    alpha = inv(P' Delta) Delta' b

of the probes' solutions, and leaves b - P alpha to the local bases.
"""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.linalg.gram import inverse_factors
from hsfem_mpi.parallel.collective import allreduce_sum
from hsfem_mpi.parallel.runtime import Comm


@dataclass(frozen=True, eq=False)
class Enrichment:
    """The map from a load b to alpha, held as two factors: alpha = gain gap' b.

    Each rank has the rows of its own nodes, and all ranks must call the methods that take `comm`.
    """

    probes: Floats  # P
    gap: Floats  # Delta times the left factor of the inverse
    gain: Floats  # K x K, its right factor

    @classmethod
    def of(cls, comm: Comm, probes: Floats, means: Floats, local_means: Floats) -> "Enrichment":
        """Factor the map, from the probes' true mean solutions and those of the local bases."""
        gap = means - local_means
        energies = np.abs(allreduce_sum(comm, (probes * means).sum(axis=0)))
        left, right = inverse_factors(comm, allreduce_sum(comm, matmul(probes.T, gap)), energies)
        return cls(probes, matmul(gap, left), right)

    def weights(self, comm: Comm, loads: Floats) -> Floats:
        """Find alpha (K x F) for the loads b."""
        return matmul(self.gain, allreduce_sum(comm, matmul(self.gap.T, loads)))

    def left_of(self, loads: Floats, alpha: Floats) -> Floats:
        """Give b - P alpha, which is left to the local bases. Further rows of alpha are ignored."""
        return loads - matmul(self.probes, alpha[: len(self.gain)])
