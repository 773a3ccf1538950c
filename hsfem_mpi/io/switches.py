"""Finding the times at which a formula switches, so that no pulse of it is missed.

In `t % 1 < 1e-6`, no grid of times would meet a pulse. But the quotient of `t % 1` changes once a
day, which any grid shows, and bisection finds each change. Just after each, the comparison holds,
and bisection finds where it ends. So the operations are followed from the inside out.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.io.operations import FUNCTIONS, Operation, Step, compare, evaluated, with_operands

# A state is a function of some operands that is constant between the switches of an operation.
_State = tuple[Operation, list[list[Step]]]

_EVEN_TIMES, _EARLY_DECADES, _MOST_SWITCHES = 2048, 18, 100_000
# Only a sum of so few steps is watched, as t - 3 is. Longer ones would take quadratic time.
_SHORT_SUM = 8
_STATES: dict[Operation, Operation] = {
    np.mod: np.floor_divide,
    np.floor: np.floor,
    np.ceil: np.ceil,
    np.rint: np.rint,
    np.sign: np.signbit,
    np.abs: np.signbit,
}
_CHOICES = [FUNCTIONS[name].operation for name in ("min", "max", "clip")]


def switch_times(program: list[Step], name: str, last: float) -> Floats:
    """Return where the parts of a formula in `name` alone jump or turn, between 0 and `last`."""
    if not any(_jumps(step, operands) for step, operands in with_operands(program)):
        return np.zeros(0)
    early = np.geomspace(last * 10.0**-_EARLY_DECADES, last, 2 * _EARLY_DECADES)
    # Uneven steps cannot keep in time with a cycle.
    places = np.arange(1, _EVEN_TIMES)
    times = np.union1d(early, (places - places * 2**0.5 % 1) * (last / _EVEN_TIMES))
    found = [np.zeros(0)]
    for step, operands in with_operands(program):
        for state, inner in (*_jumps(step, operands), *_turns(step, operands)):
            if {own for steps in inner for own in steps if isinstance(own, str)} == {name}:
                after = _changes(partial(_state_at, state, inner, name), times)
                times = np.union1d(times, np.append(after, np.nextafter(after, 0)))
                found.append(after)
    return np.unique(np.concatenate(found))


def _jumps(step: Step, operands: list[list[Step]]) -> list[_State]:
    """Return the states at whose changes an operation jumps or has a corner."""
    operation = step[0] if isinstance(step, tuple) else None
    if operation in _STATES:
        return [(_STATES[operation], operands)]
    if operation in _CHOICES:
        return [(np.less, list(pair)) for pair in combinations(operands[:_SHORT_SUM], 2)]
    if isinstance(operation, partial) and operation.func is compare:
        return [(test, operands[i : i + 2]) for i, test in enumerate(operation.args[0])]
    return []


def _turns(step: Step, operands: list[list[Step]]) -> Iterator[_State]:
    """Yield the states at whose changes a narrow peak may lie, as in (t - 3)^2 < 1e-9."""
    if step in ((np.add, 2), (np.subtract, 2)) and sum(map(len, operands)) < _SHORT_SUM:
        assert isinstance(step, tuple)
        yield (lambda one, other: step[0](one, other) < 0), operands
    if step in ((np.sin, 1), (np.cos, 1)):
        yield (lambda angle: np.floor(angle / (np.pi / 2))), operands


def _state_at(state: Operation, operands: list[list[Step]], name: str, times: Floats) -> Array:
    with np.errstate(all="ignore"):
        values = state(*(evaluated(steps, {name: times}) for steps in operands))
    return np.nan_to_num(values, nan=0.5)


def _changes(state: Callable[[Floats], Array], times: Floats) -> Floats:
    """Return the first number after each change of a state, or none if there are too many."""
    values, found = state(times), [np.zeros(0)]
    low, high, before, after = times[:-1], times[1:], values[:-1], values[1:]
    while (differs := before != after).any():
        low, high, before, after = low[differs], high[differs], before[differs], after[differs]
        if len(low) > _MOST_SWITCHES:
            return np.zeros(0)
        middle = low + (high - low) / 2
        is_open = (low < middle) & (middle < high)
        found.append(high[~is_open])
        middle = middle[is_open]
        between = state(middle)
        low, high = np.append(low[is_open], middle), np.append(middle, high[is_open])
        before, after = np.append(before[is_open], between), np.append(between, after[is_open])
    return np.concatenate(found)
