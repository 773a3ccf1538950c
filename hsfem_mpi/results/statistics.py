"""From values on the samples, or from variances, to what a result stores."""

from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.system import System
from hsfem_mpi.kernels.dense import matmul, transposed
from hsfem_mpi.parallel.machine import BUFFER_SHARE
from hsfem_mpi.problem import Equation
from hsfem_mpi.stochastic.rules import sobol
from hsfem_mpi.stochastic.samples import Samples
from hsfem_mpi.stochastic.smolyak import SmolyakGrid

# Dataset name -> array with a row for each forcing of a batch.
Datasets = dict[str, Floats]

_BINS = 48
# The points at which a sparse grid's interpolant is evaluated, and their stream.
_RESAMPLED, _RESAMPLING_STREAM = 4096, 2
# The quantiles between which a histogram runs.
_HISTOGRAM_ENDS = (0.001, 0.999)


def deviation(
    variance: Floats, mean: Floats, has_negative_weights: bool, axis: int | None = None
) -> Floats:
    """The square root. Where negative weights make a variance negative beyond rounding, NaN."""
    result = np.sqrt(np.maximum(variance, 0))
    if has_negative_weights:
        rounding = 1e-10 * np.abs(variance) + 1e-24 * mean**2
        floor = rounding if axis is None else rounding.max(axis=axis, keepdims=True, initial=0)
        result[variance < -floor] = np.nan
    return result


def field_rows(
    system: System, samples: Samples, batch: Batch, mean: Floats, variance: Floats
) -> Datasets:
    """From the merged columns at all free nodes (n x width) to fields on all nodes."""
    mean, variance = batch.collect(mean, variance)
    std = np.zeros((mean.shape[1], len(system.space.mesh.points)))
    std[:, system.space.free] = deviation(variance, mean, samples.has_negative_weights, axis=0).T
    return {"mean": system.nodal(mean.T), "std": std}


def sparse_grid(equation: Equation) -> SmolyakGrid:
    """The grid of a problem or model, for interpolation."""
    samples, distributions = equation.samples, equation.system.coefficient.distributions
    if not (samples.order and distributions):
        raise InputError(f'{equation.source}: interpolation needs samples.rule = "smolyak"')
    grid = SmolyakGrid(distributions, samples.order)
    stored = samples.points(np.arange(samples.count))
    if grid.points.shape != stored.shape or not np.allclose(grid.points, stored):
        raise InputError(f"{equation.source}: its samples are not the sparse grid that it names")
    return grid


class QuantityStatistics:
    """The statistics of the quantities.

    A sparse grid's weights are no probabilities, so its quantiles come from its interpolant.
    """

    def __init__(self, equation: Equation, memory: float) -> None:
        self._equation = equation
        self._keep = 8.0 * _RESAMPLED * equation.samples.count < BUFFER_SHARE * memory
        self._kept: dict[int, Floats] = {}

    @cached_property
    def _grid(self) -> SmolyakGrid:
        return sparse_grid(self._equation)

    def _resampled(self, values: Floats) -> Floats:
        distributions, parts = self._equation.system.coefficient.distributions, []
        if not (self._equation.samples.order and distributions):
            return values
        for part in chunks(_RESAMPLED, 2**22 // len(values)):
            matrix = self._kept.get(part.start)
            if matrix is None:
                matrix = self._grid.interpolation(
                    sobol(distributions, np.arange(part.start, part.stop), 0, _RESAMPLING_STREAM)
                )
            if self._keep:
                self._kept[part.start] = matrix
            parts.append(matmul(matrix, values.reshape(len(values), -1)))
        return np.concatenate(parts).reshape(-1, *values.shape[1:])

    def rows(self, batch: Batch, values: Floats) -> Datasets:
        """`values` is samples x quantities x merged columns."""
        samples = self._equation.samples
        weights = samples.weights(np.arange(samples.count)) / samples.total_weight
        centred = np.ascontiguousarray((values - values[0]).T)
        drift = centred @ weights
        centred -= drift[..., None]
        mean = values[0] + drift.T
        covariance = matmul(centred * weights, transposed(centred)).T
        covariance = batch.added(covariance + batch.independent * mean[:, None] * mean)
        mean = mean[:, batch.first_columns]
        std = deviation(np.einsum("qqf->qf", covariance), mean, samples.has_negative_weights)

        values = self._resampled(values)
        ordered = np.ascontiguousarray(batch.drawn(values, np.arange(len(values)), samples.seed).T)
        ordered.sort()
        rows = {"covariance": covariance.T}
        for q, quantity in enumerate(self._equation.quantities):
            parts = {"mean": mean[q], "std": std[q]}
            parts |= _order_statistics(ordered[:, q], quantity.levels, quantity.thresholds)
            rows |= {f"quantities/{quantity.name}/{name}": part for name, part in parts.items()}
        return rows


def _order_statistics(ordered: Floats, levels: Floats, thresholds: Floats) -> Datasets:
    """Quantiles, exceedance and histogram of each row of sorted, equally likely values."""
    count = ordered.shape[1]
    places = np.append(levels, _HISTOGRAM_ENDS) * (count - 1)
    below = places.astype(np.int64)
    low, high = ordered[:, below], ordered[:, np.minimum(below + 1, count - 1)]
    quantiles = low + (places - below) * (high - low)
    first, last = quantiles[:, -2], quantiles[:, -1]
    margin = 1e-9 * np.maximum(np.abs(first), np.abs(last)) + 1e-150
    edges = np.linspace(first - margin, last + margin, _BINS + 1, axis=1)
    marks = np.hstack([edges, np.tile(thresholds, (len(edges), 1))])
    shares = (
        np.array([np.searchsorted(*pair, "right") for pair in zip(ordered, marks, strict=True)])
        / count
    )
    return {
        "quantiles": quantiles[:, :-2],
        "exceedance": 1 - shares[:, _BINS + 1 :],
        "edges": edges,
        "histogram": np.diff(shares[:, : _BINS + 1]),
    }
