"""Marks for a forcing's point sources and sinks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.formats.result import Result

# By the sign of the rate. Shape and colour both differ, for print in grey.
_KINDS = {-1: ("sink", "v", "white"), 1: ("source", "^", "#ff4d4d")}
_MARK_POINTS, _LEAST_MARK_POINTS = 6.5, 2.5
# More marks than this are drawn smaller, so that the map stays visible.
_CROWD = 25
_FAINT = 0.4
_ID = "well"


def wells_of(result: Result, row: int) -> Floats:
    """Return a row for each of a forcing's point sources: its coordinates and its rate."""
    if result.sources is None:
        return np.empty((0, result.points.shape[1] + 1))
    return result.sources[result.sources[:, 0] == row, 1:]


def mark_wells(axes: Any, places: Floats, rates: Floats, in_view: Array) -> None:
    """Mark the wells. Those that are out of view, such as off a slice, are drawn faintly."""
    size = max(_MARK_POINTS * np.sqrt(_CROWD / max(len(rates), _CROWD)), _LEAST_MARK_POINTS)
    for sign, (name, marker, colour) in _KINDS.items():
        for solid in (True, False):
            chosen = (np.sign(rates) == sign) & (in_view == solid)
            if chosen.any():
                axes.plot(
                    *places[chosen].T,
                    linestyle="none",
                    marker=marker,
                    markersize=size,
                    markerfacecolor=colour,
                    markeredgecolor="black",
                    markeredgewidth=0.7,
                    alpha=1 if solid else _FAINT,
                    label=name if solid else f"{name}, projected",
                    gid=_ID,
                    zorder=4,
                    clip_on=False,
                    in_layout=False,
                )


def add_well_legend(owner: Any, panels: Sequence[Any], **placing: Any) -> None:
    """Give a figure or an Axes a legend of the kinds of marks in these panels, if there are any."""
    marks = {line.get_label(): line for a in panels for line in a.lines if line.get_gid() == _ID}
    if marks:
        owner.legend(marks.values(), marks, fontsize="small", handletextpad=0.2, **placing)
