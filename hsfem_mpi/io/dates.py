"""Reading dates, times of day and time zones from text, without guessing.

pandas and dateutil settle 03/04/2027 by a default and drop a zone that they do not know. Here a
text must match a pattern whole, and a doubtful one is refused with the key that settles it.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

from hsfem_mpi.errors import InputError, quoted

# In English, German, Dutch, French and Spanish. Any start of three letters or more will do.
_MONTHS = (
    "january januar januari janvier enero jänner",
    "february februar februari février febrero",
    "march märz mrz maart mrt mars marzo",
    "april avril abril",
    "may mai mei mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august augustus août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
)
# Hours east of Greenwich. CST and AST are those of North America, as the USGS writes them.
_ZONES = {
    **dict.fromkeys(("Z", "UT", "UTC", "GMT", "WET"), 0),
    **dict.fromkeys(("BST", "WEST", "CET", "MET", "MEZ"), 1),
    **dict.fromkeys(("CEST", "MEST", "MESZ", "EET"), 2),
    "EEST": 3,
    "AWST": 8,
    "JST": 9,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "AST": -4,
    "EDT": -4,
    "EST": -5,
    "CDT": -5,
    "CST": -6,
    "MDT": -6,
    "MST": -7,
    "PDT": -7,
    "PST": -8,
    "AKDT": -8,
    "AKST": -9,
    "HST": -10,
}
_OFFSET = re.compile(r"(?:UTC?|GMT)? ?([+-])(\d\d?)(?::?([0-5]\d))?", re.IGNORECASE)
# What a number counts under `date_format`: its origin, and its unit in seconds.
_COUNTS = {
    "excel": (datetime(1899, 12, 30), 86400),
    "unix": (datetime(1970, 1, 1, tzinfo=UTC), 1),
}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_NAME, _YEAR = r"(?P<name>[^\W\d]{3,10})\.?", r"(?P<year>\d{4}|\d\d)"
_DAYS = [
    re.compile(rf"{_WEEKDAY}{pattern}(?!\d)(?P<rest>.*)", re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        rf"(?P<one>\d\d?)(?P<mark>[-/.]) ?(?P<two>\d\d?)(?P=mark) ?{_YEAR}",
        rf"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?{_NAME},?[-/ ]?{_YEAR}",
        rf"{_NAME}[-/ ](?P<day>\d\d?)(?:st|nd|rd|th)?,?[-/ ]{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ](?P<day>\d\d?)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?=[ T])",
        r"(?P<year>\d{4})[-/](?P<month>\d\d)$",
        r"(?P<month>\d\d?)[-/](?P<year>\d{4})$",
        rf"{_NAME}[-/ ](?P<year>\d{{4}})$",
    )
]
_COMPACT = re.compile(
    r"((?:1[89]|2[01])\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01]))((?:[0-2]\d(?:[0-5]\d){0,2})?)"
)
_CLOCK = re.compile(
    r"(?:T|[ ,_]+)(?P<hour>\d\d?)"
    r"(?:(?P<mark>[:.]?)(?P<minute>[0-5]\d)(?:(?P=mark)(?P<second>[0-5]\d(?:[.,]\d+)?))?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?(?![\d:.])",
    re.IGNORECASE,
)
_EXAMPLE = "write a date as 2026-03-31 or 2026-03-31 08:00"


def looks_like_date(text: str) -> bool:
    """Tell whether a text is spelled as a date. It may still name a day that does not exist."""
    return _day_fields(text) is not None


def is_compact_date(text: str) -> bool:
    """Tell whether a number can be a date, as 20250601 and 202506011200 can."""
    return _COMPACT.fullmatch(text) is not None


def looks_like_clock(text: str) -> bool:
    return re.fullmatch(r"\d\d?:\d\d[\w:.,+ -]*", text) is not None


def zone_of(text: str) -> tzinfo | None:
    """Return the zone that an offset such as +01:00 or an abbreviation such as EST stands for."""
    text = re.sub("[−–]", "-", text.strip(" ()"))
    if text.upper() in _ZONES:
        return timezone(timedelta(hours=_ZONES[text.upper()]))
    if (match := _OFFSET.fullmatch(text)) and int(match[2]) < 24:
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    return None


def named_zone(text: str) -> tzinfo:
    """Return the zone for an offset, an abbreviation, or a name such as Europe/Amsterdam."""
    if zone := zone_of(text):
        return zone
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(text.strip())
    raise InputError(
        f'{quoted(text)} is no known time zone; write an offset such as "+01:00", or a name such '
        'as "Europe/Amsterdam"'
    )


@dataclass(frozen=True)
class DateStyle:
    """How the dates of one file or one list are spelled."""

    day_first: bool | None = None  # in 03/04/2027. None if no date settles it.
    near_year: int = 2000  # A year of two digits is the one nearest to this.
    format: str | None = None  # the user's `date_format`

    @classmethod
    def of(cls, texts: Iterable[str], near_year: int, format: str | None = None) -> "DateStyle":
        """Take the order of day and month from the first date with a number above 12."""
        for text in filter(re.compile(r"(?<![\d:/.-])\d\d?[-/.] ?\d\d?[-/.]").search, texts):
            fields = _day_fields(text) or {}
            if "one" in fields and max(int(fields["one"]), int(fields["two"])) > 12:
                return cls(int(fields["one"]) > 12, near_year, format)
        return cls(None, near_year, format)

    def read(self, text: str) -> datetime:
        """Return the date, with its time zone if the text has one."""
        text = " ".join(text.split())
        if self.format is None and (compact := _COMPACT.fullmatch(text)):
            text = f"{compact[1]} {compact[2] or '00'}"
        try:
            day, rest = self._spelled(text) if self.format is None else self._formatted(text)
            return _with_clock(day, rest, text)
        except InputError:
            raise
        except (ValueError, OverflowError):
            order = {True: "day", False: "month", None: ""}[self.day_first]
            cause = f", where other dates have the {order} first" if order else ""
            raise InputError(f"{quoted(text)} is no date of the calendar{cause}") from None

    def _spelled(self, text: str) -> tuple[datetime, str]:
        fields = _day_fields(text)
        if fields is None:
            raise InputError(f"{quoted(text)} is no number and no date; {_EXAMPLE}")
        if "one" in fields:
            day, month = self._day_and_month(fields, text)
        else:
            day = int(fields.get("day", 1))
            month = _month(fields["name"]) if "name" in fields else int(fields["month"])
        year = int(fields["year"])
        year = year if len(fields["year"]) == 4 else self._in_century(year)
        return datetime(year, month, day), fields["rest"]

    def _day_and_month(self, fields: dict[str, str], text: str) -> tuple[int, int]:
        one, two, mark = int(fields["one"]), int(fields["two"]), fields["mark"]
        year = "%Y" if len(fields["year"]) == 4 else "%y"
        keys = (
            f'beside a table, add date_format = "%d{mark}%m{mark}{year}" if the day comes first, '
            f'or "%m{mark}%d{mark}{year}" if the month does; elsewhere, {_EXAMPLE}'
        )
        if year == "%y":
            raise InputError(f"{quoted(text)} does not show which number is the year; {keys}")
        # Those who write dates with points put the day first.
        if mark == "." or self.day_first or one == two:
            return one, two
        if self.day_first is None:
            raise InputError(
                f"{quoted(text)} may be either of two days, and no date settles the order; {keys}"
            )
        return two, one

    def _in_century(self, year: int) -> int:
        return year + 100 * round((self.near_year - year) / 100)

    def _formatted(self, text: str) -> tuple[datetime, str]:
        """Read by `date_format`, which may leave out the time of day and the zone."""
        assert self.format is not None
        ends = [gap.start() for gap in re.finditer(r",? |T", text[:100])]
        for end in [len(text), *reversed(ends)]:
            with suppress(ValueError, re.error):
                if count := _COUNTS.get(self.format.casefold()):
                    seconds = float(text[:end].replace(",", ".")) * count[1]
                    return count[0] + timedelta(seconds=round(seconds, 3)), text[end:]
                day = datetime.strptime(text[:end], self.format)
                if "%y" in self.format:
                    day = day.replace(year=self._in_century(day.year))
                return day, text[end:]
        raise InputError(f"{quoted(text)} does not match date_format = {quoted(self.format)}")


def _day_fields(text: str) -> dict[str, str] | None:
    for pattern in _DAYS:
        fields = match.groupdict() if (match := pattern.fullmatch(text)) else None
        if fields and ("name" not in fields or _month(fields["name"])):
            return fields
    return None


@lru_cache(maxsize=256)
def _month(name: str) -> int:
    """Return the number of the month with this name, or 0."""
    found = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if any(own.startswith(name.lower()) for own in names.split())
    ]
    return found[0] if len(found) == 1 else 0


def _with_clock(day: datetime, rest: str, text: str) -> datetime:
    """Add the time of day and the zone, which are all that `rest` may hold."""
    if clock := _CLOCK.match(rest):
        hour, rest = int(clock["hour"]), rest[clock.end() :]
        if clock["half"] and hour <= 12:
            hour = hour % 12 + (12 if clock["half"] in "pP" else 0)
        second = float((clock["second"] or "0").replace(",", "."))
        elapsed = timedelta(hours=hour, minutes=int(clock["minute"] or 0), seconds=second)
        if elapsed > timedelta(days=1):
            raise InputError(f"{quoted(text)} has a time of day after 24:00")
        day += elapsed
    elif rest.startswith("-"):
        raise InputError(
            f"{quoted(text)} may end in a time of day or in a time zone; write the time of day "
            "after a space, as in 2026-03-31 08:00 or 2026-03-31 00:00-08:00"
        )
    if not rest.strip():
        return day
    if zone := zone_of(rest):
        return day.replace(tzinfo=zone)
    raise InputError(
        f"{quoted(text)} is no date, as {quoted(rest.strip())} is no time of day and no known "
        f"time zone; {_EXAMPLE}+01:00"
    )
