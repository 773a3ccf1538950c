"""The axes of a result's arrays: first the forcings, and then the times.

The arrays of a steady result have no axis for the times. The functions here treat it as a series
of one step, so that their callers need not ask which kind of result they have.
"""

from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from math import prod
from typing import Any, Protocol, TypeVar

import numpy as np

from hsfem_mpi.arrays import Array
from hsfem_mpi.formats.dates import date_texts
from hsfem_mpi.formats.result_data import ResultData
from hsfem_mpi.formats.statistics import Quantity
from hsfem_mpi.formats.stored_array import StoredArray

RESULT_ARRAYS = (
    *("mean", "std", "exceedance", "covariance"),
    *("error_estimate", "sampling_error", "reduction_error", "exact_solves"),
)
# These arrays of a quantity have no axis for the times, and the others have one.
OVER_ALL_TIMES = ("exceedance_ever", "exceedance_always")
AT_EACH_TIME = tuple(
    part.name
    for part in fields(Quantity)
    if part.name not in ("levels", "thresholds", *OVER_ALL_TIMES)
)

AnyResult = TypeVar("AnyResult", bound=ResultData)


class HasStatistics(Protocol):
    """A whole result, or the part of it for one forcing."""

    @property
    def mean(self) -> Any: ...

    @property
    def quantities(self) -> dict[str, Quantity]: ...


def has_fields(result: HasStatistics) -> bool:
    """Tell whether `mean` and `std` hold the nodes, which `solve --no-fields` leaves out."""
    return np.size(result.mean) > 0


def changed_arrays(result: HasStatistics, change: Callable[[Any], Any]) -> dict[str, Any]:
    """Return the attributes that differ between forcings, with `change` applied to each array."""

    def changed(owner: object, names: Iterable[str]) -> dict[str, Any]:
        found = {name: getattr(owner, name) for name in names}
        return {name: None if values is None else change(values) for name, values in found.items()}

    quantities = {
        name: replace(quantity, **changed(quantity, (*AT_EACH_TIME, *OVER_ALL_TIMES)))
        for name, quantity in result.quantities.items()
    }
    return {**changed(result, RESULT_ARRAYS), "quantities": quantities}


def time_axis(result: ResultData) -> dict[str, Array]:
    """Return the axis that follows the forcings, as {"time": times}. A steady result gives {}."""
    return {} if result.times is None else {"time": result.times}


def time_shape(result: ResultData) -> tuple[int, ...]:
    return tuple(map(len, time_axis(result).values()))


def steps_of(result: ResultData) -> range:
    """Return the places of the times. A steady result has the single step 0."""
    return range(prod(time_shape(result)))


def time_columns(result: ResultData) -> dict[str, list[Any]]:
    """Return what names each step in a table: its "time", and its "date" if the problem has any."""
    columns: dict[str, list[Any]] = {}
    for name, times in time_axis(result).items():
        columns[name] = times.tolist()
        if dates := date_texts(times, result.problem):
            columns["date"] = dates
    return columns


def by_step(values: Array) -> Array:
    """Shape one figure for each forcing and time as forcings x steps."""
    return values.reshape(len(values), -1)


def field_index(result: ResultData, row: int, step: int) -> int | tuple[int, int]:
    """Return the index of one forcing's field at one step, in `mean` or `std`."""
    return (row, step) if time_axis(result) else row


def at_time(result: AnyResult, step: int) -> AnyResult:
    """Return the answers at one step, shaped as a steady result. Stored arrays stay unread."""

    def taken(values: Any) -> Any:
        return values.section(1, step) if isinstance(values, StoredArray) else values[:, step]

    if not time_axis(result):
        return result
    dropped: dict[str, Any] = dict.fromkeys(OVER_ALL_TIMES)
    quantities = {name: replace(q, **dropped) for name, q in result.quantities.items()}
    series = replace(result, quantities=quantities)
    return replace(series, times=None, **changed_arrays(series, taken))
