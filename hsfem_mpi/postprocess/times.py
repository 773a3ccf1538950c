"""The times of a result: naming them, and finding the one that a user asks for."""

import math
from collections.abc import Sequence
from datetime import date, datetime

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.config.keys import is_number
from hsfem_mpi.config.time.calendar import as_date
from hsfem_mpi.errors import InputError, counted, quoted
from hsfem_mpi.formats.dates import local_date, local_dates, time_unit
from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.result_axes import time_axis, time_columns
from hsfem_mpi.postprocess.digits import Numeral, numeral

_FEWEST_DIGITS, _ALL_DIGITS = 6, 17
# A number names a time if it is within these shares of the time and of the gap to the next.
_SHARE_OF_TIME, _SHARE_OF_GAP = 1e-5, 0.01


def _matches(times: Floats, given: Floats | float) -> Array:
    gaps = np.diff(times, prepend=-np.inf, append=np.inf)
    nearest = np.minimum(gaps[:-1], gaps[1:])
    return abs(times - given) <= np.minimum(_SHARE_OF_TIME * abs(times), _SHARE_OF_GAP * nearest)


def time_numerals(times: Floats) -> list[Numeral]:
    """Format the times, with enough digits for `step_at` to find each again."""
    for digits in range(_FEWEST_DIGITS, _ALL_DIGITS + 1):
        texts = [numeral(time, digits) for time in times.tolist()]
        if _matches(times, np.array([float(text) for text in texts])).all():
            break
    return texts


def step_numerals(result: Result) -> Sequence[Numeral | None]:
    """Return the time of each step as text. The one step of a steady result has None."""
    return [None] if result.times is None else time_numerals(result.times)


def step_at(result: Result, time: float | str | date) -> int:
    """Find the place of a time or a date among the result's times."""
    times = result.times
    if times is None:
        raise InputError("time: the result is steady and has no times; leave it out")
    if isinstance(time, str | date) and (dates := local_dates(times, result.problem)):
        try:
            wanted = local_date(as_date(time), result.problem)
        except InputError:
            raise InputError(
                f"time: give a number or a date such as {dates[-1]}, not {quoted(time)}"
            ) from None
        return _step_of_date(dates, wanted)
    if isinstance(time, str | date) or not (is_number(time) and math.isfinite(time)):
        raise InputError(f"time: give a number such as {times[-1]:g}, not {quoted(time)}")
    if (found := np.flatnonzero(_matches(times, time))).size:
        return int(found[0])
    after = int(np.searchsorted(times, time))
    nearest = time_numerals(times)[max(after - 1, 0) : after + 1]
    raise InputError(
        f"time: {float(time):.15g} is not among the result's {counted(len(times), 'time')}; take "
        f"the nearest, {' or '.join(nearest)}, or add it to time.times and solve again"
    )


def _step_of_date(dates: list[datetime], wanted: datetime) -> int:
    nearest = min(dates, key=lambda moment: abs(moment - wanted))
    if nearest != wanted:
        raise InputError(
            f"time: {wanted} is not among the result's dates; the nearest is {nearest}"
        )
    return dates.index(nearest)


def time_labels(result: Result) -> list[str]:
    """Label each step, as in "t = 2 days (2024-03-03)". The step of a steady result has ""."""
    if not time_axis(result):
        return [""]
    labels = [f"t = {text}" for text in step_numerals(result)]
    if unit := time_unit(result.problem):
        labels = [f"{label} {unit if label == 't = 1' else unit + 's'}" for label in labels]
    if dates := time_columns(result).get("date"):
        labels = [f"{label} ({day})" for label, day in zip(labels, dates, strict=True)]
    return labels
