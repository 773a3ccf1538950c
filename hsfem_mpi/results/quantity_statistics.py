"""The statistics that a result stores, from the quantities' values on the samples."""

from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.fem.batches import Batch, batch_slices
from hsfem_mpi.fem.functionals import Functional
from hsfem_mpi.kernels.dense import matmul, transposed
from hsfem_mpi.problem import Equation
from hsfem_mpi.results.datasets import PASSED, Datasets, deviation
from hsfem_mpi.results.interpolant import Resampler, resampler_of
from hsfem_mpi.stochastic.intervals import chance_interval, moment_intervals
from hsfem_mpi.stochastic.lower_grid import LowerGrid

_BINS = 48
_ROUNDING = 1e-13
# The quantiles between which a histogram runs.
_HISTOGRAM_ENDS = (0.001, 0.999)
# Values in the arrays of one step, of which it holds a few.
_VALUES_AT_ONCE = 2**20


def doubles_per_column(equation: Equation) -> int:
    """Count the doubles that a column of a batch takes: two copies of its values and its rows."""
    count, samples = len(equation.quantities), equation.samples.count
    thresholds = sum(len(quantity.thresholds) for quantity in equation.quantities)
    # In time, each sample also has a byte for each threshold.
    passed = len(equation.time.shape) * thresholds * samples // 8
    return 2 * (count * (samples + count + 2 * _BINS) + 3 * thresholds + passed)


