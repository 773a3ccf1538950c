"""Colour maps of a nodal field on triangles."""

from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.postprocess.digits import resolving
from hsfem_mpi.postprocess.pictures.figures import GREY
from hsfem_mpi.postprocess.pictures.labels import coordinate_ticks, set_title, tick_levels
from hsfem_mpi.postprocess.pictures.scales import Scale, colour_limits

# A domain lower than this for its width has its panels one above the other.
FLAT_ASPECT = 0.5
_LONGEST = 8.0  # A domain more elongated than this is stretched to stay visible.
# A triangle is split while it spans more than this share of the colour scale, within bounds.
_SMOOTH_SPAN, _MOST_SPLITS, _MOST_TRIANGLES = 0.06, 5, 200_000
# For a usual map and for a flat one: the characters along it, and its bar's share of its width.
_TICK_ROOM, _FLAT_TICK_ROOM = 36, 50
_BAR, _FLAT_BAR = 0.04, 0.02
_MOST_FLAT_TICKS = 5
_QUARTERS = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]
# By whether values lie below the scale, and above it.
_ARROWS = {
    (False, False): "neither",
    (True, False): "min",
    (False, True): "max",
    (True, True): "both",
}


def draw_map(
    axes: Any,
    points: Floats,
    cells: Ints,
    values: Floats,
    title: str,
    *,
    colours: str = "viridis",
    limits: tuple[float, float] | Scale | None = None,
    names: str = "xy",
) -> Any:
    """Draw a field (nodes) on triangles into matplotlib axes, and return its colour bar.

    Later triangles cover earlier ones, and those with a corner that is not finite are grey.
    `limits` is the colour scale or its ends, and `names` the letters of the two coordinates;
    without any, there is no frame.
    """
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import PolyCollection

    values = np.asarray(values, dtype=float)
    scale = limits if isinstance(limits, Scale) else Scale(*(limits or colour_limits(values)))
    colouring = ScalarMappable(scale.norm(), colours)
    known = np.isfinite(values)[cells].all(axis=1)
    notes = _extremes(values, scale)
    if not known.all():
        grey = PolyCollection(list(points[cells[~known]]), color=GREY, linewidth=0.2)
        axes.add_collection(grey).set_rasterized(True)
        notes.append("grey: undefined")
    if known.any():
        corners = _refined(np.column_stack([points, values])[cells[known]], colouring.norm)
        x, y, shade = corners.reshape(-1, 3).T
        axes.tripcolor(
            x,
            y,
            shade,
            triangles=np.arange(len(x)).reshape(-1, 3),
            cmap=colouring.cmap,
            norm=colouring.norm,
            shading="gouraud",
            rasterized=True,
        )
    extent = np.ptp(points, axis=0)
    aspect = drawn_aspect(extent)
    if not np.isclose(aspect, extent[1] / extent[0]):
        notes.append("not to scale")
    _frame(axes, points, aspect, names)
    set_title(axes, title, notes)
    return _colour_bar(axes, colouring, scale, _ARROWS[scale.cuts(values)], aspect)


def drawn_aspect(extent: Floats) -> float:
    """Return the height over the width at which a domain of this extent is drawn."""
    aspect = float(extent[1] / extent[0])
    return aspect if 1 / _LONGEST <= aspect <= _LONGEST else 0.25 if aspect < 1 else 4.0


def _extremes(values: Floats, scale: Scale) -> list[str]:
    """Name the least and the largest value, where they lie beyond the colour scale."""
    below, above = scale.cuts(values)
    step = (scale.high - scale.low) / 10
    notes = []
    if below:
        notes.append(f"min {resolving(float(np.nanmin(values)), step)}")
    if above:
        notes.append(f"max {resolving(float(np.nanmax(values)), step)}")
    return notes


def _frame(axes: Any, points: Floats, aspect: float, names: str) -> None:
    low, high = points.min(axis=0), points.max(axis=0)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.set_box_aspect(aspect)
    axes.grid(False)
    if not names:
        axes.set_axis_off()
        return
    axes.set(xlabel=names[0], ylabel=names[1])
    width = _FLAT_TICK_ROOM if aspect < FLAT_ASPECT else _TICK_ROOM / max(aspect, 1)
    coordinate_ticks(axes.xaxis, low[0], high[0], round(width))
    coordinate_ticks(axes.yaxis, low[1], high[1], round(width * aspect))


def _colour_bar(axes: Any, colouring: Any, scale: Scale, arrows: str, aspect: float) -> Any:
    thickness = _FLAT_BAR if aspect < FLAT_ASPECT else _BAR * max(aspect, 1)
    beside = axes.inset_axes([1 + thickness, 0, thickness, 1])
    bar = axes.figure.colorbar(colouring, cax=beside, extend=arrows)
    levels = scale.levels()
    if aspect < FLAT_ASPECT and len(levels) > _MOST_FLAT_TICKS:
        levels = levels[::2]
    if scale.linear_below is not None:
        tick_levels(bar.ax.yaxis, levels)
        return bar
    bar.set_ticks(levels)
    bar.formatter.set_powerlimits((-4, 5))
    bar.formatter.set_useMathText(True)
    bar.formatter.set_useOffset(False)
    bar.ax.yaxis.set_offset_position("left")
    return bar


def _refined(corners: Floats, norm: Any) -> Floats:
    """Split steep triangles in place: matplotlib blends the colours of corners, not values."""
    for _ in range(_MOST_SPLITS):
        shades = np.asarray(norm(corners[:, :, 2].ravel())).clip(0, 1).reshape(-1, 3)
        steep = np.ptp(shades, axis=1) > _SMOOTH_SPAN
        if not 0 < 4 * steep.sum() <= _MOST_TRIANGLES:
            break
        whole = corners[steep]
        middles = (whole + np.roll(whole, -1, axis=1)) / 2
        counts = np.where(steep, 4, 1)
        corners = np.repeat(corners, counts, axis=0)
        quarters = np.concatenate([whole, middles], axis=1)[:, _QUARTERS]
        corners[np.repeat(steep, counts)] = quarters.reshape(-1, 3, 3)
    return corners
