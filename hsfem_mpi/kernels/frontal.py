"""Multifrontal factorisation by BLAS-3, for 3D samples and for the coupled matrix."""

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, offsets_of, ranges
from hsfem_mpi.kernels.native import aligned, native
from hsfem_mpi.kernels.symbolic import SymbolicFactor

# The arrays of a plan that place the matrix's entries in the fronts, as the kernel takes them.
_ASSEMBLY = ("children", "entry_ptr", "entries", "rows", "columns", "start", "value_ptr")


class Frontal:
    """Factors a symmetric matrix, definite or not, in which node i has sizes[i] unknowns.

    The values are the row-major blocks of the lower triangle, in the order of the pattern.
    """

    at_once = 1

    def __init__(
        self, symbolic: SymbolicFactor, sizes: Ints, plan: dict[str, Ints] | None = None
    ) -> None:
        """Plan the fronts, or reuse the `plan` of another `Frontal` of the same pattern."""
        self.plan = plan = plan or _plan(symbolic, sizes)
        pivots, orders = plan["pivots"], np.diff(plan["front_ptr"])
        self._fronts = (len(pivots), plan["front_ptr"], plan["unknowns"], pivots)
        self._assembly = tuple(plan[name] for name in _ASSEMBLY)
        self._stack, self._largest = int(plan["stack"]), int(orders.max())
        self._unknowns = int(plan["start"][-1])
        self.size = int(orders @ pivots)
        self.workspace = self._largest**2 + self._stack

    def factor(self, values: Floats, factors: Floats) -> float:
        """Fill factors (1 x size) from values (1 x all block entries).

        Returns the least pivot / diagonal: negative if indefinite, and 0 if singular.
        """
        work = np.empty(self.workspace + self._largest)
        front, stack, diagonal = np.split(work, [self._largest**2, self.workspace])
        place, waiting = np.empty((2, self._unknowns), dtype=np.int64)
        swaps = np.empty(self._largest, dtype=np.int64)
        return native().factor_fronts(
            *self._fronts, *self._assembly, values, factors,
            front, stack, diagonal, place, waiting, swaps,
        )  # fmt: skip

    def solve(self, factor: Floats, loads: Floats, solutions: Floats) -> None:
        """Solve with a factor. `loads` and `solutions` are unknowns x width."""
        solutions[:] = loads
        width = loads.shape[1]
        native().solve_fronts(
            *self._fronts, factor, width, solutions, aligned(2 * self._largest, width)
        )


def _plan(symbolic: SymbolicFactor, sizes: Ints) -> dict[str, Ints]:
    """Lay out the fronts: their unknowns and pivots, their entries, and the stack of updates."""
    pattern, order, original = symbolic.pattern, symbolic.order, symbolic.original
    bounds = _fronts(symbolic, float(sizes.mean()))
    front_of = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    steps, lengths = _members(symbolic, bounds, front_of)
    start, nodes = offsets_of(sizes), order[steps]
    front_ptr = offsets_of(sizes[nodes])[offsets_of(lengths)]
    pivots, orders = np.diff(offsets_of(sizes[order])[bounds]), np.diff(front_ptr)
    owner = front_of[pattern.columns[symbolic.entry]]
    # Each front passes an update to the front that has the parent of its last step.
    parents, updates = (
        symbolic.parent[bounds[1:] - 1],
        (orders - pivots) * (orders - pivots + 1) // 2,
    )
    takers, growth = front_of[parents[parents >= 0]], updates.copy()
    np.subtract.at(growth, takers, updates[parents >= 0])
    return {
        "front_ptr": front_ptr,
        "unknowns": ranges(start[nodes], sizes[nodes]),
        "pivots": pivots,
        "children": np.bincount(takers, minlength=len(pivots)),
        "entry_ptr": offsets_of(np.bincount(owner, minlength=len(pivots))),
        "entries": np.argsort(owner, kind="stable"),
        "rows": original.rows,
        "columns": original.columns,
        "start": start,
        "value_ptr": offsets_of(sizes[original.rows] * sizes[original.columns]),
        "stack": np.array(np.cumsum(growth).max()),
    }


def _fronts(symbolic: SymbolicFactor, block: float) -> Ints:
    """Group the steps into fronts. Storing a few zeros makes the matrix products larger."""
    parent, counts = symbolic.parent.tolist(), symbolic.counts.tolist()
    bounds, zeros = [0], 0
    for step in range(1, len(parent)):
        width = step - bounds[-1]
        zeros += width * (counts[step] + 1 - counts[step - 1])
        share = 0.5 if width * block < 8 else 0.08
        if parent[step - 1] != step or zeros > share * (width + 1) * (counts[step] + width / 2 + 1):
            bounds.append(step)
            zeros = 0
    return np.array([*bounds, len(parent)], dtype=np.int64)


def _members(symbolic: SymbolicFactor, bounds: Ints, front_of: Ints) -> tuple[Ints, Ints]:
    """List the steps of each front in turn, rising, and count them.

    A front has its own steps, and the rows of the factor's column for the last of those.
    """
    below = symbolic.factor_rows(bounds[1:] - 1)
    fronts = np.concatenate([front_of, front_of[below.columns]])
    steps = np.concatenate([np.arange(len(front_of)), below.rows])
    return steps[np.argsort(fronts, kind="stable")], np.bincount(fronts)
