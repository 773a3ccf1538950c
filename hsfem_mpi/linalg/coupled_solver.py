"""Choosing and running the solver of the coupled system."""

from functools import partial

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.errors import HsfemError
from hsfem_mpi.kernels.native import LANES, aligned
from hsfem_mpi.kernels.symbolic import SymbolicFactor
from hsfem_mpi.linalg.coupled_matrix import CoupledMatrix, GatheredFactor, factor_size
from hsfem_mpi.linalg.ksp import TOLERANCE, PlainKsp, StackedKsp, explained, has_package
from hsfem_mpi.linalg.multigrid import Multigrid
from hsfem_mpi.linalg.options import has_options, matrix_views
from hsfem_mpi.parallel.collective import allreduce_sum
from hsfem_mpi.parallel.settings import ParallelSettings

PREFIX = "online_"
# The share of a rank's memory that a factor may take.
FACTOR_SHARE = 0.4
# All ranks of MUMPS together take this many times the bytes of the bare factor.
MUMPS_OVERHEAD = 2.5
_REFINEMENT_STEPS = 6
# Costs are counted in operations of the block factorisation, of which a core does 2e10 a second.
# A factorisation of this cost is never worth avoiding.
_CHEAP_FLOPS = 4e9
# For each direct method: the cost of an operation, and that of a solve for each byte of the factor.
_DIRECT_COSTS = {"block": (1.0, 0.25), "mumps": (1.4, 2.0)}
# MUMPS first orders the nodes, on one rank, at this cost for each.
_MUMPS_ORDERING = 1.2e5
# MUMPS is taken to gain no more than this from any number of ranks.
_MUMPS_SPEED_UP = 32
# The cost of iterating to 1e-8, for each right-hand side and each number in the matrix.
_ITERATIVE_COST = 600
# Reaching a block costs the iterations as much as this many of its numbers.
_BLOCK_OVERHEAD = 7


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
    pattern, (per_flop, per_byte) = symbolic.original, _DIRECT_COSTS[direct]
    numbers = float(sizes[pattern.rows] @ sizes[pattern.columns])
    iterating = solves * _ITERATIVE_COST * (numbers + _BLOCK_OVERHEAD * pattern.entries) / ranks
    # The block factor is on one rank, while iterations use them all.
    factoring = per_flop * flops + solves * per_byte * size
    if direct == "mumps":
        ordering = _MUMPS_ORDERING * len(sizes)
        factoring, flops = factoring / min(ranks, _MUMPS_SPEED_UP) + ordering, flops + ordering
        size *= MUMPS_OVERHEAD / ranks
    is_cheap = flops < _CHEAP_FLOPS and (ranks == 1 or direct == "mumps")
    fits = size < FACTOR_SHARE * settings.memory
    # Infinitely many solves make a tie, which the factor wins.
    return direct if fits and (is_cheap or factoring <= iterating) else "iterative"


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
        self._indefinite = has_negative_weights
        krylov = "gmres" if has_negative_weights else "cg"
        self._ksp: PlainKsp | StackedKsp
        self._precondition: GatheredFactor | Multigrid
        if self.method == "block":
            self._precondition = factor = GatheredFactor(
                comm, lambda: symbolic, matrix.sizes, matrix.values
            )
            self._is_doubtful = factor.doubtful
            self.name = "a block factorisation" + (" on the first rank" if comm.size > 1 else "")
            self._ksp = StackedKsp(comm, PREFIX, name=self.name)
        elif self.method == "iterative":
            self._precondition = cycle = Multigrid(matrix, FACTOR_SHARE * settings.memory)
            self.name = f"iterative {krylov} with multigrid on {cycle.levels} levels"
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
        self._matrix.times(x, y)

    def solve(self, loads: Floats, tolerance: float = TOLERANCE) -> Floats:
        """Take this rank's rows of the loads, and return its rows of the solutions.

        Only the iterative method uses `tolerance`. It stops when the preconditioned residual has
        fallen by this factor. A solution's relative error is then a few times `tolerance`.
        """
        if isinstance(self._ksp, PlainKsp):
            solutions = self._ksp.solve(loads)
            self.iterations = self._ksp.iterations
            return solutions
        solutions = aligned(*loads.shape)
        if isinstance(self._precondition, Multigrid):
            self._iterate(self._ksp, self._precondition, loads, solutions, tolerance)
            return solutions
        self._ksp.solve(self._precondition, loads, solutions, self._multiply)
        return self._refined(self._ksp, loads, solutions) if self._is_doubtful else solutions

    def _iterate(
        self, ksp: StackedKsp, cycle: Multigrid, loads: Floats, out: Floats, tolerance: float
    ) -> None:
        # One residual norm covers all columns, so they must be of one size.
        sizes = np.sqrt(allreduce_sum(self._comm, np.einsum("ij,ij->j", loads, loads)))
        used = np.flatnonzero(sizes)
        for part in chunks(len(used), LANES):
            columns = used[part]
            count = len(columns)
            # The kernels are quickest on one column or on LANES, so others are filled up.
            block, found = (aligned(len(loads), LANES if count > 1 else 1) for _ in range(2))
            np.divide(loads.take(columns, axis=1), sizes[columns], out=block[:, :count])
            self.iterations = ksp.solve(cycle, block, found, self._multiply, tolerance)
            found[:, :count] *= sizes[columns]
            out[:, columns] = found[:, :count]
        cycle.release()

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
