"""Plain sampling: one exact solve for each sample. All other answers are measured against it."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.batches import Batch, batch_slices
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.fem.sample_solver import Team, choose_team
from hsfem_mpi.kernels.moments import RunningMoments
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.parallel.collective import gather_rows
from hsfem_mpi.parallel.communicators import subcommunicator
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import fitting_count
from hsfem_mpi.parallel.progress import Progress
from hsfem_mpi.parallel.rounds import Round, gather_samples, map_samples
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.problem import Equation
from hsfem_mpi.results.datasets import PEAK_SAMPLING_ERROR, Datasets, field_rows
from hsfem_mpi.results.quantity_statistics import QuantityStatistics, doubles_per_column
from hsfem_mpi.results.shares import Share
from hsfem_mpi.stochastic.batch_means import BatchMeans, SamplingErrors, block_length
from hsfem_mpi.stochastic.ensemble import Ensemble
from hsfem_mpi.stochastic.lower_grid import LowerGrid

_WIDEST = 256
# The share of the memory for a sample's factor.
_FACTOR_SHARE = 0.7
# Arrays over all nodes that each column takes: a round's solutions, the loads, sums and results.
_ARRAYS_PER_COLUMN = LANES + 14


def sample_team(
    equation: Equation, comm: Comm, settings: ParallelSettings, solves: int | None = None
) -> Team:
    """Find the ranks that share each of so many solves with this one. All ranks must call it."""
    if not equation.time.allows_other_solvers:
        return Team(subcommunicator(comm, 1))
    operator, room = equation.system.operator, _FACTOR_SHARE * settings.memory
    solves = solves or equation.samples.count
    size, split, _ = choose_team(operator, solves, settings, comm.size, room)
    return Team(subcommunicator(comm, size), split)


class PlainSampler:
    """Solves forcings on all samples: for `direct`, and for what a model cannot answer.

    All ranks must call each method.
    """

    def __init__(self, equation: Equation, comm: Comm, settings: ParallelSettings) -> None:
        self._equation, self._comm, self._memory = equation, comm, settings.memory
        self._team = sample_team(equation, comm, settings)
        self._forward = equation.forward(self._team)

    @cached_property
    def _statistics(self) -> QuantityStatistics:
        with collective_errors(self._comm):
            return QuantityStatistics(self._equation, self._memory)

    def _batches(self, forcings: Sequence[Forcing]) -> Iterator[tuple[slice, Batch, Progress]]:
        equation = self._equation
        column = _ARRAYS_PER_COLUMN * len(equation.space.free) + doubles_per_column(equation)
        runs = list(batch_slices(forcings, fitting_count(2 * self._memory, column, _WIDEST)))
        progress = Progress(self._comm, "sample solves", len(runs) * equation.samples.count)
        for run in runs:
            with collective_errors(self._comm):
                batch = Batch.of(forcings[run])
            yield run, batch, progress

    def _solved(
        self, batch: Batch, progress: Progress
    ) -> Iterator[tuple[Round, tuple[Floats, Floats]]]:
        """Yield each round, with this rank's solutions and quantities."""
        samples, team = self._equation.samples, self._team.comm

        def solve(omega: Floats, _: Ints) -> tuple[Floats, Floats]:
            u, quantities = self._forward.at(batch, omega)
            return u, quantities[..., : batch.term_count]

        return map_samples(self._comm, samples.count, LANES, samples.points, solve, team, progress)

    def rows(self, forcings: Sequence[Forcing]) -> Iterator[tuple[slice, Datasets]]:
        """Yield this rank's run of each batch of forcings with its result's rows, or with none."""
        equation, comm, statistics = self._equation, self._comm, self._statistics
        system, samples = equation.system, equation.samples
        with collective_errors(comm):
            lower = LowerGrid.of(samples, system.inputs.laws)
        for run, batch, progress in self._batches(forcings):
            with collective_errors(comm):
                share = Share(comm, batch)
                values = np.empty((share.batch.width, len(equation.quantities), samples.count)).T
            with collective_errors(comm), lockstep(self._team.comm):
                first = self._forward.at(batch, samples.points(np.arange(1)))[0][0]
            fields = _FieldMoments(share, samples, lower, first)
            for taken, (u, quantities) in self._solved(batch, progress):
                done = int(taken.indices[-1]) + 1
                fields.add(u, taken.mine, done)
                if equation.quantities:
                    values[taken.indices[0] : done] = share.joined(quantities)
            mean, variance, squares = fields.statistics()
            rows: Datasets = {}
            with collective_errors(comm):
                if share.batch.forcings:
                    rows = field_rows(system, samples, batch, mean, variance, share.run)
                    rows |= statistics.rows(share.batch, values)
                    if squares is not None:
                        errors = SamplingErrors.of(squares, _std(variance), mean, system.space.mass)
                        rows |= {"sampling_error": errors.field, PEAK_SAMPLING_ERROR: errors.peak}
            yield slice(run.start + share.run.start, run.start + share.run.stop), rows

    def quantities(self, batch: Batch, progress: Progress | None = None) -> Floats:
        """Give every rank the quantities, as samples x Q x merged columns."""
        comm = self._comm
        progress = progress or Progress(comm, "sample solves", self._equation.samples.count)
        return np.concatenate([gather_rows(comm, q) for _, (_, q) in self._solved(batch, progress)])

    def solutions(self, batch: Batch, rows: Ints, points: Callable[[Ints], Floats]) -> Floats:
        """Give every rank u at the points of these rows, as rows x free nodes x merged columns."""

        def solve(omega: Floats, _: Ints) -> Floats:
            return self._forward.at(batch, omega)[0].copy()

        if not len(rows):
            return np.zeros((0, len(self._equation.space.free), batch.width))
        return gather_samples(self._comm, rows, LANES, points, solve, self._team.comm)

    def equally_likely(self, forcings: Sequence[Forcing]) -> Iterator[tuple[slice, Floats]]:
        """Yield equally likely values of the quantities (F x Q x count), batch after batch."""
        for run, batch, progress in self._batches(forcings):
            yield run, self._statistics.equally_likely(batch, self.quantities(batch, progress))


