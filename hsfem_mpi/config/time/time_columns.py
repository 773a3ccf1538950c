"""Finding the columns that hold a table's times, and reading them as times of the problem."""

import re
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.keys import Keys, is_list
from hsfem_mpi.config.time.calendar import Calendar
from hsfem_mpi.config.time.summer_time import chosen_times
from hsfem_mpi.errors import InputError, printable, quoted, suggestion
from hsfem_mpi.io.cells import is_numeric
from hsfem_mpi.io.dates import (
    is_compact_date,
    looks_like_clock,
    looks_like_date,
    named_zone,
    zone_of,
)
from hsfem_mpi.io.tables import Table, position_title
from hsfem_mpi.io.time_titles import (
    SECONDS,
    date_part,
    mentions_zone,
    names_a_unit,
    names_dates,
    names_times,
    origin_in,
    time_unit_in,
    zone_in,
)
from hsfem_mpi.parallel.collective import log

TIME_COLUMN_KEYS = ("time_column", "date_format", "zone", "time_unit", "step")
# The kind of a column is told from so many of its first cells.
_SAMPLED_ROWS = 50
_HALF_DAY = re.compile(r"[ap]\.?m\.?", re.IGNORECASE)
_LIKE_MINUTE = re.compile(r"mm|mi|mn|mins|minutes", re.IGNORECASE)
_SPELLED_CLOCK = re.compile(r"\d\d?(h\d\d| ?[ap]\.?m\.?)", re.IGNORECASE)
_ZONE_TITLE = re.compile(r"zone|offset", re.IGNORECASE)
_LIKE_ZONE = re.compile(r"[A-Z]{2,3}T|MES?Z|(UTC|GMT).*|[-+−]\d\d:?\d\d|[A-Z]\w+/[A-Z][\w/]+")


def named_column(table: Table, name: object) -> int:
    """Find the column that a key names, by its title or by its position from 1."""
    text = str(name).strip()
    if text in table.header:
        return table.header.index(text)
    column = table.titled(text)
    if column is None and re.fullmatch("[0-9]{1,6}", text):
        column = table.titled(position_title(int(text) - 1))
        if column is None and 1 <= int(text) <= len(table.header):
            column = int(text) - 1
    if column is None:
        raise InputError(
            f"{table.where()}: there is no column {quoted(text)}; {suggestion(text, table.header)}"
        )
    return column


