"""A well's rate in time, as it is felt after a lag. `fem/wells.py` sums such lags to a level.

The rate s(t), lagged with the decay rate m, is the y that solves y' = m (s - y).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.fem.storage import Storage
from hsfem_mpi.transient.responses import responses
from hsfem_mpi.transient.schedule import Schedule

DECAYS_PER_DECADE = 12
# The table reaches so many decades beyond the problem's times. Beyond it, y does not depend on m.
_SPARE_DECADES = 9


@dataclass(frozen=True, eq=False)
class Pumping:
    """The schedule of some wells, at the times of `storage`."""

    schedule: Schedule
    storage: Storage

    @cached_property
    def table(self) -> tuple[float, Floats]:
        """The least decay rate, and y for each time and each decay rate from that one up."""
        timeline, schedule = self.storage.timeline, self.schedule
        low = -np.log10(timeline.last) - _SPARE_DECADES
        high = -np.log10(timeline.shortest) + _SPARE_DECADES
        decays = 10 ** np.arange(low, high, 1 / DECAYS_PER_DECADE)
        # After a steady start, the first rate has held for ever.
        before = schedule.first_value if self.storage.initial is None else 0.0
        changes = responses([schedule.scaled(1, -before)], timeline.times, decays)[0]
        return decays[0], before + decays * changes


@dataclass(frozen=True, eq=False)
class PumpingAt:
    """A schedule as it is felt at one of its problem's times."""

    pumping: Pumping
    step: int

    @property
    def mass(self) -> Floats:
        return self.pumping.storage.mass

    def lagged(self, weights: Floats, slowest: Floats) -> Floats:
        """Sum weights[k] times y at the decay rate slowest * 10^(k / `DECAYS_PER_DECADE`).

        `slowest` has a value for each sample, and so has the result.
        """
        least, table = self.pumping.table
        spare = len(weights) - 1
        sums = np.correlate(np.pad(table[self.step], spare, "edge"), weights)
        places = spare + DECAYS_PER_DECADE * np.log10(slowest / least)
        return np.interp(places, np.arange(len(sums)), sums)
