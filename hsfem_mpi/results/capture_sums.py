"""The statistics of one quantity under a well at each node, from its adjoint."""

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.functionals import Functional
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.parallel.collective import allreduce_sum
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.problem import Equation
from hsfem_mpi.results.datasets import PEAK_SAMPLING_ERROR, Datasets, deviation
from hsfem_mpi.results.interpolant import resampler_of
from hsfem_mpi.stochastic.batch_means import BatchMeans, SamplingErrors, block_length
from hsfem_mpi.stochastic.lower_grid import LowerGrid

# A variance below this share of the second moment is rounding.
_ROUNDING = 1e-13


class CaptureSums:
    """Sums the statistics of q + rate psi_i, which is a quantity q with a well at node i.

    Each rank adds any blocks of nodes and samples, and each pair must come once. Under a sparse
    grid with thresholds, a block has all samples.
    """

    def __init__(
        self,
        equation: Equation,
        quantity: Functional,
        rate: float,
        batch: Batch,
        without: Floats,
        memory: float,
    ) -> None:
        """Start the sums. `without` is q without the well, as samples x merged columns."""
        self._equation, self._quantity, self._rate = equation, quantity, rate
        samples, laws = equation.samples, equation.system.inputs.laws
        self._lower = LowerGrid.of(samples, laws)
        self._weights = self._averages()
        self._centre = float(self._weights[0] @ without[:, 0])
        self._without = without[:, 0] - self._centre
        independent = batch.independent[: without.shape[1]]
        self._own_variance = self._weights @ (without[:, independent] ** 2).sum(axis=1)
        self._resampler = resampler_of(equation, memory) if len(quantity.thresholds) else None
        likely = self._resampler(without) if self._resampler else without
        self._likely = batch.drawn(likely, np.arange(len(likely)), samples.seed)[:, 0]
        nodes = equation.space.size
        self._sums = np.zeros((2, nodes, len(self._weights)))
        self._counts = np.zeros((nodes, len(quantity.thresholds)))

    @property
    def needs_all_samples(self) -> bool:
        return self._resampler is not None

    def _averages(self) -> Floats:
        """Make rows of weights: for all samples, and then for each block or the lower grid."""
        samples = self._equation.samples
        indices, length = np.arange(samples.count), block_length(samples)
        rows = [samples.weights(indices) / samples.total_weight]
        if self._lower:
            rows.append(self._lower.weights)
        elif not samples.order:
            rows += [(indices // length == b) / length for b in range(samples.count // length)]
        return np.array(rows)

    def add(self, nodes: Ints, indices: Ints, psi: Floats) -> None:
        """Add the adjoint psi (nodes x samples) at these nodes and samples."""
        effect = self._rate * psi
        values, weights = effect + self._without[indices], self._weights[:, indices].T
        self._sums[0, nodes] += matmul(values, weights)
        self._sums[1, nodes] += matmul(values**2, weights)
        if self._resampler:
            likely = self._resampler(effect.T).T + self._likely
        else:
            likely = effect + self._likely[indices]
        for column, threshold in enumerate(self._quantity.thresholds):
            self._counts[nodes, column] += np.count_nonzero(likely > threshold, axis=1)

    def add_fixed_nodes(self) -> None:
        """Add the fixed nodes, where a well changes only the flow. Just one rank calls it."""
        space, weights = self._equation.space, self._quantity.load_weights
        fixed, indices = (
            np.setdiff1d(np.arange(len(weights)), space.free),
            np.arange(len(self._without)),
        )
        for weight in np.unique(weights[fixed]):
            first, *others = fixed[weights[fixed] == weight]
            self.add(np.array([first]), indices, np.full((1, len(indices)), weight))
            self._sums[:, others], self._counts[others] = (
                self._sums[:, [first]],
                self._counts[first],
            )

    def rows(self, comm: Comm) -> Datasets:
        """Give the capture map as the rows of a result. All ranks must call it."""
        samples, (first, second) = self._equation.samples, allreduce_sum(comm, self._sums)
        mean, variance = first + self._centre, second - first**2 + self._own_variance
        variance[np.abs(variance) < _ROUNDING * second] = 0
        std = deviation(variance[:, 0], mean[:, 0], samples.has_negative_weights, axis=0)
        chances = allreduce_sum(comm, self._counts).T / len(self._likely)
        rows = {"mean": mean[None, :, 0], "std": std[None], "exceedance": chances[None]}
        free = self._equation.space.free
        stds = np.sqrt(np.maximum(variance[free], 0))
        if (squares := self._squared_errors(stds)) is not None:
            errors = SamplingErrors.of(
                squares, stds[:, :1], mean[free, :1], self._equation.space.mass
            )
            rows |= {"sampling_error": errors.field, PEAK_SAMPLING_ERROR: errors.peak}
        return rows

    def _squared_errors(self, stds: Floats) -> Floats | None:
        whole, others, samples = stds[:, :1], stds[:, 1:], self._equation.samples
        if self._lower:
            return np.square(whole - others)
        blocks = BatchMeans(whole.shape)
        for std in others.T:
            blocks.add(std[:, None], block_length(samples))
        return blocks.squared_errors(whole, samples.count)
