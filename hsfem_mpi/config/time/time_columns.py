"""Finding the columns that hold a table's times. row_times.py reads them."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.config.keys import Keys, is_list
from hsfem_mpi.errors import InputError, printable, quoted, suggestion
from hsfem_mpi.io.cells import is_numeric
from hsfem_mpi.io.dates import (
    is_compact_date,
    looks_like_clock,
    looks_like_date,
    zone_of,
)
from hsfem_mpi.io.text_table import Table, position_title
from hsfem_mpi.io.time_titles import (
    date_part,
    names_a_unit,
    names_times,
)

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

    def ignored_clocks(self, table: Table) -> list[int]:
        """Return the unused columns that seem to hold a part of the time that the others lack."""
        if not self.unused or not self.hold_dates(table):
            return []
        if any(_has_clock(row[i]) for i in self.day + self.clock for row in table.rows):
            return []
        if self.clock:
            after = self.clock[-1] + 1
            return [after] if after in self.unused and _holds_minutes(table, after) else []
        return [i for i in self.unused if _is_like_clock(table, i)]


def _suffix_columns(table: Table, free: list[int], parts: dict[str | None, int]) -> list[int]:
    """Find the columns that follow a time of day: AM or PM, and then the time zone."""
    halves = [i for i in free if _most(table, i, lambda cell: bool(_HALF_DAY.fullmatch(cell)))]
    zones = [
        i
        for i in free
        if is_like_zone(table, i) and _all(table, i, lambda cell: zone_of(cell) is not None)
    ]
    return halves[:1] + ([parts["zone"]] if "zone" in parts else zones[:1])


def is_like_zone(table: Table, column: int) -> bool:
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
    return has_values and _holds_minutes(table, after)


def _holds_minutes(table: Table, column: int) -> bool:
    return bool(_LIKE_MINUTE.fullmatch(table.header[column])) and _all(table, column, _is_minute)


def _is_minute(cell: str) -> bool:
    return re.fullmatch(r"[0-5]?\d", without_decimals(cell)) is not None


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


def time_column_key(table: Table, columns: list[int]) -> str:
    titles = ", ".join(f'"{printable(table.header[i][:60])}"' for i in columns)
    return f"time_column = {titles if len(columns) == 1 else f'[{titles}]'}"


def _undecided(table: Table, first: list[int], second: list[int]) -> InputError:
    fix = f"add {time_column_key(table, first)} or {time_column_key(table, second)}"
    dated = sorted(first + second, key=lambda i: not _holds_dates(table, i))
    if len(dated) == 2 and not _holds_dates(table, dated[1]):
        fix += f", or {time_column_key(table, dated)} for a date and its time of day"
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
    return re.search(r"\d:\d\d", without_midnight(text)) is not None


def without_midnight(text: str) -> str:
    """Drop the 00:00 that a spreadsheet writes after a plain date."""
    return re.sub(r"[ T]0?0:00(:00)?$", "", text)


def _is_year(cell: str) -> bool:
    return re.fullmatch(r"(1[89]|2[01])\d\d", without_decimals(cell)) is not None


def without_decimals(cell: str) -> str:
    """Drop the decimals of a whole number, which a program that holds only floats will write."""
    return re.sub(r"[.,]0+$", "", cell)
