"""Contour lines on a colour map, with labels that keep clear of each other and of the wells."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.postprocess.pictures.labels import LITERAL
from hsfem_mpi.postprocess.pictures.sections import Section

_LINE_POINTS, _LABEL_POINTS, _HALO_POINTS = 0.6, 7.5, 2.5
# A digit's width over the font's size.
_DIGIT_WIDTH = 0.64
# The weights of red, green and blue in a colour's brightness.
_LUMA = (0.299, 0.587, 0.114)
# A level this close to the field's extreme, in shares of the scale, would trace rounding errors.
_MARGIN = 1e-6
# A line takes a label if it is this many labels long. A level has no more labels than this.
_SHORTEST, _MOST_LABELS = 3, 3
_PLACES_TRIED = 60


def draw_contours(
    axes: Any,
    section: Section,
    values: Floats,
    levels: Floats,
    colouring: Any,
    text: Callable[[float], str],
    wells: Floats,
) -> None:
    """Draw those of the levels that the field crosses. `colouring` is the map's ScalarMappable."""
    from matplotlib.tri import Triangulation

    known = np.isfinite(values)
    cells = section.cells[known[section.cells].all(axis=1)]
    if not len(cells):
        return
    margin = _MARGIN * (colouring.norm.vmax - colouring.norm.vmin)
    levels = levels[
        (values[cells].min() + margin < levels) & (levels < values[cells].max() - margin)
    ]
    if not len(levels):
        return
    grounds = colouring.to_rgba(levels)
    inks = ["black" if ground[:3] @ _LUMA > 0.5 else "white" for ground in grounds]
    lines = axes.tricontour(
        Triangulation(section.points[:, 0], section.points[:, 1], cells),
        np.where(known, values, levels[0]),
        levels=levels,
        colors=inks,
        linewidths=_LINE_POINTS,
        linestyles="solid",
        alpha=0.7,
    )
    labeller = _Labeller(axes, section.outline, wells)
    for level, paths, ink, ground in zip(levels, lines.allsegs, inks, grounds, strict=True):
        for path in sorted(paths, key=len, reverse=True)[:_MOST_LABELS]:
            labeller.label(path, text(level), ink, ground)


class _Labeller:
    """Puts each label where its line has most room. All lengths here are in printer's points."""

    def __init__(self, axes: Any, outline: Floats, wells: Floats) -> None:
        from matplotlib.transforms import Affine2D
        from scipy.spatial import KDTree

        axes.apply_aspect()
        self._axes = axes
        self._to_paper = axes.transData.frozen() + Affine2D().scale(72 / axes.figure.dpi)
        obstacles = np.concatenate([outline.reshape(-1, 2), outline.mean(axis=1), wells])
        self._obstacles = KDTree(self._to_paper.transform(obstacles))
        self._taken: list[tuple[Floats, float]] = []

    def label(self, path: Floats, text: str, ink: str, ground: Floats) -> None:
        from matplotlib.patheffects import withStroke

        if len(path) < 2:
            return
        line = self._to_paper.transform(path)
        along = np.append(0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1)))
        radius = _LABEL_POINTS * max(_DIGIT_WIDTH * len(text), 1) / 2
        if along[-1] < _SHORTEST * 2 * radius:
            return

        def at(distances: Floats) -> Floats:
            return np.column_stack([np.interp(distances, along, part) for part in line.T])

        tried = np.linspace(radius, along[-1] - radius, _PLACES_TRIED)
        places = at(tried)
        room = self._obstacles.query(places)[0]
        for place, size in self._taken:
            room = np.minimum(room, np.linalg.norm(places - place, axis=1) - size)
        best = room.argmax()
        if room[best] < radius + _HALO_POINTS:
            return
        self._taken.append((places[best], radius))
        run, rise = np.diff(at(tried[best] + np.array([-radius, radius])), axis=0)[0]
        self._axes.text(
            *self._to_paper.inverted().transform(places[best]),
            text,
            color=ink,
            fontsize=_LABEL_POINTS,
            rotation=(np.degrees(np.arctan2(rise, run)) + 90) % 180 - 90,
            rotation_mode="anchor",
            ha="center",
            va="center_baseline",
            clip_on=True,
            in_layout=False,
            # The map's own colour behind the label breaks the line, at any size of the figure.
            path_effects=[withStroke(linewidth=_HALO_POINTS, foreground=ground)],
            **LITERAL,
        )
