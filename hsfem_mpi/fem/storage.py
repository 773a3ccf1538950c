"""The term S du/dt, and the state at time 0."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.transient.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Storage:
    """The M and u(0) of the problem M u' + A u = b(t), with the times that are asked for.

    M is lumped, so that a sudden load causes no undershoot around it.
    """

    mass: Floats  # the diagonal of M, for all N nodes
    initial: Floats | None  # u less the datum on the free nodes; None for the steady state
    timeline: Timeline

    def shifts(self, level: int = 0) -> Floats:
        """List the shifts s of the solves with A + s M. A steady start begins with a shift of 0."""
        shifts = self.timeline.shifts(level)
        return np.append(0, shifts) if self.initial is None else shifts