class QuantityStatistics:
    def __init__(self, equation: Equation, memory: float) -> None:
        self._quantities, self._samples = equation.quantities, equation.samples
        samples, distributions = equation.samples, equation.system.inputs.laws
        self._is_in_time = bool(equation.time.shape)
        self._lower_resampler = self._lower = None
        self._resampler = resampler_of(equation, memory) if equation.quantities else None
        self._system = equation.system
        if equation.quantities and samples.order and distributions:
            self._lower = LowerGrid.of(samples, distributions)
            if self._lower:
                self._lower_resampler = Resampler(self._lower.grid, distributions, memory)

    def rows(self, batch: Batch, values: Floats) -> Datasets:
        """Give the result's rows, from values that are samples x quantities x merged columns."""
        if not self._quantities:
            return {}
        if any(forcing.changes for forcing in batch.forcings):
            values[:, np.abs(values).max(axis=0) < self._cancelled[:, None]] = 0
        pieces = []
        for run in batch_slices(batch.forcings, max(1, _VALUES_AT_ONCE // values[..., 0].size)):
            columns = batch.columns_of(range(run.start, run.stop))
            part = slice(columns[0], columns[-1] + 1)
            pieces.append(
                self._rows(Batch(batch.forcings[run], batch.loads[:, part]), values[..., part])
            )
        if len(pieces) == 1:
            return pieces[0]
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}

    @cached_property
    def _cancelled(self) -> Floats:
        """The size below which each quantity is rounding, where a forcing undoes boundary data."""
        a = self._system.values(self._samples.points(np.arange(1)))
        weights = [
            np.abs(quantity.weights.at(a)).sum() if isinstance(quantity, Functional) else 1.0
            for quantity in self._quantities
        ]
        return _ROUNDING * self._system.boundary.level * np.array(weights)

    def _moments(
        self, batch: Batch, values: Floats, weights: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Give the weighted means and SDs (F x Q), and the covariances (F x Q x Q)."""
        centred = np.ascontiguousarray((values - values[0]).T)
        drift = centred @ weights
        centred -= drift[..., None]
        mean = values[0] + drift.T
        covariance = matmul(centred * weights, transposed(centred)).T
        covariance = batch.added(covariance + batch.independent * mean[:, None] * mean)
        mean, variance = mean[:, batch.first_columns], np.einsum("qqf->qf", covariance)
        return mean.T, deviation(variance, mean, self._samples.has_negative_weights).T, covariance.T

    def equally_likely(self, batch: Batch, values: Floats) -> Floats:
        """Give equally likely values, F x Q x samples.

        A sparse grid's come from its interpolant.
        """
        return self._drawn(batch, self._resampler(values) if self._resampler else values)

    def _drawn(self, batch: Batch, values: Floats) -> Floats:
        """Draw the forcings' own random factors, and give the values as F x Q x samples."""
        return batch.drawn(values, np.arange(len(values)), self._samples.seed).T.copy()

    def _rows(self, batch: Batch, values: Floats) -> Datasets:
        samples = self._samples
        weights = samples.weights(np.arange(samples.count)) / samples.total_weight
        mean, std, covariance = self._moments(batch, values, weights)
        ordered = self.equally_likely(batch, values)
        shared = {"mean": mean, "std": std}
        if samples.order:
            shared |= self._grid_intervals(batch, values, mean, std)
        else:
            found = moment_intervals(ordered, mean, std, is_balanced=samples.rule == "sobol")
            shared |= {"mean_interval": found.mean, "std_interval": found.std}
            shared["effective_samples"] = found.effective_samples
        rows = {"covariance": covariance}
        if self._is_in_time:
            pairs = zip(ordered.transpose(1, 0, 2), self._quantities, strict=True)
            rows[PASSED] = np.hstack([v[:, None] > q.thresholds[:, None] for v, q in pairs])
        ordered.sort()
        lower = self._lower_values(batch, values)

        for q, quantity in enumerate(self._quantities):
            parts = {name: part[:, q] for name, part in shared.items()}
            parts |= _order_statistics(ordered[:, q], quantity.levels, quantity.thresholds)
            chances = parts["exceedance"]
            interval = chance_interval(chances, ordered.shape[2])
            if lower is not None:
                others = (lower[:, q, None] > quantity.thresholds[:, None]).mean(axis=2)
                interval = np.clip(interval + _around(0, np.abs(chances - others)), 0, 1)
            parts["exceedance_interval"] = interval
            rows |= {f"quantities/{quantity.name}/{name}": part for name, part in parts.items()}
        return rows

    def _grid_intervals(self, batch: Batch, values: Floats, mean: Floats, std: Floats) -> Datasets:
        """Give intervals that reach to the next lower grid's answers. Without one they are NaN."""
        lower_mean = lower_std = np.full(mean.shape, np.nan)
        if self._lower:
            lower_mean, lower_std, _ = self._moments(batch, values, self._lower.weights)
            lower_std = np.nan_to_num(lower_std)
        return {
            "mean_interval": _around(mean, np.abs(mean - lower_mean)),
            "std_interval": np.maximum(_around(std, np.abs(std - lower_std)), 0),
        }

    def _lower_values(self, batch: Batch, values: Floats) -> Floats | None:
        """Give equally likely values by the next lower grid, if an exceedance needs them."""
        is_needed = any(len(quantity.thresholds) for quantity in self._quantities)
        if not (is_needed and self._lower and self._lower_resampler):
            return None
        return self._drawn(batch, self._lower_resampler(values[self._lower.places]))


def _around(centre: Floats | float, reach: Floats) -> Floats:
    return np.stack([centre - reach, centre + reach], axis=-1)


def _order_statistics(ordered: Floats, levels: Floats, thresholds: Floats) -> Datasets:
    """Give the quantiles, exceedances and histogram of each row of sorted values."""
    count = ordered.shape[1]
    places = np.append(levels, _HISTOGRAM_ENDS) * (count - 1)
    below = places.astype(np.int64)
    low, high = ordered[:, below], ordered[:, np.minimum(below + 1, count - 1)]
    quantiles = low + (places - below) * (high - low)
    first, last = quantiles[:, -2], quantiles[:, -1]
    # A constant needs bins of some width.
    margin = 1e-9 * np.maximum(np.abs(first), np.abs(last)) + 1e-150
    edges = np.linspace(first - margin, last + margin, _BINS + 1, axis=1)
    marks = np.hstack([edges, np.tile(thresholds, (len(edges), 1))])
    below_marks = [np.searchsorted(*pair, "right") for pair in zip(ordered, marks, strict=True)]
    shares = np.array(below_marks) / count
    return {
        "quantiles": quantiles[:, :-2],
        "exceedance": 1 - shares[:, _BINS + 1 :],
        "edges": edges,
        "histogram": np.diff(shares[:, : _BINS + 1]),
    }
