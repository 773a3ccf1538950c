"""Checks that the arrays of a result file fit together. Each fault is a ValueError."""

import numpy as np

from hsfem_mpi.formats.result_axes import AT_EACH_TIME, OVER_ALL_TIMES, RESULT_ARRAYS, time_shape
from hsfem_mpi.formats.result_data import ResultData


def check_shapes(result: ResultData) -> None:
    count, (nodes, dimension) = len(result.forcings), result.points.shape
    leading = (count, *time_shape(result))
    with_fields, without = (*leading, nodes), (*leading, 0)
    if result.mean.shape != result.std.shape or result.mean.shape not in (with_fields, without):
        raise ValueError("the fields do not fit the mesh")
    if any(len(q.mean) != count or len(q.std) != count for q in result.quantities.values()):
        raise ValueError("the quantities do not fit the forcings")
    if (sources := result.sources) is not None and (
        sources.shape[1:] != (dimension + 2,) or not np.isin(sources[:, 0], range(count)).all()
    ):
        raise ValueError("the sources do not fit the mesh and the forcings")
    if result.exceedance is not None and (
        result.thresholds is None
        or result.exceedance.shape != (*leading, len(result.thresholds), nodes)
    ):
        raise ValueError("the chances do not fit the mesh and the thresholds")
    if time_shape(result):
        _check_series(result)


def _check_series(result: ResultData) -> None:
    times = np.asarray(result.times)
    if not (times.ndim == 1 and times.size and np.isfinite(times).all()):
        raise ValueError("the times are not a list of numbers")
    if (np.diff(times) <= 0).any():
        raise ValueError("the times do not rise")
    count = len(result.forcings)
    series = [getattr(result, name) for name in RESULT_ARRAYS]
    for quantity in result.quantities.values():
        series += [getattr(quantity, name) for name in AT_EACH_TIME]
        shapes = {np.shape(getattr(quantity, name)) for name in OVER_ALL_TIMES}
        if shapes != {(count, len(quantity.thresholds))}:
            raise ValueError("the chances over all times do not fit the thresholds")
    if any(values is not None and values.shape[:2] != (count, len(times)) for values in series):
        raise ValueError("the series do not fit the times")
