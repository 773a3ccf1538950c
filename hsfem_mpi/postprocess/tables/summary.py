"""The tables that `run`, `solve` and `direct` print."""

from collections.abc import Sequence

from hsfem_mpi.arrays import Floats
from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.result_axes import has_fields, time_axis
from hsfem_mpi.postprocess.tables.cells import (
    NAME_WIDTH,
    interval_notes,
    statistics,
    table,
)
from hsfem_mpi.postprocess.tables.columns import format_table, shortened
from hsfem_mpi.postprocess.tables.fields import field_table
from hsfem_mpi.postprocess.tables.ranking import errors_of, field_reduction_error
from hsfem_mpi.postprocess.tables.series import series_tables

# Tables up to these sizes still read well in a terminal.
_MOST_QUANTITY_LINES, _MOST_COVARIANCE_COLUMNS = 100, 6


def result_summary(result: Result, most_rows: int = 20, *, caveat: bool = True) -> str:
    """Write the tables of a result, and the notes below them.

    Of more than `most_rows` forcings or quantities, those with the largest errors are shown, worst
    first. `caveat` adds a last line on the errors that the tables leave out.
    """
    tables, notes = (series_tables if time_axis(result) else _steady_tables)(result, most_rows)
    if caveat:
        notes.append(_caveat(result))
    return "\n\n".join(filter(None, [*tables, "\n".join(notes)]))


def _steady_tables(result: Result, most_rows: int) -> tuple[list[str], list[str]]:
    """Return the tables and their notes: of the fields, the quantities, and one covariance."""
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

    parts = [field_table(result, rows)] if has_fields(result) else []
    if pairs:
        parts.append(_quantity_table(result, pairs))
    if result.covariance is not None and 1 < len(names) <= _MOST_COVARIANCE_COLUMNS:
        parts.append(_covariance_table(result.forcings[rows[0]], names, result.covariance[rows[0]]))

    notes = interval_notes([(row, result.quantities[name]) for row, name in pairs])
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
    return parts, notes


def _quantity_table(result: Result, pairs: Sequence[tuple[int, str]]) -> str:
    levels = sorted({level for _, name in pairs for level in result.quantities[name].levels})
    return table(
        [
            [
                ("forcing", shortened(result.forcings[row], NAME_WIDTH)),
                ("quantity", shortened(name, NAME_WIDTH)),
                *statistics(result.quantities[name], row, levels),
            ]
            for row, name in pairs
        ]
    )


def _covariance_table(forcing: str, quantities: Sequence[str], covariance: Floats) -> str:
    names = [shortened(name, NAME_WIDTH) for name in quantities]
    lines = [[name, *row] for name, row in zip(names, covariance.tolist(), strict=True)]
    return format_table([f"covariance for {shortened(forcing, NAME_WIDTH)}", *names], lines)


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
        "`hsfem errors PROBLEM.toml` estimates them."
    )
