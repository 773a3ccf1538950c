"""Finding the contours along which a formula in space jumps, or changes too fast for the cells.

For example, `0.5 < x < 0.51` jumps where x - 0.5 or x - 0.51 is 0, and `exp(-r^2 / 1e-6)` changes
only where its argument lies between about -16 and 0. `mesh/slicing.py` cuts cells along them.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial, reduce
from itertools import combinations, pairwise
from math import inf, log
from typing import NamedTuple

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.io.bounds import CHOICES, SIGMOIDS, Bounds, bounds_of, exponent_of
from hsfem_mpi.io.operations import FUNCTIONS, Operation, Step, compare, whole_power

_ZERO = np.zeros(1)
# The arguments at which exp has changed by a factor of 2, with wider steps where it is negligible.
_EXPONENTS = np.append([-16, -12, -9, -7, -5.5], 0.7 * np.arange(-6, 60))
_BOTH_WAYS = np.union1d(_EXPONENTS[_EXPONENTS < 0], -_EXPONENTS[_EXPONENTS <= 0])
# A peak is resolved if the argument of exp changes by at most this much across a cell.
_RESOLVED = 3.0
# A sine is fast if its angle changes by more than this across a cell.
_FAST_ANGLE = 4.5
# A power up to this exponent has no narrow peak.
_GENTLE_POWER = 8
_MOST_STEPS, _MOST_CHOICES = 10_000, 8
_LINEAR = {np.add, np.subtract, np.multiply, np.negative}
_SMOOTH = _LINEAR | {np.sin, np.cos}


class Contours(NamedTuple):
    """The places where a part of a formula has one of some `levels`."""

    program: list[Step]
    levels: Floats  # rising
    is_jump: bool  # whether the formula jumps or has a corner there, and is not just steep
    bend: float  # a bound on the part's second derivative


class Scales(NamedTuple):
    """The widest cell's extent, and the diameter of all the cells together."""

    cell: float
    whole: float


class _Part(NamedTuple):
    program: list[Step]
    bounds: Bounds
    operation: Operation | None = None
    operands: tuple["_Part", ...] = ()


def is_gentle(program: list[Step]) -> bool:
    """Say whether a formula is made of sums, products, sines and low powers, and so has no peak."""
    return all(_is_gentle(*pair) for pair in pairwise(program))


def _is_gentle(before: Step, step: Step) -> bool:
    if not isinstance(step, tuple) or (operation := step[0]) in _SMOOTH:
        return True
    if isinstance(operation, partial):
        return operation.func is whole_power and operation.args[0] > 0
    return operation is np.divide and isinstance(before, float)


def contours_of(
    program: list[Step], variables: Mapping[str, Bounds], scales: Scales
) -> list[Contours]:
    """List a formula's contours, those of its innermost operations first."""
    stack: list[_Part] = []
    found: list[Contours] = []
    with np.errstate(all="ignore"):
        for step in program:
            if isinstance(step, tuple):
                operation, count = step
                operands = stack[-count:]
                if not _is_gentle(operands[-1].program[-1], step):
                    own = [*_jumps(operation, operands), *_steep_parts(operation, operands, scales)]
                    found += [*_fast_waves(operands, scales), *own] if own else []
                stack[-count:] = [_applied(operation, *operands)]
            else:
                stack.append(_Part([step], variables[step]) if isinstance(step, str) else _of(step))
    return found


def _of(number: float) -> _Part:
    return _Part([number], Bounds(number, number, 0.0, 0.0))


def _applied(operation: Operation, *operands: _Part) -> _Part:
    program: list[Step] = []
    for operand in operands:
        program += operand.program
    bounds = bounds_of(operation, [operand.bounds for operand in operands])
    if operation is np.multiply and operands[0].program == operands[1].program:
        bounds = bounds._replace(low=max(bounds.low, 0.0))
    return _Part([*program, (operation, len(operands))], bounds, operation, operands)


def _jumps(operation: Operation, operands: list[_Part]) -> Iterator[Contours]:
    first = operands[0]
    if getattr(operation, "func", None) is compare:
        for pair in pairwise(operands):
            yield from _equal(*pair)
    elif operation in CHOICES:
        for pair in combinations(operands[:_MOST_CHOICES], 2):
            yield from _equal(*pair)
    elif operation in (np.abs, np.sign):
        yield from _at(first, _ZERO)
    elif operation in (np.floor, np.ceil, np.rint):
        yield from _whole(first, 0.5 * (operation is np.rint))
    elif operation is np.mod:
        yield from _whole(_applied(np.divide, *operands))


def _equal(left: _Part, right: _Part) -> Iterator[Contours]:
    """Yield where two parts are equal. The two sides of a band get contours of their own."""
    if left.bounds.is_constant:
        left, right = right, left
    value, inner = right.bounds.low, left.operands
    is_square = left.operation and exponent_of(left.operation, [p.bounds for p in inner]) == 2
    if right.bounds.is_constant and value >= 0 and (left.operation is np.abs or is_square):
        for sign in -1, 1:
            yield from _at(inner[0], np.array([sign * (value**0.5 if is_square else value)]))
    elif right.bounds.is_constant and left.operation is np.mod and inner[1].bounds.is_constant:
        yield from _whole(_applied(np.divide, _applied(np.subtract, inner[0], right), inner[1]))
    else:
        yield from _at(_applied(np.subtract, left, right), _ZERO)


