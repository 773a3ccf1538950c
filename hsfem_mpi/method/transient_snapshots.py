"""The snapshots of a problem in time: the probes' solutions at shifts. Not in the paper.

Steady solutions do not span those of a problem in time. So each ordinary probe is solved at a few
shifts, and the local bases draw on those. Each of the problem's own loads and lifts gets the whole
chain of solves, which makes it exact under any schedule.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.affine import Affine
from hsfem_mpi.fem.functionals import Functional
from hsfem_mpi.fem.history import lanes_of
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.fem.sample_solver import RightHandSides, Team
from hsfem_mpi.fem.storage import Storage
from hsfem_mpi.fem.system import System
from hsfem_mpi.fem.transient_solver import TransientSolver
from hsfem_mpi.fem.values import SampleValues
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.linalg.coupled_matrix import CoupledMatrix
from hsfem_mpi.linalg.coupled_solver import CoupledSolver
from hsfem_mpi.method.adjoints import AdjointProblems
from hsfem_mpi.method.probes import Probes
from hsfem_mpi.method.reduced_model import ReducedModel, ReducedSolution
from hsfem_mpi.method.sketch import QuantitySketch, TransientSketch
from hsfem_mpi.method.snapshot_layout import SnapshotLayout
from hsfem_mpi.method.snapshots import Snapshots, SnapshotSolver
from hsfem_mpi.method.transient_model import TransientModel
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.sharing import once_a_host
from hsfem_mpi.transient.chain import chain, recurrence
from hsfem_mpi.transient.responses import responses
from hsfem_mpi.transient.schedule import Schedule

_MOST_PROBE_SHIFTS = 3


def probe_shifts(storage: Storage) -> Floats:
    """Choose up to three of the chain's shifts for the ordinary probes.

    They are spread from the least shift upwards. The highest is left out where there are enough,
    because it adds little to a field.
    """
    distinct = np.unique(storage.shifts())
    last = max(min(len(distinct), _MOST_PROBE_SHIFTS) - 1, len(distinct) - 2)
    return distinct[np.unique(np.linspace(0, last, _MOST_PROBE_SHIFTS).round().astype(int))]


def transient_layout(
    system: System, storage: Storage, probe_count: int, own_count: int
) -> SnapshotLayout:
    """Lay out the ordinary probes for each of `probe_shifts`, and then the channels for each shift.

    The *channels* are the own loads, which are the last `own_count` probes, and then the lifts.
    """
    count = (probe_count - own_count) * len(probe_shifts(storage))
    return SnapshotLayout(count, (own_count + len(system.lifts)) * len(storage.shifts()), count)


@dataclass(frozen=True, eq=False)
class TransientSnapshots(Snapshots):
    @cached_property
    def layout(self) -> SnapshotLayout:
        return transient_layout(self.system, self.storage, self.probes.shape[1], self.own_count)

    @property
    def storage(self) -> Storage:
        assert self.system.storage is not None
        return self.system.storage

    @property
    def ordinary(self) -> Floats:
        return self.probes[:, : self.probes.shape[1] - self.own_count]

    @cached_property
    def shifts(self) -> Floats:
        return self.storage.shifts()

    @cached_property
    def probe_shifts(self) -> Floats:
        return probe_shifts(self.storage)

    @property
    def test_shift(self) -> float:
        """The shift at which the held-out probes are solved."""
        return float(self.probe_shifts[len(self.probe_shifts) // 2])

    @property
    def channel_count(self) -> int:
        return self.own_count + len(self.system.lifts)

    @property
    def own_columns(self) -> slice:
        return self.layout.responses

    @property
    def node_weights(self) -> Floats:
        return self.storage.mass[self.system.space.free]

    def alpha(self, weights: Floats) -> Floats:
        """Rearrange weights from channels x shifts x columns to snapshots x columns."""
        chained = weights.transpose(1, 0, 2).reshape(
            self.count - self.basis_count, weights.shape[2]
        )
        return np.vstack([np.zeros((self.basis_count, weights.shape[2])), chained])

    def own_solutions(self) -> Floats:
        """Combine the snapshots into each channel's response to a unit step, at the last time."""
        timeline = self.storage.timeline.at(np.array([self.storage.timeline.last]))
        step = responses([Schedule.constant()], timeline.times, timeline.rates)
        weights, _ = timeline.fit(step, 0)
        weights = np.append(np.zeros(len(self.shifts) - weights.size), weights)
        return self.alpha(np.eye(self.channel_count)[:, None] * weights[:, None])

    def relation(self) -> tuple[Ints, Floats, Floats]:
        """Return the columns Y whose loads are not random, and P and H with A Y = P - M Y H."""
        count, each = len(self.shifts), np.eye(self.own_count)
        chained = self.channel_count * np.arange(count)[:, None] + np.arange(self.own_count)
        columns = np.append(np.arange(self.basis_count), self.basis_count + chained)
        loads = np.hstack(
            [np.tile(self.ordinary, len(self.probe_shifts)), np.tile(self.own, count)]
        )
        first = np.diag(np.repeat(self.probe_shifts, self.ordinary.shape[1]))
        return columns, loads, linalg.block_diag(first, np.kron(recurrence(self.shifts), each))

    def own_places(self, forcings: Sequence[Forcing]) -> dict[str, int]:
        """Name each channel by its number."""
        return {str(place): place for place in range(self.channel_count)}

    def solver(
        self,
        team: Team | None = None,
        probes: Probes | None = None,
        adjoints: Sequence[Affine] = (),
    ) -> SnapshotSolver:
        return TransientSnapshotSolver(self, probes, adjoints)

    def sketch(
        self,
        layout: SnapshotLayout,
        adjoints: AdjointProblems,
        quantities: Sequence[Functional],
        test_loads: Floats,
    ) -> QuantitySketch:
        return TransientSketch(self.system, layout, adjoints, quantities, self.storage.initial)

    def emphasis(self, probes: Probes) -> Floats:
        return np.ones(self.basis_count)

    def model(
        self, reduced: ReducedModel, make_solver: Callable[[CoupledMatrix], CoupledSolver]
    ) -> TransientModel:
        """Set up the Galerkin system in time on the bases of `reduced`."""
        return TransientModel(reduced, self.node_weights, self.relation, make_solver)

    def solve_tests(
        self,
        reduced: ReducedModel,
        make_solver: Callable[[CoupledMatrix], CoupledSolver],
        tests: Floats,
        enrich: bool,
    ) -> tuple[ReducedModel, ReducedSolution]:
        """In time the snapshots always join the trial space, so `enrich` has nothing to add."""
        return reduced, self.model(reduced, make_solver).at_shift(self.test_shift, tests)


