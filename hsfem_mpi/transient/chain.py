"""The solves at shifts that stand for time. `transient/timeline.py` has the theory."""

from collections.abc import Callable, Iterator

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.kernels.native import aligned

# Writes inv(A + shift M) times its second argument into its third. Both are rows x width.
ShiftedSolve = Callable[[float, Floats, Floats], None]


def chain(solve: ShiftedSolve, mass: Floats, shifts: Floats, loads: Floats) -> Iterator[Floats]:
    """Yield phi_k applied to the loads, for each shift s_k in turn.

        y_k = inv(A + s_k M) b_k,      b_(k+1) = b_k - 2 s_k M y_k,      b_0 = loads

    Each y_k overwrites the one before.
    """
    right, solutions, change = (aligned(*loads.shape) for _ in range(3))
    right[:] = loads
    for shift in shifts.tolist():
        solve(shift, right, solutions)
        yield solutions
        right -= np.multiply(solutions, 2 * shift * mass[:, None], out=change)


def nested_sum(
    solve: ShiftedSolve, mass: Floats, shifts: Floats, loads: Callable[[int], Floats], total: Floats
) -> None:
    """Write the sum over k of phi_k applied to loads(k) into `total`, by Horner's rule."""
    right, solutions = aligned(*total.shape), aligned(*total.shape)
    total[:] = 0
    for place, shift in reversed(list(enumerate(shifts.tolist()))):
        np.subtract(loads(place), 2 * shift * mass[:, None] * total, out=right)
        solve(shift, right, solutions)
        total += solutions


def recurrence(shifts: Floats) -> Floats:
    """Return the matrix H for which the chain Y of a load b has A Y = b - M Y H."""
    return np.diag(shifts) + np.triu(np.tile(2 * shifts[:, None], len(shifts)), 1)
