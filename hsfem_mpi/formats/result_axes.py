"""The arrays of a result that have an axis for the forcings, and after it one for the times."""

from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hsfem_mpi.formats.statistics import Quantity
from hsfem_mpi.formats.stored_array import StoredArray

if TYPE_CHECKING:
    from hsfem_mpi.formats.result import ForcingResult, Result

RESULT_ARRAYS = (
    *("mean", "std", "exceedance", "covariance"),
    *("error_estimate", "sampling_error", "reduction_error", "exact_solves"),
)
# A quantity's arrays: those with no axis for the times, and the rest.
OVER_ALL_TIMES = ("exceedance_ever", "exceedance_always")
AT_EACH_TIME = tuple(
    part.name
    for part in fields(Quantity)
    if part.name not in ("levels", "thresholds", *OVER_ALL_TIMES)
)


def changed_arrays(
    result: "Result | ForcingResult", change: Callable[[Any], Any]
) -> dict[str, Any]:
    """The attributes that differ between forcings, with `change` applied to each array."""

    def changed(owner: object, names: Iterable[str]) -> dict[str, Any]:
        found = {name: getattr(owner, name) for name in names}
        return {name: None if values is None else change(values) for name, values in found.items()}

    quantities = {
        name: replace(quantity, **changed(quantity, (*AT_EACH_TIME, *OVER_ALL_TIMES)))
        for name, quantity in result.quantities.items()
    }
    return {**changed(result, RESULT_ARRAYS), "quantities": quantities}


def at_time(result: "Result", step: int) -> "Result":
    """The answers at `result.times[step]`, shaped as a steady result. Stored arrays stay unread."""

    def taken(values: Any) -> Any:
        return values.section(1, step) if isinstance(values, StoredArray) else values[:, step]

    if result.times is None:
        raise ValueError("a steady result has no times")
    dropped: dict[str, Any] = dict.fromkeys(OVER_ALL_TIMES)
    quantities = {name: replace(q, **dropped) for name, q in result.quantities.items()}
    series = replace(result, quantities=quantities)
    return replace(series, times=None, **changed_arrays(series, taken))


def has_fields(result: "Result | ForcingResult") -> bool:
    """Whether `mean` and `std` hold the nodes, which `solve --no-fields` leaves out."""
    return np.size(result.mean) > 0
