"""The sampling error of the SD fields that a build solves for. Not in the paper.

It follows the held-out probes, which stand for forcings in general, and then each included load
together with the boundary data, and the boundary data alone.
"""

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.kernels.banded import banded_size, places_of
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.kernels.moments import RunningMoments
from hsfem_mpi.method.moments import Moments
from hsfem_mpi.parallel.collective import allreduce_sum, gather_rows
from hsfem_mpi.stochastic.batch_means import BatchMeans, SamplingErrors, block_length, std_of_sums
from hsfem_mpi.stochastic.ensemble import Ensemble
from hsfem_mpi.stochastic.lower_grid import LowerGrid


def followed_solutions(own: Floats, test_count: int) -> Floats:
    """Combine the snapshots and the held-out probes into each followed solution, a column each.

    `own` is `Snapshots.own_solutions`.
    """
    followed = np.zeros((len(own) + test_count, test_count + own.shape[1]))
    followed[len(own) :, :test_count], followed[: len(own), test_count:] = np.eye(test_count), own
    return followed


class SamplingErrorSums:
    """The sums from which a build estimates the sampling errors.

    An estimate comes from the scatter between blocks of samples. For a sparse grid it comes from
    the difference to the grid of the order below.
    """

    def __init__(
        self, moments: Moments, followed: Floats, samples: Ensemble, lower: LowerGrid | None
    ) -> None:
        self._moments, self._followed, self._lower = moments, followed, lower
        self._total_weight, self.block = samples.total_weight, block_length(samples)
        self.width = followed.shape[1]
        # At the owned nodes, `sums_of` as they stood at the end of each block.
        self.marks: dict[int, Floats] = {}
        # At all nodes, the sums of this rank's samples under the lower grid's weights.
        nodes = moments.layout.pattern.size if lower else 0
        self.lower_sums = RunningMoments(np.zeros((nodes, self.width)))

    def sums_of(self, moments: Moments) -> Floats:
        """Sum w u and w u^2 over the samples so far: nodes x 2 x followed solutions."""
        size = moments.node_sums.size
        places, weights = places_of(size), np.zeros((2, self.width, banded_size(size)))
        weights[0][:, places[0, 1:]] = self._followed.T
        for second, factors in zip(weights[1], self._followed.T, strict=True):
            second[:] = np.bincount(
                places[1:, 1:].ravel(), np.outer(factors, factors).ravel(), len(second)
            )
        sums = matmul(moments.node_sums.values, weights.reshape(2 * self.width, -1).T)
        return sums.reshape(len(sums), 2, self.width)

    def add(self, indices: Ints, y: Floats) -> None:
        """Add this rank's samples y to the lower grid's sums, if there is a lower grid."""
        if self._lower is None:
            return
        weights, columns = self._lower.weights[indices], len(self._followed)
        for place in np.flatnonzero(weights):
            values = y[place, :, :columns] - self._moments.origin[:, :columns]
            self.lower_sums.add(matmul(values, self._followed)[None], weights[[place]])

    def errors(self, done: int) -> SamplingErrors | None:
        """Estimate the errors after `done` samples, or return None if there are too few blocks.

        All ranks must call it.
        """
        comm, whole = self._moments.layout.comm, self.sums_of(self._moments)

        def gathered_std(sums: Floats, weight: float) -> Floats:
            return gather_rows(comm, std_of_sums(sums.transpose(1, 0, 2), weight))

        std = gathered_std(whole, self._total_weight)
        squares: Floats | None
        if self._lower:
            squares = (std - std_of_sums(allreduce_sum(comm, self.lower_sums.sums), 1)) ** 2
        else:
            blocks, start, before = BatchMeans(std.shape), 0, np.zeros_like(whole)
            for end in sorted(self.marks):
                blocks.add(gathered_std(self.marks[end] - before, end - start), end - start)
                start, before = end, self.marks[end]
            squares = blocks.squared_errors(std, done)
        if squares is None:
            return None
        typical = matmul(self._moments.origin[:, : len(self._followed)], self._followed)
        return SamplingErrors.of(squares, std, typical, gather_rows(comm, self._moments.mass))
