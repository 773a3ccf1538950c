"""How a build uses the ranks and their memory. docs/cluster.md derives these counts."""

import os
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hsfem_mpi.config.discretise import SMALLER_BUILD
from hsfem_mpi.config.domain.mesh import BYTES_PER_CELL
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.sample_solver import choose_team
from hsfem_mpi.fem.terms import MatrixTerm
from hsfem_mpi.kernels.banded import banded_size
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.method.regression import WHITE_COUNT
from hsfem_mpi.offline.parts import adjoint_problems, planned_layout
from hsfem_mpi.offline.strategy import Strategy
from hsfem_mpi.parallel.machine import require_memory
from hsfem_mpi.parallel.sharing import sharing_ranks
from hsfem_mpi.problem import Equation, Problem

# The samples that a pool takes in a round: enough for matrix products to run at full speed. Large
# meshes take fewer, to keep the round within the bytes.
_ROUND, _LEAST_ROUND, _ROUND_BYTES = 128, 16, 2.5e8
# The most operations in one rank's round, so that a signal is answered within seconds.
_ROUND_FLOPS = 1e11
# A round may take this share of the memory that is left, and a pool's copy of the sums this one.
_ROUND_SHARE, _POOL_SHARE = 0.5, 0.2
# Handing over a copy of the sums moves about as many bytes as exchanging half so many samples.
_SAMPLES_PER_POOL = 64
# Sparse factors and sweeps take as long as this many times their operations in dense products.
_FACTOR_SLOWNESS, _SWEEP_SLOWNESS = 3, 2
_MOST_COLUMNS = 2048
_PROGRAM_BYTES = 130e6
# The mesh and the operator keep this share of what setting them up takes. The second share
# stays with each rank, beside the arrays that `_own_bytes` counts.
_KEPT_OF_SETUP, _OWN_OF_SETUP = 0.5, 0.05
# Arrays of one sample's size: the probes, the solver's loads and the origin, and with a sketch its
# test loads.
_LOAD_COPIES, _SKETCH_COPIES = 4, 3
# The largest basis has about this many times the average size.
_LARGEST_SIZE = 2
# Testing the model takes so many vectors of the coupled system, with bases of about this size. A
# factor of that system is made only if there is room for it.
_COUPLED_VECTORS, _USUAL_SIZE = 80, 8


@dataclass(frozen=True)
class Budget:
    """The layout of a build, and the bytes that each of its stages takes on one rank."""

    strategy: Strategy
    team_size: int
    split: str
    pool_size: int
    share: int  # samples on each rank in a round
    replicated: float  # the program, a sample's factor, and a share of what a host holds once
    moments: float  # of the owned nodes
    sampling: float  # a round's buffers, and the pool's copy of the moments
    finding: float  # all candidates
    finishing: float

    @property
    def peak(self) -> float:
        return self.replicated + self.moments + max(self.sampling, self.finding, self.finishing)


