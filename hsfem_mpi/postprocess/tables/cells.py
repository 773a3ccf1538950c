"""The cells and notes that the tables of steady and of time-dependent results share."""

from collections.abc import Sequence

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.formats.result_axes import by_step
from hsfem_mpi.formats.statistics import Quantity
from hsfem_mpi.postprocess import digits
from hsfem_mpi.postprocess.tables.columns import format_table
from hsfem_mpi.results.warnings import FEW_SAMPLES

NAME_WIDTH = 40

# The title of each column, and its entry in one line.
Line = list[tuple[str, object]]


def table(lines: Sequence[Line]) -> str:
    """Format these lines, without the columns that are None in all of them."""
    used = [k for k in range(len(lines[0])) if any(line[k][1] is not None for line in lines)]
    return format_table(
        [lines[0][k][0] for k in used], [[line[k][1] for k in used] for line in lines]
    )


def error_cell(errors: Floats | None, row: int) -> str | None:
    return None if errors is None else digits.relative_error(errors[row])


def largest_error(errors: Floats | None, row: int, title: str, times: Sequence[str | None]) -> Line:
    """Give a forcing's error at its worst time, and that time. A NaN counts as the worst."""
    if errors is None:
        return [(title, None), ("at time", None)]
    own = by_step(errors)[row]
    step = int(own.argmax())
    when = None if own[step] < digits.ROUNDING else times[step]
    return [(title, digits.relative_error(own[step])), ("at time", when)]


def statistics(quantity: Quantity, row: int, levels: Sequence[float]) -> Line:
    mean, std = quantity.mean[row], quantity.std[row]
    mean_interval = None if quantity.mean_interval is None else quantity.mean_interval[row]
    std_interval = None if quantity.std_interval is None else quantity.std_interval[row]
    quantiles = {
        level: digits.resolving(value, std)
        for level, value in zip(quantity.levels, quantity.quantiles[row], strict=True)
    }
    return [
        ("mean", digits.resolving(mean, std, mean_interval)),
        ("+/-", None if mean_interval is None else digits.margin(mean, mean_interval)),
        ("SD", digits.spread(std, mean)),
        ("+/-", None if std_interval is None else digits.margin(std, std_interval)),
        *((digits.percent(level), quantiles.get(level)) for level in levels),
        ("reduction error", error_cell(quantity.error_estimate, row)),
        ("effective samples", _few_samples(quantity, row)),
        ("exceedance", ", ".join(exceedances(quantity, row)) or None),
    ]


def exceedances(quantity: Quantity, row: int) -> list[str]:
    """Format the chance of exceeding each threshold, with its interval."""
    intervals = quantity.exceedance_interval
    return [
        digits.exceedance(
            threshold, quantity.exceedance[row, k], None if intervals is None else intervals[row, k]
        )
        for k, threshold in enumerate(quantity.thresholds)
    ]


def _few_samples(quantity: Quantity, row: int) -> int | None:
    """Return the least count of effective samples, if it is too small at any time."""
    counts = quantity.effective_samples
    if counts is None:
        return None
    few = np.extract(counts[row] < FEW_SAMPLES, counts[row])
    return int(few.min()) if few.size else None


def interval_notes(shown: Sequence[tuple[int, Quantity]]) -> list[str]:
    if all(quantity.mean_interval is None for _, quantity in shown):
        return []
    notes = ["+/- and (a to b) are 95% intervals of the sampling error."]
    if any(_few_samples(quantity, row) is not None for row, quantity in shown):
        notes.append(f"They are too short where fewer than {FEW_SAMPLES} samples make up the SD.")
    return [" ".join(notes)]
