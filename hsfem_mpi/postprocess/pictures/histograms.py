"""The histogram of a quantity, with its mean, quantiles and thresholds."""

from typing import Any

import numpy as np

from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.statistics import Quantity
from hsfem_mpi.postprocess.choices import named_quantity
from hsfem_mpi.postprocess.digits import numeral, percent, resolving
from hsfem_mpi.postprocess.pictures.figures import BLUE, ORANGE
from hsfem_mpi.postprocess.pictures.labels import LITERAL, legible
from hsfem_mpi.postprocess.pictures.scales import Limits
from hsfem_mpi.postprocess.tables.cells import exceedances

HISTOGRAM_INCHES = (7.5, 3.8)


def draw_histogram(
    axes: Any, result: Result, row: int, name: str, limits: Limits, log: bool
) -> None:
    """Draw a histogram. `limits` apply to the quantity's axis, and `log` to the density's."""
    quantity = _drawable(result, row, name)
    edges, chances = quantity.edges[row], quantity.histogram[row]
    mean, std = quantity.mean[row], quantity.std[row]
    widths = np.diff(edges)
    if len(widths) and (widths > 0).all():
        axes.stairs(chances / widths, edges, fill=True, color=BLUE, alpha=0.35)
        axes.set_ylabel("Probability density")
    else:
        axes.set_yticks([])
        log = False
    axes.axvline(mean, color="black", label=f"mean {resolving(mean, std)}\nSD {numeral(std)}")
    for level, value in zip(quantity.levels, quantity.quantiles[row], strict=True):
        label = f"{percent(level)} quantile {resolving(value, std)}"
        axes.axvline(value, color=BLUE, linestyle="--", linewidth=1, label=label)
    # A far threshold would squeeze the histogram into a line; it appears in the legend alone.
    low, high = axes.get_xlim()
    first = 2 * low - high if limits[0] is None else limits[0]
    last = 2 * high - low if limits[1] is None else limits[1]
    for threshold, label in zip(quantity.thresholds, exceedances(quantity, row), strict=True):
        if first <= threshold <= last:
            axes.axvline(threshold, color=ORANGE, linestyle="-.", label=label)
        else:
            axes.plot([], [], linestyle="none", label=f"{label} (off the axis)")
    if limits != (None, None):
        axes.set_xlim(*limits)
    axes.set_xlabel(legible(name), **LITERAL)
    axes.ticklabel_format(axis="x", scilimits=(-3, 5), useMathText=True)
    axes.locator_params(axis="x", nbins=6)
    if log:
        axes.set_yscale("log")
    elif axes.get_yscale() == "linear":
        axes.ticklabel_format(axis="y", scilimits=(-3, 5), useMathText=True)


def _drawable(result: Result, row: int, name: str) -> Quantity:
    quantity = named_quantity(result, name)
    if not (np.isfinite(quantity.edges[row]).all() and np.isfinite(quantity.histogram[row]).all()):
        raise InputError(
            f"{quoted(name)} has no finite histogram; draw another quantity or forcing"
        )
    return quantity
