"""Functions of time as a problem gives them: steps, ramps, tables and formulas in t."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.functions.read import (
    AXES,
    FUNCTION_KEYS,
    checked_values,
    formula_function,
    read_function,
    region_cells,
)
from hsfem_mpi.config.keys import Keys, loose
from hsfem_mpi.config.time.series import SERIES_KEYS, read_series, warn_if_outside
from hsfem_mpi.config.time.span import Span
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.io.formula import Formula
from hsfem_mpi.transient.schedule import MOST_PIECES, SAME_TIME, Schedule, fitted

_TABLE_KEYS = ("column", "sheet", *SERIES_KEYS)
SCHEDULE_KEYS = ("times", "values", "table", *_TABLE_KEYS, "scale", "offset", "ramp", "period")
# The values at a rule's points, times a schedule. The parts of a function add up.
Part = tuple[Floats, Schedule]

_NEEDS_TIME = "changes in time, which needs a [time] table and equation.storage"
# A formula is first looked at on so many equal pieces, and on so many in each decade.
_EVEN_PIECES, _PIECES_PER_DECADE = 64, 2
# The values of a function that is no sum of products, and the share of it that may be dropped.
_MOST_VALUES, _NEGLIGIBLE, _MOST_PARTS = 2**25, 1e-6, 256
_ROUNDING = 1e-9
# A list of times that starts at this multiple of the last time is hardly meant.
_FAR_BEYOND = 100
# The fit of a schedule is compared with it at so many times, and may miss by this share.
_CHECKED_TIMES, _MISSED = 2**16, 1e-5


def is_schedule(value: Any) -> bool:
    return isinstance(value, Mapping) and bool({"times", "table"} & set(map(loose, value)))


def depends_on_time(value: Any) -> bool:
    """Of anything that may stand for a function."""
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
    """A function of time alone."""
    span, given = required(span, keys, key), keys.get(key)
    if not isinstance(given, Mapping):
        with keys.blame(key):
            if callable(given):
                return _followed(lambda t: given(t) * np.ones(len(t)), span, [])
            return _formula_schedule(Formula(keys.text(key), ("t",)), span)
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
    return Schedule.of(times, values, is_ramp)


def _fitted(
    function: Callable[[Floats], Floats], span: Span, hints: list[float], most: int = MOST_PIECES
) -> list[Schedule]:
    """The numbers in a formula are `hints` at where it may jump."""
    timeline = span.timeline
    count = 2 + int(_PIECES_PER_DECADE * np.log10(timeline.last / timeline.shortest))
    knots: list[Any] = [
        np.linspace(0, timeline.last, _EVEN_PIECES + 1),
        np.geomspace(timeline.shortest, timeline.last, count)[:-1],
        [
            abs(hint)
            for hint in hints
            if timeline.shortest * _NEGLIGIBLE < abs(hint) < timeline.last
        ],
    ]
    return fitted(function, np.unique(np.concatenate(knots)), most)


def _followed(function: Callable[[Floats], Floats], span: Span, hints: list[float]) -> Schedule:
    """A fit sees few times of each piece, so it is redone with knots in the pulses it missed."""
    # Uneven steps cannot keep in time with a cycle.
    places = np.arange(1, _CHECKED_TIMES)
    times = (places - places * 2**0.5 % 1) * (span.timeline.last / _CHECKED_TIMES)
    schedule, wanted = _fitted(function, span, hints)[0], function(times)
    if not np.isfinite(wanted).all():
        raise InputError(f"is not finite at t = {times[np.isfinite(wanted).argmin()]:.6g}")
    allowed = _MISSED * max(np.abs(wanted).max(), abs(schedule.largest_value))
    is_knot = np.zeros(len(times), dtype=bool)
    while (missed := (np.abs(schedule(times) - wanted) > allowed) & ~is_knot).any():
        is_knot |= missed & np.diff(missed, prepend=False)
        schedule = _fitted(function, span, [*hints, *times[is_knot]])[0]
    return schedule


def _formula_schedule(formula: Formula, span: Span) -> Schedule:
    if not formula.names:
        return Schedule.constant(float(formula({})))
    return _followed(lambda t: formula({"t": t}), span, formula.numbers)


def read_parts(
    keys: Keys, key: str, rule: Quadrature, span: Span | None, before: list[Part] | None = None
) -> list[Part]:
    """A function of space and time. Until the first time of a schedule, it is `before`."""
    given = keys.get(key)
    if not depends_on_time(given):
        return [(read_function(keys, key, rule.mesh)(rule), Schedule.constant())]
    span = required(span, keys, key)
    if is_schedule(given):
        schedule, first = _read_steps(keys.table(key, SCHEDULE_KEYS), span)
        if first > 0 and before is None:
            raise keys.error(key, "must start at time 0, since nothing else says what holds before")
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
            return _sampled_parts(lambda t: given(*rule.coordinates, t), rule, span, [])
        return formula_parts(given, rule, span)


def table_parts(keys: Keys, rule: Quadrature, span: Span | None) -> list[Part]:
    """Of a table whose `formula`, or some of whose `regions`, change in time."""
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


def formula_parts(text: str, rule: Quadrature, span: Span) -> list[Part]:
    function, formula = formula_function(text, rule.mesh, ("t",)), Formula(text, (*AXES, "t"))
    products = formula.separated("t")
    if products is None:
        return _sampled_parts(partial(function, rule), rule, span, formula.numbers)
    coordinates = dict(zip(AXES, rule.coordinates, strict=False))
    return [
        (checked_values(of_space(coordinates), rule), _formula_schedule(of_time, span))
        for of_space, of_time in products
    ]


def _sampled_parts(
    function: Callable[[float], Any], rule: Quadrature, span: Span, hints: list[float]
) -> list[Part]:
    """Shapes are gathered as they appear, and each time is kept as its multiples of them."""
    shapes, largest = np.zeros((0, int(np.prod(rule.shape)))), 0.0

    def multiples(times: Floats) -> Floats:
        nonlocal shapes, largest
        found = np.zeros((len(times), _MOST_PARTS))
        for row, time in zip(found, times.tolist(), strict=True):
            values = checked_values(function(time), rule).ravel()
            largest = max(largest, float(np.linalg.norm(values)))
            row[: len(shapes)] = shapes @ values
            left = values - row[: len(shapes)] @ shapes
            left -= (shapes @ left) @ shapes
            if (size := float(np.linalg.norm(left))) > _ROUNDING * largest:
                if len(shapes) == _MOST_PARTS:
                    raise InputError(
                        f"takes more than {_MOST_PARTS} shapes in space as it changes; write it as "
                        "a sum of products of a function of space and one of t"
                    )
                row[len(shapes)], shapes = size, np.vstack([shapes, left / size])
        return found

    schedules = _fitted(multiples, span, hints, _MOST_VALUES // (16 * _MOST_PARTS))[: len(shapes)]
    if not schedules:
        return []
    # The shapes that matter are far fewer than those that were gathered.
    stacked = np.array([schedule.coefficients for schedule in schedules])
    probes = np.linspace(0, 1, stacked.shape[2])[:, None] ** np.arange(stacked.shape[2])
    mixes, sizes, _ = np.linalg.svd((stacked @ probes.T).reshape(len(shapes), -1), False)
    return [
        (
            (mix @ shapes).reshape(rule.shape),
            Schedule(schedules[0].knots, np.tensordot(mix, stacked, 1)),
        )
        for mix in mixes.T[sizes > _NEGLIGIBLE * sizes[0]]
    ]


def from_start(parts: list[Part], shape: tuple[int, ...]) -> tuple[Floats, list[Part]]:
    """The values at time 0, and the parts that change them."""
    start = sum((schedule.first_value * values for values, schedule in parts), np.zeros(shape))
    changing = [(values, schedule.from_start()) for values, schedule in parts]
    return start, [(v, s) for v, s in changing if v.any() and s.coefficients.any()]