@dataclass(frozen=True)
class TimeColumns:
    """The columns that together give each row's time. A trace with `step` has none."""

    day: tuple[int, ...] = ()  # one column of dates or numbers, or the year, month and day
    clock: tuple[int, ...] = ()  # one column of times of day, or the hour, minute and second
    suffixes: tuple[int, ...] = ()  # AM or PM, and the time zone
    unused: tuple[int, ...] = ()  # the columns for which the caller has no use so far

    @property
    def all(self) -> tuple[int, ...]:
        return self.day + self.clock + self.suffixes

    @classmethod
    def find(
        cls, table: Table, keys: Keys, taken: Collection[int] = (), is_series: bool = True
    ) -> "TimeColumns | None":
        """Find them by the keys, or else by titles and content. `taken` columns have other uses.

        Unless the table `is_series`, a column of dates may be a remark, such as the day on which
        a well was drilled. So it must have no title, or that of a time column.
        """
        if keys.one_of("time_column", "step") == "step":
            keys.refuse(("date_format", "zone"), "with step")
            return cls()
        free = [i for i in range(len(table.header)) if i not in taken]
        parts = {date_part(table.header[i]): i for i in reversed(free)}
        suffixes = _suffix_columns(table, free, parts)

        def dated(day: tuple[int, ...], clock: tuple[int, ...]) -> "TimeColumns":
            own = tuple(i for i in suffixes if i not in day + clock)
            unused = tuple(i for i in free if i not in day + clock + own)
            # The only column that is left holds the values, whatever its title.
            return cls(day, clock, own, unused if taken or len(unused) > 1 else ())

        if "time_column" in keys:
            given = keys.get("time_column")
            with keys.blame("time_column"):
                named = tuple(
                    named_column(table, n) for n in (given if is_list(given) else [given])
                )
                if not named:
                    raise InputError("is empty; name a column")
            count = 3 if len(named) > 1 and _all(table, named[0], _is_year) else 1
            return dated(named[:count], named[count:])
        clocks = [i for i in free if _most(table, i, looks_like_clock)]
        day = _day_columns(table, [i for i in free if i not in clocks], parts, is_series)
        if not day:
            return None
        if len(day) == 1 and not _holds_dates(table, day[0]) and "date_format" not in keys:
            return cls(day)
        if any(map(_has_clock, table.texts(day[0]))):
            return dated(day, ())
        if len(clocks) > 1:
            raise _undecided(table, [*day, clocks[0]], [*day, clocks[1]])
        if [title.upper() for title in table.header[day[0] :][:2]] == ["YYYYMMDD", "H"]:
            # KNMI calls the hour H, which elsewhere is a head.
            parts["hour"] = day[0] + 1
        if "clock" in parts and not clocks:
            clocks = [parts["clock"]]
        if "hour" in parts and _minutes_follow(table, parts["hour"], free):
            parts.setdefault("minute", parts["hour"] + 1)
        counted = [parts.get(part) for part in ("hour", "minute", "second")]
        hours = [i for i in counted[: [*counted, None].index(None)] if i is not None]
        return dated(day, tuple(clocks or hours))

    def hold_dates(self, table: Table) -> bool:
        return len(self.day) > 1 or any(_holds_dates(table, i) for i in self.day)

    def times(
        self,
        table: Table,
        keys: Keys,
        calendar: Calendar,
        last: float,
        series: Sequence[Hashable] = (),
    ) -> Floats:
        """Return the time of each row. `last` is the last time of the problem.

        If the table holds several series, `series` says which one each row belongs to.
        """
        if not self.day:
            return np.arange(len(table)) * keys.number("step") * _unit_factor("", keys, calendar)
        texts, title = self._texts(table), table.header[self.day[0]]
        is_dated = len(self.all) > 1 or "date_format" in keys or _are_compact(texts, title, last)
        style = calendar.style_of(texts, keys.text("date_format", None))
        zone = cache(lambda: self._zone(table, keys, calendar))
        if "zone" in keys:
            zone()
        # Each row has an earlier and a later time, which differ only where summer time ends.
        times, known, factor = np.empty((len(table), 2)), dict[str, list[float]](), None
        for row, text in enumerate(texts):
            try:
                if not table.rows[row][self.day[0]]:
                    raise InputError("the time is empty; repeat it in each row")
                if is_dated or not is_numeric(text):
                    if text not in known:
                        date = style.read(text)
                        meant = [date] if date.tzinfo else _in_zone(date, zone(), calendar)
                        known[text] = list(map(calendar.time_of, meant))
                    times[row] = known[text]
                    continue
                if factor is None:
                    _refuse_as_date(text, title, keys)
                    factor, origin = _unit_factor(title, keys, calendar), _origin(title, calendar)
                times[row] = origin + factor * table.notation.number(text)
            except InputError as error:
                raise InputError(f"{table.where(row)}: {error}") from None
        if known:
            self._warn_of_clocks(table)
        return chosen_times(times[:, 0], times[:, 1], series or [""] * len(table))

    def ignored_clocks(self, table: Table) -> list[int]:
        """Return the unused columns that seem to hold a part of the time that the others lack."""
        if not self.unused or not self.hold_dates(table):
            return []
        if any(_has_clock(row[i]) for i in self.day + self.clock for row in table.rows):
            return []
        if self.clock:
            after = self.clock[-1] + 1
            is_minute = after in self.unused and _LIKE_MINUTE.fullmatch(table.header[after])
            return [after] if is_minute and _all(table, after, _is_minute) else []
        return [i for i in self.unused if _is_like_clock(table, i)]

    def _warn_of_clocks(self, table: Table) -> None:
        for column in self.ignored_clocks(table)[:1]:
            log.warning(
                "%s: the column %s is ignored; if it belongs to the time of day, write %s",
                *(table.where(), quoted(table.header[column])),
                _key(table, [*self.day, *self.clock, column]),
            )

    def _texts(self, table: Table) -> list[str]:
        """Join each row's cells to one text, such as "2025-06-01 08:00 EST"."""
        days = table.texts(self.day[0])
        if len(self.day) > 1:
            cells = [[_whole(row[i]) for i in self.day] for row in table.rows]
            days = ["-".join(cell.zfill(2) for cell in own) for own in cells]
        pieces = [days]
        if self.clock:
            pieces = [[re.sub(r"[ T]0?0:00(:00)?$", "", day) for day in days], self._clocks(table)]
        pieces += [table.texts(i) for i in self.suffixes]
        return [" ".join(filter(None, own)) for own in zip(*pieces, strict=True)]

    def _clocks(self, table: Table) -> list[str]:
        first = table.texts(self.clock[0])
        if "" in first:
            raise InputError(
                f"{table.where(first.index(''))}: the column {quoted(table.header[self.clock[0]])} "
                "is empty; write the time of day in each row"
            )
        if len(self.clock) > 1:
            return [":".join(_whole(row[i]).zfill(2) for i in self.clock) for row in table.rows]
        if not all(map(is_numeric, first)):
            return first
        # A leading zero shows that 0015 and 06.30 are no counts of hours.
        if any(re.fullmatch(r"0\d\.?[0-5]\d", cell) for cell in first) and all(
            re.fullmatch(r"\d?\d\.?[0-5]\d", cell) for cell in first
        ):
            return [cell.zfill(4) for cell in first]
        numbers = table.numbers(self.clock[0])
        if numbers.max() > 24 and not (numbers % 1).any():
            return [f"{number:04.0f}" for number in numbers]
        if (numbers % 1).any() and date_part(table.header[self.clock[0]]) != "hour":
            return first
        seconds = np.rint(3600 * numbers).astype(int).tolist()
        return [f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}" for s in seconds]

    def _zone(self, table: Table, keys: Keys, calendar: Calendar) -> tzinfo | None:
        """Return the zone of the dates that have none of their own."""
        if "zone" in keys:
            with keys.blame("zone"):
                return named_zone(keys.text("zone"))
        titles = [table.header[i] for i in self.day + self.clock]
        if zone := next(filter(None, map(zone_in, titles)), None):
            return zone
        # A start without a zone is on the file's clock, and one with an offset asks for `zone`.
        if calendar.start and calendar.start.utcoffset() == timedelta(0):
            texts = [*titles, *(table.header[i] for i in self.unused if _is_like_zone(table, i))]
            notes = [
                line for line in table.preface if re.search(r"(?i)time.?zone|(UTC|GMT) ?[+-]", line)
            ]
            for text in [*filter(mentions_zone, texts), *notes][:1]:
                log.warning(
                    "%s: the dates are taken as UTC, though %s may give another time zone; add "
                    '`zone`, as in zone = "+05:30" or zone = "UTC"',
                    *(table.where(), quoted(text, 80)),
                )
        return None


