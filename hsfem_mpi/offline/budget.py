"""How a build uses the ranks and their memory."""

from dataclasses import dataclass

from hsfem_mpi.chance.polynomials import polynomial_count
from hsfem_mpi.kernels.native import LANES, padded
from hsfem_mpi.parallel.machine import require_memory
from hsfem_mpi.problem.domain import BYTES_PER_CELL
from hsfem_mpi.problem.problem import SMALLER_BUILD, Problem
from hsfem_mpi.solvers.samples import choose_team

# The samples of a round on all ranks together: enough for matrix products to run at full speed.
# Large meshes take the lower count, to keep the round within the bytes.
_ROUND, _LEAST_ROUND, _ROUND_BYTES = 256, 64, 5e8
# The most operations in one rank's round, so that a signal is answered within seconds.
_ROUND_FLOPS = 1e11
_PROGRAM_BYTES = 130e6


@dataclass(frozen=True)
class Budget:
    """Sizes are in bytes on one rank."""

    team_size: int
    split: str
    share: int  # samples on each rank in a round
    replicated: float
    moments: float
    buffers: float
    finishing: float

    @property
    def peak(self) -> float:
        return self.replicated + self.moments + max(self.buffers, self.finishing)


def make_budget(problem: Problem, probe_count: int, planned_ranks: int | None = None) -> Budget:
    """Refuse a problem that cannot fit, before anything large is made, unless only planning."""
    equation, basis, settings = problem.equation, problem.basis, problem.parallel
    ranks = planned_ranks or problem.comm.size
    space, laws, memory = equation.space, equation.coefficient.laws, problem.parallel.memory
    columns = probe_count + basis.source_count + sum(len(f.terms) for f in basis.included)
    if basis.degree is not None and laws:
        columns = polynomial_count(laws.count, basis.degree)
    adjoint = sum(not quantity.is_point for quantity in equation.quantities)
    narrow, nodes = columns + 2, len(space.free)
    wide = narrow + basis.test_count
    sample = 8.0 * nodes * padded(wide - 1 + adjoint)

    def fit(needed: float) -> None:
        if planned_ranks is None:
            require_memory(needed, memory, f"{equation.source}: the build", SMALLER_BUILD)

    # The first check comes before the pattern and its ordering, which take time.
    fit(8.0 * nodes * (wide**2 + 2 * narrow**2) / ranks)
    entries = space.pattern.entries
    moments = 8.0 * (nodes * (wide**2 + adjoint * (narrow + 64)) + entries * narrow**2) / ranks
    finishing = 8.0 * nodes * (wide**2 + 3 * narrow**2) / ranks
    replicated = _PROGRAM_BYTES + 0.5 * BYTES_PER_CELL[space.mesh.dimension] * len(space.mesh.cells)
    replicated += 8.0 * equation.coefficient.modes.size + (4 + 3 * bool(adjoint)) * sample
    per_sample = (sample + 8.0 * entries) * (2 - 1 / ranks)
    least = replicated + moments + max(per_sample, finishing)
    fit(least)

    size, split, solver = choose_team(equation, settings, ranks, memory - least)
    replicated += solver
    fit(replicated + moments + max(per_sample, finishing))

    flops = (
        3 * space.elimination.flops + 8 * space.elimination.fill * wide + 2.0 * entries * wide**2
    )
    room = 0.5 * (memory - replicated - moments)
    count = min(_ROUND, max(_LEAST_ROUND, _ROUND_BYTES // sample))
    share = int(max(1, min(max(LANES, count // ranks), room / per_sample, _ROUND_FLOPS / flops)))
    share -= share % LANES if share > LANES else 0
    return Budget(size, split, share, replicated, moments, share * per_sample, finishing)
