"""The tables that `run`, `solve` and `direct` print for a time-dependent result."""

from collections.abc import Sequence

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import counted
from hsfem_mpi.formats.dates import date_texts, time_unit
from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.result_axes import at_time, has_fields
from hsfem_mpi.postprocess import digits
from hsfem_mpi.postprocess.tables.cells import (
    NAME_WIDTH,
    Line,
    interval_notes,
    peak,
    statistics,
    table,
)
from hsfem_mpi.postprocess.tables.columns import shortened
from hsfem_mpi.postprocess.tables.ranking import errors_of, field_reduction_error
from hsfem_mpi.postprocess.times import time_numerals

# With a line for each time shown, this many series still read well in a terminal.
_MOST_SERIES = 10
# A series shows this many evenly placed times, and those of its highest and lowest mean.
_EVEN_TIMES = 4

# A forcing's row and a quantity's name.
Series = tuple[int, str]


def series_summary(result: Result, most_rows: int, caveat: bool) -> str:
    """Tables of the fields, of some times of each series, and of all times; worst first."""
    assert result.times is not None
    errors, names = errors_of(result), list(result.quantities)
    rows = errors.worst_forcings()[:most_rows]
    series = [(row, names[q]) for row, q in errors.worst_series()[:_MOST_SERIES]]
    times = time_numerals(result.times)

    parts, notes, cuts = [], [], []
    if has_fields(result):
        parts.append(table([_field_line(result, row, times) for row in rows]))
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
    if caveat:
        notes.append(_caveat(result))
    return "\n\n".join([*parts, "\n".join(notes)])


def _largest_error(errors: Floats | None, row: int, title: str, times: Sequence[str]) -> Line:
    """An error at its worst time, which is the first with a NaN if there is one."""
    if errors is None:
        return [(title, None), ("at time", None)]
    step = int(errors[row].argmax())
    when = None if errors[row, step] < digits.ROUNDING else times[step]
    return [(title, digits.relative_error(errors[row, step])), ("at time", when)]


def _field_line(result: Result, row: int, times: Sequence[str]) -> Line:
    means, stds, holes = np.zeros((3, len(times)))
    for step in range(len(times)):
        std = result.std[row, step]
        means[step], stds[step] = peak(result.mean[row, step]), peak(std)
        holes[step] = np.isnan(std).sum()
    top_mean, top_std = (int(np.nan_to_num(abs(v), nan=-1).argmax()) for v in (means, stds))
    reduction = "reduction error E" if result.reduction_error is None else "reduction error"
    solves = result.exact_solves
    return [
        ("forcing", shortened(result.forcings[row], NAME_WIDTH)),
        ("peak mean", digits.resolving(means[top_mean], stds[top_mean])),
        ("at time", times[top_mean]),
        ("peak SD", stds[top_std]),
        ("at time", times[top_std]),
        ("NaN nodes", int(holes.max()) or None),
        *_largest_error(field_reduction_error(result), row, reduction, times),
        *_largest_error(result.sampling_error, row, "sampling error", times),
        ("exact solves", int(solves[row].max()) if solves is not None and solves.any() else None),
    ]


def _names(result: Result, row: int, name: str) -> Line:
    return [
        ("forcing", shortened(result.forcings[row], NAME_WIDTH)),
        ("quantity", shortened(name, NAME_WIDTH)),
    ]


def _shown_steps(means: Floats) -> dict[int, str]:
    """The steps to print in rising order, each with a word if it is an extreme."""
    even = np.linspace(0, len(means) - 1, _EVEN_TIMES).round().astype(int)
    steps = dict.fromkeys(even.tolist(), "")
    if not np.isnan(means).all() and np.nanmin(means) < np.nanmax(means):
        steps |= {int(np.nanargmin(means)): "lowest", int(np.nanargmax(means)): "highest"}
    return dict(sorted(steps.items()))


def _series_table(result: Result, series: Sequence[Series], times: Sequence[str]) -> str:
    assert result.times is not None
    dates = date_texts(result.times, result.problem)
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


def _overall_lines(result: Result, series: Series, times: Sequence[str]) -> list[Line]:
    """A line for each threshold, or one line if there is none."""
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
            *_largest_error(quantity.error_estimate, row, "largest reduction error", times),
        ]
        for cells in chances or [(None, None, None)]
    ]


def _scope(result: Result, times: Sequence[str], series: Sequence[Series]) -> str:
    span = times[0] if len(times) == 1 else f"{times[0]} to {times[-1]}"
    unit = time_unit(result.problem)
    text = f"The result has {counted(len(times), 'time')}: {span}{f', in {unit}s' if unit else ''}."
    if any(len(result.quantities[name].thresholds) for _, name in series):
        text += " Values between those do not count in the chances."
    return text


def _caveat(result: Result) -> str:
    quantities = result.quantities.values()
    if has_fields(result):
        has_reduction = field_reduction_error(result) is not None
        has_sampling = result.sampling_error is not None
    else:
        has_reduction = any(quantity.error_estimate is not None for quantity in quantities)
        has_sampling = any(quantity.mean_interval is not None for quantity in quantities)
    kinds = []
    if result.basis_size is not None and not has_reduction:
        kinds.append("reduction")
    if not has_sampling:
        kinds.append("sampling")
    listed = ", ".join([*kinds, "mesh"])
    return (
        f"These figures leave out the {listed} and random-field errors; "
        "see `hsfem errors PROBLEM.toml`."
    )
