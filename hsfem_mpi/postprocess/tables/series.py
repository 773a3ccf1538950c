"""The tables that `run`, `solve` and `direct` print for a time-dependent result."""

from collections.abc import Sequence

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import counted
from hsfem_mpi.formats.dates import time_unit
from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.result_axes import at_time, has_fields, time_columns
from hsfem_mpi.postprocess import digits
from hsfem_mpi.postprocess.tables.cells import (
    NAME_WIDTH,
    Line,
    interval_notes,
    largest_error,
    statistics,
    table,
)
from hsfem_mpi.postprocess.tables.columns import shortened
from hsfem_mpi.postprocess.tables.fields import field_table
from hsfem_mpi.postprocess.tables.ranking import errors_of
from hsfem_mpi.postprocess.times import step_numerals

# With a line for each time shown, this many series still read well in a terminal.
_MOST_SERIES = 10
# A series shows this many evenly placed times, and those of its highest and lowest mean.
_EVEN_TIMES = 4

# A forcing's row and a quantity's name.
Series = tuple[int, str]


def series_tables(result: Result, most_rows: int) -> tuple[list[str], list[str]]:
    """Return the tables and their notes: of the fields, of some times, and of all times."""
    errors, names = errors_of(result), list(result.quantities)
    rows = errors.worst_forcings()[:most_rows]
    series = [(row, names[q]) for row, q in errors.worst_series()[:_MOST_SERIES]]
    times = step_numerals(result)

    parts, notes, cuts = [], [], []
    if has_fields(result):
        parts.append(field_table(result, rows))
        notes.append("The fields' peaks and errors are the largest of all times.")
        if len(rows) < len(result.forcings):
            cuts.append(f"{len(rows)} of {len(result.forcings)} forcings")
    if series:
        parts.append(_series_table(result, series, times))
        overall = [line for one in series for line in _overall_lines(result, one, times)]
        shown = [result.quantities[name] for _, name in series]
        if any(len(q.thresholds) or q.error_estimate is not None for q in shown):
            parts.append(table(overall))
        notes += interval_notes([(row, result.quantities[name]) for row, name in series])
        if len(series) < (count := len(result.forcings) * len(names)):
            cuts.append(f"{len(series)} of {count} series")
    notes.append(_scope(result, times, series))
    if cuts:
        notes.append(f"The {'worst' if errors.any() else 'first'} {' and '.join(cuts)}.")
    if cuts or (series and len(times) > _EVEN_TIMES):
        target = "table.csv" if names else "fields.pvd"
        notes.append(f"For all of them: hsfem export RESULT.h5 -o {target}")
    return parts, notes


def _names(result: Result, row: int, name: str) -> Line:
    return [
        ("forcing", shortened(result.forcings[row], NAME_WIDTH)),
        ("quantity", shortened(name, NAME_WIDTH)),
    ]


def _shown_steps(means: Floats) -> dict[int, str]:
    """Choose the steps to print, in rising order. Those of the extremes come with a word."""
    even = np.linspace(0, len(means) - 1, _EVEN_TIMES).round().astype(int)
    steps = dict.fromkeys(even.tolist(), "")
    if not np.isnan(means).all() and np.nanmin(means) < np.nanmax(means):
        steps |= {int(np.nanargmin(means)): "lowest", int(np.nanargmax(means)): "highest"}
    return dict(sorted(steps.items()))


def _series_table(result: Result, series: Sequence[Series], times: Sequence[str | None]) -> str:
    dates = time_columns(result).get("date")
    levels = sorted({level for _, name in series for level in result.quantities[name].levels})
    lines: list[Line] = [
        [
            *_names(result, row, name),
            ("time", times[step]),
            ("date", dates[step] if dates else None),
            ("", extreme),
            *statistics(at_time(result, step).quantities[name], row, levels),
        ]
        for row, name in series
        for step, extreme in _shown_steps(result.quantities[name].mean[row]).items()
    ]
    return table(lines)


def _overall_lines(result: Result, series: Series, times: Sequence[str | None]) -> list[Line]:
    """Give the figures over all times: a line for each threshold, or one if there is none."""
    row, name = series
    quantity = result.quantities[name]
    ever, always = quantity.exceedance_ever, quantity.exceedance_always
    assert ever is not None and always is not None
    thresholds = [digits.threshold(value) for value in quantity.thresholds]
    chances: list[tuple[object, ...]] = list(zip(thresholds, ever[row], always[row], strict=True))
    titles = ("threshold", "P(above) at any time", "at all times")
    return [
        [
            *_names(result, row, name),
            *zip(titles, cells, strict=True),
            *largest_error(quantity.error_estimate, row, "largest reduction error", times),
        ]
        for cells in chances or [(None, None, None)]
    ]


def _scope(result: Result, times: Sequence[str | None], series: Sequence[Series]) -> str:
    span = times[0] if len(times) == 1 else f"{times[0]} to {times[-1]}"
    unit = time_unit(result.problem)
    text = f"The result has {counted(len(times), 'time')}: {span}{f', in {unit}s' if unit else ''}."
    if any(len(result.quantities[name].thresholds) for _, name in series):
        text += " The chances count only the values at these times."
    return text
