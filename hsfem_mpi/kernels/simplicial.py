"""Sparse Cholesky for thin factors: vectorised across samples, then across right-hand sides."""

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, offsets_of, ranges
from hsfem_mpi.kernels.native import LANES, aligned, native
from hsfem_mpi.kernels.symbolic import SymbolicFactor

# The most columns that are factored together: GROUP in simplicial.c.
_GROUP = 8


class Simplicial:
    """Factors up to `at_once` positive definite matrices of one pattern together."""

    at_once = LANES

    def __init__(self, symbolic: SymbolicFactor) -> None:
        pattern, rows, order = symbolic.pattern, symbolic.factor_rows(), symbolic.order
        by_column = np.argsort(rows.columns, kind="stable")
        column_ptr, column_rows = offsets_of(symbolic.counts), rows.rows[by_column]
        self.size = rows.entries + rows.size
        where = np.argsort(by_column).astype(np.int32)
        source = np.argsort(symbolic.entry)
        self._columns = columns = column_ptr, column_rows.astype(np.int32)
        self._by_rows = (
            *(pattern.size, pattern.indptr, pattern.columns, source),
            *(rows.indptr, rows.columns.astype(np.int32), where, *columns),
        )
        down, starts = np.argsort(pattern.columns, kind="stable"), _group_starts(symbolic)
        self._by_groups = (
            *(pattern.size, offsets_of(np.bincount(pattern.columns))),
            *(pattern.rows[down].astype(np.int32), source[down], *columns),
            *(len(starts) - 1, starts, *_updates(starts, column_ptr, column_rows)),
            np.zeros(pattern.size, np.int32),
        )
        self._sweeps = pattern.size, order, column_ptr, order[column_rows].astype(np.int32)
        panel = _GROUP * (1 + int(symbolic.counts.max()))
        self._work = aligned(rows.entries + 2 * rows.size + panel, LANES)

    def factor(self, values: Floats, factors: Floats | None = None) -> float:
        """Factor the matrices in values (s x entries), and return the least pivot / diagonal.

        This fills any `factors` (s x size), for `solve`. `solve_each` needs none. The values are
        not copied if they are the transpose of a contiguous array with LANES columns.
        """
        filled = values if len(values) == LANES else values[np.arange(LANES) % len(values)]
        lanes, factors = np.ascontiguousarray(filled.T), np.empty(0) if factors is None else factors
        return native().factor_lanes(*self._by_groups, lanes, self._work, len(factors), factors)

    def factor_by_sums(self, values: Floats, sums: Floats, factor: Floats) -> bool:
        """Factor one matrix of high contrast from its row sums. Say if it is positive definite."""
        values, sums, work = values.copy(), sums[self._sweeps[1]], np.zeros(len(sums))
        return native().factor_by_sums(*self._by_rows, values, sums, work, factor) > 0

    def solve(self, factor: Floats, loads: Floats, solutions: Floats) -> None:
        """Solve with a factor. Both blocks are nodes x width, for 1 or a multiple of LANES."""
        native().sweep(*self._sweeps, factor, loads.shape[1], loads, solutions)

    def solve_each(self, loads: Floats, solutions: Floats) -> None:
        """Solve each matrix of the last `factor` for one load. The loads follow one another."""
        size, order = self._sweeps[:2]
        native().sweep_lanes(
            size, order, *self._columns, self._work, loads.size // size, loads, solutions
        )


def _group_starts(symbolic: SymbolicFactor) -> Ints:
    """Cut the factor's supernodes into groups. Give each one's first column, and then the size."""
    steps, counts = np.arange(len(symbolic.counts)), symbolic.counts
    goes_on = (symbolic.parent[:-1] == steps[1:]) & (counts[:-1] == counts[1:] + 1)
    supernode_start = np.maximum.accumulate(np.where(np.append(False, goes_on), 0, steps))
    return np.append(steps[(steps - supernode_start) % _GROUP == 0], len(steps))


def _updates(starts: Ints, column_ptr: Ints, column_rows: Ints) -> tuple[Ints, Ints]:
    """List the earlier groups that change each group, as offsets into a table and that table.

    A row of the table has the earlier group's first column and width. Then come the first and the
    number of those rows below it that are columns of the later group.
    """
    widths, tops = np.diff(starts), column_ptr[starts[1:] - 1]
    heights, groups = column_ptr[starts[1:]] - tops, np.arange(len(starts) - 1)
    entries, earlier = ranges(tops, heights), np.repeat(groups, heights)
    later = np.repeat(groups, widths)[column_rows[entries]]
    _, firsts, counts = np.unique(
        later * len(groups) + earlier, return_index=True, return_counts=True
    )
    earlier = earlier[firsts]
    table = np.column_stack(
        [starts[earlier], widths[earlier], entries[firsts] - tops[earlier], counts]
    )
    return offsets_of(np.bincount(later[firsts], minlength=len(groups))), table.astype(np.int32)
