"""Pictures of a result. matplotlib is imported only when one is drawn."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import InputError
from hsfem_mpi.formats.result import ForcingResult, Result
from hsfem_mpi.formats.result_axes import at_time, has_fields, time_axis
from hsfem_mpi.postprocess.choices import (
    as_result,
    forcing_rows,
    named_quantity,
    output_format,
    require_fields,
    require_quantities,
)
from hsfem_mpi.postprocess.pictures.curves import curve_axes, draw_curves
from hsfem_mpi.postprocess.pictures.figures import PICTURE_FORMATS, new_figure, save_figure
from hsfem_mpi.postprocess.pictures.histograms import HISTOGRAM_INCHES, draw_histogram
from hsfem_mpi.postprocess.pictures.labels import LITERAL, legible, set_title
from hsfem_mpi.postprocess.pictures.map_grid import draw_maps, map_axes, map_titles
from hsfem_mpi.postprocess.pictures.options import (
    GivenContours,
    GivenLimits,
    check_axes_count,
    checked_axes,
    checked_limits,
    words_of,
)
from hsfem_mpi.postprocess.pictures.panels import FieldPanel, heading, make_panels, panel_names
from hsfem_mpi.postprocess.pictures.scales import Limits
from hsfem_mpi.postprocess.pictures.sections import sections_of_solid, whole_domain
from hsfem_mpi.postprocess.pictures.series import draw_series, series_axes
from hsfem_mpi.postprocess.pictures.wells import add_well_legend, wells_of
from hsfem_mpi.postprocess.times import step_at, time_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Of a forcing's name in the title of one of the caller's Axes.
_NAME_LENGTH = 30
# Above a histogram in the caller's Axes, as a share of its height.
_LEGEND_ROOM = 0.6
# The quantities in one picture of a result without fields.
_MOST_SERIES = 6
_UNDER_THE_PANELS: dict[str, Any] = {"loc": "outside lower center", "ncols": 4, "frameon": False}


def plot(
    result: Result | ForcingResult | str | PathLike[str],
    output: str | PathLike[str] | None = None,
    forcing: str | None = None,
    quantity: str | None = None,
    *,
    panels: str | Sequence[str] | None = None,
    slices: str | Sequence[str] | None = None,
    limits: GivenLimits | Mapping[str, GivenLimits] = None,
    log: bool = False,
    contours: GivenContours | Mapping[str, GivenContours] = True,
    wells: bool = True,
    ax: Any = None,
    time: float | str | None = None,
) -> "Figure":
    """Draw one forcing's mean and SD, or a quantity's histogram or series. Call it on one rank.

    Args:
        result: A `Result`, one forcing's `result[name]`, or the path of a result file.
        output: A `.png`, `.pdf` or `.svg` file. Without it nothing is written.
        forcing: Its name, or its number from 1. The default is the first.
        quantity: The name of a quantity, whose histogram is then drawn in place of the fields.
            Of a time-dependent result it is its series, unless `time` is given. A result without
            fields shows the series of its first six quantities by default.
        panels: One or a list of "mean", "std" and "k"; for a capture map also "exceedance", or
            "exceedance_1" for its first threshold alone. The default is all but "k".
        slices: In 3D, one or a list of: a plane such as "z=0.01"; "x", "y" or "z" for the plane
            through the largest SD; "surface" or "underside". The default is "z", "y" and "x".
        limits: The ends (low, high) of the first panel's scale, of which one may be None; "full"
            for the whole range; or a mapping of these by panel. The default cuts narrow peaks.
        log: Whether mean and SD have a log scale. A field may be zero, or of either sign.
        contours: False for none, a list of levels for the first panel, or a mapping by panel.
        wells: Whether to mark the forcing's point sources and sinks.
        ax: Matplotlib Axes to draw into: one, which by default gets the first panel, or one for
            each panel of each slice. A series takes one, or a second for its chances.
        time: One of the result's `times`, or its date. The default for the fields is the last.

    Returns:
        The matplotlib figure, which shows in a notebook. With `ax`, it is the figure of those Axes.

    Example:
        >>> import hsfem_mpi as hs
        >>> plate = {"mesh": {"cells": [8, 8]}, "coefficient": {"modes": [0.5]}}
        >>> result = hs.direct(plate, ["1", "x"])
        >>> figure = hs.plot(result, "ramp.png", forcing="x", panels="std", limits=(0, 0.05))
        >>> figure.axes[0].get_title()
        'Standard deviation'
    """
    if output is not None:
        output = Path(output)
        output_format(output, PICTURE_FORMATS)
    result = as_result(result, output)
    row = 0 if forcing is None else forcing_rows(result, [forcing])[0]
    axes = checked_axes(ax)
    name, title = legible(result.forcings[row], _NAME_LENGTH), heading(result, row)
    asks_for_fields = panels is not None or slices is not None or isinstance(limits, Mapping)
    shows_fields = quantity is None and (has_fields(result) or asks_for_fields)
    is_series = bool(time_axis(result)) and time is None and not shows_fields
    step = -1 if time is None else step_at(result, time)
    if not is_series and (when := time_labels(result)[step]):
        result, name, title = at_time(result, step), f"{name}, {when}", f"{title}\n{when}"

    if quantity is not None and asks_for_fields:
        kind = "series" if is_series else "histogram"
        raise InputError(f"a quantity's {kind} has no panels or slices; leave them out")
    if is_series:
        require_quantities(result, "to draw")
        names = list(result.quantities)[:_MOST_SERIES] if quantity is None else [quantity]
        if quantity is None and len(names) < len(result.quantities):
            title += f"\nThe first {len(names)} of {len(result.quantities)} quantities"
        figure = _series(result, row, names, checked_limits(limits), log, axes, name)
    elif quantity is None:
        require_fields(result, "draw a quantity with --quantity")
        names = panel_names(result, words_of(panels, "panels", "std"))
        if panels is None and len(axes) == 1:
            names = names[:1]
        shown = make_panels(result, row, names, limits, contours, log)
        sources = wells_of(result, row) if wells else wells_of(result, row)[:0]
        planes = words_of(slices, "slices", "z=0.01")
        figure = _fields(result, row, shown, planes, sources, axes, name)
    else:
        figure = _histogram(result, row, quantity, checked_limits(limits), log, axes, name)
    if not axes:
        figure.suptitle(title, **LITERAL)
    if output is not None:
        save_figure(figure, output)
    return figure


def _figure_of(axes: Sequence[Any]) -> Any:
    """Return the whole figure that the caller's Axes belong to, or a new figure."""
    return axes[0].figure.figure if axes else new_figure()


