"""The maps of a 2D or 3D result: a row for each section, and a column for each panel."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.postprocess.digits import percent
from hsfem_mpi.postprocess.pictures.contours import draw_contours
from hsfem_mpi.postprocess.pictures.labels import level_text
from hsfem_mpi.postprocess.pictures.maps import FLAT_ASPECT, draw_map, drawn_aspect
from hsfem_mpi.postprocess.pictures.panels import FieldPanel
from hsfem_mpi.postprocess.pictures.scales import Scale
from hsfem_mpi.postprocess.pictures.sections import Section
from hsfem_mpi.postprocess.pictures.surface import camera_frame
from hsfem_mpi.postprocess.pictures.wells import mark_wells

# Inches: a map's usual width, that of a flat one, and its greatest height.
_WIDTH, _FLAT_WIDTH, _TALLEST = 3.4, 5.8, 4.5
# Inches beside and above a map for its labels, and above all for the heading.
_BESIDE, _ABOVE, _HEADING = 1.7, 1.1, 0.6
_MOST_COLUMNS = 3
_ARROW_POINTS = 20
_OUTLINE: dict[str, Any] = {"colors": "0.15", "linewidths": 0.6, "capstyle": "round", "zorder": 2.2}


def map_axes(figure: Any, sections: Sequence[Section], count: int) -> list[Any]:
    """Size the figure for `count` panels of each section, and give their Axes in that order."""
    aspects = [drawn_aspect(np.ptp(section.points, axis=0)) for section in sections]
    width, columns = min(_WIDTH, _TALLEST / min(aspects)), count
    if len(sections) == 1:
        if aspects[0] < FLAT_ASPECT:
            width, columns = _FLAT_WIDTH, 1
        else:
            columns = ceil(count / ceil(count / _MOST_COLUMNS))
        aspects *= ceil(count / columns)
        figure.set_layout_engine("compressed")
    heights = [min(width * aspect, _TALLEST) for aspect in aspects]
    figure.set_size_inches(
        columns * (width + _BESIDE), sum(heights) + len(heights) * _ABOVE + _HEADING
    )
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    return [figure.add_subplot(grid[place]) for place in range(len(sections) * count)]


def map_titles(sections: Sequence[Section], panels: Sequence[FieldPanel]) -> list[str]:
    return [
        f"{panel.title}, {section.caption}" if section.caption else panel.title
        for section in sections
        for panel in panels
    ]


def draw_maps(
    all_axes: Sequence[Any],
    titles: Sequence[str],
    sections: Sequence[Section],
    panels: Sequence[FieldPanel],
    wells: Floats,
) -> None:
    """Draw each panel of each section. A panel has one colour scale for all sections."""
    areas = np.concatenate([section.areas for section in sections])
    scales = [
        panel.scale(np.concatenate([section.sample(panel.values) for section in sections]), areas)
        for panel in panels
    ]
    for place, (axes, title) in enumerate(zip(all_axes, titles, strict=True)):
        row, column = divmod(place, len(panels))
        _draw_panel(axes, title, sections[row], panels[column], scales[column], wells)


def _draw_panel(
    axes: Any, title: str, section: Section, panel: FieldPanel, scale: Scale, wells: Floats
) -> None:
    from matplotlib.collections import LineCollection

    values = section.sample(panel.values)
    bar = draw_map(
        axes,
        section.points,
        section.cells,
        values,
        title,
        colours=panel.colours,
        limits=scale,
        names=section.names,
    )
    # Above the contours, one of which may run along a boundary with a fixed value.
    outline = LineCollection(list(section.outline), **_OUTLINE)
    axes.add_collection(outline, autolim=False)
    places, in_view = section.locate(wells[:, :-1])
    mark_wells(axes, places, wells[:, -1], in_view)
    if not section.names:
        # The faces of a surface overlap on the paper, so it has no contours.
        _draw_directions(axes, camera_frame(section.caption))
        return
    levels = scale.levels() if panel.levels is None else panel.levels
    text = percent if panel.kind == "chance" else level_text
    draw_contours(axes, section, values, levels, bar.mappable, text, places)


def _draw_directions(axes: Any, frame: Floats) -> None:
    """Show x, y and z at the lower left corner, in place of a frame."""
    for name, direction in zip("xyz", frame[:, :2], strict=True):
        axes.annotate(
            name,
            (0, 0),
            _ARROW_POINTS * direction / np.linalg.norm(direction),
            xycoords="axes fraction",
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize="small",
            arrowprops={"arrowstyle": "-", "linewidth": 0.7, "shrinkA": 0, "shrinkB": 0},
        )
