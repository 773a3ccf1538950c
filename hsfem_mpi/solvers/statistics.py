"""From values on the samples, or from variances, to what a result stores."""

from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.chance.rules import sobol
from hsfem_mpi.chance.smolyak import SmolyakGrid
from hsfem_mpi.errors import InputError
from hsfem_mpi.kernels.dense import flipped, product
from hsfem_mpi.problem.batches import Batch
from hsfem_mpi.problem.problem import Equation

# Dataset name -> array with a row for each forcing of a batch.
Rows = dict[str, Floats]

_BINS = 48
_RESAMPLED = 4096


def deviation(variance: Floats, mean: Floats, signed: bool, axis: int | None = None) -> Floats:
    """The square root. Where negative weights make a variance negative beyond rounding, NaN."""
    result = np.sqrt(np.maximum(variance, 0))
    if signed:
        rounding = 1e-10 * np.abs(variance) + 1e-24 * mean**2
        floor = rounding if axis is None else rounding.max(axis=axis, keepdims=True, initial=0)
        result[variance < -floor] = np.nan
    return result


def field_rows(equation: Equation, batch: Batch, mean: Floats, variance: Floats) -> Rows:
    """From the merged columns at all free nodes (n x width) to fields on all nodes."""
    space = equation.space
    mean, variance = batch.collect(mean, variance)
    means, deviations = np.zeros((2, mean.shape[1], len(space.mesh.points)))
    means[:] = space.fixed_values
    means[:, space.free] = mean.T
    deviations[:, space.free] = deviation(variance, mean, equation.samples.signed, axis=0).T
    return {"mean": means, "std": deviations}


def sparse_grid(equation: Equation) -> SmolyakGrid:
    """The grid of a problem or model, for interpolation."""
    samples, laws = equation.samples, equation.coefficient.laws
    if not (samples.order and laws):
        raise InputError(f'{equation.source}: interpolation needs samples.rule = "smolyak"')
    grid = SmolyakGrid(laws, samples.order)
    stored = samples.points(np.arange(samples.count))
    if grid.points.shape != stored.shape or not np.allclose(grid.points, stored):
        raise InputError(f"{equation.source}: its samples are not the sparse grid that it names")
    return grid


class Distributions:
    """The statistics of the quantities.

    A sparse grid's weights are no probabilities, so its quantiles come from its interpolant.
    """

    def __init__(self, equation: Equation, memory: float) -> None:
        self._equation = equation
        self._keep = 8.0 * _RESAMPLED * equation.samples.count < 0.1 * memory
        self._kept: dict[int, Floats] = {}

    @cached_property
    def _grid(self) -> SmolyakGrid:
        return sparse_grid(self._equation)

    def _resampled(self, values: Floats) -> Floats:
        laws, parts = self._equation.coefficient.laws, []
        if not (self._equation.samples.order and laws):
            return values
        for part in chunks(_RESAMPLED, 2**22 // len(values)):
            matrix = self._kept.get(part.start)
            if matrix is None:
                matrix = self._grid.interpolation(
                    sobol(laws, np.arange(part.start, part.stop), 0, 2)
                )
            if self._keep:
                self._kept[part.start] = matrix
            parts.append(product(matrix, values.reshape(len(values), -1)))
        return np.concatenate(parts).reshape(-1, *values.shape[1:])

    def rows(self, batch: Batch, values: Floats) -> Rows:
        """`values` is samples x quantities x merged columns."""
        samples = self._equation.samples
        weights = samples.weights(np.arange(samples.count)) / samples.weight
        centred = np.ascontiguousarray((values - values[0]).T)
        drift = centred @ weights
        centred -= drift[..., None]
        mean = values[0] + drift.T
        covariance = product(centred * weights, flipped(centred)).T
        covariance = batch.added(covariance + batch.independent * mean[:, None] * mean)
        mean = mean[:, batch.bases]
        std = deviation(np.einsum("qqf->qf", covariance), mean, samples.signed)

        values = self._resampled(values)
        ordered = np.ascontiguousarray(batch.drawn(values, np.arange(len(values)), samples.seed).T)
        ordered.sort()
        rows = {"covariance": covariance.T}
        for q, quantity in enumerate(self._equation.quantities):
            parts = {"mean": mean[q], "std": std[q]}
            parts |= _shape(ordered[:, q], quantity.levels, quantity.thresholds)
            rows |= {f"quantities/{quantity.name}/{name}": part for name, part in parts.items()}
        return rows


def _shape(ordered: Floats, levels: Floats, thresholds: Floats) -> Rows:
    """Quantiles, exceedance and histogram of each row of sorted, equally likely values."""
    count = ordered.shape[1]
    places = np.append(levels, [0.001, 0.999]) * (count - 1)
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
