"""The quantities as a CSV table, with a line for each forcing, time and quantity."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.result_axes import OVER_ALL_TIMES, at_time, time_columns
from hsfem_mpi.formats.statistics import Quantity
from hsfem_mpi.postprocess.exports.stored_names import defused, storable
from hsfem_mpi.postprocess.tables.records import exact_solves, finite_or_none

# The cells that name a line's time, by their columns.
TimeCells = dict[str, float | str]


def write_csv(path: Path, result: Result, rows: list[int], steps: Sequence[int]) -> None:
    """Write the forcings in `rows`, at these `steps`. A steady result has the one step 0."""
    quantities, by_time = result.quantities, _by_time(result, steps)
    first_time, first = by_time[0]
    levels = sorted({level for q in quantities.values() for level in q.levels.tolist()})
    # Each quantity has thresholds in its own unit, so they are cells and not column names.
    pairs = max(len(q.thresholds) for q in quantities.values())
    header = ["forcing", *first_time, "quantity", "mean", "std", "error_estimate"]
    header += [f"quantile_{level}" for level in levels]
    header += [f"{word}_{k + 1}" for k in range(pairs) for word in ("threshold", "exceedance")]
    overall = list({key: None for q in quantities.values() for key in _overall(q, 0)})
    header += overall
    has_covariance = result.covariance is not None and len(quantities) > 1
    if has_covariance:
        header += [f"covariance: {storable(name)}" for name in quantities]
    # These come last, so that the other columns have the same places in every result.
    optional = list(
        {key: None for q in first.quantities.values() for key in _accuracy(first, q, 0)}
    )

    def lines(row: int, time: TimeCells, steady: Result) -> Iterator[list[object]]:
        matrix = np.empty((len(quantities), 0))
        if has_covariance and steady.covariance is not None:
            matrix = steady.covariance[row]
        for (name, q), covariances in zip(steady.quantities.items(), matrix, strict=True):
            quantiles = dict(zip(q.levels.tolist(), q.quantiles[row], strict=True))
            numbers = [
                q.mean[row],
                q.std[row],
                None if q.error_estimate is None else q.error_estimate[row],
                *(quantiles.get(level) for level in levels),
                *np.column_stack([q.thresholds, q.exceedance[row]]).ravel(),
                *[None, None] * (pairs - len(q.thresholds)),
                *map(_overall(quantities[name], row).get, overall),
                *covariances.tolist(),
            ]
            labels = [defused(result.forcings[row]), *time.values(), defused(name)]
            accuracy = _accuracy(steady, q, row)
            yield [*labels, *map(finite_or_none, numbers), *map(accuracy.get, optional)]

    # Without a byte-order mark, Excel misreads accents; with one, plain readers misread the header.
    plain = all(name.isascii() for name in [*quantities, *(result.forcings[row] for row in rows)])
    with path.open("w", newline="", encoding="ascii" if plain else "utf-8-sig") as file:
        csv.writer(file).writerow(header + optional)
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        for row in rows:
            for time, steady in by_time:
                writer.writerows(lines(row, time, steady))


def _by_time(result: Result, steps: Sequence[int]) -> list[tuple[TimeCells, Result]]:
    """For each step, the cells that name its time, and the answers at that time."""
    columns = time_columns(result)
    return [
        ({title: cells[step] for title, cells in columns.items()}, at_time(result, step))
        for step in steps
    ]


def _overall(quantity: Quantity, row: int) -> dict[str, float]:
    """The cells of the chances over all times. A steady result has none."""
    if quantity.exceedance_ever is None:
        return {}
    return {
        f"{name}_{k + 1}": getattr(quantity, name)[row, k]
        for k in range(len(quantity.thresholds))
        for name in OVER_ALL_TIMES
    }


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
