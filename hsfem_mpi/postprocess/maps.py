"""Colour maps of a nodal field on triangles."""

from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.postprocess.labels import LITERAL, coordinate_ticks

_LONGEST = 8.0  # A domain more elongated than this is stretched to stay visible.
_SMOOTH_TRIANGLES = 2000
_QUARTERS = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]


def draw_map(
    axes: Any,
    points: Floats,
    cells: Ints,
    values: Floats,
    title: str,
    *,
    colours: str = "viridis",
    limits: tuple[float, float] | None = None,
    names: str = "xy",
) -> None:
    """Draw a field (nodes) on triangles into matplotlib axes, with its colour bar.

    Triangles with a corner that is not finite are grey. `limits` are the ends of the colour
    scale, and `names` the letters of the two coordinates.
    """
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import Normalize
    from matplotlib.ticker import MaxNLocator

    values = np.asarray(values, dtype=float)
    scale = ScalarMappable(Normalize(*(limits or colour_limits(values))), colours)
    known = np.isfinite(values)[cells].all(axis=1)
    notes = []
    if not known.all():
        grey = PolyCollection(list(points[cells[~known]]), color="0.75", linewidth=0.2)
        axes.add_collection(grey).set_rasterized(True)
        notes.append("grey: undefined")
    if known.any():
        x, y, shade = _refined(np.column_stack([points, values])[cells[known]]).reshape(-1, 3).T
        style = {"cmap": scale.cmap, "norm": scale.norm, "shading": "gouraud", "rasterized": True}
        axes.tripcolor(x, y, shade, triangles=np.arange(len(x)).reshape(-1, 3), **style)

    low, high = points.min(axis=0), points.max(axis=0)
    aspect = drawn_aspect(high - low)
    if not np.isclose(aspect, (high - low)[1] / (high - low)[0]):
        notes.append("not to scale")
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel=names[0], ylabel=names[1])
    axes.set_box_aspect(aspect)
    width = 50 if aspect < 0.5 else 24 / max(aspect, 1)
    coordinate_ticks(axes.xaxis, low[0], high[0], round(width))
    coordinate_ticks(axes.yaxis, low[1], high[1], round(width * aspect))
    axes.set_title(f"{title}\n({'; '.join(notes)})" if notes else title, fontsize=11, **LITERAL)

    thickness = 0.025 if aspect < 0.5 else 0.05 * max(aspect, 1)
    bar = axes.figure.colorbar(scale, cax=axes.inset_axes([1 + 0.8 * thickness, 0, thickness, 1]))
    bar.locator = MaxNLocator(2 if aspect < 0.3 else 5, steps=[1, 2, 5, 10])
    bar.formatter.set_powerlimits((-4, 5))
    bar.formatter.set_useMathText(True)
    bar.ax.yaxis.set_offset_position("left")


def drawn_aspect(extent: Floats) -> float:
    """The height over the width at which a domain of this extent is drawn."""
    aspect = float(extent[1] / extent[0])
    return aspect if 1 / _LONGEST <= aspect <= _LONGEST else 0.25 if aspect < 1 else 4.0


def colour_limits(values: Floats) -> tuple[float, float]:
    """The range of the finite values; widened for a constant, whose rounding is no pattern."""
    known = values[np.isfinite(values)]
    if not known.any():
        return 0.0, 1.0
    low, high = float(known.min()), float(known.max())
    size = max(abs(low), abs(high))
    return (low, high) if high - low > 1e-11 * size else (low - size / 10, high + size / 10)


def _refined(corners: Floats) -> Floats:
    """Split few, large triangles: matplotlib blends the colours of corners, not their values."""
    while len(corners) < _SMOOTH_TRIANGLES:
        middles = (corners + np.roll(corners, -1, axis=1)) / 2
        corners = np.concatenate([corners, middles], axis=1)[:, _QUARTERS].reshape(-1, 3, 3)
    return corners