class TransientSnapshotSolver(SnapshotSolver):
    """Each sample is factored once for each shift. An adjoint gets the whole chain of solves."""

    def __init__(
        self, snapshots: TransientSnapshots, probes: Probes | None, adjoints: Sequence[Affine]
    ) -> None:
        super().__init__(system := snapshots.system)
        self._snapshots, nodes, self._adjoints = snapshots, len(system.space.free), len(adjoints)
        tests = probes.tests if probes else np.zeros((nodes, 0))
        self.layout = replace(
            snapshots.layout,
            test_count=tests.shape[1],
            adjoint_count=len(adjoints) * len(snapshots.shifts),
        )
        self.exact = self._fine = TransientSolver(system)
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
        shared = once_a_host(comm, lambda: {"probes": self._probes, "tested": self._tested})
        self._probes, self._tested = shared["probes"], shared["tested"]
        self._chained = RightHandSides.shared(comm, self._fixed_loads, self._varying)

    def solve(self, values: SampleValues, out: Floats, stiffness: Floats | None = None) -> None:
        snapshots, layout, adjoints = self._snapshots, self.layout, self._adjoints
        count, channels = snapshots.ordinary.shape[1], snapshots.channel_count
        probed, tested = aligned(*self._probes.shape), aligned(*self._tested.shape)
        for (a, solve), y in zip(self._fine.samples(values, snapshots.shifts), out, strict=True):
            for place, shift in enumerate(snapshots.probe_shifts.tolist()):
                solve(shift, self._probes, probed)
                y[:, place * count : (place + 1) * count] = probed[:, :count]
            if layout.test_count:
                solve(snapshots.test_shift, self._tested, tested)
                y[:, layout.tests] = tested[:, : layout.test_count]
            if not channels + adjoints:
                continue
            links = chain(solve, self._fine.mass, snapshots.shifts, self._chained.at(a))
            for place, found in enumerate(links):
                first = layout.responses.start + place * channels
                y[:, first : first + channels] = found[:, :channels]
                first = layout.adjoints.start + place * adjoints
                y[:, first : first + adjoints] = found[:, channels : channels + adjoints]
        if stiffness is not None:
            self._fine.assemble(values, stiffness)
