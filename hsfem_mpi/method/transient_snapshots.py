"""The snapshots of a problem in time: the probes' solutions at shifts. Not in the paper.

Steady solutions do not span those of a problem in time. So each ordinary probe is solved at a few
shifts, and the local bases draw on those. Each of the problem's own loads and lifts gets the whole
chain of solves, which makes it exact under any schedule.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.affine import Affine
from hsfem_mpi.fem.history import lanes_of
from hsfem_mpi.fem.sample_solver import RightHandSides, Team
from hsfem_mpi.fem.storage import Storage
from hsfem_mpi.fem.transient_solver import TransientSolver
from hsfem_mpi.kernels.native import aligned, padded
from hsfem_mpi.method.snapshots import Snapshots
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.sharing import once_a_host
from hsfem_mpi.transient.chain import chain, recurrence
from hsfem_mpi.transient.responses import responses
from hsfem_mpi.transient.schedule import Schedule

_MOST_PROBE_SHIFTS = 3


def probe_shifts(storage: Storage) -> Floats:
    """Spread over those of the chain, from the least. The highest adds little to a field."""
    distinct = np.unique(storage.shifts())
    last = max(min(len(distinct), _MOST_PROBE_SHIFTS) - 1, len(distinct) - 2)
    return distinct[np.unique(np.linspace(0, last, _MOST_PROBE_SHIFTS).round().astype(int))]


@dataclass(frozen=True, eq=False)
class TransientSnapshots(Snapshots):
    """For each of `probe_shifts`, the ordinary probes. Then for each shift of the chain, the own
    loads, which are the last `own_count` probes, and the lifts."""

    own_count: int = 0

    @property
    def storage(self) -> Storage:
        assert self.system.storage is not None
        return self.system.storage

    @property
    def ordinary(self) -> Floats:
        return self.probes[:, : self.probes.shape[1] - self.own_count]

    @property
    def own(self) -> Floats:
        return self.probes[:, self.probes.shape[1] - self.own_count :]

    @cached_property
    def shifts(self) -> Floats:
        return self.storage.shifts()

    @cached_property
    def probe_shifts(self) -> Floats:
        return probe_shifts(self.storage)

    @property
    def test_shift(self) -> float:
        """That of the held-out probes."""
        return float(self.probe_shifts[len(self.probe_shifts) // 2])

    @property
    def basis_count(self) -> int:
        return self.ordinary.shape[1] * len(self.probe_shifts)

    @property
    def coupled_count(self) -> int:
        return self.basis_count

    @property
    def channel_count(self) -> int:
        return self.own_count + len(self.system.lifts)

    @property
    def lift_count(self) -> int:
        return 0

    @property
    def count(self) -> int:
        return self.basis_count + self.channel_count * len(self.shifts)

    def alpha(self, weights: Floats) -> Floats:
        """From channels x shifts x columns to each snapshot's weight in each column."""
        chained = weights.transpose(1, 0, 2).reshape(
            self.count - self.basis_count, weights.shape[2]
        )
        return np.vstack([np.zeros((self.basis_count, weights.shape[2])), chained])

    def step_responses(self) -> Floats:
        """Snapshots x channels: each one's solution at the last time, if it starts at time 0."""
        timeline = self.storage.timeline.at(np.array([self.storage.timeline.last]))
        weights = timeline.fit(responses([Schedule.constant()], timeline.times, timeline.rates), 0)[
            0
        ]
        weights = np.append(np.zeros(len(self.shifts) - weights.size), weights)
        return self.alpha(np.eye(self.channel_count)[:, None] * weights[:, None])

    def relation(self) -> tuple[Ints, Floats, Floats]:
        """The snapshots Y whose loads are not random, and P and H with A Y = P - M Y H."""
        count, each = len(self.shifts), np.eye(self.own_count)
        chained = self.channel_count * np.arange(count)[:, None] + np.arange(self.own_count)
        columns = np.append(np.arange(self.basis_count), self.basis_count + chained)
        loads = np.hstack(
            [np.tile(self.ordinary, len(self.probe_shifts)), np.tile(self.own, count)]
        )
        first = np.diag(np.repeat(self.probe_shifts, self.ordinary.shape[1]))
        return columns, loads, linalg.block_diag(first, np.kron(recurrence(self.shifts), each))

    def solver(
        self,
        team: Team | None = None,
        tests: Floats | None = None,
        coarse_tests: bool = False,
        adjoints: Sequence[Affine] = (),
    ) -> "TransientSnapshotSolver":
        return TransientSnapshotSolver(self, tests, adjoints)


class TransientSnapshotSolver:
    """As `SnapshotSolver`. After the tests comes each adjoint's chain."""

    def __init__(
        self, snapshots: TransientSnapshots, tests: Floats | None, adjoints: Sequence[Affine]
    ) -> None:
        self._snapshots, system = snapshots, snapshots.system
        nodes, self._adjoints = len(system.space.free), len(adjoints)
        tests = np.zeros((nodes, 0)) if tests is None else tests
        self._tests = slice(snapshots.count, snapshots.count + tests.shape[1])
        self.stride = padded(max(1, self._tests.stop + len(adjoints) * len(snapshots.shifts)))
        self.fine = TransientSolver(system)
        self._probes, self._tested = lanes_of(snapshots.ordinary), lanes_of(tests)
        varying = [*system.lifts, *adjoints]
        places = np.eye(snapshots.own_count + max(1, len(varying)))[snapshots.own_count :]
        self._varying = list(zip(places, varying, strict=False))

    def _fixed_loads(self) -> Floats:
        return np.pad(self._snapshots.own, ((0, 0), (0, max(1, len(self._varying)))))

    @cached_property
    def _chained(self) -> RightHandSides:
        return RightHandSides(self._fixed_loads(), self._varying)

    def share_loads(self, comm: Comm) -> None:
        """Hold the loads once on each host. Collective."""
        shared = once_a_host(comm, lambda: {"probes": self._probes, "tested": self._tested})
        self._probes, self._tested = shared["probes"], shared["tested"]
        self._chained = RightHandSides.shared(comm, self._fixed_loads, self._varying)

    def solve(self, omega: Floats, out: Floats, stiffness: Floats | None = None) -> None:
        snapshots, tests = self._snapshots, self._tests
        count, channels, shifts = (
            snapshots.ordinary.shape[1],
            snapshots.channel_count,
            snapshots.shifts,
        )
        probed, tested = aligned(*self._probes.shape), aligned(*self._tested.shape)
        for (a, solve), y in zip(self.fine.samples(omega, shifts), out, strict=True):
            for place, shift in enumerate(snapshots.probe_shifts.tolist()):
                solve(shift, self._probes, probed)
                y[:, place * count : (place + 1) * count] = probed[:, :count]
            if tests.stop > tests.start:
                solve(snapshots.test_shift, self._tested, tested)
                y[:, tests] = tested[:, : tests.stop - tests.start]
            if not channels + self._adjoints:
                continue
            for place, found in enumerate(
                chain(solve, self.fine.mass, shifts, self._chained.at(a))
            ):
                first = snapshots.basis_count + place * channels
                y[:, first : first + channels] = found[:, :channels]
                first = tests.stop + place * self._adjoints
                y[:, first : first + self._adjoints] = found[
                    :, channels : channels + self._adjoints
                ]
        if stiffness is not None:
            self.fine.assemble(omega, stiffness)

    def at(self, omega: Floats) -> Floats:
        out = aligned(len(omega), len(self._snapshots.system.space.free), self.stride)
        self.solve(omega, out)
        return out
