"""The dates of a result's times, where its problem has `time.start` and `time.unit`."""

from datetime import datetime, time, timedelta

from hsfem_mpi.arrays import Floats
from hsfem_mpi.problem import Description

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "year": 365.25 * 86400}
# Dates are rounded to the millisecond, which hides the rounding of times such as 1/24 of a day.
_DECIMALS = 3


def time_unit(problem: Description) -> str | None:
    unit = problem.get("time", {}).get("unit")
    return unit if isinstance(unit, str) and unit in _SECONDS else None


def dates_of(times: Floats, problem: Description) -> list[datetime] | None:
    """None without a start and a unit, and where the times run past the year 9999."""
    start, unit = problem.get("time", {}).get("start"), time_unit(problem)
    if not isinstance(start, str) or unit is None:
        return None
    try:
        first = datetime.fromisoformat(start)
        seconds = (times * _SECONDS[unit]).round(_DECIMALS)
        return [first + timedelta(seconds=elapsed) for elapsed in seconds.tolist()]
    except (ValueError, OverflowError):
        return None


def date_texts(times: Floats, problem: Description) -> list[str] | None:
    """ISO dates, all in one form: with the time of day unless each is at midnight."""
    dates = dates_of(times, problem)
    if dates is None:
        return None
    if all(date.time() == time() and date.tzinfo is None for date in dates):
        return [date.date().isoformat() for date in dates]
    precision = "milliseconds" if any(date.microsecond for date in dates) else "seconds"
    return [date.isoformat(timespec=precision) for date in dates]


def local_dates(times: Floats, problem: Description) -> list[datetime] | None:
    """The dates on the clock of the start, for libraries that would convert a time zone."""
    dates = dates_of(times, problem)
    return None if dates is None else [date.replace(tzinfo=None) for date in dates]
