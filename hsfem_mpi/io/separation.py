"""Writing a formula's program as a sum of products, to part one variable from the others."""

import numpy as np

from hsfem_mpi.io.operations import Step

# Two programs: one without the variable, and one with no other.
Product = tuple[list[Step], list[Step]]

_MOST_PRODUCTS = 64
_TIMES, _OVER, _MINUS = (np.multiply, 2), (np.divide, 2), (np.negative, 1)


def separated(program: list[Step], name: str) -> list[Product] | None:
    """None if sums, products and quotients do not part them."""
    stack: list[tuple[list[Step], list[Product]]] = []
    for step in program:
        count = step[1] if isinstance(step, tuple) else 0
        operands = stack[len(stack) - count :]
        whole = [*(inner for steps, _ in operands for inner in steps), step]
        names = {inner for inner in whole if isinstance(inner, str)}
        products: list[Product] | None
        if name not in names:
            products = [(whole, [1.0])]
        elif names == {name}:
            products = [([1.0], whole)]
        else:
            products = _combined(step, [parts for _, parts in operands])
        if products is None or len(products) > _MOST_PRODUCTS:
            return None
        stack[len(stack) - count :] = [(whole, products)]
    return stack[0][1]


def _combined(step: Step, operands: list[list[Product]]) -> list[Product] | None:
    first, last = operands[0], operands[-1]
    if step == (np.add, 2):
        return first + last
    if step in (_MINUS, (np.subtract, 2)):
        return (first if step != _MINUS else []) + [([*other, _MINUS], own) for other, own in last]
    if step == _TIMES or (step == _OVER and len(last) == 1):
        return [([*a, *c, step], [*b, *d, step]) for a, b in first for c, d in last]
    return None
