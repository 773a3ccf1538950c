"""The past of each column in a batch of instants. `fem/courses.py` defines the channels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints, offsets_of
from hsfem_mpi.fem.changes import Change
from hsfem_mpi.fem.courses import Course, Instant, Signals, signals_of
from hsfem_mpi.fem.loads import Sources
from hsfem_mpi.fem.pumping import PumpingAt
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.kernels.native import aligned, padded
from hsfem_mpi.transient.chain import ShiftedSolve, chain, nested_sum

# Up to so many channels, one product for all of them is quicker than several.
_FEW_CHANNELS = 3


@dataclass(frozen=True, eq=False)
class Weights:
    """The w in u_j = the sum over channels c and shifts k of w_ckj phi_k b_c, for each column j."""

    shifts: Floats
    values: Floats  # channels x shifts x columns

    def of_channels(self, channels: Array | slice) -> "Weights":
        return replace(self, values=self.values[channels])

    def runs(self) -> list[tuple[slice, Ints]]:
        """Group neighbouring columns that use much the same channels, and list those channels."""
        used, found, first = self.values.any(axis=1).T, [], 0
        channels = used[0]
        for column, own in enumerate(used):
            if channels.sum() > _FEW_CHANNELS and (own & ~channels).sum() > (own & channels).sum():
                found.append((slice(first, column), np.flatnonzero(channels)))
                first, channels = column, own
            channels = channels | own
        return [*found, (slice(first, len(used)), np.flatnonzero(channels))]

    def respond(
        self,
        solve: ShiftedSolve,
        mass: Floats,
        loads: Floats,
        out: Floats,
        runs: list[tuple[slice, Ints]],
    ) -> None:
        """Fill out (rows x columns) with u. It solves for the channels or the columns, if fewer."""
        count, width = len(self.values), self.values.shape[2]
        if count > width:
            block = loads[:, :count]
            nested_sum(solve, mass, self.shifts, lambda k: matmul(block, self.values[:, k]), out)
            return
        solutions = np.empty((len(self.shifts), count, len(loads)))
        for target, y in zip(solutions, chain(solve, mass, self.shifts, loads), strict=True):
            target[:] = y[:, :count].T
        for columns, channels in runs:
            some = solutions if len(channels) == count else solutions[:, channels]
            weights = self.values[channels, :, columns].transpose(1, 0, 2)
            flat = weights.reshape(len(self.shifts) * len(channels), weights.shape[2])
            out[:, columns] = matmul(some.reshape(len(flat), len(loads)).T, flat)


def lanes_of(loads: Floats) -> Floats:
    """Copy loads into an aligned and padded block, which the kernels can solve for."""
    block = aligned(len(loads), 1 if loads.shape[1] <= 1 else padded(loads.shape[1]))
    block[:, : loads.shape[1]] = loads
    return block


@dataclass(frozen=True, eq=False)
class History:
    """The signals of some courses, laid out by the columns of a batch of their instants.

    A column's u depends on its whole past, through the weights. Its flows and well levels also need
    its loads and boundary data at its own time. The channels are the L sets of boundary data,
    followed by the loads in `shapes`.
    """

    shapes: Floats  # N x loads
    loads: Floats  # N x columns: as they are at each column's time
    lifted: Floats  # L x columns, likewise
    changes: list[tuple[int, Change, float]]  # a column, other boundary data, and their multiple
    wells: list[tuple[int, Sources, PumpingAt | None]]
    is_start: Array  # the columns that are the initial state
    exact: Weights
    errors: Floats  # in time, of each column
    model: Weights  # for the shifts that a model has
    model_errors: Floats

    @classmethod
    def of(cls, instants: Sequence[Instant], width: int) -> "History":
        firsts = offsets_of([len(instant.terms) for instant in instants])
        runs = []
        for course, places in groupby(range(len(instants)), lambda place: instants[place].course):
            assert course is not None
            some = list(places)
            steps = np.array([instants[place].step for place in some])
            runs.append(_Run(course, signals_of(course), steps, firsts[some]))
        system, storage = runs[0].course.system, runs[0].course.storage
        shapes = {key: shape for run in runs for key, shape in run.signals.shapes.items()}
        lifts = system.boundary.count
        numbers = {channel: k for k, channel in enumerate([*range(lifts), *shapes])}
        shifts = storage.shifts(max(run.signals.level for run in runs)), storage.shifts()
        exact, model = (np.zeros((len(numbers), len(some), width)) for some in shifts)
        values, slopes = np.zeros((2, len(numbers), width))
        errors, model_errors = np.zeros((2, width))
        is_start = np.zeros(width, dtype=bool)
        for run in runs:
            signals, steps = run.signals, run.steps
            rows = np.array([numbers[channel] for channel in signals.channels])[:, None]
            columns = signals.terms[:, None] + run.columns
            values[rows, columns] = signals.values[:, steps]
            slopes[rows, columns] = signals.slopes[:, steps]
            exact[rows, : signals.weights.shape[2], columns] = signals.weights[:, steps]
            model[rows, :, columns] = signals.model_weights[:, steps]
            errors[run.columns] = signals.errors[steps]
            model_errors[run.columns] = signals.model_errors[steps]
            is_start[run.columns] = (storage.timeline.times[steps] == 0) & (
                storage.initial is not None
            )
        stacked = np.array(list(shapes.values())).reshape(len(shapes), len(storage.mass)).T
        loads = matmul(stacked, values[lifts:])
        if slopes[:lifts].any():
            # A Dirichlet node stores too, which the flow through it must supply.
            loads -= storage.mass[:, None] * (system.boundary.dirichlet.T @ slopes[:lifts])
        return cls(
            stacked,
            loads,
            values[:lifts],
            [change for run in runs for change in run.changes()],
            [well for run in runs for well in run.wells()],
            is_start,
            Weights(shifts[0], exact),
            errors,
            Weights(shifts[1], model),
            model_errors,
        )


@dataclass(frozen=True, eq=False)
class _Run:
    """Some times of one course, and the first column of each time in the batch."""

    course: Course
    signals: Signals
    steps: Ints
    columns: Ints

    @property
    def times(self) -> Floats:
        return self.course.storage.timeline.times[self.steps]

    def changes(self) -> list[tuple[int, Change, float]]:
        multiples = [(change, np.ones(len(self.steps))) for change in self.course.forcing.changes]
        multiples += [(p.change, p.schedule(self.times)) for p in self.signals.timed if p.change]
        return [
            (column, change, multiple)
            for change, values in multiples
            if change.multiples is None
            for column, multiple in zip(self.columns.tolist(), values.tolist(), strict=True)
        ]

    def wells(self) -> list[tuple[int, Sources, PumpingAt | None]]:
        """List the sources that have a radius, with their column and their schedule."""
        return [
            (column + term, sources, PumpingAt(pumping, step))
            for term, sources, pumping in self.signals.wells
            for column, step in zip(self.columns.tolist(), self.steps.tolist(), strict=True)
        ]
