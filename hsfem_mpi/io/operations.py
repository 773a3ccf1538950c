"""The operators and functions of the formula language, as functions of float64 arrays.

None of them writes to an argument, and all can be pickled.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from hsfem_mpi.arrays import Array

Operation = Callable[..., Any]
# A step pushes a constant, pushes a variable, or applies an operation to the top n values.
Step = float | str | tuple[Operation, int]


class FormulaFunction(NamedTuple):
    """An operation, and how many arguments it takes."""

    operation: Operation
    fewest: int = 1
    most: float = 1


def evaluated(program: list[Step], inputs: Mapping[str, Array]) -> Array | float:
    """Run a program on the values of its variables."""
    stack: list[Array | float] = []
    for step in program:
        if isinstance(step, tuple):
            operation, count = step
            stack[-count:] = [operation(*stack[-count:])]
        else:
            stack.append(inputs[step] if isinstance(step, str) else step)
    return stack[0]


def with_operands(program: list[Step]) -> Iterator[tuple[Step, list[list[Step]]]]:
    """Yield each step with the programs of its operands, the innermost steps first."""
    stack: list[list[Step]] = []
    for step in program:
        first = len(stack) - (step[1] if isinstance(step, tuple) else 0)
        yield step, stack[first:]
        stack[first:] = [[*(inner for steps in stack[first:] for inner in steps), step]]


def compare(tests: tuple[Operation, ...], *operands: Array) -> Array:
    """Return 1 where each test holds between its two neighbouring operands, else 0."""
    holds = tests[0](operands[0], operands[1])
    for i in range(1, len(tests)):
        holds = holds & tests[i](operands[i], operands[i + 1])
    return holds.astype(np.float64)


def whole_power(exponent: int, base: Array) -> Array:
    """Compute base ** exponent by repeated squaring, many times faster than `np.power`."""
    if exponent < 0:
        return np.divide(1.0, whole_power(-exponent, base))
    if exponent == 1:
        return base
    square = np.square(whole_power(exponent // 2, base))
    return square * base if exponent % 2 else square


def _logical(test: Operation, *operands: Array) -> Array:
    return test(*operands).astype(np.float64)


def _across(operation: Operation, *operands: Array) -> Array:
    return reduce(operation, operands)


def _where(condition: Array, yes: Array, no: Array) -> Array:
    return np.where(condition != 0, yes, no)


def _clip(value: Array, low: Array, high: Array) -> Array:
    return np.minimum(np.maximum(value, low), high)


def _special(name: str, value: Array) -> Array:
    from scipy import special

    return getattr(special, name)(value)


CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}

NOT = partial(_logical, np.logical_not)

BINARY: dict[str, Operation] = {
    "or": partial(_logical, np.logical_or),
    "and": partial(_logical, np.logical_and),
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%": np.mod,
}

COMPARISONS: dict[str, Operation] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_PLAIN = ("floor", "ceil", "abs", "sign", "sqrt", "exp", "expm1", "log", "log10", "log2", "log1p")

FUNCTIONS: dict[str, FormulaFunction] = {
    **{name: FormulaFunction(getattr(np, name)) for name in _PLAIN + _TRIGONOMETRIC},
    **{
        prefix + name: FormulaFunction(getattr(np, "arc" + name))
        for prefix in ("a", "arc")
        for name in _TRIGONOMETRIC
    },
    **{name: FormulaFunction(partial(_special, name)) for name in ("erf", "erfc")},
    **dict.fromkeys(("atan2", "arctan2"), FormulaFunction(np.arctan2, 2, 2)),
    **dict.fromkeys(("min", "minimum"), FormulaFunction(partial(_across, np.minimum), 2, math.inf)),
    **dict.fromkeys(("max", "maximum"), FormulaFunction(partial(_across, np.maximum), 2, math.inf)),
    "hypot": FormulaFunction(partial(_across, np.hypot), 2, math.inf),
    "ln": FormulaFunction(np.log),
    "round": FormulaFunction(np.rint),
    "mod": FormulaFunction(np.mod, 2, 2),
    "pow": FormulaFunction(np.power, 2, 2),
    "clip": FormulaFunction(_clip, 3, 3),
    "where": FormulaFunction(_where, 3, 3),
}
