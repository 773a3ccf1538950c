"""Pictures of a result. matplotlib is imported only when one is drawn."""

from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import InputError, quoted, suggestion
from hsfem_mpi.formats.result import Quantity, Result
from hsfem_mpi.io.atomic import replacing
from hsfem_mpi.postprocess.choices import as_result, forcing_rows, output_format, require_quantities
from hsfem_mpi.postprocess.cuts import inner_peak, plane_cut
from hsfem_mpi.postprocess.digits import numeral, percent, resolving
from hsfem_mpi.postprocess.labels import LITERAL, coordinate_ticks, legible
from hsfem_mpi.postprocess.maps import colour_limits, draw_map, drawn_aspect
from hsfem_mpi.postprocess.tables import exceedances

_BLUE, _ORANGE = "#1f5fa8", "#c8500a"


class _Field(NamedTuple):
    title: str
    values: Floats
    colours: str


def plot(
    result: Result | str | PathLike[str],
    output: str | PathLike[str],
    forcing: str | None = None,
    quantity: str | None = None,
) -> None:
    """Draw the mean and SD of one forcing, or the histogram of a quantity. Call it on one rank.

    Args:
        result: A `Result`, or the path of a result file.
        output: A `.png`, `.pdf` or `.svg` file.
        forcing: Its name, or its number from 1. The default is the first.
        quantity: The name of a quantity, whose histogram is then drawn in place of the fields.

    Example:
        >>> import hsfem_mpi as hs
        >>> rod = {"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}}
        >>> hs.plot(hs.direct(rod, ["1", "x"]), "ramp.png", forcing="x")
    """
    output = Path(output)
    kind = output_format(output, ("png", "pdf", "svg"))
    figure = draw(as_result(result, output), forcing, quantity)
    with replacing(output) as partial:
        figure.savefig(partial, format=kind, dpi=200, bbox_inches="tight")


def draw(result: Result, forcing: str | None = None, quantity: str | None = None) -> Any:
    """The matplotlib figure that `plot` saves."""
    from matplotlib.figure import Figure

    row = 0 if forcing is None else forcing_rows(result, [forcing])[0]
    figure = Figure(layout="compressed")
    if quantity is None:
        painter = (_draw_curves, _draw_maps, _draw_slices)[result.points.shape[1] - 1]
        painter(figure, result, row)
    else:
        require_quantities(result, "to draw")
        if quantity not in result.quantities:
            hint = suggestion(quantity, result.quantities)
            raise InputError(f"the result has no quantity {quoted(quantity)}; {hint}")
        _draw_histogram(figure, quantity, result.quantities[quantity], row)
    figure.suptitle(f"Forcing: {legible(result.forcings[row])}", **LITERAL)
    return figure


def _fields(result: Result, row: int) -> list[_Field]:
    fields = [
        _Field("Mean", result.mean[row], "viridis"),
        _Field("Standard deviation", result.std[row], "magma"),
    ]
    if result.basis_size is not None:
        fields.append(_Field("Basis size k", _filled(result.basis_size, result.cells), "cividis"))
    return fields


def _filled(sizes: Ints, cells: Ints) -> Floats:
    """Give fixed nodes their free neighbours' size, lest their 0 take up the colour scale."""
    filled = sizes.astype(float)
    while (open_cells := cells[(filled == 0)[cells].any(axis=1)]).size:
        corners = filled[open_cells]
        total, count = (
            np.bincount(open_cells.ravel(), np.repeat(part.sum(axis=1), cells.shape[1]), len(sizes))
            for part in (corners, corners > 0)
        )
        reached = (filled == 0) & (count > 0)
        if not reached.any():
            break
        filled[reached] = total[reached] / count[reached]
    return filled


def _draw_curves(figure: Any, result: Result, row: int) -> None:
    from matplotlib.ticker import MaxNLocator

    path = _path(result.points[:, 0], result.cells)

    def along(values: Floats) -> Floats:
        return np.where(path >= 0, values[path], np.nan)

    x, mean, std = along(result.points[:, 0]), along(result.mean[row]), along(result.std[row])
    heights = [2, 1] if result.basis_size is None else [2, 1, 1]
    figure.set_size_inches(6.4, 1.5 * sum(heights) + 0.5)
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    panels[0].plot(x, mean, color=_BLUE, label="mean")
    panels[0].fill_between(
        x, mean - 2 * std, mean + 2 * std, color=_BLUE, alpha=0.2, linewidth=0, label="mean ± 2 SD"
    )
    panels[0].legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)
    panels[0].set_ylabel("Solution u")
    panels[1].plot(x, std, color=_ORANGE)
    panels[1].set(ylabel="Standard deviation", ylim=(0, None))
    if np.isnan(result.std[row]).any():
        _shade_undefined(panels[1], x, std)
    if result.basis_size is not None:
        sizes = along(np.where(result.basis_size > 0, result.basis_size, np.nan))
        panels[2].plot(x, sizes, color="0.2", drawstyle="steps-mid")
        panels[2].set(ylabel="Basis size k", ylim=(0, 1.1 * result.basis_size.max() + 1))
        panels[2].yaxis.set_major_locator(MaxNLocator(4, integer=True))
    low, high = float(np.nanmin(x)), float(np.nanmax(x))
    panels[-1].set(xlabel="x", xlim=(low, high))
    coordinate_ticks(panels[-1].xaxis, low, high, 50)
    for axes in panels:
        axes.grid(alpha=0.25)
    figure.align_ylabels()


