"""Writing a formula as a sum of products of a function of space and a function of time.

`x*t + 1` is x times t, plus 1 times 1. `where(t < 1, x, 0)` is x times `t < 1`, plus 0.
"""

import numpy as np

from hsfem_mpi.io.operations import BINARY, FUNCTIONS, NOT, Step

# Two programs: one without the variable, and one with no other.
Product = tuple[list[Step], list[Step]]
# A formula as a sum of products, or None if it cannot be written so.
_Sum = list[Product] | None
# Where a condition holds and where it fails, each as products of conditions that never overlap.
_Cases = tuple[list[Product], list[Product]]

_MOST_PRODUCTS = 64
_TIMES, _OVER, _MINUS = (np.multiply, 2), (np.divide, 2), (np.negative, 1)
_AND, _OR, _NOT = (BINARY["and"], 2), (BINARY["or"], 2), (NOT, 1)
_WHERE = (FUNCTIONS["where"].operation, 3)
_ONE: list[Step] = [1.0]


def separated(program: list[Step], name: str) -> list[Product] | None:
    """Return the products, or None if sums, products, quotients and conditions do not part them."""
    stack: list[tuple[list[Step], list[Product], _Cases | None]] = []
    for step in program:
        count = step[1] if isinstance(step, tuple) else 0
        operands = stack[len(stack) - count :]
        whole = [*(inner for steps, _, _ in operands for inner in steps), step]
        names = {inner for inner in whole if isinstance(inner, str)}
        conditions = [cases for _, _, cases in operands]
        products: _Sum
        cases: _Cases | None
        if name not in names:
            products, cases = [(whole, _ONE)], ([(whole, _ONE)], [([*whole, _NOT], _ONE)])
        elif names == {name}:
            products, cases = [(_ONE, whole)], ([(_ONE, whole)], [(_ONE, [*whole, _NOT])])
        elif found := _logical(step, conditions):
            products, cases = _masked(found[0], [(_ONE, _ONE)]), found
        else:
            products = _combined(step, [parts for _, parts, _ in operands], conditions[0])
            cases = _logical(_AND, conditions) if step == _TIMES else None
        if products is None or len(products) > _MOST_PRODUCTS:
            return None
        stack[len(stack) - count :] = [(whole, products, cases)]
    return stack[0][1]


def _combined(step: Step, operands: list[list[Product]], condition: _Cases | None) -> _Sum:
    first, last = operands[0], operands[-1]
    if step == (np.add, 2):
        return first + last
    if step in (_MINUS, (np.subtract, 2)):
        return (first if step != _MINUS else []) + [([*other, _MINUS], own) for other, own in last]
    if step == _TIMES or (step == _OVER and len(last) == 1):
        return [([*a, *c, step], [*b, *d, step]) for a, b in first for c, d in last]
    if step == _WHERE and condition:
        return _masked(condition[0], operands[1]) + _masked(condition[1], last)
    return None


def _logical(step: Step, operands: list[_Cases | None]) -> _Cases | None:
    """Return the cases of `and`, `or` and `not`, from those of their operands."""
    first, last = operands[0], operands[-1]
    if first is None or last is None or step not in (_AND, _OR, _NOT):
        return None
    if max(map(len, first + last)) > _MOST_PRODUCTS:
        return None
    if step == _AND:
        return _both(first[0], last[0]), first[1] + _both(first[0], last[1])
    if step == _OR:
        return first[0] + _both(first[1], last[0]), _both(first[1], last[1])
    return first[1], first[0]


def _both(first: list[Product], second: list[Product]) -> list[Product]:
    return [([*a, *c, _AND], [*b, *d, _AND]) for a, b in first for c, d in second]


def _masked(cases: list[Product], products: list[Product]) -> list[Product]:
    """Keep the products only in these cases. A factor 0 would not hide a NaN, as `where` does."""
    return [
        ([*a, *c, 0.0, _WHERE], [*b, *d, 0.0, _WHERE])
        for a, b in cases
        for c, d in products
        if c != [0.0]
    ]
