"""Results as plain-text tables and as JSON."""

import math
import unicodedata
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import printable
from hsfem_mpi.formats.result import Result

_NAME_WIDTH = 40


def format_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Aligned columns: numbers to the right with 4 significant digits, text to the left."""
    columns = []
    for title, *values in zip(header, *rows, strict=True):
        texts = [_cell(value) for value in (title, *values)]
        numeric = all(value is None or isinstance(value, Real) for value in values)
        width = max(map(_width, texts))
        gaps = [" " * (width - _width(text)) for text in texts]
        columns.append([g + t if numeric else t + g for g, t in zip(gaps, texts, strict=True)])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def result_summary(result: Result, most_rows: int = 20) -> str:
    """A table of the first `most_rows` forcings, their quantities, and the first covariance."""
    rows = range(min(len(result.forcings), most_rows))
    parts = [_forcing_table(result, rows)]
    if result.quantities:
        parts.append(_quantity_table(result, rows))
    if result.covariance is not None and 1 < len(result.quantities) <= 6:
        names = [shortened(name, _NAME_WIDTH) for name in result.quantities]
        lines = [
            [name, *row] for name, row in zip(names, result.covariance[0].tolist(), strict=True)
        ]
        title = f"covariance for {shortened(result.forcings[0], _NAME_WIDTH)}"
        parts.append(format_table([title, *names], lines))
    if len(rows) < len(result.forcings):
        target = "table.csv" if result.quantities else "fields.vtu"
        parts.append(
            f"The first {len(rows)} of {len(result.forcings)} forcings. "
            f"For all of them: hsfem export RESULT.h5 -o {target}"
        )
    return "\n\n".join(parts)


def result_json(result: Result) -> dict[str, Any]:
    """All but the fields, as plain data. A number that is missing or not finite is None."""
    return {
        "forcings": [
            {
                "name": forcing,
                "error_estimate": _entry(result.error_estimate, row),
                "sampling_error": _entry(result.sampling_error, row),
                "quantities": {
                    name: {
                        "mean": finite_or_none(q.mean[row]),
                        "std": finite_or_none(q.std[row]),
                        "quantiles": _keyed(q.levels, q.quantiles[row]),
                        "exceedance": _keyed(q.thresholds, q.exceedance[row]),
                        "error_estimate": _entry(q.error_estimate, row),
                    }
                    for name, q in result.quantities.items()
                },
                **(
                    {}
                    if result.covariance is None
                    else {"covariance": result.covariance[row].tolist()}
                ),
            }
            for row, forcing in enumerate(result.forcings)
        ]
    }


def finite_or_none(value: Any) -> float | None:
    return None if value is None or not math.isfinite(value) else float(value)


def shortened(name: str, longest: int) -> str:
    text = printable(name)
    return (
        text if len(text) <= longest else f"{text[: longest // 2 - 1]}...{text[2 - longest // 2 :]}"
    )


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def _entry(values: Floats | None, row: int) -> float | None:
    return None if values is None else finite_or_none(values[row])


def _keyed(keys: Floats, values: Floats) -> dict[str, float | None]:
    return {str(float(key)): finite_or_none(value) for key, value in zip(keys, values, strict=True)}


def _cell(value: object) -> str:
    if value is None:
        return "-"
    return f"{value + 0.0:.4g}" if isinstance(value, float | np.floating) else printable(value)


def _width(text: str) -> int:
    """The columns that a terminal gives to the text."""
    spacing = (c for c in text if not unicodedata.combining(c))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in spacing)


def _peak(values: Floats) -> float | None:
    known = values[~np.isnan(values)]
    return float(known[np.abs(known).argmax()]) if len(known) else None


def _forcing_table(result: Result, rows: range) -> str:
    errors = {"error estimate": result.error_estimate, "sampling error": result.sampling_error}
    present = {title: values for title, values in errors.items() if values is not None}
    lines = [
        [
            shortened(result.forcings[row], _NAME_WIDTH),
            _peak(result.mean[row]),
            _peak(result.std[row]),
            *(_entry(values, row) for values in present.values()),
        ]
        for row in rows
    ]
    return format_table(["forcing", "peak mean", "peak SD", *present], lines)


def _quantity_table(result: Result, rows: range) -> str:
    quantities = result.quantities.values()
    levels = sorted({level for q in quantities for level in q.levels.tolist()})
    estimated = any(q.error_estimate is not None for q in quantities)
    limited = any(len(q.thresholds) for q in quantities)
    header = ["forcing", "quantity", "mean", "SD", *map(percent, levels)]
    if estimated:
        header.append("error estimate")
    if limited:
        header.append("exceedance")
    lines = []
    for row in rows:
        for name, q in result.quantities.items():
            quantiles = dict(zip(q.levels.tolist(), q.quantiles[row], strict=True))
            chances = ", ".join(
                f"P(> {threshold:.10g}) = {_cell(finite_or_none(chance))}"
                for threshold, chance in zip(q.thresholds, q.exceedance[row], strict=True)
            )
            line: list[object] = [shortened(n, _NAME_WIDTH) for n in (result.forcings[row], name)]
            line += map(finite_or_none, [q.mean[row], q.std[row], *map(quantiles.get, levels)])
            if estimated:
                line.append(_entry(q.error_estimate, row))
            if limited:
                line.append(chances or None)
            lines.append(line)
    return format_table(header, lines)
