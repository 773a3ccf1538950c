"""The table of the four errors that `errors` and `run` print."""

from collections.abc import Sequence

from hsfem_mpi.errors import printable, quoted
from hsfem_mpi.postprocess.digits import ROUNDING, Numeral, numeral, relative_error
from hsfem_mpi.postprocess.tables.columns import format_table, shortened
from hsfem_mpi.results.error_budget import FIXES, NEGLIGIBLE, ErrorBudget, Largest, statistics_of

_NAME_WIDTH, _MOST_LINES = 40, 40
_LEGEND = (
    "Each error is a fraction, and the figure in brackets is the same error in your own units.\n"
    "The error of an SD is divided by that SD. The error of a mean is divided by how far that\n"
    "mean lies from the boundary values: by 5 for a mean of 45 and a fixed value of 50. The error\n"
    "of a mean flow is divided by that flow."
)


def error_summary(budget: ErrorBudget) -> str:
    """Write a line for each statistic, the notes, and the verdict. A long table keeps the worst."""
    lines = list(statistics_of(budget["forcings"], budget["absolute"]))
    notes = [_LEGEND, *(printable(f"Note: {note}.") for note in budget["notes"])]
    if len(lines) > _MOST_LINES:
        notes.append(
            f"The table has the worst {_MOST_LINES} of {len(lines)} statistics; --json gives all."
        )
        lines.sort(key=lambda line: -max((share for share, _ in line[3].values()), default=0))
        del lines[_MOST_LINES:]
    columns = [_error_cells([known.get(kind) for *_, known in lines]) for kind in FIXES]
    rows = [
        [
            shortened(forcing, _NAME_WIDTH),
            f"{what} field" if name is None else f"{what} of {shortened(name, _NAME_WIDTH)}",
            *cells,
        ]
        for (forcing, name, what, _), *cells in zip(lines, *columns, strict=True)
    ]
    table = format_table(["forcing", "relative error in", *FIXES], rows)
    return "\n".join([table, "", *notes, _verdict(budget)])


def _error_cells(errors: Sequence[tuple[float, float] | None]) -> list[Numeral | None]:
    """Format one column, such as "0.44 (8.3)", with both kinds of figure aligned."""
    sizes = [f" ({numeral(e[1], 2)})" if e and e[0] >= ROUNDING else "" for e in errors]
    width = max(map(len, sizes))
    return [
        Numeral(f"{relative_error(error[0])}{size:>{width}}") if error else None
        for error, size in zip(errors, sizes, strict=True)
    ]


def _verdict(budget: ErrorBudget) -> str:
    if missing := budget["not_estimated"]:
        return (
            f"Without a figure for the {' or the '.join(missing)} error, it is not known which "
            "error matters most. The notes above say what to do."
        )
    if budget["largest"]:
        return f"The largest is {largest_text(budget['largest'])}."
    return f"Every error is below {NEGLIGIBLE:g}."


def largest_text(largest: Largest) -> str:
    percent = float(f"{100 * largest['size']:.2g}")
    return (
        f"the {largest['error']} error, {percent:g}% ({numeral(largest['absolute'], 2)} in your "
        f"units) in {largest['statistic']} for {quoted(largest['forcing'])}; {largest['fix']}"
    )
