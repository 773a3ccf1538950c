"""Functions of time as a problem gives them: steps, ramps, tables and formulas in t."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.functions.read import FUNCTION_KEYS, read_function, region_cells
from hsfem_mpi.config.keys import Keys, loose
from hsfem_mpi.config.time.fitting import (
    Part,
    formula_parts,
    formula_schedule,
    function_schedule,
    sampled_parts,
)
from hsfem_mpi.config.time.series import SERIES_KEYS, read_series, warn_if_outside
from hsfem_mpi.config.time.span import Span
from hsfem_mpi.errors import InputError, printable
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.io.formula import AXES, Formula
from hsfem_mpi.parallel.collective import log
from hsfem_mpi.transient.schedule import MOST_PIECES, SAME_TIME, Schedule

_TABLE_KEYS = ("column", "sheet", *SERIES_KEYS)
SCHEDULE_KEYS = ("times", "values", "table", *_TABLE_KEYS, "scale", "offset", "ramp", "period")

_NEEDS_TIME = "changes in time, which needs a [time] table and equation.storage"
# A list of times that starts at this multiple of the last time is hardly meant.
_FAR_BEYOND = 100


def is_schedule(value: Any) -> bool:
    return isinstance(value, Mapping) and bool({"times", "table"} & set(map(loose, value)))


def depends_on_time(value: Any) -> bool:
    """Tell whether a value that stands for a function, in any of its forms, changes in time."""
    if isinstance(value, str):
        with suppress(InputError):
            return "t" in value.casefold() and "t" in Formula(value, (*AXES, "t")).names
    elif isinstance(value, Mapping):
        inner = {loose(key): item for key, item in value.items()}
        regions = inner.get("regions")
        items = regions.values() if isinstance(regions, Mapping) else [inner.get("formula")]
        return is_schedule(value) or any(map(depends_on_time, items))
    elif callable(value):
        with suppress(TypeError, ValueError):
            parameter = inspect.signature(value).parameters.get("t")
            return parameter is not None and parameter.default is parameter.empty
    return False


def required(span: Span | None, keys: Keys, key: str) -> Span:
    if span is None:
        raise keys.error(key, _NEEDS_TIME)
    return span


def read_schedule(keys: Keys, key: str, span: Span | None) -> Schedule:
    """Read a function of time alone: steps, a table, a formula in t or a Python function."""
    span, given = required(span, keys, key), keys.get(key)
    if not isinstance(given, Mapping):
        with keys.blame(key):
            if callable(given):
                return function_schedule(lambda t: given(t) * np.ones(len(t)), span.timeline)
            return formula_schedule(Formula(keys.text(key), ("t",)), span.timeline)
    return _read_steps(keys.table(key, SCHEDULE_KEYS), span)[0]


def _read_steps(keys: Keys, span: Span) -> tuple[Schedule, float]:
    """Read a schedule from lists or from a table. Return it with its first time."""
    if keys.one_of("times", "table", required=True) == "times":
        keys.refuse(_TABLE_KEYS, "without table")
        times, values = span.calendar.times(keys, "times"), keys.numbers("values", (-1,))
        if len(values) != len(times):
            raise keys.error("values", f"has {len(values)} numbers for {len(times)} times")
        if "period" not in keys and times[0] > _FAR_BEYOND * span.timeline.last:
            warn_if_outside(times, span, str(keys.error("times", "")))
    else:
        keys.refuse(["values"], "with table")
        times, values = read_series(keys, span)
    if "scale" in keys:
        values = values * keys.number("scale", low=-1e300)
    if "offset" in keys:
        values = values + keys.number("offset", low=-1e300)
    with keys.blame(None):
        return stepped(times, values, keys, span), float(times[0])


def stepped(times: Floats, values: Floats, keys: Keys, span: Span) -> Schedule:
    """Make a schedule of steps, or of ramps. `keys` may have `ramp` and `period`.

    Under a ramp, a time that is given twice is a jump.
    """
    is_ramp, gaps = "ramp" in keys and keys.flag("ramp", False), np.diff(times)
    if len(falls := np.flatnonzero(gaps < 0 if is_ramp else gaps <= 0)):
        before, after = times[falls[0] : falls[0] + 2]
        raise InputError(f"the times must rise, but {after:.10g} follows {before:.10g}")
    if period := keys.number("period", None):
        # A ramp may end where the next period starts.
        if times[-1] - times[0] > period * (1 + SAME_TIME if is_ramp else 1 - SAME_TIME):
            raise keys.error("period", "must be longer than the times span")
        cycles = int(max(span.timeline.last - times[0], 0) // period) + 2
        if cycles * len(times) > MOST_PIECES:
            raise keys.error("period", f"gives more than {MOST_PIECES:,} steps")
        times = np.maximum.accumulate((times + period * np.arange(cycles)[:, None]).ravel())
        values = np.tile(values, cycles)
    schedule = Schedule.of(times, values, is_ramp)
    if (start := schedule.blurred_pulse(span.timeline.last)) is not None:
        log.warning(
            "%s",
            keys.error(
                None,
                f"the pulse at time {start:.10g} is so short that rounding may change or drop it; "
                "make it longer, and its value smaller in proportion",
            ),
        )
    return schedule


def read_parts(
    keys: Keys, key: str, rule: Quadrature, span: Span | None, before: list[Part] | None = None
) -> list[Part]:
    """Read a function of space and time. `before` holds until the first time of a schedule."""
    given = keys.get(key)
    if not depends_on_time(given):
        return [(read_function(keys, key, rule.mesh)(rule), Schedule.constant())]
    span = required(span, keys, key)
    if is_schedule(given):
        steps = keys.table(key, SCHEDULE_KEYS)
        schedule, first = _read_steps(steps, span)
        if first > 0 and before is None:
            raise keys.error(key, _late_start(steps, first, span))
        parts = [(np.ones(rule.shape), schedule)]
        if first > 0 and before:
            parts += [(values, earlier.until(first)) for values, earlier in before]
        return parts
    if isinstance(given, Mapping):
        return table_parts(keys.table(key, FUNCTION_KEYS), rule, span)
    if callable(given) and next(iter(inspect.signature(given).parameters)) == "t":
        return [(np.ones(rule.shape), read_schedule(keys, key, span))]
    with keys.blame(key):
        if callable(given):
            return sampled_parts(lambda own, t: given(*own.coordinates, t), rule, span.timeline)
        return formula_parts(given, rule, span.timeline)


def _late_start(steps: Keys, first: float, span: Span) -> str:
    calendar = span.calendar
    source = printable(steps.path("table")) if "table" in steps else "`times`"
    fix = ", or move time.start to the first date" if calendar.start else ""
    return (
        f"must start at {calendar.text(0)}, but the first value of {source} is at "
        f"{calendar.text(first)}; add a value for time 0{fix}"
    )


def table_parts(keys: Keys, rule: Quadrature, span: Span | None) -> list[Part]:
    """Read a table in which `formula`, or some entry of `regions`, changes in time."""
    kind = str(keys.one_of("formula", "regions", "file", "raster"))
    keys.refuse([key for key in FUNCTION_KEYS if key != kind], f"with {kind}")
    if kind == "formula":
        return read_parts(keys, kind, rule, span, [])
    if rule.cells is None:
        raise keys.error(kind, "values per region have no meaning on the boundary")
    regions, parts = keys.table(kind), list[Part]()
    for name, cells in region_cells(regions, rule.mesh).items():
        inside = np.isin(np.arange(len(rule.mesh.cells))[rule.cells], cells)[:, None]
        parts += [(inside * v, s) for v, s in read_parts(regions, name, rule, span, [])]
    return parts


def from_start(parts: list[Part], shape: tuple[int, ...]) -> tuple[Floats, list[Part]]:
    """Split parts into the values at time 0, and the parts that are added to them later."""
    start = sum((schedule.first_value * values for values, schedule in parts), np.zeros(shape))
    changing = [(values, schedule.from_start()) for values, schedule in parts]
    return start, [(v, s) for v, s in changing if v.any() and s.coefficients.any()]
