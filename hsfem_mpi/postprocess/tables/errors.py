"""The four errors as a table."""

from hsfem_mpi.errors import printable, quoted
from hsfem_mpi.postprocess.digits import relative_error
from hsfem_mpi.postprocess.tables.columns import format_table, shortened
from hsfem_mpi.results.error_budget import FIXES, ErrorBudget, Largest, sizes_of, statistics_of

_NAME_WIDTH, _MOST_LINES = 40, 40


def error_summary(budget: ErrorBudget) -> str:
    """A line for each statistic, the notes, and the largest error. A long table keeps the worst."""
    lines = [
        (forcing["name"], name, what, sizes_of(parts))
        for forcing in budget["forcings"]
        for name, what, parts in statistics_of(forcing)
    ]
    notes = [printable(f"Note: {note}.") for note in budget["notes"]]
    if len(lines) > _MOST_LINES:
        notes.append(f"The worst {_MOST_LINES} of {len(lines)} statistics. --json gives all.")
        lines.sort(key=lambda line: -max(line[3].values(), default=0))
    rows = [
        [
            shortened(forcing, _NAME_WIDTH),
            f"{what} field" if name is None else f"{what} of {shortened(name, _NAME_WIDTH)}",
            *(relative_error(sizes[kind]) if kind in sizes else None for kind in FIXES),
        ]
        for forcing, name, what, sizes in lines[:_MOST_LINES]
    ]
    if budget["largest"]:
        notes.append(f"The largest is {largest_text(budget['largest'])}.")
    table = format_table(["forcing", "relative error in", *FIXES], rows)
    return "\n".join([table, "", *notes]).rstrip()


def largest_text(largest: Largest) -> str:
    percent = float(f"{100 * largest['size']:.2g}")
    return (
        f"the {largest['error']} error, {percent:g}% in {largest['statistic']} for "
        f"{quoted(largest['forcing'])}; {largest['fix']}"
    )
