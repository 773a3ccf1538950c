"""The table of each forcing's fields: their peaks and their errors, at the worst time."""

from collections.abc import Sequence

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.result_axes import time_axis
from hsfem_mpi.postprocess import digits
from hsfem_mpi.postprocess.tables.cells import NAME_WIDTH, Line, largest_error, table
from hsfem_mpi.postprocess.tables.columns import shortened
from hsfem_mpi.postprocess.tables.ranking import field_reduction_error
from hsfem_mpi.postprocess.times import step_numerals

_VALUES_AT_ONCE = 2**20


def field_table(result: Result, rows: Sequence[int]) -> str:
    """Write a line for each of these forcings. A steady result has no columns for the time."""
    times = step_numerals(result)
    return table([_line(result, row, times) for row in rows])


def _line(result: Result, row: int, times: Sequence[str | None]) -> Line:
    means, stds, holes = np.zeros((3, len(times)))
    for steps in chunks(len(times), _VALUES_AT_ONCE // len(result.points)):
        index = (row, steps) if time_axis(result) else row
        mean, std = np.atleast_2d(result.mean[index], result.std[index])
        means[steps], stds[steps] = list(map(_peak, mean)), list(map(_peak, std))
        holes[steps] = np.isnan(std).sum(axis=1)
    top_mean, top_std = (int(np.nan_to_num(abs(v), nan=-1).argmax()) for v in (means, stds))
    reduction = "reduction error E" if result.reduction_error is None else "reduction error"
    solves = result.exact_solves
    return [
        ("forcing", shortened(result.forcings[row], NAME_WIDTH)),
        ("peak mean", digits.resolving(means[top_mean], stds[top_mean])),
        ("at time", times[top_mean]),
        ("peak SD", stds[top_std]),
        ("at time", times[top_std]),
        ("NaN nodes", int(holes.max()) or None),
        *largest_error(field_reduction_error(result), row, reduction, times),
        *largest_error(result.sampling_error, row, "sampling error", times),
        ("exact solves", int(solves[row].max()) if solves is not None and solves.any() else None),
    ]


def _peak(values: Floats) -> float:
    """Return the value of largest size. It is NaN if only the zeros of fixed nodes are defined."""
    known = values[~np.isnan(values)]
    if len(known) < len(values) and not known.any():
        return np.nan
    return float(known[np.abs(known).argmax()])