def _fields(
    result: Result,
    row: int,
    panels: list[FieldPanel],
    slices: list[str] | None,
    wells: Floats,
    axes: list[Any],
    label: str,
) -> Any:
    """Draw the fields. In the caller's Axes, `label` names the forcing and the time."""
    dimension = result.points.shape[1]
    if slices is not None and dimension != 3:
        raise InputError(
            f"slices: are for 3D results, and this one is {dimension}D; leave them out"
        )
    if dimension == 1:
        return _curves(result, row, panels, wells, axes, label)
    if dimension == 2:
        sections = [whole_domain(result.points, result.cells)]
    else:
        if slices is None and len(axes) == len(panels):
            slices = ["z"]
        sections = sections_of_solid(result.points, result.cells, result.std[row], slices)
    figure, titles = _figure_of(axes), map_titles(sections, panels)
    if axes:
        check_axes_count(axes, titles)
        titles = [f"{label}: {title}" for title in titles]
        draw_maps(axes, titles, sections, panels, wells)
        add_well_legend(axes[0], axes)
    else:
        draw_maps(map_axes(figure, sections, len(panels)), titles, sections, panels, wells)
        add_well_legend(figure, figure.axes, **_UNDER_THE_PANELS)
    return figure


def _curves(
    result: Result, row: int, panels: list[FieldPanel], wells: Floats, axes: list[Any], label: str
) -> Any:
    figure = _figure_of(axes)
    if axes:
        check_axes_count(axes, [panel.title for panel in panels])
    targets = axes or curve_axes(figure, panels)
    title = label if axes else ""
    draw_curves(targets, [title] * len(panels), result, row, panels, wells)
    if targets[0].get_legend_handles_labels()[0]:
        targets[0].legend(fontsize="small")
    if not axes:
        for target in targets:
            target.label_outer()
        figure.align_ylabels()
    return figure


def _series(
    result: Result,
    row: int,
    names: list[str],
    limits: Limits,
    log: bool,
    axes: list[Any],
    label: str,
) -> Any:
    figure = _figure_of(axes)
    if axes:
        draw_series(axes, result, row, names[0], limits, log, label)
        return figure
    rows = series_axes(figure, [named_quantity(result, name) for name in names])
    for targets, name in zip(rows, names, strict=True):
        draw_series(targets, result, row, name, limits, log, "")
    return figure


def _histogram(
    result: Result, row: int, name: str, limits: Limits, log: bool, axes: list[Any], label: str
) -> Any:
    figure = _figure_of(axes)
    if axes:
        check_axes_count(axes, ["the histogram"])
        draw_histogram(axes[0], result, row, name, limits, log)
        set_title(axes[0], label)
        axes[0].set_ymargin(_LEGEND_ROOM)
        axes[0].legend(fontsize="x-small", loc="upper right", framealpha=1)
    else:
        figure.set_size_inches(*HISTOGRAM_INCHES)
        draw_histogram(figure.subplots(), result, row, name, limits, log)
        figure.axes[0].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure
