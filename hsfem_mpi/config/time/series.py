"""Reading time series from tables. Schedules and tables of forcings both come here."""

import json
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.config.keys import Keys, is_list, is_number, loose
from hsfem_mpi.config.time.row_times import row_times
from hsfem_mpi.config.time.span import Span
from hsfem_mpi.config.time.time_columns import (
    TIME_COLUMN_KEYS,
    TimeColumns,
    counts_rows,
    named_column,
)
from hsfem_mpi.errors import InputError, counted, printable, quoted, suggestion
from hsfem_mpi.io.cells import is_gap, is_numeric
from hsfem_mpi.io.columns import is_label, is_station
from hsfem_mpi.io.dates import looks_like_clock, looks_like_date
from hsfem_mpi.io.missing import mark_advice, suspected_mark, without_marks
from hsfem_mpi.io.series_layout import read_series_table
from hsfem_mpi.io.text_table import Table, position_title
from hsfem_mpi.io.time_titles import is_like_time, rate_unit_in, small_unit_in
from hsfem_mpi.parallel.collective import log

# The keys beside `table` that say how its rows are read.
SERIES_KEYS = (*TIME_COLUMN_KEYS, "rows", "missing")
# A record is regular if it has this many rows, and most of its intervals are near their median.
_RECORD_ROWS, _REGULAR_SHARE, _NEAR_MEDIAN = 6, 0.7, 0.25
# It ends early if it lacks more than so many intervals, and more than this share of the run.
_LACKING_INTERVALS, _LACKING_SHARE = 3, 0.02
_MOST_LISTED = 16


def read_series(keys: Keys, span: Span) -> tuple[Floats, Floats]:
    """Read the times and the values of `{ table = "stage.csv" }`, in the order of time."""
    with keys.blame("table"):
        table = chosen_rows(read_series_table(keys.path("table"), keys.text("sheet", None)), keys)
        taken = [named_column(table, keys.text("column"))] if "column" in keys else []
        columns = TimeColumns.find(table, keys, taken)
        if columns is None:
            raise no_times(table)
        rows = TimedRows(table, columns, keys, span)
        column = taken[0] if taken else _only_values(table, columns)
        values = rows.values(column)
        warn_of_units(table, [column], keys, span)
        _warn_of_other_columns(table, [*columns.all, *columns.ignored_clocks(table), column], keys)
        filled = np.flatnonzero(~np.isnan(values))
        if not len(filled):
            raise InputError(f"{table.where()}: the column {quoted(table.header[column])} is empty")
        return rows.in_order(filled, values[filled])


def no_times(table: Table) -> InputError:
    first = printable(table.header[0][:60])
    return InputError(
        f"{table.where()}: no column holds dates, and none is called 'time'. Name the column of "
        f'times, as in time_column = "{first}". If the rows are equally far apart in time, give '
        "that distance, as in step = 0.001"
    )


def chosen_rows(table: Table, keys: Keys) -> Table:
    """Keep the rows that a key such as `rows = { station = 260 }` asks for."""
    if "rows" not in keys:
        return table
    wanted, kept = keys.table("rows"), list(range(len(table)))
    for title in wanted.data:
        with wanted.blame(title):
            cells = [loose(cell) for cell in table.texts(named_column(table, title))]
            text = loose(wanted.text(title))
            if text not in (present := dict.fromkeys(cells[k] for k in kept)):
                raise InputError(f"no row has {quoted(text)}; {suggestion(text, present)}")
        kept = [k for k in kept if cells[k] == text]
    return replace(table, rows=[table.rows[k] for k in kept], lines=[table.lines[k] for k in kept])


@dataclass(frozen=True, eq=False)
class TimedRows:
    """A table in which each row has a time. `keys` are those beside `table`."""

    table: Table
    columns: TimeColumns
    keys: Keys
    span: Span
    # The series of each row, such as its scenario and well, if the table holds several.
    series: Sequence[Hashable] = ()
    # What warnings have named already: the rows with a mark in each column, and an early end.
    _marked: dict[int, list[int]] = field(default_factory=dict)
    _early_ends: list[float] = field(default_factory=list)

    @cached_property
    def times(self) -> Floats:
        table, last = self.table, self.span.timeline.last
        times = row_times(self.columns, table, self.keys, self.span.calendar, last, self.series)
        if not self.columns.day:
            self._warn_of_trace(times)
        if "period" not in self.keys:
            warn_if_outside(times, self.span, table.name)
        return times

    def values(self, column: int) -> Floats:
        """Return a column's numbers, with NaN for each gap. A mark such as -9999 is a gap."""
        values = self._declared_values(column)
        while suspects_marks(self.keys) and (mark := suspected_mark(values)) is not None:
            marked = np.flatnonzero(values == mark)
            log.warning(
                "%s: left out %s, so the value before holds on: the column %s holds %s",
                self.table.where(marked[0]),
                counted(len(marked), "row"),
                quoted(self.table.header[column]),
                mark_advice(mark),
            )
            values[marked] = np.nan
            self._marked.setdefault(column, []).extend(marked.tolist())
        return values

    def warn_of_gaps(self, column: int, rows: Ints) -> bool:
        """Warn of rows without a rate, which may have been meant as 0. Tell if there are any."""
        rows = np.setdiff1d(rows, np.array(self._marked.get(column, []), dtype=int))
        if len(rows) and "missing" not in self.keys:
            log.warning(
                "%s: the column %s has no value in %s, so the rate before holds on; write 0 to "
                'stop a well, or add `missing = ""` to confirm the gaps',
                self.table.where(rows[0]),
                quoted(self.table.header[column]),
                counted(len(rows), "row"),
            )
        return len(rows) > 0

    def in_order(self, rows: Ints, values: Floats) -> tuple[Floats, Floats]:
        """Sort the values of these rows by time, and drop exact repeats.

        Under `ramp`, two values at one time are a jump, in the direction in which the file runs.
        """
        times = self.times[rows]
        if (np.diff(times) <= 0).all() and times[0] > times[-1]:
            rows, times, values = rows[::-1], times[::-1], values[::-1]
        firsts = np.sort(np.unique(np.column_stack([times, values]), axis=0, return_index=True)[1])
        order = firsts[np.argsort(times[firsts], kind="stable")]
        rows, times, values = rows[order], times[order], values[order]
        most = 2 if "ramp" in self.keys and self.keys.flag("ramp", False) else 1
        if len(clashes := np.flatnonzero(times[most:] == times[:-most])):
            one, other = clashes[0], clashes[0] + most
            raise InputError(
                f"{self.table.where(rows[other])}: has the value {values[other]:.10g}, but line "
                f"{self.table.lines[rows[one]]} has {values[one]:.10g} at the same time, and the "
                f"times must rise; {self._clash_fix(rows[one], rows[other])}"
            )
        self._warn_of_early_end(rows[-1], times, values[-1])
        return times, values

    def _declared_values(self, column: int) -> Floats:
        """Return a column's numbers, with NaN for empty cells, NaN, NA and what `missing` lists."""
        table, marks = self.table, declared_marks(self.keys)
        words, known = {loose(mark) for mark in marks}, dict[str, float]()
        for row, cell in enumerate(texts := table.texts(column)):
            if cell in known:
                continue
            try:
                known[cell] = (
                    np.nan if is_gap(cell) or loose(cell) in words else table.number(row, column)
                )
            except InputError as error:
                if re.search(r"\d", cell):
                    raise
                raise InputError(f"{error}. {self._word_advice(column, marks)}") from None
        numbers = list(filter(is_number, marks))
        return without_marks(np.array([known[cell] for cell in texts]), numbers)

    def _word_advice(self, column: int, marks: list[Any]) -> str:
        """Show the key `missing` that lists every word among the values, beside the given marks."""
        table, columns = self.table, [column]
        if "column" not in self.keys:
            others = value_columns(table, self.columns.all)
            columns += [i for i in others if 2 * sum(map(is_numeric, table.texts(i))) > len(table)]
        listed = {loose(mark): mark for mark in marks}
        for cell in dict.fromkeys(cell for i in columns for cell in table.texts(i)):
            if not (is_gap(cell) or re.search(r"\d", cell)):
                listed.setdefault(loose(cell), cell[:60])
        texts = [
            printable(json.dumps(mark, ensure_ascii=False) if isinstance(mark, str) else mark)
            for mark in list(listed.values())[:_MOST_LISTED]
        ]
        if len(texts) == 1:
            return f"If it marks a missing value, add missing = {texts[0]}"
        return f"If all of these mark missing values, write missing = [{', '.join(texts)}]"

    def _warn_of_early_end(self, row: int, times: Floats, value: float) -> None:
        """Warn of a regular record that stops while the run goes on. Steps by hand are uneven."""
        keys, last, intervals = self.keys, self.span.timeline.last, np.diff(np.unique(times))
        is_off = value == 0 and "offset" not in keys
        # A file without times, and one that ends before time 0, have warnings of their own.
        is_told = self._early_ends or not self.columns.day or self.times.max() < 0
        if is_off or is_told or "period" in keys or len(intervals) + 1 < _RECORD_ROWS:
            return
        usual = np.median(intervals)
        is_regular = np.mean(np.abs(intervals - usual) <= _NEAR_MEDIAN * usual) >= _REGULAR_SHARE
        if is_regular and last - times[-1] > max(_LACKING_INTERVALS * usual, _LACKING_SHARE * last):
            self._early_ends.append(times[-1])
            log.warning(
                "%s: the record ends at %s, and its last value, %.10g, holds until %s; add the "
                "missing rows, or a row at that last time to confirm the value, or a `period` to "
                "repeat the record",
                self.table.where(row),
                self.span.calendar.text(times[-1]),
                value,
                self.span.calendar.text(last),
            )

    def _clash_fix(self, one: int, other: int) -> str:
        table, first, second = self.table, self.table.rows[one], self.table.rows[other]
        for i, title in enumerate(table.header):
            if first[i] != second[i] and (is_station(title) or not is_numeric(first[i] or "0")):
                choice = f'"{printable(title[:60])}" = "{printable(first[i][:60])}"'
                return f"if the file holds several series, choose one with rows = {{ {choice} }}"
        return (
            "delete one of them. If another column holds the time of day, add it to a list in "
            "`time_column`. If summer time ends here, name the `zone`"
        )

    def _warn_of_trace(self, times: Floats) -> None:
        table = self.table
        if len(gaps := np.flatnonzero(np.diff(np.diff(table.lines)))):
            log.warning(
                "%s: lines without values are skipped near here, and take no `step`; write NaN in "
                "a line that stands for a missing value",
                table.where(gaps[0] + 1),
            )
        end = times[-1] + (times[1] if len(times) > 1 else np.inf)
        if "period" not in self.keys and end < self.span.timeline.last * (1 - 1e-9):
            log.warning(
                "%s: the rows end at time %.10g, and the last one holds from there on; add "
                "period = %.10g to repeat them",
                *(table.name, end, end),
            )


