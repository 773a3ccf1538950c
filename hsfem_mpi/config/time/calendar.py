"""Times as a problem gives them: numbers, or dates counted from `time.start`."""

from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.keys import Keys, is_list, is_number
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.io.dates import DateStyle, is_compact_date
from hsfem_mpi.io.time_titles import SECONDS
from hsfem_mpi.parallel.collective import log

_UNITS = ("second", "minute", "hour", "day", "year")


def as_date(value: Any, style: DateStyle | None = None) -> datetime:
    """Return the date that a text or a date object stands for, with its time zone if it has one."""
    if isinstance(value, np.datetime64) and not np.isnat(value):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, str) or (is_number(value) and is_compact_date(str(value))):
        return (style or DateStyle.of([str(value).strip()], date.today().year)).read(str(value))
    # pandas's NaT is a datetime too, and differs from itself.
    if isinstance(value, date) and value == value:
        return value if isinstance(value, datetime) else datetime(*value.timetuple()[:3])
    raise InputError(
        f"{quoted(value)} is no number and no date; write a date as 2026-03-31 or 2026-03-31 08:00"
    )


@dataclass(frozen=True)
class Calendar:
    """The date of time 0 and the unit of time, where a problem gives them."""

    start: datetime | None
    unit: str | None
    _warned: set[str] = field(default_factory=set, compare=False, repr=False)

    @classmethod
    def read(cls, keys: Keys) -> "Calendar":
        """Read `start` and `unit` from the [time] table."""
        if "start" not in keys:
            return cls(None, keys.choice("unit", _UNITS) if "unit" in keys else None)
        with keys.blame("start"):
            text = as_date(keys.get("start")).isoformat()
        keys.resolved["start"] = text.removesuffix("T00:00:00")
        # A stored model reads that text, in which a zone with summer time is a fixed offset.
        return cls(datetime.fromisoformat(text), keys.choice("unit", _UNITS, "day"))

    def style_of(self, texts: list[str], date_format: str | None = None) -> DateStyle:
        return DateStyle.of(texts, (self.start or date.today()).year, date_format)

    def time_of(self, value: Any, style: DateStyle | None = None) -> float:
        """Return the time of a number or a date. A date without a zone has that of the start."""
        if is_number(value):
            if not abs(value) < 1e300:
                raise InputError(f"{quoted(value)} is no finite time")
            if not self._is_date(value):
                return float(value)
            value = str(int(value))
        moment = as_date(value, style)
        if self.start is None or self.unit is None:
            raise InputError(
                f"the date {quoted(value)} needs time.start, the date of time 0; add it to [time]"
            )
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=self.start.tzinfo)
        elif self.start.tzinfo is None:
            self._warn_of_zone(moment)
        start = self.start if self.start.tzinfo else self.start.replace(tzinfo=UTC)
        moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
        return (moment - start).total_seconds() / SECONDS[self.unit]

    def text(self, time: float) -> str:
        """Write a time for a message, as "time 31 (2025-02-01)" if the problem has dates."""
        if self.start and self.unit:
            with suppress(OverflowError):
                moment = self.start + timedelta(seconds=round(time * SECONDS[self.unit]))
                day = moment.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")
                return f"time {time:.10g} ({day})"
        return f"time {time:.10g}"

    def _is_date(self, number: float) -> bool:
        """Tell whether a number such as 20250601 is a date. As hours it would be 2,300 years."""
        is_coarse = self.start is not None and self.unit not in ("second", "minute")
        return is_coarse and number % 1 == 0 and is_compact_date(str(int(number)))

    def _warn_of_zone(self, moment: datetime) -> None:
        assert self.start is not None
        if "zone" not in self._warned:
            self._warned.add("zone")
            log.warning(
                "the date %s has a time zone but time.start has none, so time.start is taken as "
                'UTC. If it is on the same clock as that date, write start = "%s"',
                moment.isoformat(" "),
                self.start.replace(tzinfo=moment.tzinfo).isoformat(" ", "minutes"),
            )

    def times(self, keys: Keys, key: str) -> Floats:
        """Read a list of numbers and dates, or a single one."""
        given = keys.get(key)
        with keys.blame(key):
            values = list(given) if is_list(given) or np.ndim(given) == 1 else [given]
            if not values:
                raise InputError("is empty")
            style = self.style_of([value.strip() for value in values if isinstance(value, str)])
            return np.array([self.time_of(value, style) for value in values])
