"""The dates of a result's times, where its problem has `time.start` and `time.unit`."""

from datetime import UTC, datetime, time, timedelta

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.io.time_titles import SECONDS
from hsfem_mpi.problem import Description

# Dates are rounded to the millisecond, which hides the rounding of times such as 1/24 of a day.
_DECIMALS = 3


def time_unit(problem: Description) -> str | None:
    unit = problem.get("time", {}).get("unit")
    return unit if isinstance(unit, str) and unit in SECONDS else None


def dates_of(times: Floats, problem: Description) -> list[datetime] | None:
    """Return the dates, or None if there is no start or the times run past the year 9999."""
    start, unit = problem.get("time", {}).get("start"), time_unit(problem)
    if not isinstance(start, str) or unit is None:
        return None
    try:
        first = datetime.fromisoformat(start)
        seconds = (times * SECONDS[unit]).round(_DECIMALS)
        return [first + timedelta(seconds=elapsed) for elapsed in seconds.tolist()]
    except (ValueError, OverflowError):
        return None


def date_texts(times: Floats, problem: Description) -> list[str] | None:
    """Return ISO dates, with the time of day unless all are at midnight and have no zone."""
    dates = dates_of(times, problem)
    if dates is None:
        return None
    if all(date.time() == time() and date.tzinfo is None for date in dates):
        return [date.date().isoformat() for date in dates]
    precision = "milliseconds" if any(date.microsecond for date in dates) else "seconds"
    return [date.isoformat(timespec=precision) for date in dates]


def local_dates(times: Floats, problem: Description) -> list[datetime] | None:
    """Return the dates on the clock of the start, for libraries that would convert a time zone."""
    dates = dates_of(times, problem)
    return None if dates is None else [date.replace(tzinfo=None) for date in dates]


def local_date(date: datetime, problem: Description) -> datetime:
    """Return a date as `local_dates` would give it. One without a zone is on that clock already."""
    start = dates_of(np.zeros(1), problem)
    zone = (start[0].tzinfo if start else None) or UTC
    return date.astimezone(zone).replace(tzinfo=None) if date.tzinfo else date