def _suffix_columns(table: Table, free: list[int], parts: dict[str | None, int]) -> list[int]:
    """Find the columns that follow a time of day: AM or PM, and then the time zone."""
    halves = [i for i in free if _most(table, i, lambda cell: bool(_HALF_DAY.fullmatch(cell)))]
    zones = [
        i
        for i in free
        if _is_like_zone(table, i) and _all(table, i, lambda cell: zone_of(cell) is not None)
    ]
    return halves[:1] + ([parts["zone"]] if "zone" in parts else zones[:1])


def _is_like_zone(table: Table, column: int) -> bool:
    """Tell a column `zone` that holds EDT or +01:00 from one that holds parts of the domain."""
    return _ZONE_TITLE.search(table.header[column]) is not None and _most(
        table,
        column,
        lambda cell: cell not in ("EAST", "WEST") and bool(_LIKE_ZONE.fullmatch(cell)),
    )


def _minutes_follow(table: Table, hour: int, free: list[int]) -> bool:
    """Tell whether the minutes follow a column `HH`. A last column `mm` may be the rain."""
    after = hour + 1
    if after not in free or table.header[hour].casefold() != "hh":
        return False
    has_values = after < len(table.header) - 1 or len(free) < len(table.header)
    return (
        has_values
        and bool(_LIKE_MINUTE.fullmatch(table.header[after]))
        and _all(table, after, _is_minute)
    )