def _std(variance: Floats) -> Floats:
    return np.sqrt(np.maximum(variance, 0))


class _FieldMoments:
    """The running mean and variance of a batch's fields, with their sampling error.

    A rank adds its samples to all columns, and gets the statistics of its share of them. All ranks
    must call each method.
    """

    def __init__(
        self, share: Share, samples: Ensemble, lower: LowerGrid | None, origin: Floats
    ) -> None:
        self._share, self._batch, self._samples, self._lower = share, share.batch, samples, lower
        self._origin, self._length = origin.copy(), block_length(samples)
        self._whole = RunningMoments(origin[:, share.columns])
        self._lower_moments = RunningMoments(origin) if lower else None
        self._blocks = BatchMeans((len(origin), len(share.batch.forcings)))
        # This rank's sums of the blocks that some rank is still at, and the first of those.
        self._open: dict[int, RunningMoments] = {}
        self._next = 0

    def _block(self, number: int) -> RunningMoments:
        if number not in self._open:
            self._open[number] = RunningMoments(self._origin)
        return self._open[number]

    def add(self, u: Floats, indices: Ints, done: int) -> None:
        """Add this rank's samples of a round, after which the first `done` samples are in."""
        numbers, weights = indices // self._length, self._samples.weights(indices)
        for number in np.unique(numbers).tolist():
            part = slice(*np.searchsorted(numbers, [number, number + 1]))
            self._block(number).add(u[part], weights[part])
        if self._lower and self._lower_moments and self._lower.weights[indices].any():
            self._lower_moments.add(u, self._lower.weights[indices])
        count = self._samples.count
        while (
            self._next * self._length < count
            and min(count, (self._next + 1) * self._length) <= done
        ):
            self._close_block()

    def _close_block(self) -> None:
        block = self._share.moments(self._block(self._next))
        del self._open[self._next]
        self._next += 1
        self._whole.sums += block.sums
        if self._next * self._length <= self._samples.count and self._lower is None:
            variance = self._batch.collect(*block.statistics(self._length))[1]
            self._blocks.add(_std(variance), self._length)

    def statistics(self) -> tuple[Floats, Floats, Floats | None]:
        """Give each forcing's mean and variance, and the squared sampling errors of its SD."""
        mean, variance = self._batch.collect(*self._whole.statistics(self._samples.total_weight))
        if self._lower_moments is None:
            return mean, variance, self._blocks.squared_errors(_std(variance), self._samples.count)
        lower = self._batch.collect(*self._share.moments(self._lower_moments).statistics(1))[1]
        return mean, variance, (_std(variance) - _std(lower)) ** 2