def declared_marks(keys: Keys) -> list[Any]:
    """Return the numbers and texts that the key `missing` lists."""
    given = keys.get("missing", None)
    marks = [] if given is None else list(given) if is_list(given) else [given]
    if not all(is_number(mark) or isinstance(mark, str) for mark in marks):
        raise keys.error("missing", 'must be a number, a text or a list, as in [-9999, "Ice"]')
    return marks


def suspects_marks(keys: Keys) -> bool:
    """Tell whether to look for undeclared marks, which `missing = []` rules out."""
    return "missing" not in keys or bool(declared_marks(keys))


def value_columns(table: Table, taken: tuple[int, ...]) -> list[int]:
    """Return the columns that may hold values: not the times, labels, flags or row numbers."""

    def holds_values(i: int) -> bool:
        cells = set(table.texts(i))
        if looks_like_date(table.rows[0][i]) or looks_like_clock(table.rows[0][i]):
            return False
        if table.header[i] == position_title(0) and len(table.header) > 1:
            return not counts_rows(table, i)
        return all(map(is_gap, cells)) or any(re.match(r"[-+−<>]?[.,]?\d", cell) for cell in cells)

    others = [i for i in range(len(table.header)) if i not in taken]
    return [i for i in others if holds_values(i) and not is_label(table.header[i])]