def _is_minute(cell: str) -> bool:
    return re.fullmatch(r"[0-5]?\d", _whole(cell)) is not None


def _is_like_clock(table: Table, column: int) -> bool:
    title = table.header[column]
    if date_part(title) in ("hour", "clock") or title.upper() in ("HE", "HB", "HM"):
        return True
    if names_times(title) and not _holds_dates(table, column):
        return True
    return _most(
        table, column, lambda cell: looks_like_clock(cell) or bool(_SPELLED_CLOCK.fullmatch(cell))
    )


def _day_columns(
    table: Table, free: list[int], parts: dict[str | None, int], is_series: bool
) -> tuple[int, ...]:
    header = table.header
    found = [i for i in free if names_times(header[i])]
    dated = [i for i in free if _most(table, i, looks_like_date)]
    untitled = [i for i in free if header[i] == position_title(i)]
    # Beside dates, a `Time` of numbers that start again is a time of day.
    if not any(_holds_dates(table, i) or _never_falls(table, i) for i in found):
        found += [i for i in dated if i not in found and (is_series or i in untitled)]
    if not found and is_series:
        found = [i for i in free if _all(table, i, is_compact_date) and _varies(table, i)]
    if len(found) > 1:
        raise _undecided(table, *([i] for i in found[:2]))
    if found:
        return (found[0],)
    if "year" in parts and "month" in parts:
        return tuple(parts[part] for part in ("year", "month", "day") if part in parts)
    if not is_series:
        return ()
    counted = [i for i in free if names_a_unit(header[i])]
    if len(counted) == 1 and not _all(table, counted[0], _is_year):
        return (counted[0],)
    if len(header) < 2 or untitled[:1] != [0]:
        return ()
    has_titles = any(title != position_title(i) for i, title in enumerate(header))
    # pandas and R number the rows in an untitled column too, but they title the other columns.
    return () if has_titles and (len(header) > 2 or counts_rows(table, 0)) else (0,)


def counts_rows(table: Table, column: int) -> bool:
    """Tell whether a column numbers the rows, from 0 or from 1."""
    texts = table.texts(column)
    return any(texts == [str(k + first) for k in range(len(table))] for first in (0, 1))


def _key(table: Table, columns: list[int]) -> str:
    titles = ", ".join(f'"{printable(table.header[i][:60])}"' for i in columns)
    return f"time_column = {titles if len(columns) == 1 else f'[{titles}]'}"


def _undecided(table: Table, first: list[int], second: list[int]) -> InputError:
    fix = f"add {_key(table, first)} or {_key(table, second)}"
    dated = sorted(first + second, key=lambda i: not _holds_dates(table, i))
    if len(dated) == 2 and not _holds_dates(table, dated[1]):
        fix += f", or {_key(table, dated)} for a date and its time of day"
    one, other = (quoted(table.header[columns[-1]]) for columns in (first, second))
    return InputError(f"{table.where()}: both {one} and {other} may give the times; {fix}")


def _most(table: Table, column: int, test: Callable[[str], bool]) -> bool:
    cells = [row[column] for row in table.rows[:_SAMPLED_ROWS] if row[column]]
    return 2 * sum(map(test, cells)) > len(cells)


def _all(table: Table, column: int, test: Callable[[str], bool]) -> bool:
    return all(test(row[column]) for row in table.rows)


