"""A result as plain data, for JSON. A number that is missing or not finite is None."""

import math
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.result_axes import time_axis, time_columns
from hsfem_mpi.formats.statistics import Quantity
from hsfem_mpi.formats.stored_array import StoredArray

Record = dict[str, object]


def result_json(result: Result) -> Record:
    """Return all but the fields. The forcings are an iterator, since each has Q x Q numbers."""
    forcings = (_forcing(result, row) for row in range(len(result.forcings)))
    if columns := time_columns(result):
        return {"times": columns["time"], "dates": columns.get("date"), "forcings": forcings}
    return {"forcings": forcings}


def finite_or_none(value: Any) -> float | None:
    return None if value is None or not math.isfinite(value) else float(value)


def exact_solves(result: Result, row: int) -> int | None:
    return None if result.exact_solves is None else int(result.exact_solves[row])


def _forcing(result: Result, row: int) -> Record:
    solves = result.exact_solves
    record: Record = {
        "name": result.forcings[row],
        "error_estimate": _entry(result.error_estimate, row),
        "sampling_error": _entry(result.sampling_error, row),
        "reduction_error": _entry(result.reduction_error, row),
        "exact_solves": None if solves is None else solves[row].astype(int).tolist(),
        "quantities": {name: _quantity(q, row) for name, q in result.quantities.items()},
    }
    if isinstance(result.covariance, StoredArray) and time_axis(result):
        # One forcing's covariances at all times may not fit in memory.
        record["covariance"] = map(_plain, result.covariance.section(0, row))
    elif result.covariance is not None:
        record["covariance"] = _plain(result.covariance[row])
    return record


def _quantity(quantity: Quantity, row: int) -> Record:
    # The axis of the levels or thresholds, which follows that of any times.
    axis = quantity.mean.ndim
    record = {
        "mean": _entry(quantity.mean, row),
        "std": _entry(quantity.std, row),
        "quantiles": _keyed(quantity.levels, quantity.quantiles, row, axis),
        "exceedance": _keyed(quantity.thresholds, quantity.exceedance, row, axis),
        "error_estimate": _entry(quantity.error_estimate, row),
        "mean_interval": _entry(quantity.mean_interval, row),
        "std_interval": _entry(quantity.std_interval, row),
        "exceedance_interval": _keyed(quantity.thresholds, quantity.exceedance_interval, row, axis),
        "effective_samples": _entry(quantity.effective_samples, row),
    }
    if quantity.exceedance_ever is not None:
        record["exceedance_ever"] = _keyed(quantity.thresholds, quantity.exceedance_ever, row)
        record["exceedance_always"] = _keyed(quantity.thresholds, quantity.exceedance_always, row)
    return record


def _plain(values: Array) -> Any:
    if values.ndim == 0:
        return finite_or_none(values)
    finite = np.isfinite(values)
    return values.tolist() if finite.all() else np.where(finite, values, np.array(None)).tolist()


def _entry(values: Floats | None, row: int) -> Any:
    return None if values is None else _plain(values[row])


def _keyed(keys: Floats, values: Floats | None, row: int, axis: int = 1) -> Record | None:
    if values is None:
        return None
    by_key = _plain(np.moveaxis(values, axis, 1)[row])
    return {str(float(key)): value for key, value in zip(keys, by_key, strict=True)}