def _only_values(table: Table, columns: TimeColumns) -> int:
    others = [i for i in range(len(table.header)) if i not in columns.all]
    found = value_columns(table, columns.all) or others
    if not found:
        raise InputError(f"{table.where()}: the table has times, but no column of values")
    if len(found) > 1:
        choices = [
            f'column = "{printable(table.header[i][:60])}"'
            + (f" for {quoted(text, 80)}" if (text := table.description(i)) else "")
            for i in found[:_MOST_LISTED]
        ]
        raise InputError(
            f"{table.where()}: several columns may hold the values; say which, with "
            f"{', or '.join(choices)}{', ...' if len(found) > _MOST_LISTED else ''}"
        )
    return found[0]


def warn_of_units(table: Table, columns: list[int], keys: Keys, span: Span | None) -> None:
    """Warn if the unit in a title is unlikely to be the problem's, and no `scale` converts it."""
    fix = "add a `scale` beside `table` that converts the values, or scale = 1 if they are right"
    if "scale" in keys:
        if not (is_number(keys.get("scale")) and keys.get("scale") == -1):
            return
        fix = (
            "scale = -1 changes only the sign, so multiply it by the factor that converts the "
            "values, or take the unit out of the title if they are right"
        )
    unit = span.calendar.unit if span else None
    for title in (table.header[i] for i in columns):
        if unit and (per := rate_unit_in(title)) not in (None, unit):
            cause = f"is a rate per {per}, but time.unit is {quoted(unit)}"
        elif small := small_unit_in(title):
            cause = f"is in {quoted(small)}"
        else:
            continue
        log.warning(
            "%s: the column %s %s, and units are not converted; %s as they stand",
            *(table.where(), quoted(title), cause, fix),
        )
        return


def warn_if_outside(times: Floats, span: Span, name: str) -> None:
    """Warn of a series that misses the whole run, as one with misread dates does."""
    if times.min() > span.timeline.last:
        cause = f"starts at time {times.min():.10g}, after the last time, so it has no effect"
    elif times.min() < times.max() < 0:
        cause = f"ends at time {times.max():.10g}, before time 0, so only its last value counts"
    else:
        return
    log.warning(
        "%s: %s; check time.start and the unit. If numbers stand for dates, add `date_format`",
        *(name, cause),
    )


def _warn_of_other_columns(table: Table, taken: list[int], keys: Keys) -> None:
    """Warn of an unused column that varies, if it seems to hold times or stations."""
    for i, title in enumerate(table.header):
        if i in taken or len(set(table.texts(i)) - {""}) < 2:
            continue
        if is_like_time(title) and "time_column" not in keys:
            log.warning(
                "%s: the column %s is ignored; `time_column` can list the columns of times",
                *(table.where(), quoted(title)),
            )
        elif is_station(title):
            log.warning(
                "%s: the column %s has several names, whose rows are read as one series; to "
                'choose one, add rows = { "%s" = "%s" }',
                *(table.where(), quoted(title), printable(title), printable(table.rows[0][i])),
            )
