"""Sobol' indices as bars with their intervals. matplotlib is imported only when they are drawn."""

from math import ceil
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.io.atomic import check_output, replacing
from hsfem_mpi.postprocess.choices import output_format
from hsfem_mpi.postprocess.pictures.labels import LITERAL, legible
from hsfem_mpi.results.sensitivity import QuantityIndices, Sensitivity, ranked_inputs

_FORMATS = ("png", "pdf", "svg")
_MOST_PANELS, _MOST_COLUMNS, _MOST_INPUTS = 12, 3, 12
_TITLE_WIDTH, _LABEL_WIDTH = 32, 20
# In inches: a panel's width, the height of its title and axis, and that of an input's two bars.
_PANEL_WIDTH, _PANEL_FRAME, _INPUT_HEIGHT = 4.4, 1.5, 0.36
_BAR = 0.38  # of the distance between inputs
_FIRST_COLOUR, _TOTAL_COLOUR = "#6fa3d8", "#e58a4e"
_DPI = 200


def check_picture(output: Path) -> None:
    """Refuse an output that cannot take the picture, before any work is done."""
    check_output(output)
    output_format(output, _FORMATS)


def plot_sensitivity(report: Sensitivity, output: Path) -> None:
    """Draw the indices into a file. Call it on one rank."""
    check_picture(output)
    figure, kind = draw_sensitivity(report), output_format(output, _FORMATS)
    with replacing(output) as partial:
        figure.savefig(partial, format=kind, dpi=_DPI, bbox_inches="tight")


def draw_sensitivity(report: Sensitivity) -> Any:
    """Make a matplotlib figure, with a panel for each quantity of each forcing."""
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    cases = [
        (f"{legible(name, _TITLE_WIDTH)}\nforcing: {legible(forcing['name'], _TITLE_WIDTH)}", found)
        for forcing in report["forcings"]
        for name, found in forcing["quantities"].items()
    ]
    shown = cases[:_MOST_PANELS]
    rows = ceil(len(shown) / _MOST_COLUMNS)
    columns = ceil(len(shown) / rows)
    inputs = min(_MOST_INPUTS, max(len(indices["total"]) for _, indices in shown))
    size = _PANEL_WIDTH * columns, (_PANEL_FRAME + _INPUT_HEIGHT * inputs) * rows
    figure = Figure(size, layout="constrained")
    for place, (title, indices) in enumerate(shown, 1):
        axes = figure.add_subplot(rows, columns, place)
        axes.set_title(title, fontsize="medium", **LITERAL)
        _draw_panel(axes, indices)
    handles = [
        Patch(color=_FIRST_COLOUR, label="first order"),
        Patch(color=_TOTAL_COLOUR, label="total"),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
    cut = f" (the first {len(shown)} of {len(cases)} panels)" if len(cases) > len(shown) else ""
    figure.suptitle(f"Sobol' indices, with 95% intervals{cut}")
    return figure


def _draw_panel(axes: Any, indices: QuantityIndices) -> None:
    ranked = ranked_inputs(indices)
    if not ranked:
        axes.text(0.5, 0.5, "does not vary", ha="center", va="center")
        axes.set(xticks=[], yticks=[])
        return
    names = ranked[:_MOST_INPUTS]
    places = np.arange(len(names))
    for offset, colour, values, intervals in (
        (-_BAR / 2, _FIRST_COLOUR, indices["first"], indices["first_interval"]),
        (_BAR / 2, _TOTAL_COLOUR, indices["total"], indices["total_interval"]),
    ):
        lengths = np.array([values[name] for name in names], dtype=float)
        ends = np.array([intervals[name] or [np.nan, np.nan] for name in names]).T
        axes.barh(places + offset, lengths, _BAR, color=colour, xerr=abs(ends - lengths), capsize=2)
    axes.set_yticks(places, [legible(name, _LABEL_WIDTH) for name in names], **LITERAL)
    cut = f" (top {len(names)} of {len(ranked)} inputs)" if len(ranked) > len(names) else ""
    axes.set(xlim=(0, 1), ylim=(len(names) - 0.5, -0.5), xlabel=f"Share of the variance{cut}")
    axes.set_axisbelow(True)
    axes.grid(axis="x", alpha=0.25)