def _varies(table: Table, column: int) -> bool:
    """Tell a column of dates from the number of a station, which may look like one."""
    return len(set(table.texts(column))) > 1


def _never_falls(table: Table, column: int) -> bool:
    texts = table.texts(column)
    return all(map(is_numeric, texts)) and bool((np.diff(table.numbers(column)) >= 0).all())


def _holds_dates(table: Table, column: int) -> bool:
    return _most(table, column, lambda cell: looks_like_date(cell) or is_compact_date(cell))


def _has_clock(text: str) -> bool:
    return re.search(r"\d:\d\d", re.sub(r"[ T]0?0:00(:00)?$", "", text)) is not None


def _is_year(cell: str) -> bool:
    return re.fullmatch(r"(1[89]|2[01])\d\d", _whole(cell)) is not None


def _whole(cell: str) -> str:
    """Drop the decimals of a whole number, which a program that holds only floats will write."""
    return re.sub(r"[.,]0+$", "", cell)


def _are_compact(texts: list[str], title: str, last: float) -> bool:
    """Tell whether numbers such as 20250601 are dates. They may be seconds, within a long run."""
    if not all(map(is_compact_date, filter(None, texts))):
        return False
    is_within = any(float(text) <= last for text in filter(None, texts))
    return names_dates(title) or not (is_within or time_unit_in(title))


def _refuse_as_date(number: str, title: str, keys: Keys) -> None:
    if names_dates(title) and "time_unit" not in keys:
        raise InputError(
            f"{quoted(number)} is no date. Write it as 2026-03-31, or say how to read it: "
            'date_format = "excel" for a spreadsheet\'s count of days, "unix" for seconds since '
            "1970, or a pattern such as \"%Y%j\". If it counts from time 0, call the column 'time'"
        )


def _unit_factor(title: str, keys: Keys, calendar: Calendar) -> float:
    """Return the problem's time for a 1 in a column of numbers.

    The unit in a title is not converted unasked, since the rates are probably in it too.
    """
    if "time_unit" in keys:
        unit = time_unit_in(keys.text("time_unit")) or keys.choice("time_unit", tuple(SECONDS))
        if calendar.unit is None:
            raise keys.error("time_unit", "needs time.unit, the unit to convert to; add it")
        return SECONDS[unit] / SECONDS[calendar.unit]
    named = time_unit_in(title)
    if named and calendar.unit not in (None, named):
        raise InputError(
            f"the column {quoted(title)} is in {named}s, but time.unit is {quoted(calendar.unit)}; "
            f'add time_unit = "{named}" to convert the times, and `scale` if the values need it'
        )
    if named == "" or (named and calendar.unit is None):
        log.warning(
            "the numbers in the column %s are taken as they stand, in the problem's unit of time; "
            "to check or convert them, give time.unit, and `time_unit` beside the table",
            quoted(title),
        )
    return 1.0


def _origin(title: str, calendar: Calendar) -> float:
    since = origin_in(title)
    return calendar.time_of(since) if re.search(r"\d{4}", since) else 0.0


def _in_zone(date: datetime, zone: tzinfo | None, calendar: Calendar) -> list[datetime]:
    """Give a date the file's zone. Return both of its meanings, if summer time may end there."""
    if zone:
        placed = date.replace(tzinfo=zone)
        if placed.utcoffset() != placed.astimezone(UTC).astimezone(zone).utcoffset():
            raise InputError(
                f"the clocks of {zone} skip {date}, as summer time starts. If the logger keeps "
                f'one time all year, give its offset, as in zone = "{_offset_text(placed)}"'
            )
        return [placed, placed.replace(fold=1)]
    if calendar.start and calendar.start.utcoffset():
        raise InputError(
            f"the date {date} has no time zone, but time.start has one; add "
            f'zone = "{_offset_text(calendar.start)}" if the file is on the same clock, or '
            'another, such as zone = "UTC"'
        )
    return [date]


def _offset_text(date: datetime) -> str:
    return date.isoformat(timespec="minutes")[16:]
