"""Turning formulas and Python functions of time into schedules, without missing a pulse."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.functions.read import checked_values, formula_function
from hsfem_mpi.config.functions.thin import FormulaOnMesh, reconciled
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.io.formula import AXES, Formula
from hsfem_mpi.transient.schedule import MOST_PIECES, Schedule, fitted, values_of
from hsfem_mpi.transient.timeline import Timeline

# The values at a rule's points, times a schedule. The parts of a function add up.
Part = tuple[Floats, Schedule]

# A function is first fitted on so many equal pieces, and on so many in each decade.
_EVEN_PIECES, _PIECES_PER_DECADE = 64, 2
# For a function that is no sum of products: the most numbers to hold, the share of it that may be
# dropped, and the most shapes in space.
_MOST_VALUES, _NEGLIGIBLE, _MOST_PARTS = 2**25, 1e-6, 256
_ROUNDING = 1e-9
# A fit is compared with its function at so many times, and may miss by this share.
_CHECKED_TIMES, _MISSED = 2**16, 1e-5
# Where each time costs an evaluation on the mesh, the times are as many as this many values allow.
_CHECKED_VALUES, _FEWEST_CHECKS, _MOST_CHECKS = 2**26, 2**10, 2**14
# Each round of checks has other times, spread by the multiples of one of these numbers.
_SPREADS = np.sqrt([2, 3, 5, 7])
# Of the spans between switches, so many first, shortest and other ones are checked for features.
_SPANS = 8


def function_schedule(function: Callable[[Floats], Floats], timeline: Timeline) -> Schedule:
    """Fit a function of an array of times."""
    return _followed(function, _knots(timeline, None), _CHECKED_TIMES, MOST_PIECES)[0]


def formula_schedule(formula: Formula, timeline: Timeline) -> Schedule:
    """Fit a formula in t alone."""
    if not formula.names:
        return Schedule.constant(float(formula({})))
    knots = _knots(timeline, formula)
    return _followed(lambda t: formula({"t": t}), knots, _CHECKED_TIMES, MOST_PIECES)[0]


def formula_parts(text: str, rule: Quadrature, timeline: Timeline) -> list[Part]:
    """Write a formula in space and time as a sum of parts."""
    function, formula = formula_function(text, rule.mesh, ("t",)), Formula(text, (*AXES, "t"))
    products = formula.separated("t")
    if products is None:
        # A feature that moves would take a new shape at every time if it were integrated.
        for time in _telling_times(formula, timeline.last):
            function.check(rule, time)
        return sampled_parts(function.at_points, rule, timeline, formula)
    return [
        (checked_values(FormulaOnMesh(of_space)(rule), rule), formula_schedule(of_time, timeline))
        for of_space, of_time in products
    ]


def _telling_times(formula: Formula, last: float) -> list[float]:
    """Choose a few times to stand for all: some anywhere, and some between a formula's switches."""
    ends = np.unique([0, *formula.switches("t", last), last])
    lengths = np.diff(ends)
    spans = np.flatnonzero(lengths > _ROUNDING * ends[1:])
    if len(spans) > 3 * _SPANS:
        uneven = (np.arange(_SPANS) * _SPREADS[0] % 1 * len(spans)).astype(int)
        shortest = lengths[spans].argsort()[:_SPANS]
        spans = spans[np.unique([*range(_SPANS), *uneven, *shortest])]
    inside = ends[spans] + _SPREADS[0] % 1 * lengths[spans]
    return np.union1d(_SPREADS % 1 * last, inside).tolist()


def _knots(timeline: Timeline, formula: Formula | None) -> Floats:
    """Return the ends of the first pieces. A formula adds its switches, and its own numbers."""
    last = timeline.last
    count = 2 + int(_PIECES_PER_DECADE * np.log10(last / timeline.shortest))
    knots = [np.linspace(0, last, _EVEN_PIECES + 1), np.geomspace(timeline.shortest, last, count)]
    if formula:
        numbers = np.abs(formula.numbers)
        knots += [numbers[numbers > timeline.shortest * _NEGLIGIBLE], formula.switches("t", last)]
    found = np.unique(np.concatenate(knots))
    found = np.append(found[found < last], last)
    # Of knots that differ by rounding alone, the last lies after all their switches.
    return found[np.append(np.diff(found) > 4 * np.spacing(found[1:]), True)]


