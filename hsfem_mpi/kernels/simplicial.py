"""Sparse Cholesky for thin factors: vectorised across samples, then across right-hand sides."""

import numpy as np

from hsfem_mpi.arrays import Floats, offsets_of
from hsfem_mpi.kernels.native import LANES, aligned, native
from hsfem_mpi.kernels.symbolic import SymbolicFactor


class Simplicial:
    """Factors up to `at_once` positive definite matrices of one pattern together."""

    at_once = LANES

    def __init__(self, symbolic: SymbolicFactor) -> None:
        pattern, rows, order = symbolic.pattern, symbolic.factor_rows(), symbolic.order
        by_column = np.argsort(rows.columns, kind="stable")
        column_ptr, column_rows = offsets_of(symbolic.counts), rows.rows[by_column]
        self.size = rows.entries + rows.size
        where = np.argsort(by_column).astype(np.int32)
        self._structure = (
            *(pattern.size, pattern.indptr, pattern.columns, np.argsort(symbolic.entry)),
            *(rows.indptr, rows.columns.astype(np.int32), where),
            *(column_ptr, column_rows.astype(np.int32)),
        )
        self._sweeps = pattern.size, order, column_ptr, order[column_rows].astype(np.int32)
        self._work = aligned(rows.entries + 2 * rows.size, LANES)

    def factor(self, values: Floats, factors: Floats) -> float:
        """Fill factors (s x size) from values (s x entries). Return the least pivot / diagonal."""
        return native().factor_lanes(*self._structure, len(values), values, self._work, factors)

    def factor_by_sums(self, values: Floats, sums: Floats, factor: Floats) -> bool:
        """Factor one matrix of high contrast from its row sums. Say if it is positive definite."""
        sums, work = sums[self._sweeps[1]], np.zeros(len(sums))
        return native().factor_by_sums(*self._structure, values, sums, work, factor) > 0

    def solve(self, factor: Floats, loads: Floats, solutions: Floats) -> None:
        """Solve with a factor. Both blocks are nodes x width, for 1 or a multiple of LANES."""
        native().sweep(*self._sweeps, factor, loads.shape[1], loads, solutions)