def _shade_undefined(axes: Any, x: Floats, values: Floats) -> None:
    """Grey out the cells beside each NaN, where an empty panel would read as zero."""
    undefined = np.isnan(values) & ~np.isnan(x)
    beside = np.convolve(undefined, np.ones(3), "same") > 0
    axes.fill_between(x, 0, 1, where=beside, color="0.75", transform=axes.get_xaxis_transform())
    axes.set_title("(grey: undefined)", fontsize=11)


def _path(x: Floats, cells: Ints) -> Ints:
    """The nodes from left to right, with -1 at each gap between cells."""
    ends = np.take_along_axis(cells, np.argsort(x[cells], axis=1), axis=1)
    ends = ends[np.argsort(x[ends[:, 0]])]
    keep = np.ones((len(ends), 3), dtype=bool)
    keep[:, 1:] = np.append(ends[:-1, 1] != ends[1:, 0], True)[:, None]
    return np.column_stack([ends, np.full(len(ends), -1)])[keep]


def _draw_maps(figure: Any, result: Result, row: int) -> None:
    fields = _fields(result, row)
    aspect = drawn_aspect(np.ptp(result.points, axis=0))
    if aspect < 0.5:
        figure.set_size_inches(7.5, len(fields) * (5.8 * aspect + 1.1) + 0.4)
        panels = figure.subplots(len(fields), 1)
    else:
        height = min(2.6 * aspect, 5.0)
        figure.set_size_inches(len(fields) * (height / aspect + 1.8), height + 1.4)
        panels = figure.subplots(1, len(fields))
    for axes, field in zip(panels, fields, strict=True):
        draw_map(
            axes, result.points, result.cells, field.values, field.title, colours=field.colours
        )


def _draw_slices(figure: Any, result: Result, row: int) -> None:
    fields = _fields(result, row)
    points = result.points
    centre = inner_peak(points, result.cells, fields[1].values)
    normals = (2, 1, 0)
    cuts = [plane_cut(points[:, a] - centre[a], result.cells) for a in normals]
    planes = [
        np.column_stack([cut.sample(points[:, a]) for a in range(3) if a != normal])
        for normal, cut in zip(normals, cuts, strict=True)
    ]
    heights = [min(2.6 * drawn_aspect(np.ptp(plane, axis=0)), 3.5) for plane in planes]
    figure.set_layout_engine("constrained")
    figure.set_size_inches(4.2 * len(fields), sum(heights) + 3.4)
    panels = figure.subplots(3, len(fields), height_ratios=heights)
    for column, field in zip(panels.T, fields, strict=True):
        samples = [cut.sample(field.values) for cut in cuts]
        limits = colour_limits(np.concatenate(samples))
        for k, normal in enumerate(normals):
            draw_map(
                column[k],
                planes[k],
                cuts[k].cells,
                samples[k],
                f"{field.title}, {'xyz'[normal]} = {_position(centre, points, normal)}",
                colours=field.colours,
                limits=limits,
                names="xyz".replace("xyz"[normal], ""),
            )


def _position(point: Floats, points: Floats, axis: int) -> str:
    """A coordinate, to a thousandth of the domain's extent."""
    decimals = 3 - int(np.floor(np.log10(np.ptp(points[:, axis]))))
    return f"{round(float(point[axis]), decimals) + 0.0:.12g}"


def _draw_histogram(figure: Any, name: str, quantity: Quantity, row: int) -> None:
    edges, chances = quantity.edges[row], quantity.histogram[row]
    mean, std = quantity.mean[row], quantity.std[row]
    if not (np.isfinite(edges).all() and np.isfinite(chances).all()):
        raise InputError(
            f"{quoted(name)} has no finite histogram; draw another quantity or forcing"
        )
    figure.set_layout_engine("constrained")
    figure.set_size_inches(7.5, 3.8)
    axes = figure.subplots()
    widths = np.diff(edges)
    if len(widths) and (widths > 0).all():
        axes.stairs(chances / widths, edges, fill=True, color=_BLUE, alpha=0.35)
        axes.set_ylabel("Probability density")
    else:
        axes.set_yticks([])
    axes.axvline(mean, color="black", label=f"mean {resolving(mean, std)}\nSD {numeral(std)}")
    for level, value in zip(quantity.levels, quantity.quantiles[row], strict=True):
        label = f"{percent(level)} quantile {resolving(value, std)}"
        axes.axvline(value, color=_BLUE, linestyle="--", linewidth=1, label=label)
    # A far threshold would squeeze the histogram into a line; it appears in the legend alone.
    low, high = axes.get_xlim()
    for threshold, label in zip(quantity.thresholds, exceedances(quantity, row), strict=True):
        if 2 * low - high <= threshold <= 2 * high - low:
            axes.axvline(threshold, color=_ORANGE, linestyle="-.", label=label)
        else:
            axes.plot([], [], linestyle="none", label=f"{label} (off the axis)")
    axes.set_xlabel(legible(name), **LITERAL)
    axes.ticklabel_format(scilimits=(-3, 5), useMathText=True)
    axes.locator_params(axis="x", nbins=6)
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
