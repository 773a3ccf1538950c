"""Tables of forcings in time. Each value holds until the next value for the same well or part."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.config.forcings.change_columns import ChangeColumn, cell_changes
from hsfem_mpi.config.forcings.context import ForcingContext
from hsfem_mpi.config.time.schedules import stepped
from hsfem_mpi.config.time.series import TimedRows
from hsfem_mpi.fem.changes import Change
from hsfem_mpi.fem.loads import Forcing, Load, LoadTerm, Timed, summed_load


@dataclass(frozen=True, eq=False)
class Track:
    """The rows that give values to one well, one region or one column of boundary data."""

    subject: Load | ChangeColumn  # A load is that for a value of 1.
    rows: Ints
    values: Floats  # of every row of the table, with NaN where there is none


def timed_forcings(
    tracks: list[Track], names: list[str], timed: TimedRows, context: ForcingContext
) -> list[Forcing]:
    """Make a forcing of each scenario. `names` holds the scenario of each row of the table."""
    scenarios: dict[str, list[Track]] = {name: [] for name in names}
    for track in tracks:
        filled = track.rows[~np.isnan(track.values[track.rows])]
        for name, rows in grouped(filled, names).items():
            scenarios[name].append(Track(track.subject, rows, track.values))
    return [_forcing(name, own, timed, context) for name, own in scenarios.items()]


def grouped(rows: Ints, labels: list[str] | Mapping[int, str]) -> dict[str, Ints]:
    """Group rows by their labels, in the order in which the labels first appear."""
    groups: dict[str, list[int]] = {}
    for row in rows.tolist():
        groups.setdefault(labels[row], []).append(row)
    return {label: np.array(members) for label, members in groups.items()}


def _forcing(name: str, tracks: list[Track], timed: TimedRows, context: ForcingContext) -> Forcing:
    changes, parts, keys = list[Change](), list[Timed](), timed.keys
    for track in tracks:
        times, values = timed.in_order(track.rows, track.values[track.rows])
        if isinstance(track.subject, ChangeColumn):
            given = {key: keys.get(key) for key in ("ramp", "period") if key in keys}
            given |= {"times": times, "values": values}
            found = cell_changes(timed.table.where(track.rows[0]), track.subject, given, context)
            changes += found.changes
            parts += found.timed
        else:
            parts.append(Timed(stepped(times, values, keys, timed.span), track.subject))
    nothing = LoadTerm(summed_load(context.space, []))
    return Forcing(name, (nothing,), tuple(changes), is_listed=True, timed=tuple(parts))
