"""The picture of a calibration: the fit, the parameters, and log a before and after."""

from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.calibration.report import Calibration, Summary
from hsfem_mpi.formats.datasets import fetch, fetch_indices
from hsfem_mpi.formats.header import open_stored, read_json
from hsfem_mpi.io.hdf5 import reading
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.postprocess.pictures.figures import BLUE, GREY, ORANGE, new_figure, save_figure
from hsfem_mpi.postprocess.pictures.labels import LITERAL, legible, set_title
from hsfem_mpi.postprocess.pictures.maps import draw_map

_MOST_LABELS, _MOST_PARAMETERS, _LABEL_WIDTH = 30, 12, 20
_TITLES = {
    "prior_mean": "mean of log a, before",
    "mean": "mean of log a, after",
    "prior_std": "SD of log a, before",
    "std": "SD of log a, after",
}


def plot_calibration(posterior: Path, output: Path) -> None:
    """Draw a posterior file. Call it on one rank."""
    with open_stored(posterior, "posterior") as file, reading(posterior):
        report: Calibration = read_json(file, "report")
        points = fetch(file, "mesh/points", -1, -1)
        cells = fetch_indices(file, "mesh/cells", len(points), -1, -1)
        maps = {name: fetch(file, f"log_a/{name}", len(cells)) for name in _TITLES}
    figure = new_figure()
    figure.set_size_inches(15, 8)
    grid = figure.subplots(2, 3)
    _draw_residuals(grid[0, 0], report)
    _draw_parameters(grid[1, 0], report)
    for row, kind in enumerate(("mean", "std")):
        names = f"prior_{kind}", kind
        fields = [_at_nodes(points, cells, maps[name]) for name in names]
        limits = 0.0 if kind == "std" else float(np.min(fields)), float(np.max(fields))
        for axes, name, field in zip(grid[row, 1:], names, fields, strict=True):
            _draw_field(
                axes, points, cells, field, _TITLES[name], limits, ("viridis", "magma")[row]
            )
    state = "settled" if report["settled"] else "NOT settled"
    figure.suptitle(f"{report['samples']} samples of the posterior; the chains have {state}")
    save_figure(figure, output)


def _draw_intervals(
    axes: Any, summaries: list[Summary], origin: Floats, unit: Floats, style: Any
) -> None:
    means = (np.array([summary["mean"] for summary in summaries]) - origin) / unit
    low, high = (np.array([summary["interval"] for summary in summaries]).T - origin) / unit
    places = np.arange(len(means)) + style["offset"]
    axes.hlines(places, low, high, color=style["colour"], label=style["label"])
    axes.plot(means, places, "o", markersize=3, color=style["colour"])


def _label_rows(axes: Any, names: list[str]) -> None:
    if len(names) <= _MOST_LABELS:
        labels = [legible(name, _LABEL_WIDTH) for name in names]
        axes.set_yticks(range(len(names)), labels, fontsize="small", **LITERAL)
    axes.set_ylim(len(names) - 0.5, -0.5)


def _draw_residuals(axes: Any, report: Calibration) -> None:
    fits = report["observations"]
    values, errors = np.array([[fit["value"], fit["error"]] for fit in fits]).T
    axes.axvspan(-2, 2, color=GREY, alpha=0.4, linewidth=0)
    style = {"offset": 0, "colour": BLUE, "label": None}
    _draw_intervals(axes, [fit["posterior"] for fit in fits], values, errors, style)
    _label_rows(axes, [fit["name"] for fit in fits])
    axes.set_xlabel("(predicted − measured) / error")
    set_title(axes, "fit of the observations", ["mean and 90% interval"])


def _draw_parameters(axes: Any, report: Calibration) -> None:
    changes = report["parameters"][:_MOST_PARAMETERS]
    if not changes:
        axes.set_axis_off()
        return
    priors, posteriors = [c["prior"] for c in changes], [c["posterior"] for c in changes]
    origin, unit = np.array([[prior["mean"], prior["std"] or 1] for prior in priors]).T
    _draw_intervals(
        axes, priors, origin, unit, {"offset": -0.1, "colour": ORANGE, "label": "before"}
    )
    _draw_intervals(
        axes, posteriors, origin, unit, {"offset": 0.1, "colour": BLUE, "label": "after"}
    )
    _label_rows(axes, [change["name"] for change in changes])
    axes.set_xlabel("distance from the prior's mean, in its SDs")
    axes.legend(frameon=False)
    set_title(axes, "parameters", ["mean and 90% interval"])


def _at_nodes(points: Floats, cells: Ints, values: Floats) -> Floats:
    sums = np.bincount(cells.ravel(), np.repeat(values, cells.shape[1]), len(points))
    return sums / np.maximum(np.bincount(cells.ravel(), minlength=len(points)), 1)


def _draw_field(
    axes: Any,
    points: Floats,
    cells: Ints,
    values: Floats,
    title: str,
    limits: tuple[float, float],
    colours: str,
) -> None:
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        axes.plot(points[order, 0], values[order], color=BLUE)
        axes.set_xlabel("x")
        set_title(axes, title)
        return
    if points.shape[1] == 3:
        # The faces are drawn from the lowest to the highest, which gives the view from above.
        faces = Mesh(points, cells, ()).boundary
        cells, title = faces[np.argsort(points[faces, 2].mean(axis=1))], f"{title}, from above"
    has_range = limits[1] - limits[0] > 1e-9 * abs(limits[1])
    draw_map(
        axes,
        points[:, :2],
        cells,
        values,
        title,
        colours=colours,
        limits=limits if has_range else None,
    )
