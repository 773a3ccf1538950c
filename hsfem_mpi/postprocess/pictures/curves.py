"""The curves of a 1D result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.formats.result import Result
from hsfem_mpi.postprocess.pictures.figures import BLUE, GREY, ORANGE
from hsfem_mpi.postprocess.pictures.labels import LITERAL, coordinate_ticks, set_title, tick_levels
from hsfem_mpi.postprocess.pictures.panels import FieldPanel
from hsfem_mpi.postprocess.pictures.wells import mark_wells

# Inches: the figure's width, a panel's height (twice this for the mean), and the heading's.
_WIDTH, _HEIGHT, _HEADING = 6.4, 1.7, 0.8
_TICK_ROOM = 50


def curve_axes(figure: Any, panels: Sequence[FieldPanel]) -> list[Any]:
    heights = [2 if panel.kind == "mean" or len(panels) == 1 else 1 for panel in panels]
    figure.set_size_inches(_WIDTH, _HEIGHT * sum(heights) + _HEADING)
    return list(
        figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights).flat
    )


def draw_curves(
    all_axes: Sequence[Any],
    titles: Sequence[str],
    result: Result,
    row: int,
    panels: Sequence[FieldPanel],
    wells: Floats,
) -> None:
    """Draw each panel as a curve in its own Axes, under a title that may be empty."""
    from matplotlib.ticker import MaxNLocator

    path = _path(result.points[:, 0], result.cells)

    def along(values: Floats) -> Floats:
        return np.where(path >= 0, values[path], np.nan)

    x = along(result.points[:, 0])
    drawn = ~np.isnan(x)
    low, high = float(x[drawn].min()), float(x[drawn].max())
    for axes, title, panel in zip(all_axes, titles, panels, strict=True):
        y = along(panel.values)
        is_plain_mean = panel.kind == "mean" and "capture" not in result.problem
        axes.set_ylabel("Solution u" if is_plain_mean else panel.title, **LITERAL)
        if panel.kind == "mean":
            _draw_band(axes, x, y, along(result.std[row]))
        elif panel.kind == "k":
            axes.plot(x, y, color="0.2", drawstyle="steps-mid")
            axes.set_ylim(0, 1.1 * panel.values.max() + 1)
            axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        else:
            axes.plot(x, y, color=ORANGE)
            axes.set_ylim(0, None)
        has_gaps = _shade_undefined(axes, x, y)
        set_title(axes, title, ["grey: undefined"] if has_gaps else [])
        _set_scale(axes, panel)
        places = np.column_stack([wells[:, 0], np.interp(wells[:, 0], x[drawn], y[drawn])])
        bottom, top = axes.get_ylim()
        places[:, 1] = places[:, 1].clip(bottom, top)
        mark_wells(axes, places, wells[:, 1], np.ones(len(wells), dtype=bool))
        axes.set(xlabel="x", xlim=(low, high))
        coordinate_ticks(axes.xaxis, low, high, _TICK_ROOM)
        axes.grid(alpha=0.25)


def _draw_band(axes: Any, x: Floats, mean: Floats, std: Floats) -> None:
    axes.plot(x, mean, color=BLUE, label="mean")
    axes.fill_between(
        x, mean - 2 * std, mean + 2 * std, color=BLUE, alpha=0.2, linewidth=0, label="mean ± 2 SD"
    )


def _set_scale(axes: Any, panel: FieldPanel) -> None:
    """Scale the vertical axis. Unlike a map, a curve keeps its peaks unless limits are given."""
    if not panel.log and panel.limits == (None, None):
        return
    scale = replace(panel, robust=False).scale(panel.values, np.ones(len(panel.values)))
    if scale.linear_below is None:
        axes.set_ylim(*panel.limits)
        return
    bottom, top = axes.get_ylim()
    # The band, and the margin, stay in view on the side away from zero.
    low = min(bottom, scale.low) if scale.low < 0 and panel.limits[0] is None else scale.low
    high = max(top, scale.high) if scale.high > 0 and panel.limits[1] is None else scale.high
    axes.set_yscale("symlog", linthresh=scale.linear_below)
    tick_levels(axes.yaxis, replace(scale, low=low, high=high).levels())
    axes.set_ylim(low, high)


def _shade_undefined(axes: Any, x: Floats, values: Floats) -> bool:
    """Grey out the cells beside each NaN, where an empty panel would read as zero."""
    undefined = np.isnan(values) & ~np.isnan(x)
    if undefined.any():
        beside = np.convolve(undefined, np.ones(3), "same") > 0
        axes.fill_between(x, 0, 1, where=beside, color=GREY, transform=axes.get_xaxis_transform())
    return bool(undefined.any())


def _path(x: Floats, cells: Ints) -> Ints:
    """List the nodes from left to right, with -1 at each gap between cells."""
    ends = np.take_along_axis(cells, np.argsort(x[cells], axis=1), axis=1)
    ends = ends[np.argsort(x[ends[:, 0]])]
    keep = np.ones((len(ends), 3), dtype=bool)
    keep[:, 1:] = np.append(ends[:-1, 1] != ends[1:, 0], True)[:, None]
    return np.column_stack([ends, np.full(len(ends), -1)])[keep]
