"""A forcing in time, written as a few fixed right-hand sides with a function of time for each.

For example, two wells and a rising river make b(t) = s_1(t) b_1 + s_2(t) b_2 + s_3(t) b_3. Each
fixed b_c is a *channel*: the shape of a load, or a set of boundary data. Its multiple s_c(t) is its
*signal*. The solution is u(t) = the sum over channels c and shifts k of w_ck(t) phi_k b_c, where
`transient/timeline.py` defines phi_k and fits the weights w_ck to the signal.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.changes import Change
from hsfem_mpi.fem.loads import Forcing, Sources, Timed, sources_of
from hsfem_mpi.fem.pumping import Pumping
from hsfem_mpi.fem.storage import Storage
from hsfem_mpi.fem.system import System
from hsfem_mpi.transient.responses import responses
from hsfem_mpi.transient.schedule import Schedule
from hsfem_mpi.transient.timeline import DEEPEST_LEVEL

# The key of a channel: the number of a set of boundary data, or the bytes of a load's shape.
Channel = int | bytes

_ONE = Schedule.constant()
# Loads whose shapes agree to so many digits are multiples of each other.
_SHAPE_DIGITS = 13
# What is left where the parts of a signal cancel is rounding, below this share of them.
_CANCELLED = 1e-13
# Signals at more times than this are large, so that only the last two are kept.
_MANY_TIMES = 1000


@dataclass(frozen=True, eq=False)
class Course:
    """A forcing together with all the times at which its answer is wanted.

    The times are those of `storage`, and may differ from the system's own.
    """

    forcing: Forcing
    system: System
    storage: Storage

    @property
    def timed(self) -> list[Timed]:
        """The forcing's parts that change in time, and the problem's own that it leaves alone."""
        space, boundary, found = self.system.space, self.system.boundary, [*self.forcing.timed]
        for place, condition in enumerate(boundary.conditions):
            for data, schedule in condition.timed:
                rows = np.ones(len(data), dtype=bool)
                for change in self.forcing.changes:
                    if change.place == place:
                        rows[change.rows] = False
                if rows.any():
                    kept = np.flatnonzero(rows)
                    change = Change(
                        space.mesh, boundary, place, kept, data[kept], is_increment=True
                    )
                    found.append(Timed(schedule, change=change))
        return found


@dataclass(frozen=True, eq=False)
class Instant(Forcing):
    """A forcing at one time, which is the time number `step` of its course.

    Results and batches treat each instant as they treat a steady forcing.
    """

    course: Course | None = None
    step: int = 0


def shape_of(load: Floats) -> tuple[bytes, Floats, float]:
    """Split a load into a shape whose largest entry is 1 and a factor. The shape's key is first."""
    size = float(load[np.abs(load).argmax()])
    shape = load / size
    return (shape.round(_SHAPE_DIGITS) + 0.0).tobytes(), shape, size


def initial_load(system: System) -> Floats | None:
    """Compute the load M u(0), which makes the initial state if it acts as a pulse at time 0."""
    storage = system.storage
    if storage is None or storage.initial is None or not storage.initial.any():
        return None
    load = np.zeros(len(storage.mass))
    load[system.space.free] = storage.mass[system.space.free] * storage.initial
    return load


@dataclass(frozen=True, eq=False)
class Signals:
    """The signal s_c(t) of each channel of a course, and the weights w_ck(t) that answer it."""

    channels: list[Channel]
    terms: Ints  # the term of the forcing to which each channel belongs
    shapes: dict[bytes, Floats]  # the load of each channel that is no set of boundary data
    values: Floats  # s: channels x times
    slopes: Floats  # ds/dt, likewise
    weights: Floats  # channels x times x shifts, with as many shifts as the course needs
    level: int  # of those shifts
    errors: Floats  # the relative error of the fit at each time
    model_weights: Floats  # for the shifts of level 0, which are all that a model has
    model_errors: Floats
    timed: list[Timed]
    wells: list[tuple[int, Sources, Pumping]]  # the sources that have a radius, by their term