def _whole(part: _Part, offset: float = 0.0) -> Iterator[Contours]:
    """Yield where a part is a whole number plus the offset."""
    low = np.floor(part.bounds.low) if part.bounds.low > -inf else -_MOST_STEPS
    yield from _at(part, np.arange(low, min(part.bounds.high, low + 2 * _MOST_STEPS)) + offset)


def _fast_waves(parts: Sequence[_Part], scales: Scales) -> Iterator[Contours]:
    """Yield the quarter periods of fast sines, since points on a cell may keep in step with one."""
    waiting = list(parts)
    while waiting:
        part = waiting.pop()
        # The contours of an operation without a slope have been listed with their own waves.
        waiting += part.operands if part.bounds.slope else ()
        if part.operation in (np.sin, np.cos):
            angle = part.operands[0]
            if _FAST_ANGLE < angle.bounds.slope * scales.cell < inf:
                yield from _whole(_applied(np.divide, angle, _of(np.pi / 2)))


def _unscaled(part: _Part, levels: Floats) -> tuple[_Part, Floats]:
    """Move a part's constant terms and factors over to its levels."""
    while (operation := part.operation) in _LINEAR or (
        operation is np.divide and part.operands[1].bounds.is_constant
    ):
        varying = [operand for operand in part.operands if not operand.bounds.is_constant]
        if operation is None or len(varying) != 1:
            break
        ends = [
            np.arange(2.0) if p is varying[0] else np.array(p.bounds.low) for p in part.operands
        ]
        at_0, at_1 = operation(*ends)
        part, levels = varying[0], (levels - at_0) / (at_1 - at_0)
    return part, levels


def _simpler(part: _Part, levels: Floats, is_jump: bool) -> tuple[_Part, Floats] | None:
    """Give the same contours without a root, a sine or a high power, which are hard to follow."""
    part, levels = _unscaled(part, levels)
    operation, inner = part.operation, part.operands
    if operation is None:
        return None
    if is_jump and operation in (np.sqrt, FUNCTIONS["hypot"].operation):
        squares = (_applied(partial(whole_power, 2), operand) for operand in inner)
        square = inner[0] if operation is np.sqrt else reduce(partial(_applied, np.add), squares)
        return square, levels[levels >= 0] ** 2
    if is_jump and operation in (np.sin, np.cos):
        first, last = np.floor(np.array(inner[0].bounds[:2]) / (2 * np.pi))
        angles = np.arccos(levels[np.abs(levels) < 1])
        angles = np.append(-angles, angles) + (operation is np.sin) * np.pi / 2
        if (last - first + 2) * len(levels) < _MOST_STEPS:
            return inner[0], np.add.outer(
                2 * np.pi * np.arange(first - 1, last + 2), angles
            ).ravel()
    exponent = exponent_of(operation, [p.bounds for p in inner]) or 0
    if not is_jump and exponent > 2 and part.bounds.low >= 0 and (levels > 0).any():
        roots = levels[levels > 0] ** (1 / exponent)
        # A flat top would have no levels of its own.
        roots = np.append(roots, roots.min() * np.array([0.3, 0.5, 0.7, 0.8, 0.9]))
        return inner[0], np.append(-roots, roots)
    return None


def _at(part: _Part, levels: Floats, is_jump: bool = True) -> Iterator[Contours]:
    part, levels = _simpler(part, levels, is_jump) or (part, levels)
    bounds = part.bounds
    levels = np.sort(levels[~((levels <= bounds.low) | (levels >= bounds.high))])
    # A part without a slope changes only at its own jumps, which have been listed before.
    if len(levels) and bounds.slope:
        yield Contours(part.program, levels, is_jump, bounds.bend)


def _steep_parts(operation: Operation, operands: list[_Part], scales: Scales) -> Iterator[Contours]:
    """Yield the contours of a peak or a front, unless all cells are fine enough for it."""
    part, exponent = operands[0], exponent_of(operation, [p.bounds for p in operands])
    if operation is np.divide:
        part, exponent = operands[1], -1.0
    if exponent is not None:
        # |part|^exponent peaks where |part| is `size`, and falls by e within about `unit`.
        size = part.bounds.least if exponent < 0 else part.bounds.largest
        has_peak = not 0 <= exponent <= _GENTLE_POWER and 0 < size < inf
        if has_peak and not _is_resolved(part.bounds, size / abs(exponent) / 2, scales):
            levels = size * np.exp(-0.5 * np.arange(1, 40) / exponent)
            yield from _at(part, np.append(-levels, levels), is_jump=False)
    elif operation is np.power and part.bounds.is_constant and part.bounds.low > 0:
        scaled = _applied(np.multiply, operands[1], _of(log(part.bounds.low)))
        yield from _steep_parts(np.exp, [scaled], scales)
    elif operation in (np.exp, np.expm1):
        if not _is_resolved(part.bounds, 1.0, scales):
            yield from _at(part, _EXPONENTS, is_jump=False)
    elif (operation in SIGMOIDS or operation is np.cosh) and not _is_resolved(
        part.bounds, 0.5, scales
    ):
        levels = np.sinh(_BOTH_WAYS) if operation is np.arctan else _BOTH_WAYS / 2
        yield from _at(part, levels, is_jump=False)


def _is_resolved(bounds: Bounds, unit: float, scales: Scales) -> bool:
    """Say whether a part changes by few units in a cell: everywhere, or at a bell's round top."""
    allowed = _RESOLVED * unit
    is_bell = bounds.slope <= 2 * bounds.bend * scales.whole
    return bounds.slope * scales.cell <= allowed or (
        is_bell and bounds.bend * scales.cell**2 <= allowed
    )
