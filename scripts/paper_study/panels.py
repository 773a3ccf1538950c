"""The mean, the SD, their errors and k over the domain."""

import numpy as np
from matplotlib.figure import Figure
from rows import MODES
from study import Data

from hsfem_mpi.postprocess.pictures.maps import draw_map

_STATISTICS = {"mean": "mean", "std": "SD"}


def line(figure: Figure, part: Data) -> None:
    fields = part["fields"]
    x, grid = np.ravel(fields["points"]), figure.subplots(2, 3)
    for (value, error, _), (key, label) in zip(grid, _STATISTICS.items(), strict=True):
        exact = np.array(fields["direct"][key])
        value.plot(x, exact, color="0.75", linewidth=5, label="direct solves")
        for mode, name in MODES.items():
            value.plot(x, fields[mode][key], linewidth=1, label=name)
            error.semilogy(x[1:-1], np.abs(exact - fields[mode][key])[1:-1], linewidth=1)
        value.set(xlabel="x", title=f"{label} of u")
        error.set(xlabel="x", title=f"absolute error in the {label}")
    for mode in MODES:
        grid[0, 2].plot(x[1:-1], fields[mode]["k"][1:-1], linewidth=1)
    grid[0, 2].set(xlabel="x", title="functions per node, $k_i$", ylim=(0, None))
    grid[1, 2].legend(*grid[0, 0].get_legend_handles_labels(), loc="center")
    grid[1, 2].set_axis_off()


def square(figure: Figure, part: Data) -> None:
    fields = part["fields"]
    mesh, grid = (np.array(fields["points"]), np.array(fields["cells"])), figure.subplots(3, 3)
    for row, (key, label) in zip(grid[:2], _STATISTICS.items(), strict=True):
        exact = np.array(fields["direct"][key])
        draw_map(row[0], *mesh, exact, f"{label} of u\ndirect solves")
        for axes, mode in zip(row[1:], ("size", "default"), strict=True):
            error = exact - fields[mode][key]
            most, title = float(np.abs(error).max()), f"error in the {label}\n{MODES[mode]}"
            draw_map(axes, *mesh, error, title, colours="RdBu_r", limits=(-most, most))
    for axes, (mode, name) in zip(grid[2], MODES.items(), strict=True):
        draw_map(axes, *mesh, np.array(fields[mode]["k"]), f"functions per node\n{name}")
