"""The baseline: a Monte Carlo loop on CHOLMOD, through PETSc, that analyses the matrix once."""

import time
from itertools import product
from typing import Any

import numpy as np

import hsfem_mpi as hs
from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.kernels.pattern import Pattern
from hsfem_mpi.linalg.ksp import has_package
from hsfem_mpi.parallel.runtime import load_petsc

FACTORS = ("simplicial", "supernodal")
# CHOLMOD chooses its own ordering, or takes that of METIS, which our kernels use.
ORDERINGS = ("CHOLMOD", "METIS")
# The columns in one call. A narrow block stays in the cache, and a wide one suits BLAS.
WIDTHS = (16, 256)
_SAMPLES_AT_ONCE = 8


def has_cholmod() -> bool:
    return has_package("suitesparse")


class Loop:
    """Factors each sample on one symbolic analysis, and solves all forcings with that factor.

    It draws and assembles the samples with hsfem's own code, so that it is not slower there.
    """

    def __init__(self, problem: hs.Problem, factor: str, ordering: str, width: int) -> None:
        self.description = f"{factor}, in {ordering}'s order, with blocks of {width}"
        self._equation, self._width, petsc = problem.equation, width, load_petsc()
        operator = problem.equation.system.operator
        size = operator.pattern.size
        self._order = operator.symbolic.order if ordering == "METIS" else np.arange(size)
        step = np.argsort(self._order)
        lower, places = Pattern.of(
            size, step[operator.pattern.rows], step[operator.pattern.columns]
        )
        # CHOLMOD reads only the upper triangle, whose rows are the columns of the lower one.
        by_column = np.argsort(lower.columns, kind="stable")
        self._stiffness = operator.stiffness.rows(np.argsort(places)[by_column])
        self._lifts = [lift.rows(self._order) for lift in problem.equation.system.lifts[:1]]
        indptr = np.searchsorted(lower.columns[by_column], np.arange(size + 1))
        self._entries = np.zeros(lower.entries)
        indices = (a.astype(petsc.IntType) for a in (indptr, lower.rows[by_column]))
        self._matrix = petsc.Mat().createAIJWithArrays(
            (size, size), (*indices, self._entries), comm=petsc.COMM_SELF
        )
        self._pc = petsc.PC().create(petsc.COMM_SELF)
        self._pc.setOptionsPrefix("loop_")
        self._pc.setOperators(self._matrix)
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType("cholmod")
        self._pc.setFactorOrdering("natural" if ordering == "METIS" else "external")
        # Newer releases of PETSc read this option under the prefix, and older ones without it.
        for prefix in ("", "loop_"):
            petsc.Options(prefix)["mat_cholmod_factor"] = factor
        self.statistics(np.zeros((size, 1)), 1)

    @classmethod
    def fastest(cls, problem: hs.Problem, loads: Floats) -> "Loop":
        """Try CHOLMOD's settings on these loads, as a user would before a long study."""
        widths = {min(width, loads.shape[1]) for width in WIDTHS}
        loops = [cls(problem, *settings) for settings in product(FACTORS, ORDERINGS, widths)]

        def cost(loop: Loop, count: int) -> float:
            """Give the processor's time, so that other programs do not sway the choice."""
            start = time.process_time()
            loop.statistics(loads, count)
            return time.process_time() - start

        count = int(np.clip(0.2 / cost(loops[0], 1), 1, problem.equation.samples.count))
        turns = [[cost(loop, count) for loop in loops] for _ in range(3)]
        return loops[np.min(turns, axis=0).argmin()]

    def statistics(self, loads: Floats, count: int) -> tuple[Floats, Floats]:
        """Give the mean and the SD (free nodes x forcings) on the first `count` samples."""
        system, samples = self._equation.system, self._equation.samples
        # All blocks solve into one buffer, which then stays in the cache.
        buffer = np.zeros((len(loads), min(self._width, loads.shape[1])), order="F")
        parts = chunks(loads.shape[1], self._width)
        blocks = [_Block(loads[self._order, part], buffer) for part in parts]
        for part in chunks(count, _SAMPLES_AT_ONCE):
            a = system.values(samples.points(np.arange(part.start, part.stop)))
            lifts = [lift.at(a) for lift in self._lifts]
            for sample, entries in enumerate(self._stiffness.at(a).T):
                self._entries[:] = entries
                self._matrix.stateIncrease()
                self._pc.setUp()
                for block in blocks:
                    block.add(self._pc, lifts[0][:, [sample]] if lifts else None)
        sums = np.concatenate([block.sums for block in blocks], axis=1)
        mean, square = sums[..., np.argsort(self._order)].transpose(0, 2, 1) / count
        return mean + system.boundary.datum, np.sqrt(np.maximum(square - mean**2, 0))


class _Block:
    """Some columns of loads, with the sums of their solutions and of the squares of those."""

    def __init__(self, loads: Floats, buffer: Floats) -> None:
        petsc = load_petsc()
        self._loads = np.asfortranarray(loads)
        self._b, self._u = self._loads.copy("F"), buffer[:, : loads.shape[1]]
        self._dense = [
            petsc.Mat().createDense(loads.shape, array=array, comm=petsc.COMM_SELF)
            for array in (self._b, self._u)
        ]
        self.sums = np.zeros((2, *loads.T.shape))

    def add(self, pc: Any, lift: Floats | None) -> None:
        if lift is not None:
            np.add(self._loads, lift, out=self._b)
        pc.matApply(*self._dense)
        self.sums[0] += self._u.T
        self.sums[1] += np.square(self._u, out=self._u).T
