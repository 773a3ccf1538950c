"""The [time] table, and the storage of the [equation] table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.functions.read import FunctionSpec, parse_function
from hsfem_mpi.config.keys import Keys, loose
from hsfem_mpi.config.time.calendar import Calendar
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.courses import Course, signals_of
from hsfem_mpi.fem.elements import CornerRule, Quadrature
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.fem.space import Space
from hsfem_mpi.fem.storage import Storage
from hsfem_mpi.fem.system import System
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.problem import Description, Equation
from hsfem_mpi.transient.schedule import SAME_TIME
from hsfem_mpi.transient.timeline import DEEPEST_LEVEL, LEAST_TOLERANCE, Timeline

TIME_KEYS = ("times", "initial", "start", "unit", "tolerance", "shortest")
_USUAL_TOLERANCE, _TOLERANCES = 1e-4, (LEAST_TOLERANCE, 0.01)
# Lags are resolved down to this share of the least step between times.
_LAG_SHARE = 0.1
_MOST_DECADES = 14
# Initial values count as the same within this share of their range.
_SAME_VALUE = 1e-6
# Powers of the shifts, which go as one over the time, must fit in a double.
_LEAST_TIME = 1e-30
# So many of a problem's own forcings are looked at for its shifts.
_EXAMINED = 100
# With very many times there are fewer, so that forcings times times stay below this.
_EXAMINED_INSTANTS = 400_000


@dataclass(frozen=True, eq=False)
class Span:
    """The times of a problem and its calendar, which functions of time need to be read."""

    timeline: Timeline
    calendar: Calendar

    @classmethod
    def of(cls, equation: Equation) -> "Span | None":
        if equation.system.storage is None:
            return None
        return cls(equation.system.storage.timeline, equation.calendar)


@dataclass(frozen=True, eq=False)
class TimeSpec:
    """The [time] table, and the storage S of the term S du/dt."""

    span: Span
    storage: FunctionSpec
    initial: FunctionSpec | None  # None is u = 0, unless the problem starts steady
    starts_steady: bool

    def initial_on(self, mesh: Mesh) -> Floats | None:
        """The state at time 0 on all nodes. None stands for each sample's steady state."""
        if self.initial is None:
            return None if self.starts_steady else np.zeros(len(mesh.points))
        if self.initial.is_by_regions:
            # A node between regions takes their average.
            rule = Quadrature(mesh)
            return rule.load(self.initial.at(rule)) / rule.load(1.0)
        nodal = self.initial.at(Quadrature(mesh, np.arange(len(mesh.points))[:, None]))[:, 0].copy()
        if self.initial.is_gentle or not self.initial.is_pointwise or mesh.has_earlier_rules:
            return nodal
        # A node at a jump, or beside a thin feature, takes the average around it too.
        rule = CornerRule(mesh, mesh.cells, np.arange(len(mesh.cells)), makes_loads=True)
        means = rule.load(self.initial.at(rule)) / rule.load(1.0)
        return np.where(np.abs(means - nodal) > _SAME_VALUE * np.ptp(means), means, nodal)

    def storage_on(self, space: Space, initial: Floats | None, datum: float) -> Storage:
        values = self.storage.at(space.quadrature)
        mass = space.quadrature.load(values)
        if not min(mass.min(), space.quadrature.integrals(values).min()) > 0:
            raise self.storage.place.error("storage", "must be above 0 everywhere")
        start = None if initial is None else initial[space.free] - datum
        timeline = _without_shifts(self.span.timeline, start is not None and bool(start.any()))
        return Storage(mass, start, timeline)


def parse_time(keys: Keys, equation: Keys) -> TimeSpec:
    """Parse the [time] table, and the storage from the [equation] table."""
    span, given = _parse_span(keys), keys.get("initial", 0)
    is_steady = isinstance(given, str) and loose(given) == "steady"
    initial = parse_function(keys, "initial") if "initial" in keys and not is_steady else None
    if "storage" not in equation:
        raise equation.error(
            "storage", "is missing; a problem with [time] needs S, as in storage = 1e-4"
        )
    return TimeSpec(span, parse_function(equation, "storage"), initial, is_steady)


def stored_calendar(description: Description, source: str) -> Calendar:
    """The calendar of a model, whose file holds it only in the description of its problem."""
    return Calendar.read(Keys(description["time"], source, Path(), "time", TIME_KEYS))


