"""Sobol' indices as tables."""

from hsfem_mpi.errors import counted, printable, quoted
from hsfem_mpi.postprocess.digits import Numeral
from hsfem_mpi.postprocess.tables.columns import format_table, shortened
from hsfem_mpi.results.sensitivity import QuantityIndices, Sensitivity, ranked_inputs

_NAME_WIDTH, _MOST_INPUTS, _MOST_TABLES = 40, 12, 64
_HEADER = ("input", "first order", "95% interval", "total", "95% interval")


def sensitivity_summary(report: Sensitivity) -> str:
    """Write a table for each quantity of each forcing, with the largest total index first."""
    cases = [
        (f"{quoted(name)} for {quoted(forcing['name'])}", indices)
        for forcing in report["forcings"]
        for name, indices in forcing["quantities"].items()
    ]
    notes = [f"From {report['samples']} base samples, in {report['solves']} solves."]
    if len(cases) > _MOST_TABLES:
        notes.append(
            f"These are the first {_MOST_TABLES} of {len(cases)} tables; --json gives all."
        )
    notes += [printable(f"Note: {note}.") for note in report["notes"]]
    return "\n\n".join([*(_table(*case) for case in cases[:_MOST_TABLES]), "\n".join(notes)])


def _table(title: str, indices: QuantityIndices) -> str:
    inputs = ranked_inputs(indices)
    if not inputs:
        return f"{title} does not vary beyond rounding, and has no indices."
    rows = [
        [
            shortened(name, _NAME_WIDTH),
            *_cells(indices["first"][name], indices["first_interval"][name]),
            *_cells(indices["total"][name], indices["total_interval"][name]),
        ]
        for name in inputs[:_MOST_INPUTS]
    ]
    lines = [f"Shares of the variance of {title}:", format_table(_HEADER, rows)]
    if rest := inputs[_MOST_INPUTS:]:
        lines.append(f"and {counted(len(rest), 'smaller input')}; --json gives all")
    return "\n".join(lines)


def _cells(index: float | None, interval: list[float] | None) -> list[Numeral | None]:
    if index is None or interval is None:
        return [None, None]
    return [Numeral(f"{index:.3f}"), Numeral(f"{interval[0]:.3f} to {interval[1]:.3f}")]
