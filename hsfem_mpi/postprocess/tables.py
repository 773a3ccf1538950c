"""The tables that `run`, `solve` and `direct` print."""

from collections.abc import Sequence

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.formats.result import Quantity, Result
from hsfem_mpi.postprocess import digits
from hsfem_mpi.postprocess.columns import format_table, shortened
from hsfem_mpi.postprocess.ranking import errors_of, field_reduction_error
from hsfem_mpi.postprocess.records import exact_solves
from hsfem_mpi.results.warnings import FEW_SAMPLES

_NAME_WIDTH = 40
# What still reads well in a terminal.
_MOST_QUANTITY_LINES, _MOST_COVARIANCE_COLUMNS = 100, 6
# With fewer effective samples, a quantity's intervals are too short.


# The title of each column, and its entry in one line.
Line = list[tuple[str, object]]


def result_summary(result: Result, most_rows: int = 20, *, caveat: bool = True) -> str:
    """Tables of the forcings, of their quantities, and of the top forcing's covariance.

    Of more than `most_rows` forcings or quantities, those with the largest errors are shown, worst
    first. `caveat` adds a last line on the errors that the tables leave out.
    """
    errors = errors_of(result)
    rows = list(range(len(result.forcings)))
    if len(rows) > most_rows:
        rows = errors.worst_forcings()[:most_rows]
    names = list(result.quantities)
    room = min(most_rows, max(1, _MOST_QUANTITY_LINES // len(rows)))
    if len(names) > room:
        pairs = [(row, names[q]) for row in rows for q in errors.worst_quantities(row)[:room]]
    else:
        pairs = [(row, name) for row in rows for name in names]

    parts = [_table([_forcing_line(result, row) for row in rows])]
    if pairs:
        parts.append(_quantity_table(result, pairs))
    if result.covariance is not None and 1 < len(names) <= _MOST_COVARIANCE_COLUMNS:
        parts.append(_covariance_table(result.forcings[rows[0]], names, result.covariance[rows[0]]))

    notes = _interval_notes([(row, result.quantities[name]) for row, name in pairs])
    cuts = []
    if len(rows) < len(result.forcings):
        cuts.append(f"{len(rows)} of {len(result.forcings)} forcings")
    if room < len(names):
        cuts.append(f"{room} of {len(names)} quantities")
    if cuts:
        target = "table.csv" if names else "fields.vtu"
        notes.append(
            f"The {'worst' if errors.any() else 'first'} {' and '.join(cuts)}. "
            f"For all of them: hsfem export RESULT.h5 -o {target}"
        )
    if caveat:
        notes.append(_caveat(result))
    if notes:
        parts.append("\n".join(notes))
    return "\n\n".join(parts)


def _table(lines: Sequence[Line]) -> str:
    """Leave out each column that is None in every line."""
    used = [k for k in range(len(lines[0])) if any(line[k][1] is not None for line in lines)]
    return format_table(
        [lines[0][k][0] for k in used], [[line[k][1] for k in used] for line in lines]
    )


def _peak(values: Floats) -> float:
    """The value of largest size. The zeros of fixed nodes do not stand in for undefined values."""
    known = values[~np.isnan(values)]
    if len(known) < len(values) and not known.any():
        return np.nan
    return float(known[np.abs(known).argmax()])


def _error(errors: Floats | None, row: int) -> str | None:
    return None if errors is None else digits.relative_error(errors[row])


def _forcing_line(result: Result, row: int) -> Line:
    std = result.std[row]
    refined = result.exact_solves is not None and result.exact_solves.any()
    reduction = "reduction error E" if result.reduction_error is None else "reduction error"
    return [
        ("forcing", shortened(result.forcings[row], _NAME_WIDTH)),
        ("peak mean", digits.resolving(_peak(result.mean[row]), _peak(std))),
        ("peak SD", _peak(std)),
        ("NaN nodes", int(np.isnan(std).sum()) or None),
        (reduction, _error(field_reduction_error(result), row)),
        ("sampling error", _error(result.sampling_error, row)),
        ("exact solves", exact_solves(result, row) if refined else None),
    ]


def _quantity_table(result: Result, pairs: Sequence[tuple[int, str]]) -> str:
    levels = sorted({level for _, name in pairs for level in result.quantities[name].levels})
    return _table(
        [
            [
                ("forcing", shortened(result.forcings[row], _NAME_WIDTH)),
                ("quantity", shortened(name, _NAME_WIDTH)),
                *_statistics(result.quantities[name], row, levels),
            ]
            for row, name in pairs
        ]
    )


def _statistics(quantity: Quantity, row: int, levels: Sequence[float]) -> Line:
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
        ("reduction error", _error(quantity.error_estimate, row)),
        ("effective samples", _few_samples(quantity, row)),
        ("exceedance", ", ".join(exceedances(quantity, row)) or None),
    ]


def exceedances(quantity: Quantity, row: int) -> list[str]:
    """The chance of exceeding each threshold, with its interval."""
    intervals = quantity.exceedance_interval
    return [
        digits.exceedance(
            threshold, quantity.exceedance[row, k], None if intervals is None else intervals[row, k]
        )
        for k, threshold in enumerate(quantity.thresholds)
    ]


def _few_samples(quantity: Quantity, row: int) -> int | None:
    """The effective samples, if they are too few."""
    counts = quantity.effective_samples
    return int(counts[row]) if counts is not None and counts[row] < FEW_SAMPLES else None


def _covariance_table(forcing: str, quantities: Sequence[str], covariance: Floats) -> str:
    names = [shortened(name, _NAME_WIDTH) for name in quantities]
    lines = [[name, *row] for name, row in zip(names, covariance.tolist(), strict=True)]
    return format_table([f"covariance for {shortened(forcing, _NAME_WIDTH)}", *names], lines)


def _interval_notes(shown: Sequence[tuple[int, Quantity]]) -> list[str]:
    if all(quantity.mean_interval is None for _, quantity in shown):
        return []
    notes = ["+/- and (a to b) are 95% intervals of the sampling error."]
    if any(_few_samples(quantity, row) is not None for row, quantity in shown):
        notes.append(f"They are too short where under {FEW_SAMPLES} samples make up the SD.")
    return [" ".join(notes)]


def _caveat(result: Result) -> str:
    kinds = []
    if result.basis_size is not None and field_reduction_error(result) is None:
        kinds.append("reduction")
    if result.sampling_error is None:
        kinds.append("sampling")
    listed = ", ".join([*kinds, "mesh"])
    return (
        f"These figures leave out the {listed} and random-field errors; "
        "`hsfem errors PROBLEM.toml` estimates them."
    )