def _parse_span(keys: Keys) -> Span:
    calendar = Calendar.read(keys)
    times = read_times(keys, "times", calendar)
    steps = np.diff(np.append(0, times[times > 0]))
    if not len(steps):
        raise keys.error("times", "needs a time after 0")
    if not _LEAST_TIME <= times[-1] <= 1 / _LEAST_TIME:
        raise keys.error(
            "times", "the last must lie between 1e-30 and 1e30; use another unit of time"
        )
    shortest = keys.number("shortest", _LAG_SHARE * steps.min(), high=steps[0])
    if times[-1] / shortest > 10**_MOST_DECADES:
        raise keys.error("times", f"must span at most {_MOST_DECADES} decades, with their steps")
    tolerance = keys.number("tolerance", _USUAL_TOLERANCE, 0.999 * _TOLERANCES[0], _TOLERANCES[1])
    timeline = Timeline(times, steps[0], times[-1], shortest, tolerance, False, np.zeros(0))
    return Span(timeline, calendar)


def read_times(keys: Keys, key: str, calendar: Calendar) -> Floats:
    if isinstance(keys.get(key), Mapping):
        times = _spaced(keys.table(key, ("first", "last", "count", "spacing")), calendar)
    else:
        times = calendar.times(keys, key)
    if len(times) > limits.TIMES:
        raise keys.error(key, f"there are more than {limits.TIMES:,}")
    if times[0] < 0:
        raise keys.error(key, f"{times[0]:g} lies before time 0, at which the problem starts")
    if len(falls := np.flatnonzero(np.diff(times) <= 100 * SAME_TIME * times[1:])):
        before, after = times[falls[0] : falls[0] + 2]
        raise keys.error(key, f"must rise, but {after:.10g} follows {before:.10g}; sort them")
    return times


def _spaced(keys: Keys, calendar: Calendar) -> Floats:
    count = keys.integer("count", high=limits.TIMES)
    is_even = keys.choice("spacing", ("linear", "log"), "linear") == "linear"
    last = calendar.times(keys, "last")[0]
    first = last / count if is_even and "first" not in keys else calendar.times(keys, "first")[0]
    if count == 1 and first != last:
        raise keys.error("count", "must be at least 2 to reach from first to last")
    if not (is_even or (first > 0 and last > 0)):
        raise keys.error("first", "must be above 0 for a log spacing")
    return (np.linspace if is_even else np.geomspace)(first, last, count)


def chosen_times(equation: Equation, given: Any) -> Floats | None:
    """Other times for a model, which must lie in the range that it was built for."""
    span = Span.of(equation)
    if given is None:
        return None
    if span is None:
        raise InputError(f"{equation.source}: is steady, so it takes no times; add a [time] table")
    keys, built = Keys({"times": given}, "solve", Path()), span.timeline
    times = read_times(keys, "times", span.calendar)
    early, late = times < built.first * (1 - SAME_TIME), times > built.last * (1 + SAME_TIME)
    if len(outside := times[(early & (times > 0)) | late]):
        raise keys.error(
            "times",
            f"{outside[0]:g} lies outside the range of the build, {built.first:g} to "
            f"{built.last:g}; build again with it in time.times",
        )
    return times


def _without_shifts(timeline: Timeline, has_decay: bool) -> Timeline:
    """A timeline of the same times, whose shifts are still to be chosen."""
    span = timeline.times, timeline.first, timeline.last, timeline.shortest, timeline.tolerance
    return Timeline(*span, has_decay, np.zeros(0))


def with_shift_count(storage: Storage, count: int) -> Storage:
    """The storage with `count` shifts, if other schedules could have given it that many."""
    timeline = _without_shifts(storage.timeline, storage.timeline.has_decay)
    for level in range(DEEPEST_LEVEL + 1):
        if (found := len(timeline.shifts(level))) == count:
            return replace(storage, timeline=timeline.starting_at(level))
        if found > count:
            break
    return storage


def fitted_to(system: System, forcings: Sequence[Forcing]) -> System:
    """The system with enough shifts for these forcings' schedules and its own boundary data."""
    storage = system.storage
    if storage is None:
        return system
    count = min(_EXAMINED, _EXAMINED_INSTANTS // len(storage.timeline.times))
    examined = [*forcings[:count], Forcing("", ())]
    level = max(signals_of(Course(forcing, system, storage)).level for forcing in examined)
    return replace(system, storage=replace(storage, timeline=storage.timeline.starting_at(level)))
