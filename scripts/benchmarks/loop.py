"""The rival: the Monte Carlo loop that a competent user writes with SciPy."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import hsfem_mpi as hs


class Loop:
    """A fixed pattern, one splu per sample with a symmetric ordering, all forcings as a block."""

    def __init__(self, problem: hs.Problem) -> None:
        self._equation = equation = problem.equation
        pattern, entries = equation.system.operator.pattern.mirrored()
        self._stiffness = equation.system.operator.stiffness.rows(entries)
        arrays = np.ones(pattern.entries), pattern.columns.astype("i4"), pattern.indptr.astype("i4")
        self._matrix = sparse.csc_array(arrays, (pattern.size,) * 2)

    def statistics(self, loads: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Mean and SD (free nodes x forcings) on the first `count` samples."""
        system, lifts = self._equation.system, self._equation.system.lifts
        loads = np.asfortranarray(loads)
        first, second = np.zeros_like(loads), np.zeros_like(loads)
        for omega in self._equation.samples.points(np.arange(count)):
            a = system.values(omega[None])
            self._matrix.data = self._stiffness.at(a)[:, 0]
            factor = splu(self._matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
            u = factor.solve(loads + lifts[0].at(a) if lifts else loads)
            first += u
            second += np.square(u, out=u)
        mean = first / count + self._equation.system.boundary.datum
        return mean, np.sqrt(np.maximum(second / count - (first / count) ** 2, 0))
