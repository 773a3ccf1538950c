"""The few times at which the dearer studies look at a problem in time."""

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.problem import Equation

_MOST_TIMES = 4


def studied_steps(equation: Equation) -> Ints:
    """Spread over the problem's own times after 0, and with the last. None for a steady one."""
    if equation.system.storage is None:
        return np.arange(0)
    steps = np.flatnonzero(equation.system.storage.timeline.times > 0)
    return steps[np.unique(np.linspace(len(steps) - 1, 0, _MOST_TIMES).round().astype(int))]


def studied_times(equation: Equation) -> Floats | None:
    storage = equation.system.storage
    return None if storage is None else storage.timeline.times[studied_steps(equation)]
