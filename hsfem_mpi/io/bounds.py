"""Interval arithmetic on a formula: bounds on its values and its derivatives over a whole box.

It works on plain floats, so that it costs far less than one evaluation of the formula on a mesh.
"""

from collections.abc import Sequence
from functools import partial, reduce
from math import hypot, inf
from typing import NamedTuple

import numpy as np

from hsfem_mpi.io.operations import (
    BINARY,
    FUNCTIONS,
    NOT,
    Operation,
    compare,
    whole_power,
)


class Bounds(NamedTuple):
    """The range of a function, and bounds on its first and second derivatives between its jumps."""

    low: float
    high: float
    slope: float = inf
    bend: float = inf

    @property
    def largest(self) -> float:
        return max(-self.low, self.high)

    @property
    def least(self) -> float:
        """The least absolute value."""
        return max(self.low, -self.high, 0.0)

    @property
    def is_constant(self) -> bool:
        return self.low == self.high


def _named(names: str) -> set[Operation]:
    return {FUNCTIONS[name].operation for name in names.split()}


CHOICES = _named("min max clip minimum maximum")
SIGMOIDS = _named("tanh erf erfc atan")
_STEPPED = _named("floor ceil round sign")
_MONOTONE = _named("sqrt log log10 log2 log1p sinh asinh asin acos") | _STEPPED
_LOGICAL = {BINARY["and"], BINARY["or"], NOT}


def exponent_of(operation: Operation, operands: Sequence[Bounds]) -> float | None:
    """Give the exponent if the operation raises its first operand to a fixed power."""
    if isinstance(operation, partial) and operation.func is whole_power:
        return float(operation.args[0])
    return operands[1].low if operation is np.power and operands[1].is_constant else None


def bounds_of(operation: Operation, operands: Sequence[Bounds]) -> Bounds:
    """Bound the result of an operation. NumPy's warnings must be switched off."""
    a, b = operands[0], operands[-1]
    if operation is np.add:
        return Bounds(a.low + b.low, a.high + b.high, a.slope + b.slope, a.bend + b.bend)
    if operation is np.subtract:
        return Bounds(a.low - b.high, a.high - b.low, a.slope + b.slope, a.bend + b.bend)
    if operation is np.negative:
        return Bounds(-a.high, -a.low, a.slope, a.bend)
    if operation is np.multiply:
        return _product(a, b)
    if operation is np.divide and b.is_constant and b.low:
        return _product(a, Bounds(1 / b.low, 1 / b.low, 0.0, 0.0))
    if operation is np.divide:
        return _product(a, _power(b, -1.0))
    if (exponent := exponent_of(operation, operands)) is not None:
        return _power(a, exponent)
    if operation in (np.sin, np.cos):
        return Bounds(-1.0, 1.0, a.slope, a.bend + a.slope * a.slope)
    if operation in SIGMOIDS or operation in (np.exp, np.expm1):
        low, high = sorted(float(operation(end)) for end in a[:2])
        steepest = 1.2 if operation in SIGMOIDS else high + (operation is np.expm1)
        bend = _times(steepest, a.bend + a.slope * a.slope)
        return Bounds(low, high, _times(steepest, a.slope), bend)
    return _without_bend(operation, operands)


def _without_bend(operation: Operation, operands: Sequence[Bounds]) -> Bounds:
    """Bound an operation that may jump, or whose second derivative is not followed."""
    a, b = operands[0], operands[-1]
    slope = max(operand.slope for operand in operands)
    if operation in _LOGICAL or getattr(operation, "func", None) is compare:
        return Bounds(0.0, 1.0, 0.0)
    if operation is np.abs:
        return Bounds(a.least, a.largest, slope)
    if operation is FUNCTIONS["where"].operation:
        yes, no = operands[1:]
        return Bounds(min(yes.low, no.low), max(yes.high, no.high), max(yes.slope, no.slope))
    if operation is np.mod and b.is_constant:
        return Bounds(min(b.low, 0.0), max(b.low, 0.0), slope)
    if operation is FUNCTIONS["hypot"].operation:
        least, largest = (
            reduce(hypot, [getattr(o, end) for o in operands]) for end in ("least", "largest")
        )
        return Bounds(least, largest, sum(operand.slope for operand in operands))
    if operation in CHOICES or operation in _MONOTONE:
        ends = [float(operation(*(operand[end] for operand in operands))) for end in (0, 1)]
        if operation is np.sqrt and a.low > 0:
            return Bounds(ends[0], ends[1], slope / (2 * ends[0]))
        if operation not in CHOICES and slope:
            slope = 0.0 if operation in _STEPPED else inf
        if not np.isnan(ends).any():
            return Bounds(min(ends), max(ends), slope)
    return Bounds(-inf, inf, inf if slope else 0.0)


def _times(a: float, b: float) -> float:
    """Multiply, such that 0 times infinity is 0."""
    return a * b if a and b else 0.0


def _product(a: Bounds, b: Bounds) -> Bounds:
    ends = [_times(p, q) for p in a[:2] for q in b[:2]]
    first, second = a.largest, b.largest
    slope = _times(first, b.slope) + _times(second, a.slope)
    bend = _times(first, b.bend) + _times(second, a.bend) + 2 * _times(a.slope, b.slope)
    return Bounds(min(ends), max(ends), slope, bend)


def _power(a: Bounds, exponent: float) -> Bounds:
    if exponent == 2:
        return _product(a, a)._replace(low=a.least * a.least)

    def sizes(power: float) -> list[float]:
        return sorted(_raised(size, power) for size in (a.least, a.largest))

    low, high = sizes(exponent)
    if a.low < 0 and exponent % 2 == 1:
        low, high = (-high, -low) if a.high < 0 else (-high, high)
    if not (a.slope or a.bend):
        return Bounds(low, high, 0.0, 0.0)
    first = abs(exponent) * sizes(exponent - 1)[1]
    second = _times(abs(exponent * (exponent - 1)), sizes(exponent - 2)[1])
    bend = _times(first, a.bend) + _times(second, a.slope * a.slope)
    return Bounds(low, high, _times(first, a.slope), bend)


def _raised(size: float, power: float) -> float:
    try:
        return float(size**power)
    except (OverflowError, ZeroDivisionError):
        return inf
