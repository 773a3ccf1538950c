"""Results as files for ParaView, for GIS programs and for spreadsheets."""

from collections import Counter
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Array
from hsfem_mpi.errors import InputError, counted
from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.result_axes import at_time, steps_of
from hsfem_mpi.io.atomic import replacing
from hsfem_mpi.postprocess.choices import (
    as_result,
    check_outputs,
    forcing_rows,
    output_format,
    require_fields,
    require_quantities,
)
from hsfem_mpi.postprocess.exports.csv_table import write_csv
from hsfem_mpi.postprocess.exports.geotiff import Band, write_geotiff
from hsfem_mpi.postprocess.exports.pvd import frame_paths, write_pvd
from hsfem_mpi.postprocess.exports.stored_names import storable
from hsfem_mpi.postprocess.exports.vtu import exceedance_fields, write_vtu
from hsfem_mpi.postprocess.times import step_at, time_labels

_MAP_FORMATS = ("tif", "tiff")


def export(
    result: Result | str | PathLike[str],
    output: str | PathLike[str],
    forcings: Sequence[str] | None = None,
    pixel_size: float | None = None,
    crs: str | None = None,
    *,
    time: float | str | None = None,
) -> None:
    """Write the fields for ParaView or a GIS, or the quantities as a table. Call it on one rank.

    Args:
        result: A `Result`, or the path of a result file.
        output: A `.vtu` file for the mesh and the fields, a `.tif` file for a map of 2D fields,
            or a `.csv` file for the quantities. A `.pvd` file lists a `.vtu` file for each time,
            and those go in the folder `NAME_vtu` beside it.
        forcings: The names of the forcings to write, or their numbers from 1. The default is all.
        pixel_size: The width of a map's pixels, in the mesh's units. The default resolves the
            smaller cells.
        crs: The coordinate system that a map is labelled with, such as "EPSG:32633". The default
            is that of the problem's rasters.
        time: One of the result's `times` or dates, which a `.vtu` file needs. The default is all.

    Example:
        >>> import hsfem_mpi as hs
        >>> rod = {"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}}
        >>> hs.export(hs.direct(rod, ["1", "x"]), "fields.vtu", ["x"])
    """
    output = Path(output)
    kind = output_format(output, ("vtu", "csv", *_MAP_FORMATS, "pvd"))
    if kind not in _MAP_FORMATS and not (pixel_size is None and crs is None):
        raise InputError(f"{output}: only a .tif file has a pixel size and a CRS; leave them out")
    result = as_result(result, output)
    rows = forcing_rows(result, forcings)
    steps = steps_of(result) if time is None else [step_at(result, time)]
    if kind == "csv":
        require_quantities(result, "for a .csv table (a .vtu file holds its fields)")
        with replacing(output) as partial:
            write_csv(partial, result, rows, steps)
        return
    require_fields(result, "export its quantities to a .csv file")
    if kind in _MAP_FORMATS:
        write_geotiff(output, result, _map_bands(result, rows, steps), pixel_size, crs)
    elif kind == "pvd":
        _write_series(output, result, rows, steps)
    elif len(steps) > 1:
        raise InputError(
            f"{output}: a .vtu file holds one time, and the result has "
            f"{counted(len(steps), 'time')}; choose one with --time, or export a .pvd file"
        )
    else:
        steady = at_time(result, steps[0])
        with replacing(output) as partial:
            write_vtu(partial, result.points, result.cells, _fields(steady, rows))


def _write_series(output: Path, result: Result, rows: list[int], steps: Sequence[int]) -> None:
    if result.times is None:
        raise InputError(f"{output}: a steady result has no times to list; export a .vtu file")

    def write_frame(path: Path, place: int) -> None:
        write_vtu(path, result.points, result.cells, _fields(at_time(result, steps[place]), rows))

    check_outputs(result, frame_paths(output, len(steps)))
    write_pvd(output, result.times[list(steps)], write_frame)


def _fields(result: Result, rows: list[int]) -> Iterator[tuple[str, Array]]:
    names = [storable(result.forcings[row]) for row in rows]
    # VTK keeps one array of each name.
    repeats = max(Counter(names).values(), default=1) > 1
    for row, name in zip(rows, names, strict=True):
        label = f"{name} #{row + 1}" if repeats else name
        yield f"mean: {label}", np.asarray(result.mean[row], dtype=np.float64)
        yield f"std: {label}", np.asarray(result.std[row], dtype=np.float64)
        yield from exceedance_fields(result, row, label)
    if result.basis_size is not None:
        yield "basis_size", np.asarray(result.basis_size, dtype=np.int64)


def _map_bands(result: Result, rows: list[int], steps: Sequence[int]) -> list[Band]:
    suffixes = [f", {label}" if label else "" for label in time_labels(result)]
    return [band for step in steps for band in _bands(at_time(result, step), rows, suffixes[step])]


def _bands(result: Result, rows: list[int], suffix: str) -> Iterator[Band]:
    for row in rows:
        name = storable(result.forcings[row]) + suffix
        yield Band(f"mean: {name}", result.mean, row)
        yield Band(f"std: {name}", result.std, row)
        if result.exceedance is not None and result.thresholds is not None:
            for k, threshold in enumerate(result.thresholds.tolist()):
                yield Band(f"exceedance {threshold}: {name}", result.exceedance, (row, k))