def _followed(
    function: Callable[[Floats], Floats], knots: Floats, checks: int, most: int
) -> list[Schedule]:
    """Fit each column of a function. Where a check finds missed pulses, fit again with them."""
    schedules, places = fitted(function, knots, most), np.arange(1, checks)
    for spread in _SPREADS:
        # Uneven steps cannot keep in time with a cycle.
        times = (places - places * spread % 1) * (knots[-1] / checks)
        wanted = function(times).reshape(len(times), -1)
        if not np.isfinite(wanted).all():
            raise InputError(
                f"is not finite at t = {times[~np.isfinite(wanted).all(axis=1)][0]:.6g}"
            )
        # A fit is only as exact as a share of its largest value, which the checks may not meet.
        largest = max(abs(schedule.largest_value) for schedule in schedules)
        allowed = _MISSED * (np.abs(wanted).max() or largest)
        is_knot, misfit = np.zeros(len(times), dtype=bool), _misfit(schedules, wanted, times)
        # The checks may meet only the far tails of a peak, which add nothing to its integral.
        if misfit.mean() <= _NEGLIGIBLE * max(map(_mean_size, schedules)):
            return schedules
        while (missed := (misfit > allowed) & ~is_knot).any():
            is_knot |= missed & np.diff(missed, prepend=False)
            knots = np.union1d(knots, times[is_knot])
            schedules = fitted(function, knots, most)
            misfit = _misfit(schedules, wanted, times)
        if not is_knot.any():
            return schedules
    raise InputError(
        "has pulses that are too short to be found reliably; write it as a formula with "
        "conditions on t alone, such as x * (t % 1 < 0.01), or give steps with a `period`"
    )


def _mean_size(schedule: Schedule) -> float:
    """Average the absolute value of a fit over all its time."""
    powers = schedule.coefficients[:-1]
    means = powers @ (1 / np.arange(1, powers.shape[1] + 1))
    return float(np.abs(means) @ np.diff(schedule.knots) / schedule.knots[-1])


def _misfit(schedules: list[Schedule], wanted: Floats, times: Floats) -> Floats:
    misfit = np.zeros(len(times))
    for schedule, column in zip(schedules, wanted.T, strict=True):
        if column.any() or schedule.coefficients.any():
            misfit = np.maximum(misfit, np.abs(values_of([schedule], times)[0] - column))
    return misfit


def sampled_parts(
    function: Callable[[Quadrature, float], Any],
    rule: Quadrature,
    timeline: Timeline,
    formula: Formula | None = None,
) -> list[Part]:
    """Write any function of space and time as a sum of parts, by evaluating it at many times.

    Its shapes in space are gathered as they appear, and each time is kept as multiples of them.
    """
    shapes, largest = np.zeros((0, int(np.prod(rule.shape)))), 0.0

    def values_at(time: float) -> Floats:
        return reconciled(lambda own: checked_values(function(own, time), own), rule)

    def multiples(times: Floats) -> Floats:
        nonlocal shapes, largest
        found = np.zeros((len(times), _MOST_PARTS))
        for row, time in zip(found, times.tolist(), strict=True):
            values = values_at(time).ravel()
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

    # The switches of a formula are known, so it needs fewer checks than a Python function.
    affordable = _FEWEST_CHECKS if formula else _CHECKED_VALUES // shapes.shape[1]
    checks = int(np.clip(affordable, _FEWEST_CHECKS, _MOST_CHECKS))
    most = _MOST_VALUES // (16 * _MOST_PARTS)
    schedules = _followed(multiples, _knots(timeline, formula), checks, most)[: len(shapes)]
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
