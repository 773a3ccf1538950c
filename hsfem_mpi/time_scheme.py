"""How a problem treats time. `time_scheme` makes that choice once, for all the layers above.

An answer in time is a weighted sum of solves with A + shift M, for a few shifts. A steady problem
is the case of one shift of 0 with a weight of 1. Everything above works on *instants*: each forcing
at each time, or a steady forcing itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.courses import Course, Instant
from hsfem_mpi.fem.forward import FactoringSolver
from hsfem_mpi.fem.functionals import Functional
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.fem.sample_solver import SampleSolver, Team
from hsfem_mpi.fem.storage import Storage
from hsfem_mpi.fem.system import System
from hsfem_mpi.fem.transfer import Transfer
from hsfem_mpi.fem.transient_solver import TransientSolver
from hsfem_mpi.method.adjoints import AdjointProblems
from hsfem_mpi.method.snapshot_layout import SnapshotLayout
from hsfem_mpi.method.snapshots import Snapshots
from hsfem_mpi.method.steady_snapshots import SteadySnapshots, steady_layout
from hsfem_mpi.method.transient_snapshots import TransientSnapshots, transient_layout

# The dearer studies look at a problem in time at no more times than these.
_MOST_STUDIED_TIMES = 4


@dataclass(frozen=True, eq=False)
class TimeScheme(ABC):
    """Makes those parts of a solve and of a build that depend on whether there is time."""

    # Whether teams of ranks, or two grids, can take the place of a factor on one rank.
    allows_other_solvers: ClassVar[bool]
    # What one exact solve costs beside one snapshot, relative to a steady problem.
    solve_cost: ClassVar[int]
    # What messages call an instant.
    noun: ClassVar[str]

    system: System

    @property
    @abstractmethod
    def shifts(self) -> Floats:
        """The shift of each solve that a load takes."""

    @property
    def factor_count(self) -> int:
        """How many factorisations a sample takes."""
        return len(np.unique(self.shifts))

    @property
    @abstractmethod
    def times(self) -> Floats | None:
        """The times of a result, or None if it has no axis of time."""

    @property
    @abstractmethod
    def tolerance(self) -> float:
        """The relative error in time that the user accepts."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The axes that follow that of the forcings in a result: one of the times, or none."""
        return () if self.times is None else self.times.shape

    @property
    def studied_steps(self) -> Ints:
        """A few of `times` after 0, by their places. They are spread out, up to the last."""
        steps = np.flatnonzero(np.zeros(0) if self.times is None else self.times > 0)
        places = np.linspace(len(steps) - 1, 0, min(len(steps), _MOST_STUDIED_TIMES))
        return steps[np.unique(places.round().astype(int))]

    @property
    def studied_times(self) -> Floats | None:
        return None if self.times is None else self.times[self.studied_steps]

    @abstractmethod
    def instants(self, forcings: Sequence[Forcing], times: Floats | None = None) -> list[Forcing]:
        """List each forcing at each time in turn. The default times are the problem's own."""

    @abstractmethod
    def solver(self, team: Team | None = None) -> FactoringSolver:
        """Make the exact solver for batches of these instants."""

    @abstractmethod
    def layout(self, probe_count: int, own_count: int, degree: int | None) -> SnapshotLayout:
        """Lay out the snapshots of so many probes, of which `own_count` are the problem's loads."""

    @abstractmethod
    def snapshots(
        self, probes: Floats, own_count: int, degree: int | None, transfer: Transfer | None
    ) -> Snapshots:
        """Describe what a build solves for. `Snapshots` explains the arguments."""

    @abstractmethod
    def adjoints(self, quantities: Sequence[Functional], kept: int) -> AdjointProblems:
        """List the adjoint problems of a build that keeps those of the first `kept` quantities."""


class Steady(TimeScheme):
    allows_other_solvers, solve_cost, noun = True, 1, "forcing"

    @property
    def shifts(self) -> Floats:
        return np.zeros(1)

    @property
    def times(self) -> None:
        return None

    @property
    def tolerance(self) -> float:
        return np.inf

    def instants(self, forcings: Sequence[Forcing], times: Floats | None = None) -> list[Forcing]:
        return list(forcings)

    def solver(self, team: Team | None = None) -> FactoringSolver:
        return SampleSolver(self.system.operator, team)

    def layout(self, probe_count: int, own_count: int, degree: int | None) -> SnapshotLayout:
        return steady_layout(self.system, probe_count, degree)

    def snapshots(
        self, probes: Floats, own_count: int, degree: int | None, transfer: Transfer | None
    ) -> Snapshots:
        return SteadySnapshots(self.system, probes, own_count, degree, transfer)

    def adjoints(self, quantities: Sequence[Functional], kept: int) -> AdjointProblems:
        return AdjointProblems.of(quantities[:kept], [q for q in quantities if not q.is_point], 1)


@dataclass(frozen=True, eq=False)
class Transient(TimeScheme):
    allows_other_solvers, solve_cost, noun = False, 3, "answer"

    storage: Storage

    @property
    def shifts(self) -> Floats:
        return self.storage.shifts()

    @property
    def times(self) -> Floats:
        return self.storage.timeline.times

    @property
    def tolerance(self) -> float:
        return self.storage.timeline.tolerance

    def instants(self, forcings: Sequence[Forcing], times: Floats | None = None) -> list[Forcing]:
        storage = self.storage
        if times is not None:
            storage = replace(storage, timeline=storage.timeline.at(times))
        labels = [f" at t = {time:.10g}" for time in storage.timeline.times]
        courses = {forcing: Course(forcing, self.system, storage) for forcing in forcings}
        return [
            Instant(f.name + label, f.terms, timed=f.timed, course=courses[f], step=step)
            for f in forcings
            for step, label in enumerate(labels)
        ]

    def solver(self, team: Team | None = None) -> FactoringSolver:
        return TransientSolver(self.system)

    def layout(self, probe_count: int, own_count: int, degree: int | None) -> SnapshotLayout:
        return transient_layout(self.system, self.storage, probe_count, own_count)

    def snapshots(
        self, probes: Floats, own_count: int, degree: int | None, transfer: Transfer | None
    ) -> Snapshots:
        return TransientSnapshots(self.system, probes, own_count)

    def adjoints(self, quantities: Sequence[Functional], kept: int) -> AdjointProblems:
        return AdjointProblems.of(quantities[:kept], [], len(self.shifts))


def time_scheme(system: System) -> TimeScheme:
    return Transient(system, system.storage) if system.storage else Steady(system)
