"""Proper orthogonal decomposition in one pass and bounded memory.

It gives the Karhunen-Loeve error of section 6.1, and the singular values of T_i of section 4.1.
"""

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.parallel.collective import allreduce_sum
from hsfem_mpi.parallel.runtime import Comm

SUBSPACE_SAMPLES = 512
_NOISE = 1e-14


class StreamingPod:
    """Estimates the eigenvalues of a covariance from samples that arrive a few at a time.

    The estimates are Ritz values in the span of `vectors` (entries x count). They are lower bounds,
    and are exact if `vectors` spans all samples. Each rank holds some of the entries, and all ranks
    must construct it and call `add`.
    """

    def __init__(self, comm: Comm, vectors: Floats) -> None:
        self._comm, self._origin = comm, vectors.mean(axis=1)
        centred = vectors - self._origin[:, None]
        values, rotation = np.linalg.eigh(allreduce_sum(comm, matmul(centred.T, centred)))
        kept = values > _NOISE * values[-1]
        basis = matmul(centred, comm.bcast(rotation[:, kept] / np.sqrt(values[kept])))
        # One more pass restores the orthogonality that the Gram matrix lost.
        factor = np.linalg.cholesky(allreduce_sum(comm, matmul(basis.T, basis)))
        self._basis = matmul(basis, np.linalg.inv(factor).T)
        self._sums = np.zeros((1 + basis.shape[1],) * 2)

    def add(self, values: Floats, weights: Floats) -> None:
        """Add some samples, whose `values` are samples x this rank's entries."""
        projections = allreduce_sum(self._comm, matmul(values - self._origin, self._basis))
        projections = np.column_stack([np.ones(len(projections)), projections])
        self._sums += matmul(projections.T * weights, projections)

    def eigenvalues(self) -> Floats:
        """Return the estimates, largest first. Negative weights can make the last ones negative."""
        moments = self._sums / self._sums[0, 0]
        return np.linalg.eigvalsh(moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]))[::-1]


def subspace_samples(count: int, size: int = SUBSPACE_SAMPLES) -> np.ndarray:
    """Pick the spanning samples at random, because a sparse grid lists like points together."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, size), replace=False))
