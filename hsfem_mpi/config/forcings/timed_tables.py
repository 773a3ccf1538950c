"""Tables of forcings with a column of times. Each row holds until the next for the same thing."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.forcings.change_columns import ChangeColumn, cell_changes
from hsfem_mpi.config.forcings.context import ForcingContext
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.time.schedules import series
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.fem.changes import Change
from hsfem_mpi.fem.loads import Forcing, Load, LoadTerm, Timed, summed_load
from hsfem_mpi.io.tables import Table


@dataclass
class _Track:
    """The rows of one well, one formula or one column of boundary data."""

    subject: Load | ChangeColumn
    rows: list[int] = field(default_factory=list)
    values: list[float] = field(default_factory=list)


class TimedScenarios:
    """Gathers a table's rows. `keys` may have `ramp` and `period`, which hold for all."""

    def __init__(
        self, table: Table, names: list[str], times: Floats, context: ForcingContext, keys: Keys
    ) -> None:
        self._table, self._times, self._context, self._keys = table, times, context, keys
        self._tracks: dict[str, dict[Hashable, _Track]] = {name: {} for name in names}

    def add(
        self, name: str, what: Hashable, subject: Load | ChangeColumn, row: int, value: float
    ) -> None:
        """`subject` is the load for a value of 1, or the column. `what` tells it from others."""
        track = self._tracks[name].setdefault(what, _Track(subject))
        track.rows.append(row)
        track.values.append(value)

    def forcings(self) -> list[Forcing]:
        return [self._forcing(name, list(tracks.values())) for name, tracks in self._tracks.items()]

    def _forcing(self, name: str, tracks: list[_Track]) -> Forcing:
        context, changes, timed = self._context, list[Change](), list[Timed]()
        assert context.span is not None
        for track in tracks:
            # Rows may be in any order, as when a table is sorted by well or by rate.
            order = np.argsort(self._times[track.rows], kind="stable")
            times, values = self._times[track.rows][order], np.array(track.values)[order]
            where = self._table.where(track.rows[order[np.diff(times, prepend=-np.inf).argmin()]])
            try:
                schedule = series(times, values, self._keys, context.span)
            except InputError as error:
                raise InputError(f"{where}: in the rows of {quoted(name)}, {error}") from None
            if isinstance(track.subject, ChangeColumn):
                given = {
                    key: self._keys.get(key) for key in ("ramp", "period") if key in self._keys
                }
                given |= {"times": times, "values": values}
                found = cell_changes(where, track.subject, given, context)
                changes += found.changes
                timed += found.timed
            else:
                timed.append(Timed(schedule, track.subject))
        nothing = LoadTerm(summed_load(context.space, []))
        return Forcing(name, (nothing,), tuple(changes), is_listed=True, timed=tuple(timed))
