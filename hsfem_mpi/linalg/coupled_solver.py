"""Choosing and running the solver of the coupled system."""

from functools import partial

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.errors import HsfemError
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.kernels.symbolic import SymbolicFactor
from hsfem_mpi.linalg.coupled_matrix import CoupledMatrix, GatheredFactor, Products, factor_size
from hsfem_mpi.linalg.ksp import BlockMap, PlainKsp, StackedKsp, explained, has_package
from hsfem_mpi.linalg.options import has_options, matrix_views
from hsfem_mpi.linalg.two_level import TwoLevel
from hsfem_mpi.parallel.collective import allreduce_sum
from hsfem_mpi.parallel.settings import ParallelSettings

PREFIX = "online_"
# The share of a rank's memory that a factor may take.
FACTOR_SHARE = 0.4
# All ranks of MUMPS together take this many times the bytes of the bare factor.
MUMPS_OVERHEAD = 2.5
# A factorisation of this many operations takes seconds, and is never worth avoiding.
_CHEAP_FLOPS = 3e11
# The share of a rank's memory for the coarse factor of the iterative solver.
_COARSE_SHARE = 0.1
# Operations per entry of a sample's factor, above which the mesh behaves as a 3D one.
_SOLID_FLOPS = 300
# MUMPS is taken to gain no more than this from any number of ranks.
_MUMPS_SPEED_UP = 32
_REFINEMENT_STEPS = 6
# An iterative solve takes about as long as this many dense operations per matrix entry.
_ITERATIVE_COST = 6000
_ITERATIVE_WIDTH = 16


def choose_method(
    symbolic: SymbolicFactor, sizes: Ints, ranks: int, settings: ParallelSettings, solves: float
) -> str:
    """Choose "options", "block", "mumps" or "iterative", for about `solves` right-hand sides."""
    if has_options(PREFIX):
        return "options"
    direct = "mumps" if ranks > 1 and has_package("mumps") else "block"
    if settings.solver != "auto":
        return direct if settings.solver == "direct" else "iterative"
    size, flops = factor_size(symbolic, sizes)
    # The block factor is on one rank, while iterations use them all.
    sharing = min(ranks, _MUMPS_SPEED_UP) if direct == "mumps" else 1
    if direct == "mumps":
        size *= MUMPS_OVERHEAD / ranks
    entries = float(sizes[symbolic.original.rows] @ sizes[symbolic.original.columns])
    iterating = solves * entries * _ITERATIVE_COST * sharing / ranks
    is_cheap = flops < _CHEAP_FLOPS and (ranks == 1 or direct == "mumps")
    fits = size < FACTOR_SHARE * settings.memory
    return direct if fits and (is_cheap or flops < iterating) else "iterative"