def make_budget(problem: Problem, strategy: Strategy, planned_ranks: int | None = None) -> Budget:
    """Plan a build's use of ranks and memory, before anything large is made.

    A problem that cannot fit is refused, unless the budget is only for a plan.
    """
    equation, memory = problem.equation, problem.parallel.memory
    operator, coefficient = equation.system.operator, equation.system.coefficient
    space, nodes = equation.space, len(equation.space.free)
    ranks, columns = (
        planned_ranks or problem.comm.size,
        planned_layout(problem, strategy.probe_count),
    )

    time, adjoints = equation.time, adjoint_problems(problem)
    regressed = len(adjoints.regressed)

    def require(needed: float) -> None:
        if planned_ranks is None:
            require_memory(needed, memory, f"{equation.source}: the build", SMALLER_BUILD)

    if columns.node_size > _MOST_COLUMNS:
        raise InputError(
            f"{equation.source}: its loads and boundary data need {columns.node_size} solutions "
            f"for each sample, over the limit of {_MOST_COLUMNS}; put fewer forcings in "
            "basis.include, or raise time.tolerance"
        )
    shortlisted = min(strategy.shortlist_size(problem), columns.basis_count)
    entry_size = columns.entry_size if strategy.is_full else 1 + shortlisted
    per_node = banded_size(columns.node_size) + regressed * (columns.entry_size + WHITE_COUNT)
    residuals = problem.basis.test_count if problem.basis.goal == "threshold" else 0
    finding = 8.0 * nodes * columns.basis_count * (columns.basis_count + residuals) / ranks
    # The first check comes before the pattern and its ordering, which take time.
    require(8.0 * nodes * (per_node + 2 * entry_size**2) / ranks + finding)

    entries = operator.pattern.entries
    sums = 8.0 * (nodes * per_node + entries * entry_size**2)
    functions = 8.0 * nodes * shortlisted * columns.basis_count
    moments, finishing = sums / ranks, (1 + 2 * _LARGEST_SIZE) * functions / ranks
    finishing += 8.0 * nodes * (1 + min(shortlisted, _USUAL_SIZE)) * _COUPLED_VECTORS / ranks
    if strategy.is_full:
        finishing += finding
    if strategy.is_full and strategy.has_pilot:
        moments += 8.0 * nodes * banded_size(columns.node_size) / ranks + finding
        finding, finishing = 0.0, finishing - finding
    sample = 8.0 * nodes * columns.stride
    copies = _LOAD_COPIES + _SKETCH_COPIES if regressed else _LOAD_COPIES
    own = _own_bytes(equation)
    shared = _KEPT_OF_SETUP * BYTES_PER_CELL[space.dimension] * len(space.cells)
    shared = max(0.0, shared + coefficient.nbytes + copies * sample - own)
    host_ranks = sharing_ranks(problem.comm)
    if ranks != problem.comm.size:
        host_ranks = min(ranks, os.cpu_count() or 1)
    replicated = _PROGRAM_BYTES + own + shared / host_ranks
    # A rank holds its own samples, and its rows of those of the others in its pool.
    per_sample = (sample + 8.0 * entries) * (2 - 1 / ranks) + 8.0 * nodes * len(
        adjoints.kept_columns
    )
    least = replicated + moments + max(per_sample, finding, finishing)
    require(least)

    team_size, split, solver = choose_team(
        operator, equation.samples.count, problem.parallel, ranks, memory - least
    )
    if not time.allows_other_solvers:
        team_size, split = 1, "probes"
        solver += 8.0 * time.factor_count * operator.symbolic.fill
    replicated += solver
    require(least + solver)

    room = memory - replicated - moments
    held = sums if strategy.is_full else sums + functions
    pool_size = _pool_size(ranks, equation.samples.count, held, _POOL_SHARE * room)
    sampling = 0.0 if strategy.is_full else (_LARGEST_SIZE + 1) * functions / ranks
    if pool_size < ranks:
        sampling += held / pool_size

    sweep_flops = 4 * operator.symbolic.fill * columns.node_size
    flops = (
        _FACTOR_SLOWNESS * time.factor_count * operator.symbolic.flops
        + _SWEEP_SLOWNESS * sweep_flops
    )
    flops += 2.0 * (entries * entry_size**2 + nodes * per_node)
    count = min(_ROUND, max(_LEAST_ROUND, _ROUND_BYTES // sample))
    fitting = _ROUND_SHARE * (room - sampling) / per_sample
    share = int(max(1, min(max(LANES, count // pool_size), fitting, _ROUND_FLOPS / flops)))
    if share > LANES:
        share -= share % LANES
    sampling += share * per_sample
    return Budget(
        strategy, team_size, split, pool_size, share,
        replicated, moments, sampling, finding, finishing,
    )  # fmt: skip


def _own_bytes(equation: Equation) -> float:
    """Count the bytes of a problem that each rank holds for itself, though they are alike."""
    coefficient, space = equation.system.coefficient, equation.space
    own = _OWN_OF_SETUP * BYTES_PER_CELL[space.dimension] * len(space.cells)
    own += sum(term.whole.nbytes for term in coefficient.whole_terms)
    boundary, terms = equation.system.boundary, equation.system.operator.terms
    matrix_terms = [term for term in terms if isinstance(term, MatrixTerm)]
    own += _array_bytes(boundary, *boundary.conditions, *matrix_terms)
    for quantity in equation.functionals:
        own += _array_bytes(quantity, quantity.weights)
    return own + (0 if equation.system.inputs.laws else 8 * coefficient.modes.size)


def _array_bytes(*records: object) -> int:
    """Count the bytes of the dense and sparse arrays that are attributes of these objects."""
    values = [value for record in records for value in vars(record).values()]
    matrices = [value for value in values if isinstance(value, sparse.csr_array)]
    values += [part for matrix in matrices for part in (matrix.data, matrix.indices, matrix.indptr)]
    return sum(value.nbytes for value in values if isinstance(value, np.ndarray))


def _pool_size(ranks: int, samples: int, sums: float, room: float) -> int:
    """Find the fewest ranks with room for a copy of the sums, and enough samples to repay it."""
    sizes = (size for size in range(1, ranks) if ranks % size == 0)
    enough = (size for size in sizes if samples * size >= _SAMPLES_PER_POOL * ranks)
    return next((size for size in enough if sums / size <= room), ranks)
