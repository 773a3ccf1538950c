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
from hsfem_mpi.method.moments import Moments
from hsfem_mpi.method.probes import Probes
from hsfem_mpi.method.sampling_error import block_length, sampling_error, test_sums
from hsfem_mpi.method.sketch import QuantitySketch
from hsfem_mpi.method.snapshots import Snapshots, SnapshotSolver
from hsfem_mpi.parallel.collective import Round, collective_errors, gather_rows, rounds
from hsfem_mpi.parallel.layout import Exchange, Layout, runs_of
from hsfem_mpi.problem import Problem
from hsfem_mpi.stochastic.coefficient import is_valid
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
        test_count = probes.tests.shape[1]
        with collective_errors(comm):
            self.sketch = QuantitySketch(
                snapshots, equation.quantities, self.samples.seed, snapshots.count + test_count
            )
            adjoints = [quantity.weights for quantity in self.sketch.sketched]
            self._solver = SnapshotSolver(
                snapshots, team, probes.tests, probes.coarse_tests, adjoints
            )
            shift = self._solver.at(self.samples.points(np.arange(1)))[0]
            self.moments = Moments(layout, equation.space.mass, shift, snapshots.count, test_count)
            self.sketch_sums = np.zeros((layout.count, *self.sketch.shape))
        self._block = block_length(self.samples)
        self._marks: dict[int, Floats] = {}
        self.sketch_rows = Spool(comm, folder, self.sketch.width)
        stored_nodes = layout.pattern.size if problem.basis.store_samples else 0
        self.snapshot_rows = Spool(comm, folder, stored_nodes, snapshots.count)
        self.free_buffers()

    @property
    def marks(self) -> dict[int, Floats]:
        """The held-out probes' sums as they stood at the end of each block of samples."""
        return {end: sums for end, sums in self._marks.items() if end % self._block == 0}

    @marks.setter
    def marks(self, marks: dict[int, Floats]) -> None:
        self._marks = marks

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
        y, stiffness, sketch_rows = self._solve(dealt.mine)
        self.sketch_rows.append(sketch_rows)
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
        if self.sketch.sketched:
            order = np.append(dealt.mine, others) - self.done
            self._add_sketches(mine, theirs, gather_rows(layout.comm, sketch_rows)[order])
        self.done += len(indices)

    def _solve(self, indices: Ints) -> tuple[Floats, Floats, Floats]:
        """The solver's output, the stiffness entries and the sketch of this rank's samples."""
        comm, count = self.layout.comm, len(indices)
        with collective_errors(comm):
            if len(self._y) < count:
                self._y = aligned(count, *self._y.shape[1:])
                self._stiffness = np.empty((count, self._stiffness.shape[1]))
            omega = self.samples.points(indices)
        y, stiffness = self._y[:count], self._stiffness[:count]
        # A team communicates, so all of its ranks must have come this far.
        with collective_errors(comm):
            self._solver.solve(omega, y, stiffness)
            return y, stiffness, self.sketch.rows(omega, y, self.moments.shift)

    def _add_moments(self, segments: list[tuple[Segment, Ints]], stop: int) -> None:
        """Block by block, so that the sums can be marked at the end of each."""
        first = self.done
        while first < stop:
            last = min(stop, (first // self._block + 1) * self._block)
            self.moments.add(
                [
                    segment.part(slice(*np.searchsorted(indices, [first, last])))
                    for segment, indices in segments
                ]
            )
            if last % self._block == 0:
                self._marks[last] = test_sums(self.moments)
            first = last

    def _add_sketches(self, mine: Segment, theirs: Segment, rows: Floats) -> None:
        layout, columns = self.layout, self.sketch.columns
        phi = np.concatenate(
            [mine.values[:, layout.own, columns], theirs.values[:, layout.ghosts :, columns]]
        )
        phi -= self.moments.shift[layout.own, columns]
        weights = np.append(mine.weights, theirs.weights)
        self.sketch_sums += self.sketch.cross_sums(phi, rows, weights)

    def sampling_error(self) -> float | None:
        return sampling_error(self.moments, self.marks, self.done)

    def records(self) -> SampleRecords:
        """What the model keeps of the samples, with the points for its error estimate."""
        comm, shift = self.layout.comm, self.moments.shift
        with collective_errors(comm):
            points = self._validation_points()
        rows = np.zeros((len(points), self.sketch.width))
        if self.sketch.width:
            for dealt in rounds(comm, len(points), 2):
                with collective_errors(comm):
                    omega = points[dealt.mine]
                    mine = self.sketch.rows(omega, self._solver.at(omega), shift)
                rows[dealt.indices] = gather_rows(comm, mine)
        cross_means = self.sketch_sums / self.samples.total_weight
        regression = self.sketch.regression(self.layout, cross_means, shift)
        return SampleRecords(self.sketch_rows, self.snapshot_rows, points, rows, regression)

    def _validation_points(self) -> Floats:
        coefficient, points = self.snapshots.system.coefficient, self.samples.validation_points()
        # A normal law under the identity transform can leave the range that the samples kept.
        usable = (p for p in range(len(points)) if is_valid(coefficient.at(points[[p]])).all())
        return points[list(islice(usable, VALIDATION_COUNT))]
