"""The leading eigenvalues of a random vector's covariance, in one pass and bounded memory."""

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.kernels.dense import product
from hsfem_mpi.parallel.collective import total
from hsfem_mpi.parallel.runtime import Comm

SPANNING = 512


class Principal:
    """Ritz values in the span of some of the samples. Each rank has some entries. Collective.

    They are lower bounds, and exact if `spanning` (entries x count) spans all samples.
    """

    def __init__(self, comm: Comm, spanning: Floats) -> None:
        self._comm, self._shift = comm, spanning.mean(axis=1)
        centred = spanning - self._shift[:, None]
        values, vectors = np.linalg.eigh(total(comm, product(centred.T, centred)))
        kept = values > 1e-14 * values[-1]
        basis = product(centred, comm.bcast(vectors[:, kept] / np.sqrt(values[kept])))
        # One more pass restores the orthogonality that the Gram matrix lost.
        factor = np.linalg.cholesky(total(comm, product(basis.T, basis)))
        self._basis = product(basis, np.linalg.inv(factor).T)
        self._sums = np.zeros((1 + basis.shape[1],) * 2)

    def add(self, values: Floats, weights: Floats) -> None:
        """`values` is samples x entries."""
        traces = total(self._comm, product(values - self._shift, self._basis))
        traces = np.column_stack([np.ones(len(traces)), traces])
        self._sums += product(traces.T * weights, traces)

    def eigenvalues(self) -> Floats:
        """Falling. Negative weights can make the last ones negative."""
        moments = self._sums / self._sums[0, 0]
        return np.linalg.eigvalsh(moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]))[::-1]


def spanning_samples(count: int, size: int = SPANNING) -> np.ndarray:
    """Which samples to span with: scattered, because a sparse grid lists like points together."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, size), replace=False))
