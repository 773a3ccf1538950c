"""Times as a problem gives them: numbers, or dates counted from `time.start`."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.keys import Keys, is_list, is_number
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.io.cells import is_numeric
from hsfem_mpi.io.tables import Table

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "year": 365.25 * 86400}
_DAY_FIRST = re.compile(r"(\d{1,2})\.(\d{1,2})\.(\d{4})(.*)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/](\d{1,2})[-/](\d{1,2})(.*)")
_TIME_TITLES = ("time", "date", "datetime", "timestamp", "t")
_UNIT_TITLES = {
    "second": "s sec secs second seconds",
    "minute": "min mins minute minutes",
    "hour": "h hr hrs hour hours",
    "day": "d day days",
    "week": "wk week weeks",
    "month": "month months",
    "year": "a y yr yrs year years",
}
_LIKE_TIME = re.compile(
    r"(time|date|elapsed|start|begin|end|stop|from|until|duration|second|minute|hour|day|week"
    r"|month|year)(s|time|date)?(?![a-z])",
    re.IGNORECASE,
)


def as_moment(value: Any) -> datetime:
    """In UTC if it has a time zone."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, str):
        value = _parsed(value.strip())
    if isinstance(value, datetime):
        return value.astimezone(UTC).replace(tzinfo=None) if value.tzinfo else value
    if isinstance(value, date):
        return datetime(value.year, value.month, value.day)
    raise InputError(
        f"{quoted(value)} is no number and no date; write a date as 2026-03-31 or 2026-03-31 08:00"
    )


def _parsed(text: str) -> datetime | str:
    """03/04/2026 is left as text, since it may be either of two days."""
    if match := _DAY_FIRST.fullmatch(text):
        day, month, year, rest = match.groups()
    elif match := _YEAR_FIRST.fullmatch(text):
        year, month, day, rest = match.groups()
    else:
        return text
    with suppress(ValueError):
        rest = re.sub(r"^[ T]+(\d:)", r" 0\1", rest)
        return datetime.fromisoformat(f"{year}-{int(month):02}-{int(day):02}{rest}")
    return text


@dataclass(frozen=True)
class Calendar:
    start: datetime | None
    unit: str | None

    @classmethod
    def read(cls, keys: Keys) -> "Calendar":
        """From the [time] table."""
        if "start" not in keys:
            return cls(None, keys.choice("unit", tuple(_SECONDS)) if "unit" in keys else None)
        with keys.blame("start"):
            start = as_moment(keys.get("start"))
        keys.resolved["start"] = start.isoformat().removesuffix("T00:00:00")
        return cls(start, keys.choice("unit", tuple(_SECONDS), "day"))

    def time_of(self, value: Any) -> float:
        if is_number(value):
            if not abs(value) < 1e300:
                raise InputError(f"{quoted(value)} is no finite time")
            return float(value)
        moment = as_moment(value)
        if self.start is None or self.unit is None:
            raise InputError(f"the date {quoted(value)} needs time.start, the date of time 0")
        return (moment - self.start).total_seconds() / _SECONDS[self.unit]

    def times(self, keys: Keys, key: str) -> Floats:
        """A list, or a single one."""
        given = keys.get(key)
        with keys.blame(key):
            values = list(given) if is_list(given) or np.ndim(given) == 1 else [given]
            if not values:
                raise InputError("is empty")
            return np.array([self.time_of(value) for value in values])

    def column(self, table: Table, column: int) -> Floats:
        texts, known = table.texts(column), dict[str, float]()
        for row, text in enumerate(texts):
            if text in known:
                continue
            try:
                if not text:
                    raise InputError("the time is empty; repeat it in each row")
                if is_plain := is_numeric(text):
                    self._check_title(table.header[column], text)
                known[text] = self.time_of(table.notation.number(text) if is_plain else text)
            except InputError as error:
                raise InputError(f"{table.where(row)}: {error}") from None
        return np.array([known[text] for text in texts])

    def _check_title(self, title: str, number: str) -> None:
        """A number counts the problem's unit from time 0, whatever its column's title says."""
        word, *notes = re.findall(r"[a-z]+", title.casefold())
        if word.startswith("date"):
            raise InputError(
                f"{quoted(number)} is no date; write it as 2026-03-31, or call the column 'time' "
                "if it counts from time 0"
            )
        for unit, names in _UNIT_TITLES.items():
            if self.unit not in (None, unit) and set(notes[:1]) & set(names.split()):
                raise InputError(
                    f"the column {quoted(title)} is in {unit}s, but time.unit is "
                    f"{quoted(self.unit)}; convert it, or give dates"
                )


def is_like_time(title: str) -> bool:
    return _LIKE_TIME.match(title.strip()) is not None


def time_column(table: Table) -> int | None:
    found = [column for title in _TIME_TITLES if (column := table.titled(title)) is not None]
    # A capital T is more often a transmissivity or a temperature.
    found = [column for column in found if table.header[column].partition(" ")[0] != "T"]
    if len(found) > 1:
        first, second = (quoted(table.header[column]) for column in found[:2])
        raise InputError(f"{table.where()}: both {first} and {second} give times; join them")
    return found[0] if found else None
