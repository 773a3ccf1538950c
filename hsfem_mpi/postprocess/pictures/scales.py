"""The scale of a picture: its ends, linear or logarithmic, and round values along it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import InputError

# The ends of a scale. None leaves an end to the data.
Limits = tuple[float | None, float | None]

# Values that differ by less than this share of their size differ by rounding.
_FLAT = 1e-11
# The share of a picture's area that may lie beyond each end of the scale.
_TAIL = 0.01
# A tail is cut if it stretches the scale of the rest by more than this share.
_SWAMPING = 0.3
# If the rest has less than this share of the range, the tail is all that there is to see.
_FEATURELESS = 1e-3
# How far a log scale reaches below the largest size: with one sign, and with both.
_DEEPEST, _DEEPEST_SIGNED = 1e-6, 1e-3
_ROUND_STEPS = (1, 2, 5, 10)
_LINEAR_STEPS, _MOST_LOG_LEVELS = 8, 9


@dataclass(frozen=True)
class Scale:
    """From `low` to `high`. With `linear_below`, it is logarithmic in larger sizes of each sign."""

    low: float
    high: float
    linear_below: float | None = None

    def norm(self) -> Any:
        from matplotlib.colors import Normalize, SymLogNorm

        if self.linear_below is None:
            return Normalize(self.low, self.high)
        return SymLogNorm(self.linear_below, vmin=self.low, vmax=self.high)

    def cuts(self, values: Floats) -> tuple[bool, bool]:
        """Tell whether any values lie below the scale, and whether any lie above it."""
        slack = _FLAT * max(abs(self.low), abs(self.high))
        return bool((values < self.low - slack).any()), bool((values > self.high + slack).any())

    def levels(self) -> Floats:
        """Choose round values on the scale, for contours and ticks."""
        from matplotlib.ticker import MaxNLocator

        if self.linear_below is not None:
            largest = max(abs(self.low), abs(self.high))
            if largest >= 10 * self.linear_below:
                return self._log_levels(self.linear_below, largest)
        locator = MaxNLocator(_LINEAR_STEPS, steps=_ROUND_STEPS)
        levels = np.asarray(locator.tick_values(self.low, self.high))
        levels = np.where(np.abs(levels) < _FLAT * (self.high - self.low), 0.0, levels)
        return self._within(levels)

    def _log_levels(self, least: float, largest: float) -> Floats:
        powers = 10.0 ** np.arange(np.floor(np.log10(least)), np.log10(largest) + 1)
        choices = [np.outer(powers, _ROUND_STEPS[:-1]).ravel()]
        choices += [powers[::stride] for stride in range(1, len(powers) + 1)]
        for sizes in choices:
            sizes = sizes[sizes >= least]
            levels = self._within(np.concatenate([-sizes[::-1], [0], sizes]))
            if len(levels) <= _MOST_LOG_LEVELS:
                break
        return levels

    def _within(self, levels: Floats) -> Floats:
        return levels[(self.low <= levels) & (levels <= self.high)]


def colour_limits(values: Floats) -> tuple[float, float]:
    """Return the range of the finite values. A constant's is widened, to hide its rounding."""
    known = values[np.isfinite(values)]
    if not known.any():
        return 0.0, 1.0
    low, high = float(known.min()), float(known.max())
    size = max(abs(low), abs(high))
    return (low, high) if high - low > _FLAT * size else (low - size / 10, high + size / 10)


def choose_scale(
    values: Floats, areas: Floats, limits: Limits, *, log: bool, robust: bool
) -> Scale:
    """Choose a scale for values that each stand for an area. `robust` cuts narrow peaks."""
    known = np.isfinite(values)
    values, areas = values[known], areas[known]
    low, high = colour_limits(values)
    least = None
    if log and values.any():
        least = _least_size(values, areas)
        # Zeros, and values of the other sign that are only rounding, are off the scale.
        if -least < low < least < high:
            low = max(low, least / 2)
        elif low < -least < high < least:
            high = min(high, -least / 2)
    elif robust and values.any():
        low, high = _without_peaks(values, areas, low, high)
    low = low if limits[0] is None else limits[0]
    high = high if limits[1] is None else limits[1]
    if not low < high:
        raise InputError(
            f"limits: the scale would run from {low:.6g} to {high:.6g}; give both of its ends"
        )
    if least is None:
        return Scale(low, high)
    if low > 0 or high < 0:
        return Scale(low, high, min(abs(low), abs(high)))
    largest = max(-low, high)
    least = np.clip(least, _DEEPEST_SIGNED * largest, largest / 10)
    return Scale(low, high, float(10 ** np.ceil(np.log10(least))))


def _quantile(values: Floats, areas: Floats, share: float) -> float:
    """Return a quantile by area, since a graded mesh has most of its nodes at the wells."""
    order = np.argsort(values)
    total = np.cumsum(areas[order])
    return float(values[order[np.searchsorted(total, share * total[-1])]])


def _least_size(values: Floats, areas: Floats) -> float:
    """Return the smallest size that a log scale needs to tell from zero."""
    sizes, nonzero = np.abs(values), values != 0
    return max(_quantile(sizes[nonzero], areas[nonzero], _TAIL), _DEEPEST * float(sizes.max()))


def _without_peaks(values: Floats, areas: Floats, low: float, high: float) -> tuple[float, float]:
    bottom, top = _quantile(values, areas, _TAIL), _quantile(values, areas, 1 - _TAIL)
    if top - bottom < _FEATURELESS * (high - low):
        return low, high
    reach = _SWAMPING * (top - bottom)
    return bottom if bottom - low > reach else low, top if high - top > reach else high
