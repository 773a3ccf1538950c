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
    """Ritz values in the span of some of the samples. Each rank has some entries. Collective.

    They are lower bounds, and exact if `vectors` (entries x count) spans all samples.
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
        """`values` is samples x entries."""
        projections = allreduce_sum(self._comm, matmul(values - self._origin, self._basis))
        projections = np.column_stack([np.ones(len(projections)), projections])
        self._sums += matmul(projections.T * weights, projections)

    def eigenvalues(self) -> Floats:
        """Falling. Negative weights can make the last ones negative."""
        moments = self._sums / self._sums[0, 0]
        return np.linalg.eigvalsh(moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]))[::-1]


def subspace_samples(count: int, size: int = SUBSPACE_SAMPLES) -> np.ndarray:
    """Which samples to span with: scattered, because a sparse grid lists like points together."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, size), replace=False))