def signals_of(course: Course) -> Signals:
    """Split a course into channels, and fit their weights with as many shifts as that takes."""
    is_long = len(course.storage.timeline.times) > _MANY_TIMES
    return (_long_signals if is_long else _short_signals)(course)


def _signals(course: Course) -> Signals:
    timeline, timed = course.storage.timeline, course.timed
    times, schedules = timeline.times, [_ONE, *(part.schedule for part in timed)]
    shapes: dict[bytes, Floats] = {}
    rows = _channel_rows(course, timed, shapes)
    # Its last column is that of the initial state.
    mix = np.array(list(rows.values())).reshape(len(rows), len(schedules) + 1)
    is_steady = course.storage.initial is None
    start = mix[:, :-1] @ [schedule.first_value for schedule in schedules]
    driving = [schedule.from_start() for schedule in schedules] if is_steady else schedules
    pulse = np.exp(-np.outer(times, timeline.rates)) * (times > 0)[:, None]
    parts = np.concatenate([responses(driving, times, timeline.rates), pulse[None]])
    wanted = np.tensordot(mix, parts, 1)
    wanted[np.abs(wanted) < _CANCELLED * np.tensordot(np.abs(mix), np.abs(parts), 1)] = 0

    def fit(level: int) -> tuple[Floats, Floats]:
        weights, errors = timeline.fit(wanted, level)
        if is_steady:
            weights = np.dstack([np.repeat(start[:, None], len(times), axis=1), weights])
        return weights, errors.max(axis=0, initial=0)

    level, fits = 0, [fit(0)]
    while not timeline.accepts(fits[-1][1]) and level < DEEPEST_LEVEL:
        level += 1
        fits.append(fit(level))
    is_sloped = [any(mix[:, place]) and s.degree for place, s in enumerate(schedules)]
    slopes = [
        s.slope(times) if on else 0 * times for s, on in zip(schedules, is_sloped, strict=True)
    ]
    return Signals(
        [channel for _, channel in rows],
        np.array([term for term, _ in rows], dtype=np.int64),
        shapes,
        mix[:, :-1] @ [schedule(times) for schedule in schedules],
        mix[:, :-1] @ slopes,
        fits[-1][0],
        level,
        fits[-1][1],
        *fits[0],
        timed,
        _wells(course),
    )


_short_signals, _long_signals = lru_cache(64)(_signals), lru_cache(2)(_signals)


def _wells(course: Course) -> list[tuple[int, Sources, Pumping]]:
    steady = [(place, term.load, _ONE) for place, term in enumerate(course.forcing.terms)]
    timed = [(0, part.load, part.schedule) for part in course.forcing.timed if part.load]
    return [
        (term, sources, Pumping(schedule, course.storage))
        for term, load, schedule in [*steady, *timed]
        if (sources := sources_of([load])) and sources.radii.any()
    ]


def _channel_rows(
    course: Course, timed: list[Timed], shapes: dict[bytes, Floats]
) -> dict[tuple[int, Channel], Floats]:
    """Write the signal of each term and channel as a row of multiples, and fill `shapes`.

    A row multiplies the constant 1, then each timed part's schedule, and last the initial pulse.
    """
    forcing, count = course.forcing, course.system.boundary.count
    rows: dict[tuple[int, Channel], Floats] = {}

    def add(term: int, channel: Channel, column: int, multiple: float) -> None:
        if multiple:
            rows.setdefault((term, channel), np.zeros(len(timed) + 2))[column] += multiple

    def add_load(term: int, column: int, load: Floats | None) -> None:
        if load is not None and load.any():
            key, shapes[key], size = shape_of(load)
            add(term, key, column, size)

    def add_change(column: int, change: Change) -> None:
        if change.multiples is None:
            add_load(0, column, change.load())
        else:
            for lift in range(count):
                add(0, lift, column, change.multiples[lift])

    add(0, 0, 0, 1.0)
    add_load(0, -1, initial_load(course.system))
    for term, load in enumerate(term.load() for term in forcing.terms):
        add_load(term, 0, load)
    for change in forcing.changes:
        add_change(0, change)
    for column, part in enumerate(timed, 1):
        if part.change:
            add_change(column, part.change)
        elif part.load:
            add_load(0, column, part.load())
    return rows