class CoupledSolver:
    """Solves SM c = b for blocks of right-hand sides, which are distributed as the matrix is.

    If some samples have negative weights, SM may be indefinite. All ranks must call each method.
    """

    def __init__(
        self,
        matrix: CoupledMatrix,
        symbolic: SymbolicFactor,
        settings: ParallelSettings,
        has_negative_weights: bool,
        solves: float,
    ) -> None:
        self._matrix, self._is_doubtful, self.iterations = matrix, False, 0
        self._comm = comm = matrix.layout.comm
        self._choose = partial(choose_method, symbolic, matrix.sizes, comm.size, settings)
        self.method = self._choose(np.inf if has_negative_weights else solves)
        self._indefinite, self._products = has_negative_weights, Products(matrix)
        krylov = "gmres" if has_negative_weights else "cg"
        self._ksp: PlainKsp | StackedKsp
        self._precondition: BlockMap
        if self.method == "block":
            self._precondition = factor = GatheredFactor(
                comm, lambda: symbolic, matrix.sizes, matrix.values
            )
            self._is_doubtful = factor.doubtful
            self.name = "a block factorisation" + (" on the first rank" if comm.size > 1 else "")
            self._ksp = StackedKsp(comm, PREFIX, name=self.name)
        elif self.method == "iterative":
            # Patches grow until the coarse factor, which the first rank holds, fits.
            excess = factor_size(symbolic, matrix.sizes)[0] / (_COARSE_SHARE * settings.memory)
            patch = 16 if symbolic.flops < _SOLID_FLOPS * symbolic.fill else 32
            patch *= 2 ** int(np.ceil(np.log2(max(1, 2 * excess / patch))))
            self._precondition = TwoLevel(matrix, self._products, patch)
            self.name = f"iterative {krylov} on two levels, with patches of {patch} nodes"
            self._ksp = StackedKsp(comm, PREFIX, krylov, self.name)
        else:
            fallback = "lu" if comm.size == 1 else "bjacobi"
            self._ksp = PlainKsp(
                comm, PREFIX, "mumps" if has_package("mumps") else fallback, krylov
            )
            self._ksp.take(matrix.petsc())
            self.name = "MUMPS" if self.method == "mumps" else str(self._ksp)
        if isinstance(self._ksp, StackedKsp) and matrix_views(PREFIX):
            self._show_matrix()

    def suits(self, solves: float) -> bool:
        """Say whether to keep this solver for so many right-hand sides. A factor is always kept."""
        return self.method != "iterative" or self._choose(solves) == "iterative"

    def _show_matrix(self) -> None:
        """Assemble the matrix for PETSc's viewers alone."""
        assembled = self._matrix.petsc()
        assembled.setOptionsPrefix(PREFIX)
        with explained(PREFIX):
            for name in matrix_views(PREFIX):
                assembled.viewFromOptions(f"-{name}")
        assembled.destroy()

    def _multiply(self, x: Floats, y: Floats) -> None:
        y[:] = self._products.of(x)

    def solve(self, loads: Floats) -> Floats:
        if isinstance(self._ksp, PlainKsp):
            solutions = self._ksp.solve(loads)
            self.iterations = self._ksp.iterations
            return solutions
        solutions = aligned(*loads.shape)
        if self.method == "block":
            self._ksp.solve(self._precondition, loads, solutions, self._multiply)
            return self._refined(self._ksp, loads, solutions) if self._is_doubtful else solutions
        # One residual norm covers all columns, so they must be of one size.
        sizes = np.sqrt(allreduce_sum(self._comm, (loads**2).sum(axis=0)))
        used = np.flatnonzero(sizes)
        for part in chunks(len(used), _ITERATIVE_WIDTH):
            block = np.ascontiguousarray(loads[:, used[part]] / sizes[used[part]])
            found = np.empty_like(block)
            self.iterations = self._ksp.solve(self._precondition, block, found, self._multiply)
            solutions[:, used[part]] = found * sizes[used[part]]
        self._products.release()
        return solutions

    def _refined(self, ksp: StackedKsp, loads: Floats, solutions: Floats) -> Floats:
        """Improve solutions by iterative refinement, since the factor pivots only within fronts."""
        step = np.empty_like(solutions)
        for _ in range(_REFINEMENT_STEPS):
            residuals = loads - self._matrix.times(solutions)
            ksp.solve(self._precondition, residuals, step, self._multiply)
            solutions += step
            change, size = allreduce_sum(
                self._comm, [(v**2).sum(axis=0) for v in (step, solutions)]
            )
            if (change <= 1e-12 * size).all():
                return solutions
        cause = "the coefficient spans too many orders of magnitude; lower its variance"
        if self._indefinite:
            cause = 'the sparse grid has negative weights; use samples.rule = "sobol"'
        raise HsfemError(f"the coupled matrix is singular in double precision, because {cause}")

    def close(self) -> None:
        """Free a distributed factor now. Otherwise it waits for PETSc's garbage collection."""
        if isinstance(self._ksp, PlainKsp):
            self._ksp.close()
