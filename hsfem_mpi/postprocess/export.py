"""Results as files for ParaView, for GIS programs and for spreadsheets."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Array
from hsfem_mpi.errors import InputError, printable
from hsfem_mpi.formats.result import Quantity, Result
from hsfem_mpi.io.atomic import replacing
from hsfem_mpi.postprocess.choices import as_result, forcing_rows, output_format, require_quantities
from hsfem_mpi.postprocess.geotiff import Band, write_geotiff
from hsfem_mpi.postprocess.records import exact_solves, finite_or_none
from hsfem_mpi.postprocess.vtu import exceedance_fields, write_vtu

# What XML forbids and a terminal obeys. Tabs and line breaks survive quoting in both formats.
_CONTROLS = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_MAP_FORMATS = ("tif", "tiff")


def export(
    result: Result | str | PathLike[str],
    output: str | PathLike[str],
    forcings: Sequence[str] | None = None,
    pixel_size: float | None = None,
    crs: str | None = None,
) -> None:
    """Write the fields for ParaView or a GIS, or the quantities as a table. Call it on one rank.

    Args:
        result: A `Result`, or the path of a result file.
        output: A `.vtu` file for the mesh and the fields, a `.tif` file for a map of 2D fields,
            or a `.csv` file for the quantities.
        forcings: Their names, or numbers from 1. The default is all of them.
        pixel_size: Of a map, in the mesh's units. The default follows the smaller cells.
        crs: The coordinate system that a map is labelled with, such as "EPSG:32633". The default
            is that of the problem's rasters.

    Example:
        >>> import hsfem_mpi as hs
        >>> rod = {"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}}
        >>> hs.export(hs.direct(rod, ["1", "x"]), "fields.vtu", ["x"])
    """
    output = Path(output)
    kind = output_format(output, ("vtu", "csv", *_MAP_FORMATS))
    if kind not in _MAP_FORMATS and not (pixel_size is None and crs is None):
        raise InputError(f"{output}: only a .tif file has a pixel size and a CRS; leave them out")
    result = as_result(result, output)
    rows = forcing_rows(result, forcings)
    if kind in _MAP_FORMATS:
        write_geotiff(output, result, list(_bands(result, rows)), pixel_size, crs)
        return
    if kind == "csv":
        require_quantities(result, "for a .csv table (a .vtu file holds its fields)")
    with replacing(output) as partial:
        if kind == "csv":
            _write_csv(partial, result, rows)
        else:
            write_vtu(partial, result.points, result.cells, _fields(result, rows))


def _storable(name: str) -> str:
    return _CONTROLS.sub(lambda match: printable(match[0]), name)


def _fields(result: Result, rows: list[int]) -> Iterator[tuple[str, Array]]:
    names = [_storable(result.forcings[row]) for row in rows]
    # VTK keeps one array of each name.
    repeats = max(Counter(names).values(), default=1) > 1
    for row, name in zip(rows, names, strict=True):
        label = f"{name} #{row + 1}" if repeats else name
        yield f"mean: {label}", np.asarray(result.mean[row], dtype=np.float64)
        yield f"std: {label}", np.asarray(result.std[row], dtype=np.float64)
        yield from exceedance_fields(result, row, label)
    if result.basis_size is not None:
        yield "basis_size", np.asarray(result.basis_size, dtype=np.int64)


def _bands(result: Result, rows: list[int]) -> Iterator[Band]:
    for row in rows:
        name = _storable(result.forcings[row])
        yield Band(f"mean: {name}", result.mean, row)
        yield Band(f"std: {name}", result.std, row)
        if result.exceedance is not None and result.thresholds is not None:
            for k, threshold in enumerate(result.thresholds.tolist()):
                yield Band(f"exceedance {threshold}: {name}", result.exceedance, (row, k))


def _defused(name: str) -> str:
    """A name that a spreadsheet shows and does not evaluate."""
    name = _storable(name)
    risky = name.lstrip().startswith(tuple("=+-@＝＋－＠")) or name.startswith(tuple("\t\r\n"))
    return f"'{name}" if risky else name


def _write_csv(path: Path, result: Result, rows: list[int]) -> None:
    quantities = result.quantities
    levels = sorted({level for q in quantities.values() for level in q.levels.tolist()})
    # Each quantity has thresholds in its own unit, so they are cells and not column names.
    pairs = max(len(q.thresholds) for q in quantities.values())
    header = ["forcing", "quantity", "mean", "std", "error_estimate"]
    header += [f"quantile_{level}" for level in levels]
    header += [f"{word}_{k + 1}" for k in range(pairs) for word in ("threshold", "exceedance")]
    covariance = result.covariance if len(quantities) > 1 else None
    if covariance is not None:
        header += [f"covariance: {_storable(name)}" for name in quantities]
    # These come last, so that the other columns have the same places in every result.
    optional = list({key: None for q in quantities.values() for key in _accuracy(result, q, 0)})

    # Without a byte-order mark, Excel misreads accents; with one, plain readers misread the header.
    plain = all(name.isascii() for name in [*quantities, *(result.forcings[row] for row in rows)])
    with path.open("w", newline="", encoding="ascii" if plain else "utf-8-sig") as file:
        csv.writer(file).writerow(header + optional)
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        for row in rows:
            forcing = _defused(result.forcings[row])
            matrix = np.empty((len(quantities), 0)) if covariance is None else covariance[row]
            for (name, q), covariances in zip(quantities.items(), matrix, strict=True):
                quantiles = dict(zip(q.levels.tolist(), q.quantiles[row], strict=True))
                numbers = [
                    q.mean[row],
                    q.std[row],
                    None if q.error_estimate is None else q.error_estimate[row],
                    *(quantiles.get(level) for level in levels),
                    *np.column_stack([q.thresholds, q.exceedance[row]]).ravel(),
                    *[None, None] * (pairs - len(q.thresholds)),
                    *covariances.tolist(),
                ]
                cells = [forcing, _defused(name), *map(finite_or_none, numbers)]
                writer.writerow([*cells, *map(_accuracy(result, q, row).get, optional)])


def _accuracy(result: Result, quantity: Quantity, row: int) -> dict[str, float | None]:
    """The cells on the accuracy of a forcing's fields and of a quantity, where there are any."""
    columns = {
        "reduction_error": result.reduction_error,
        "sampling_error": result.sampling_error,
        "effective_samples": quantity.effective_samples,
    }
    intervals = {"mean_interval": quantity.mean_interval, "std_interval": quantity.std_interval}
    if quantity.exceedance_interval is not None:
        for k in range(len(quantity.thresholds)):
            intervals[f"exceedance_interval_{k + 1}"] = quantity.exceedance_interval[:, k]
    for name, ends in intervals.items():
        if ends is not None:
            columns[f"{name}_low"], columns[f"{name}_high"] = ends.T
    cells = {key: finite_or_none(v[row]) for key, v in columns.items() if v is not None}
    if result.exact_solves is None:
        return cells
    return {"exact_solves": exact_solves(result, row), **cells}
