"""The term S du/dt, and the state at time 0."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.transient.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Storage:
    """The mass matrix M is lumped, so that a sudden load draws no undershoot around it."""

    mass: Floats  # N
    initial: Floats | None  # u less the datum on the free nodes; None for the steady state
    timeline: Timeline

    def shifts(self, level: int = 0) -> Floats:
        """A steady start takes a solve without a shift first."""
        shifts = self.timeline.shifts(level)
        return np.append(0, shifts) if self.initial is None else shifts
