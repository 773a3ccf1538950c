"""Reading the dates, clock times or numbers in a table's rows as times of the problem."""

import re
from collections.abc import Hashable, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.time.calendar import Calendar
from hsfem_mpi.config.time.summer_time import chosen_times
from hsfem_mpi.config.time.time_columns import (
    TimeColumns,
    is_like_zone,
    time_column_key,
    without_decimals,
    without_midnight,
)
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.io.cells import is_numeric
from hsfem_mpi.io.dates import (
    is_compact_date,
    named_zone,
)
from hsfem_mpi.io.text_table import Table
from hsfem_mpi.io.time_titles import (
    SECONDS,
    date_part,
    mentions_zone,
    names_dates,
    origin_in,
    time_unit_in,
    zone_in,
)
from hsfem_mpi.parallel.collective import log


def row_times(
    columns: TimeColumns,
    table: Table,
    keys: Keys,
    calendar: Calendar,
    last: float,
    series: Sequence[Hashable] = (),
) -> Floats:
    """Return the time of each row. `last` is the last time of the problem.

    If the table holds several series, `series` says which one each row belongs to.
    """
    if not columns.day:
        return np.arange(len(table)) * keys.number("step") * _unit_factor("", keys, calendar)
    texts, title = _texts(columns, table), table.header[columns.day[0]]
    is_dated = len(columns.all) > 1 or "date_format" in keys or _are_compact(texts, title, last)
    style = calendar.style_of(texts, keys.text("date_format", None))
    zone = cache(lambda: _zone(columns, table, keys, calendar))
    if "zone" in keys:
        zone()
    # Each row has an earlier and a later time, which differ only where summer time ends.
    times, known, factor = np.empty((len(table), 2)), dict[str, list[float]](), None
    for row, text in enumerate(texts):
        try:
            if not table.rows[row][columns.day[0]]:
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
        _warn_of_clocks(columns, table)
    return chosen_times(times[:, 0], times[:, 1], series or [""] * len(table))


def _warn_of_clocks(columns: TimeColumns, table: Table) -> None:
    for column in columns.ignored_clocks(table)[:1]:
        log.warning(
            "%s: the column %s is ignored; if it belongs to the time of day, write %s",
            *(table.where(), quoted(table.header[column])),
            time_column_key(table, [*columns.day, *columns.clock, column]),
        )


def _texts(columns: TimeColumns, table: Table) -> list[str]:
    """Join each row's cells to one text, such as "2025-06-01 08:00 EST"."""
    days = table.texts(columns.day[0])
    if len(columns.day) > 1:
        cells = [[without_decimals(row[i]) for i in columns.day] for row in table.rows]
        days = ["-".join(cell.zfill(2) for cell in own) for own in cells]
    pieces = [days]
    if columns.clock:
        pieces = [[without_midnight(day) for day in days], _clocks(columns, table)]
    pieces += [table.texts(i) for i in columns.suffixes]
    return [" ".join(filter(None, own)) for own in zip(*pieces, strict=True)]


def _clocks(columns: TimeColumns, table: Table) -> list[str]:
    first = table.texts(columns.clock[0])
    if "" in first:
        raise InputError(
            f"{table.where(first.index(''))}: the column {quoted(table.header[columns.clock[0]])} "
            "is empty; write the time of day in each row"
        )
    if len(columns.clock) > 1:
        return [
            ":".join(without_decimals(row[i]).zfill(2) for i in columns.clock) for row in table.rows
        ]
    if not all(map(is_numeric, first)):
        return first
    # A leading zero shows that 0015 and 06.30 are no counts of hours.
    if any(re.fullmatch(r"0\d\.?[0-5]\d", cell) for cell in first) and all(
        re.fullmatch(r"\d?\d\.?[0-5]\d", cell) for cell in first
    ):
        return [cell.zfill(4) for cell in first]
    numbers = table.numbers(columns.clock[0])
    if numbers.max() > 24 and not (numbers % 1).any():
        return [f"{number:04.0f}" for number in numbers]
    if (numbers % 1).any() and date_part(table.header[columns.clock[0]]) != "hour":
        return first
    seconds = np.rint(3600 * numbers).astype(int).tolist()
    return [f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}" for s in seconds]


def _zone(columns: TimeColumns, table: Table, keys: Keys, calendar: Calendar) -> tzinfo | None:
    """Return the zone of the dates that have none of their own."""
    if "zone" in keys:
        with keys.blame("zone"):
            return named_zone(keys.text("zone"))
    titles = [table.header[i] for i in columns.day + columns.clock]
    if zone := next(filter(None, map(zone_in, titles)), None):
        return zone
    # A start without a zone is on the file's clock, and one with an offset asks for `zone`.
    if calendar.start and calendar.start.utcoffset() == timedelta(0):
        texts = [*titles, *(table.header[i] for i in columns.unused if is_like_zone(table, i))]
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
