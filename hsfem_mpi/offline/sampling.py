"""One pass over the samples: solve, exchange, accumulate. The paper's section 5.4."""

from itertools import islice
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.sample_solver import Team
from hsfem_mpi.formats.model import SampleRecords
from hsfem_mpi.formats.spool import Spool
from hsfem_mpi.kernels.moments import Segment
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.method.adjoints import AdjointColumns
from hsfem_mpi.method.moments import Moments
from hsfem_mpi.method.probes import Probes
from hsfem_mpi.method.sampling_error import SamplingErrorSums, followed_solutions
from hsfem_mpi.method.sketch import QuantitySketch
from hsfem_mpi.method.snapshots import Snapshots
from hsfem_mpi.method.transient_traces import TransientAdjoints, TransientTraces
from hsfem_mpi.offline.parts import quantity_records
from hsfem_mpi.parallel.collective import Round, gather_rows, rounds
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.layout import Exchange, Layout, runs_of
from hsfem_mpi.problem import Problem
from hsfem_mpi.stochastic.coefficient import is_valid
from hsfem_mpi.stochastic.lower_grid import LowerGrid
from hsfem_mpi.stochastic.samples import VALIDATION_COUNT


class SamplingPass:
    """The state of a build on one rank, which a checkpoint saves. Its methods are collective."""

    def __init__(
        self, problem: Problem, probes: Probes, snapshots: Snapshots, team: Team, folder: Path
    ) -> None:
        """`folder` takes what grows with the number of samples."""
        equation, comm = problem.equation, problem.comm
        self.probes, self.snapshots, self.samples = probes, snapshots, equation.samples
        self.layout = layout = Layout(comm, equation.system.operator.pattern)
        self.done = 0
        test_count, self._team = probes.tests.shape[1], team
        self.sketch: QuantitySketch | TransientTraces
        self._adjoints: AdjointColumns | TransientAdjoints
        with collective_errors(comm):
            self.sketch, self._adjoints = quantity_records(problem, snapshots)
            self._solver = snapshots.solver(
                team, probes.tests, probes.coarse_tests, self._adjoints.loads
            )
        with collective_errors(comm), lockstep(team.comm):
            shift = self._solver.at(self.samples.points(np.arange(1)))[0]
        with collective_errors(comm):
            self.moments = Moments(layout, equation.space.mass, shift, snapshots, test_count)
            self.sketch_sums = np.zeros((layout.count, *self.sketch.shape))
            self.error_sums = _error_sums(problem, probes, snapshots, self.moments)
        self.sketch_rows = Spool(comm, folder, self.sketch.width)
        self.adjoint_rows = Spool(comm, folder, *self._adjoints.shape)
        stored_nodes = layout.pattern.size if problem.basis.stores(snapshots.count) else 0
        self.snapshot_rows = Spool(comm, folder, stored_nodes, snapshots.count)
        self.free_buffers()

    def free_buffers(self) -> None:
        layout = self.layout
        self._y = np.empty((0, layout.pattern.size, self._solver.stride))
        self._stiffness = np.empty((0, layout.pattern.entries))
        self._exchange_nodes = Exchange(layout.comm, layout.needed)
        entry_bounds = layout.pattern.indptr[layout.bounds]
        self._exchange_entries = Exchange(layout.comm, runs_of(entry_bounds))

    def add(self, indices: Ints) -> None:
        """Take a round: the next samples, in order."""
        layout, dealt = self.layout, Round.of(self.layout.comm, indices)
        omega, y, stiffness = self._solve(dealt.mine)
        with collective_errors(layout.comm):
            sketch_rows = self.sketch.rows(omega, y, self.moments.shift)
            adjoint_rows = self._adjoints.rows(omega, y)
        self.sketch_rows.append(sketch_rows)
        self.adjoint_rows.append(adjoint_rows)
        self.snapshot_rows.append(y[:, :, : self.snapshots.count])

        others = np.setdiff1d(indices, dealt.mine)
        mine = Segment(
            y, layout.local, stiffness[:, layout.entries], self.samples.weights(dealt.mine)
        )
        theirs = Segment(
            self._exchange_nodes(y, dealt.counts),
            np.arange(len(layout.local)),
            self._exchange_entries(stiffness, dealt.counts),
            self.samples.weights(others),
        )
        self._add_moments([(mine, dealt.mine), (theirs, others)], self.done + len(indices))
        self.error_sums.add(dealt.mine, y)
        if self.sketch.sketched:
            order = np.append(dealt.mine, others) - self.done
            self._add_sketches(mine, theirs, gather_rows(layout.comm, sketch_rows)[order])
        self.done += len(indices)

    def _solve(self, indices: Ints) -> tuple[Floats, Floats, Floats]:
        """The points, the solver's output and the stiffness entries of this rank's samples."""
        comm, count = self.layout.comm, len(indices)
        with collective_errors(comm):
            if len(self._y) < count:
                self._y = aligned(count, *self._y.shape[1:])
                self._stiffness = np.empty((count, self._stiffness.shape[1]))
            omega = self.samples.points(indices)
        y, stiffness = self._y[:count], self._stiffness[:count]
        with collective_errors(comm), lockstep(self._team.comm):
            self._solver.solve(omega, y, stiffness)
        return omega, y, stiffness

    def _add_moments(self, segments: list[tuple[Segment, Ints]], stop: int) -> None:
        """Block by block, so that the sums can be marked at the end of each."""
        first, block = self.done, self.error_sums.block
        while first < stop:
            last = min(stop, (first // block + 1) * block)
            self.moments.add(
                [
                    segment.part(slice(*np.searchsorted(indices, [first, last])))
                    for segment, indices in segments
                ]
            )
            self.error_sums.mark(last)
            first = last

    def _add_sketches(self, mine: Segment, theirs: Segment, rows: Floats) -> None:
        layout, columns = self.layout, self.sketch.columns
        psi = np.concatenate(
            [mine.values[:, layout.own, columns], theirs.values[:, layout.ghosts :, columns]]
        )
        psi -= self.moments.shift[layout.own, columns]
        weights = np.append(mine.weights, theirs.weights)
        self.sketch_sums += self.sketch.cross_sums(psi, rows, weights)

    def records(self) -> SampleRecords:
        """What the model keeps of the samples, with the points for its error estimate."""
        comm, shift = self.layout.comm, self.moments.shift
        with collective_errors(comm):
            points = self._validation_points()
        rows = np.zeros((len(points), self.sketch.width))
        if self.sketch.width:
            for dealt in rounds(comm, len(points), 2):
                with collective_errors(comm), lockstep(self._team.comm):
                    omega = points[dealt.mine]
                    mine = self.sketch.rows(omega, self._solver.at(omega), shift)
                rows[dealt.indices] = gather_rows(comm, mine)
        cross_means = self.sketch_sums / self.samples.total_weight
        regression = self.sketch.regression(self.layout, cross_means, shift)
        return SampleRecords(
            self.sketch_rows, self.adjoint_rows, self.snapshot_rows, points, rows, regression
        )

    def _validation_points(self) -> Floats:
        coefficient, points = self.snapshots.system.coefficient, self.samples.validation_points()
        # A normal law under the identity transform can leave the range that the samples kept.
        usable = (p for p in range(len(points)) if is_valid(coefficient.at(points[[p]])).all())
        return points[list(islice(usable, VALIDATION_COUNT))]


def _error_sums(
    problem: Problem, probes: Probes, snapshots: Snapshots, moments: Moments
) -> SamplingErrorSums:
    """A checkpoint of format 1 has followed only the held-out probes, and no lower grid."""
    samples, is_current = problem.equation.samples, problem.origin.checkpoint_format != 1
    distributions = snapshots.system.coefficient.distributions
    lower = LowerGrid.of(samples, distributions) if is_current else None
    return SamplingErrorSums(
        moments, followed_solutions(snapshots, probes, is_current), samples, lower
    )
