"""A quantity over time: its mean with quantile bands, and its chances of exceedance."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.formats.dates import date_texts, local_dates, time_unit
from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.result_axes import time_axis
from hsfem_mpi.formats.statistics import Quantity
from hsfem_mpi.postprocess.choices import named_quantity
from hsfem_mpi.postprocess.digits import numeral, percent
from hsfem_mpi.postprocess.pictures.figures import BLUE, ORANGE
from hsfem_mpi.postprocess.pictures.labels import LITERAL, legible, level_text, set_title
from hsfem_mpi.postprocess.pictures.options import check_axes_count
from hsfem_mpi.postprocess.pictures.scales import Limits

# Inches: a panel's width and height, and the heading's.
_WIDTH, _HEIGHT, _HEADING = 5.4, 3.2, 0.4
_NAME_LENGTH = 36
# A threshold has the same colour in both panels.
_THRESHOLD_COLOURS = (ORANGE, "#7b3294", "#1b7837", "#b2182b", "#8c6d1f", "0.35")
_BAND_OPACITY = 0.18
# Up to this many times are marked, so that the lines between them are not taken for results.
_MOST_MARKS = 40
# The time axis is logarithmic if the times span this ratio, and half lie in this first share.
_DECADES, _CROWDED = 100, 0.2
# A little beyond 0 and 1, so that the frame hides no curve.
_CHANCE_LIMITS = (-0.03, 1.03)
_DATE_TICKS = {"minticks": 3, "maxticks": 7}


def series_axes(figure: Any, quantities: Sequence[Quantity]) -> list[list[Any]]:
    """Make a row of Axes for each quantity: one, and a second if it has thresholds."""
    columns = 2 if any(len(quantity.thresholds) for quantity in quantities) else 1
    figure.set_size_inches(_WIDTH * columns, _HEIGHT * len(quantities) + _HEADING)
    grid = figure.add_gridspec(len(quantities), columns)
    return [
        [figure.add_subplot(grid[k, column]) for column in range(2 if len(q.thresholds) else 1)]
        for k, q in enumerate(quantities)
    ]


def draw_series(
    axes: Sequence[Any], result: Result, row: int, name: str, limits: Limits, log: bool, title: str
) -> None:
    """Draw a quantity over time in the first Axes, and its chances in any second."""
    quantity = named_quantity(result, name)
    if len(axes) > 1:
        panels = ["the series", "the chances"] if len(quantity.thresholds) else ["the series"]
        check_axes_count(axes, panels)
    if log and not (quantity.mean[row] > 0).any():
        raise InputError(f"log: the mean of {quoted(name)} is never above 0; leave it out")
    places = _label_times(axes[0], result)
    _draw_values(axes[0], places, quantity, row)
    if log:
        axes[0].set_yscale("log", nonpositive="mask")
    elif axes[0].get_yscale() == "linear":
        axes[0].ticklabel_format(axis="y", scilimits=(-3, 5), useMathText=True)
    _draw_thresholds(axes[0], quantity.thresholds, limits)
    axes[0].set_ylabel(legible(name, _NAME_LENGTH), **LITERAL)
    if len(axes) > 1:
        _draw_chances(axes[1], _label_times(axes[1], result), quantity, row)
    for panel in axes:
        set_title(panel, title)
        panel.grid(alpha=0.25)
        panel.legend(fontsize="small", loc="best")


def _label_times(axes: Any, result: Result) -> Any:
    """Scale and label the horizontal axis, and return the place of each time on it."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    times, problem = time_axis(result)["time"], result.problem
    later = times[times > 0]
    is_log = (
        len(later) > 1
        and later[-1] >= _DECADES * later[0]
        and np.median(later) <= _CROWDED * later[-1]
    )
    dates = local_dates(times, problem)
    if dates and len(dates) > 1 and not is_log:
        locator = AutoDateLocator(**_DATE_TICKS)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        axes.set_xlabel("Date")
        return dates
    if is_log and len(later) == len(times):
        axes.set_xscale("log")
    elif is_log:
        # A log axis has no place for time 0, so it is linear up to the next time's decade.
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(later[0])), linscale=0.5)
        axes.set_xmargin(0)
    unit, start = time_unit(problem), date_texts(np.zeros(1), problem)
    since = f" since {start[0]}" if start else ""
    axes.set_xlabel(f"Time ({unit}s{since})" if unit else "Time")
    return times


