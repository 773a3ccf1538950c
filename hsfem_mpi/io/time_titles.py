"""What the title of a column says about time: its role, its unit and its time zone."""

import re
from contextlib import suppress
from datetime import tzinfo

from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.io.dates import named_zone, zone_of

_DAY = 86400.0
# The length of each unit of time in seconds.
SECONDS = {
    "nanosecond": 1e-9,
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": _DAY,
    "week": 7 * _DAY,
    "month": 365.25 / 12 * _DAY,
    "year": 365.25 * _DAY,
}
_SPELLINGS = {
    "nanosecond": "ns nsec",
    "microsecond": "us μs usec μsec",
    "millisecond": "ms msec",
    "second": "s sec secs sek sekunden",
    "minute": "min mins minuten",
    "hour": "h hr hrs std stunden uur uren",
    "day": "d tag tage dag dagen jours",
    "week": "wk wks",
    "month": "mo mon",
    "year": "a y yr yrs jahr jahre jaar",
}
_UNITS = {
    word: unit for unit, words in _SPELLINGS.items() for word in (unit, f"{unit}s", *words.split())
}
_DATE_WORDS = {"date", "datetime", "datum", "fecha", "yyyymmdd"}
_TIME_WORDS = {"time", "times", "timestamp", "t", "elapsed", "zeit", "tijd", "temps", "tiempo"}
# A time column may have these words too, as "Elapsed time in min" does.
_FILLERS = {"in", "and", "stamp", "local", "simulation", "sim", "model"}
# The titles of columns that each hold one part of a date.
_PARTS = {
    "year": "year yyyy yr jahr jaar",
    "month": "month mm mo mon monat maand",
    "day": "day dd dy tag dag",
    "hour": "hour hh hr hourending hourofday stunde uur heure hora",
    "clock": "hhmm hrmn hrmin uhrzeit timeofday",
    "minute": "minute min minuten minuut",
    "second": "second sec ss",
    "zone": "tz timezone utcoffset",
}
_ZONE_NAME = re.compile(
    r"\b(Africa|America|Antarctica|Asia|Atlantic|Australia|Canada|Etc|Europe|Indian|Pacific|US)"
    r"/[\w/+-]+",
    re.IGNORECASE,
)
_OFFSET = re.compile(r"((UTC?|GMT) ?|(?<=[(\[]))[-+−–] ?\d[\d:]*([.,]\d+)?", re.IGNORECASE)
_BRACKETS = re.compile(r"[(\[{].*")
_LIKE_TIME = re.compile(
    r"(time|date|elapsed|start|begin|end|stop|from|until|duration|second|minute|hour|day|week"
    r"|month|year)(s|time|date)?(?![a-z])",
    re.IGNORECASE,
)
# These units of a rate are written without a slash.
_RATES = {"gpm": "minute", "gpd": "day", "mgd": "day", "cfs": "second", "lps": "second"}
_PREFIXED = re.compile(r"(?<![^\W\d_])([cm]m|[kmMµμ]W|[lL](?=[/_ ]\w)|gp[md]|mgd)(?![^\W\d_])")


def _words(text: str) -> list[str]:
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text[:200])
    return re.findall(r"[^\W\d_]+", parted.casefold())


def names_times(title: str) -> bool:
    """Tell whether a title is that of a time column: `Date`, `time (min)`, `elapsed_s`."""
    head = _BRACKETS.sub("", title).partition(" since ")[0]
    words, named = _words(head), _DATE_WORDS | _TIME_WORDS
    # A capital T is more often a transmissivity or a temperature, as is t2.
    if words[:1] == ["t"] and (head.lstrip().startswith("T") or re.search(r"\d", head)):
        return False
    others = [word for word in words if word not in named | _FILLERS]
    is_explained = all(word in _UNITS or zone_of(word) for word in others)
    return is_explained and not named.isdisjoint(words) and not title.endswith(":")


def names_dates(title: str) -> bool:
    return not _DATE_WORDS.isdisjoint(_words(_BRACKETS.sub("", title)))


def names_a_unit(title: str) -> bool:
    """Tell whether a title spells out a unit of time: `minutes`, `days since 2020-01-01`."""
    words = _words(_BRACKETS.sub("", title).partition(" since ")[0])
    return len(words) == 1 and len(words[0]) > 2 and words[0] in _UNITS


def is_like_time(title: str) -> bool:
    """Tell whether a column may have to do with time, as `End date` and `duration` have."""
    return _LIKE_TIME.match(title.strip()) is not None or date_part(title) in ("hour", "clock")


def date_part(title: str) -> str | None:
    """Return the part of a date that a column holds, such as "hour" for `HH`."""
    if title.casefold().endswith("tz_cd"):
        return "zone"
    first, *others = _words(_BRACKETS.sub("", title)) or [""]
    word = "".join([first, *(own for own in others if own != "local" and not zone_of(own))])
    return next((part for part, words in _PARTS.items() if word in words.split()), None)


def time_unit_in(title: str) -> str | None:
    """Return the unit in the title of a time column, or "" for one that is not understood."""
    title = title.partition(" since ")[0]
    notes = _BRACKETS.search(title)
    if notes and (re.search(r"\d", notes[0]) or _UNITS.keys().isdisjoint(_words(notes[0]))):
        return "" if re.search(r"\w", notes[0]) else None
    words = _words(notes[0] if notes else title)
    return next((_UNITS[word] for word in words if word in _UNITS), None)


def origin_in(title: str) -> str:
    """Return what follows "since", as in `days since 2020-01-01`."""
    return title.partition(" since ")[2].strip(" )]")


def zone_in(title: str) -> tzinfo | None:
    """Return the zone in a title such as `Time (CET)` or `Date Time, GMT-05:00`.

    A title such as `Time (CET/CEST)` is refused, since it does not say when the clocks change.
    """
    if name := _ZONE_NAME.search(title):
        with suppress(InputError):
            return named_zone(name[0])
    offsets = {zone_of(match[0].replace(" ", "")) for match in _OFFSET.finditer(title)}
    named = {zone_of(word) for word in _words(_OFFSET.sub(" ", title)) if len(word) > 1} - {None}
    zones = offsets or named
    if name or None in zones or len(zones) > 1 or len(named) > 1 or re.search(r"/ ?\+\d", title):
        raise InputError(
            f"the title {quoted(title)} does not settle the time zone; add `zone`, as in "
            'zone = "Europe/Amsterdam" for clocks with summer time, or zone = "+01:00"'
        )
    return next(iter(zones), None)


def mentions_zone(title: str) -> bool:
    """Tell whether a title speaks of a time zone, as `Time (IST)` and `Local time` do."""
    return re.search(r"\b[A-Z]{2,3}T\b|(?i:local|zone|offset)", title) is not None


def rate_unit_in(title: str) -> str | None:
    """Return the unit of time of a rate, such as "hour" for `Q (m3/h)` and for `q_m3_h`."""
    text = title[:200].casefold()
    per = re.findall(r"(?:/|(?<![a-z])per[ _]|(?:m[3³]|mm|[_ ]l)[ _]?)\s*([a-zμ]+)", text)
    per += re.findall(
        r"([a-z]+)\^?(?:-1|⁻¹)(?!\d)", text.partition("(")[2] + text.partition("[")[2]
    )
    found = [_UNITS[word] for word in per if word in _UNITS]
    found += [_RATES[word] for word in _words(title) if word in _RATES]
    return found[-1] if found else None


def small_unit_in(title: str) -> str | None:
    """Return a unit that few problems are posed in, such as cm, litres or mW."""
    match = _PREFIXED.search(title[:200], 1)
    return match[1] if match else None
