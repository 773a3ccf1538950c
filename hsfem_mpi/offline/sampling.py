"""The pilot, and then one pass over all samples: solve and accumulate. The paper's section 5.4."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TypeVar

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.sample_solver import Team
from hsfem_mpi.formats.model import SampleRecords
from hsfem_mpi.formats.spool import Spool
from hsfem_mpi.method.moments import Moments
from hsfem_mpi.method.pilot import Shortlist, pilot_indices
from hsfem_mpi.method.probes import Probes
from hsfem_mpi.method.sampling_error import SamplingErrorSums, followed_solutions
from hsfem_mpi.method.snapshots import Snapshots
from hsfem_mpi.offline.budget import Budget
from hsfem_mpi.offline.parts import quantity_sketch
from hsfem_mpi.offline.pooled import PooledMoments, PooledRound, RoundExchange
from hsfem_mpi.offline.solving import RoundSolver
from hsfem_mpi.parallel.collective import gather_rows
from hsfem_mpi.parallel.communicators import subcommunicator
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.layout import Layout
from hsfem_mpi.parallel.pools import Pool
from hsfem_mpi.parallel.rounds import Round, gather_samples, map_samples
from hsfem_mpi.parallel.sharing import once_a_host
from hsfem_mpi.problem import Problem
from hsfem_mpi.stochastic.coefficient import is_valid
from hsfem_mpi.stochastic.ensemble import VALIDATION_COUNT
from hsfem_mpi.stochastic.lower_grid import LowerGrid

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Pilot:
    """The few samples from which the candidates are found, and their sums G_i."""

    indices: Ints
    sums: PooledMoments


class SamplingPass:
    """The state of a build on one rank, which a checkpoint saves.

    All ranks must call its methods.
    """

    def __init__(
        self, problem: Problem, probes: Probes, snapshots: Snapshots, budget: Budget, folder: Path
    ) -> None:
        """Solve the first sample, and start the sums. Rows for each sample spill into `folder`."""
        equation, comm = problem.equation, problem.comm
        self.probes, self.snapshots, self.samples = probes, snapshots, equation.samples
        self.layout = layout = Layout(comm, equation.system.operator.pattern)
        self.strategy, self._pool = budget.strategy, Pool(layout, budget.pool_size)
        self.team = team = Team(subcommunicator(comm, budget.team_size), budget.split)
        # The samples taken by the pass and by the pilot, and the end of all that either has seen.
        self.done = self.piloted = self.seen = 0
        self.sketch = quantity_sketch(problem, snapshots)
        with collective_errors(comm):
            self._solver = snapshots.solver(team, probes, self.sketch.adjoints.loads)
        self._solver.share_loads(comm)
        with collective_errors(comm), lockstep(team.comm):
            origin = self._solver.at(self.samples.points(np.arange(1)))[0]
        # A resumed build writes its checkpoint's origin here, if that differs.
        shared = once_a_host(comm, lambda: {"origin": origin}, writable=True)
        self.origin: Floats = shared["origin"]

        def moments(layout: Layout) -> Moments:
            return Moments(
                layout, equation.space.mass, self.origin, snapshots, probes.tests.shape[1]
            )

        self.sums = PooledMoments(self._pool, moments)
        self.pilot: Pilot | None = None
        if self.strategy.has_pilot:
            indices = pilot_indices(self.samples, snapshots.basis_count)
            self.pilot = Pilot(indices, PooledMoments(self._pool, moments))
        self.shortlist: Shortlist | None = None
        with collective_errors(comm):
            self.sketch_sums = np.zeros((layout.count, *self.sketch.regression.shape))
            self._held_sketches = np.zeros((self._pool.layout.count, *self.sketch.regression.shape))
            self.error_sums = _error_sums(problem, probes, snapshots, self.sums.owned)
        self._held_marks: dict[int, Floats] = {}
        self.sketch_rows = Spool(folder, self.sketch.width)
        self.adjoint_rows = Spool(folder, *self.sketch.adjoint_shape)
        stored_nodes = layout.pattern.size if problem.basis.stores(snapshots.count) else 0
        self.snapshot_rows = Spool(folder, stored_nodes, snapshots.count)
        self._rounds = RoundSolver(equation, self._solver, team, folder)
        self._exchange = RoundExchange(self._pool, self.samples.weights)
        self._keeps_pilot: bool | None = None

    def _one_round(self, indices: Ints, work: Callable[[Floats, Ints], T]) -> tuple[Round, T]:
        comm, points = self.layout.comm, self.samples.points
        return next(map_samples(comm, indices, len(indices), points, work, self.team.comm))

    def add_to_pilot(self, indices: Ints) -> None:
        """Solve the pilot's next round of samples, and add them to its sums."""
        pilot = self.pilot
        assert pilot is not None

        def solve(omega: Floats, mine: Ints) -> Floats:
            if self._keeps_pilot is None:
                self._keeps_pilot = self._rounds.is_worth_keeping(len(pilot.indices))
            return self._rounds.solve_pilot(omega, mine, self._keeps_pilot)

        taken, y = self._one_round(indices, solve)
        pilot.sums.add(self._exchange(taken, y, None).segments)
        self.piloted += len(indices)
        self.seen = max(self.seen, int(indices[-1]) + 1)

    def start_pass(self, shortlist: Shortlist | None) -> None:
        """Prepare the pass over all samples. Compressed sums no longer need those of the pilot."""
        if shortlist and not self.strategy.is_full:
            self.pilot = None
        self.shortlist = shortlist
        if self.sums.owned.entry_sums is None:
            self.sums.start_entries(None if self.strategy.is_full else shortlist)

    def add(self, indices: Ints) -> None:
        """Solve the next round of samples, and add them to all sums. Rounds must come in order."""

        def solve(omega: Floats, mine: Ints) -> tuple[Floats, Floats, Floats]:
            y, stiffness = self._rounds.solve(omega, mine)
            with collective_errors(self.team.comm):
                sketches = self.sketch.rows(omega, y, self.origin)
                first = int(mine[0]) if len(mine) else 0
                self.sketch_rows.append(first, sketches)
                self.adjoint_rows.append(first, self.sketch.adjoint_rows(omega, y))
                self.snapshot_rows.append(first, y[:, :, : self.snapshots.count])
            return y, stiffness, sketches

        taken, (y, stiffness, sketch_rows) = self._one_round(indices, solve)
        pooled = self._exchange(taken, y, stiffness)
        self._add_moments(pooled, self.done + len(indices))
        self.error_sums.add(taken.mine, y)
        if self.sketch.regression.count:
            self._add_sketches(pooled, gather_rows(self._pool.layout.comm, sketch_rows))
        self.done += len(indices)
        self.seen = max(self.seen, self.done)

    def _add_moments(self, pooled: PooledRound, stop: int) -> None:
        """Add a round block by block, and note the sampling error's sums after each block."""
        first, block = self.done, self.error_sums.block
        while first < stop:
            last = min(stop, (first // block + 1) * block)
            self.sums.add(pooled.between(first, last))
            if last % block == 0:
                self._held_marks[last] = self.error_sums.sums_of(self.sums.held)
            first = last

    def _add_sketches(self, pooled: PooledRound, rows: Floats) -> None:
        """Add a round to the regression's sums. `rows` are the pool's sketches, in order."""
        layout, columns, (mine, theirs) = (
            self._pool.layout,
            self.sketch.regression.columns,
            pooled.segments,
        )
        psi = np.concatenate(
            [mine.values[:, layout.own, columns], theirs.values[:, layout.ghosts :, columns]]
        )
        psi -= self.origin[layout.own, columns]
        if len(indices := np.concatenate(pooled.indices)):
            weights = np.append(mine.weights, theirs.weights)
            self._held_sketches += self.sketch.regression.cross_sums(
                psi, rows[indices - indices.min()], weights
            )

    def hand_over(self) -> None:
        """Bring all sums to the nodes' owners."""
        pool, marks = self._pool, self.error_sums.marks
        if pool.is_everyone:
            marks |= self._held_marks
        elif self._held_marks:
            before = self.error_sums.sums_of(self.sums.owned)
            for end, sums in self._held_marks.items():
                marks[end] = before.copy()
                pool.add_to_owners(sums, marks[end])
        self._held_marks = {}
        pool.add_to_owners(self._held_sketches, self.sketch_sums)
        self._held_sketches[:] = 0
        self.sums.hand_over()
        if self.pilot:
            self.pilot.sums.hand_over()

    def free_buffers(self) -> None:
        self._rounds.free_buffers()
        self._exchange = RoundExchange(self._pool, self.samples.weights)

    def finish(self) -> tuple[Moments, SampleRecords]:
        """Return the sums and what the model keeps of each sample, and free the solver."""
        self.hand_over()
        self.free_buffers()
        moments, records = self.sums.finish(), self._records()
        del self._rounds, self._solver
        return moments, records

    def _records(self) -> SampleRecords:
        comm = self.layout.comm
        with collective_errors(comm):
            points = self._validation_points()
        rows = np.zeros((len(points), self.sketch.width))

        def sketches(omega: Floats, _: Ints) -> Floats:
            return self.sketch.rows(omega, self._solver.at(omega), self.origin)

        if rows.size:
            team = self.team.comm
            rows = gather_samples(comm, len(points), 2, points.__getitem__, sketches, team)
        cross_means = self.sketch_sums / self.samples.total_weight
        regression = self.sketch.regression.fitted(self.layout, cross_means, self.origin)
        return SampleRecords(
            self.sketch_rows, self.adjoint_rows, self.snapshot_rows, points, rows, regression
        )

    def _validation_points(self) -> Floats:
        system, points = self.snapshots.system, self.samples.validation_points()
        # A normal law under the identity transform can leave the range that the samples kept.
        usable = (p for p in range(len(points)) if is_valid(system.values(points[[p]])).all())
        return points[list(islice(usable, VALIDATION_COUNT))]


def _error_sums(
    problem: Problem, probes: Probes, snapshots: Snapshots, moments: Moments
) -> SamplingErrorSums:
    samples, with_own = problem.equation.samples, problem.follows_own_errors
    distributions = snapshots.system.inputs.laws
    lower = LowerGrid.of(samples, distributions) if with_own else None
    own = snapshots.own_solutions() if with_own else np.zeros((snapshots.count, 0))
    followed = followed_solutions(own, probes.tests.shape[1])
    return SamplingErrorSums(moments, followed, samples, lower)