def _marks(places: Any) -> dict[str, Any]:
    return {"marker": "o", "markersize": 3} if len(places) <= _MOST_MARKS else {}


def _draw_values(axes: Any, places: Any, quantity: Quantity, row: int) -> None:
    mean, std = quantity.mean[row], quantity.std[row]
    axes.plot(places, mean, color="black", label="mean", zorder=3, **_marks(places))
    order = np.argsort(quantity.levels)
    names = [percent(level) for level in quantity.levels[order]]
    curves = quantity.quantiles[row].T[order]
    # The levels pair up from the outside in, and an odd one in the middle is a line.
    pairs = len(order) // 2
    bands = [(f"{names[k]} to {names[-1 - k]}", curves[k], curves[-1 - k]) for k in range(pairs)]
    if len(order) % 2:
        label = f"{names[pairs]} quantile"
        axes.plot(places, curves[pairs], color=BLUE, linestyle="--", linewidth=1, label=label)
    bands = bands or [("mean ± 2 SD", mean - 2 * std, mean + 2 * std)]
    for depth, (label, low, high) in enumerate(bands, 1):
        # Inner bands are darker, in the legend too.
        opacity = 1 - (1 - _BAND_OPACITY) ** depth
        axes.fill_between(places, low, high, color=BLUE, alpha=opacity, linewidth=0, label=label)
        if len(places) == 1:
            axes.vlines(places, low, high, color=BLUE, alpha=opacity, linewidth=8)


def _colour(number: int) -> str:
    return _THRESHOLD_COLOURS[number % len(_THRESHOLD_COLOURS)]


def _draw_thresholds(axes: Any, thresholds: Floats, limits: Limits) -> None:
    # A far threshold would squeeze the series into a line; it appears in the legend alone.
    low, high = axes.get_ylim()
    first = 2 * low - high if limits[0] is None else limits[0]
    last = 2 * high - low if limits[1] is None else limits[1]
    is_log = axes.get_yscale() == "log"
    for number, threshold in enumerate(thresholds):
        label = f"threshold at {level_text(threshold)}"
        if first <= threshold <= last and (threshold > 0 or not is_log):
            axes.axhline(threshold, color=_colour(number), linestyle="-.", label=label)
        else:
            axes.plot([], [], linestyle="none", label=f"{label} (off the axis)")
    if is_log and any(end is not None and end <= 0 for end in limits):
        raise InputError("limits: a series on a log scale needs ends above 0; leave one empty")
    if limits != (None, None):
        axes.set_ylim(*limits)


def _draw_chances(axes: Any, places: Any, quantity: Quantity, row: int) -> None:
    assert quantity.exceedance_ever is not None
    for number, threshold in enumerate(quantity.thresholds):
        colour, ever = _colour(number), quantity.exceedance_ever[row, number]
        label = f"> {level_text(threshold)}; at any time: {numeral(ever, 3)}"
        chances = quantity.exceedance[row, :, number]
        axes.plot(places, chances, color=colour, label=label, **_marks(places))
        axes.axhline(ever, color=colour, linestyle=":", linewidth=1)
        if quantity.exceedance_interval is not None:
            low, high = quantity.exceedance_interval[row, :, number].T
            axes.fill_between(places, low, high, color=colour, alpha=_BAND_OPACITY, linewidth=0)
    axes.set(ylabel="Chance of exceedance", ylim=_CHANCE_LIMITS)
