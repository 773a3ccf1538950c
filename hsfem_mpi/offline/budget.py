"""How a build uses the ranks and their memory. docs/cluster.md derives these counts."""

from dataclasses import dataclass

from hsfem_mpi.config.mesh import BYTES_PER_CELL
from hsfem_mpi.config.problem import SMALLER_BUILD
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.sample_solver import choose_team
from hsfem_mpi.kernels.native import LANES, padded
from hsfem_mpi.method.sketch import WHITE_COUNT
from hsfem_mpi.method.transient_snapshots import probe_shifts
from hsfem_mpi.parallel.machine import require_memory
from hsfem_mpi.problem import Problem
from hsfem_mpi.stochastic.polynomials import polynomial_count

# The samples of a round on all ranks together: enough for matrix products to run at full speed.
# Large meshes take the lower count, to keep the round within the bytes.
_ROUND, _LEAST_ROUND, _ROUND_BYTES = 256, 64, 5e8
# The most operations in one rank's round, so that a signal is answered within seconds.
_ROUND_FLOPS = 1e11
# A round may take this share of the memory that is left.
_ROUND_SHARE = 0.5
# Sparse factors and sweeps take as long as this many times their operations in dense products.
_FACTOR_SLOWNESS, _SWEEP_SLOWNESS = 3, 2
_MOST_COLUMNS = 2048
_PROGRAM_BYTES = 130e6
# The mesh and the operator keep this share of what setting them up takes.
_KEPT_OF_SETUP = 0.5
# Arrays of one sample's size on each rank: the probes, the solver's loads and the shift, and with
# a sketch its test loads.
_LOAD_COPIES, _SKETCH_COPIES = 4, 3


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


@dataclass(frozen=True)
class _Columns:
    of_entry: int  # in the sums of a stiffness entry, with the constant
    of_node: int
    sketched: int  # quantities
    adjoints: int  # solved for
    kept: int  # of those
    factors: int  # of a sample

    @classmethod
    def of(cls, problem: Problem, probe_count: int) -> "_Columns":
        equation, basis, system = problem.equation, problem.basis, problem.equation.system
        probes, own = probe_count + basis.source_count, sum(len(f.terms) for f in basis.included)
        if system.storage:
            shifts, entry = system.storage.shifts(), 1 + probes * len(probe_shifts(system.storage))
            node = entry + (own + len(system.lifts)) * len(shifts) + basis.test_count
            kept = basis.adjoint_count * len(shifts)
            return cls(entry, node, 0, kept, kept, len(set(shifts)))
        count = probes + own
        if basis.degree is not None:
            count = polynomial_count(system.coefficient.variables, basis.degree)
        sketched = sum(not quantity.is_point for quantity in equation.functionals)
        points = sum(q.is_point for q in equation.functionals[: basis.adjoint_count])
        entry = 1 + count + system.boundary.count
        return cls(
            entry, entry + basis.test_count, sketched, sketched + points, basis.adjoint_count, 1
        )


def make_budget(problem: Problem, probe_count: int, planned_ranks: int | None = None) -> Budget:
    """Refuse a problem that cannot fit, before anything large is made, unless only planning."""
    equation, memory = problem.equation, problem.parallel.memory
    operator, coefficient = equation.system.operator, equation.system.coefficient
    mesh, nodes = equation.space.mesh, len(equation.space.free)
    ranks = planned_ranks or problem.comm.size

    def require(needed: float) -> None:
        if planned_ranks is None:
            require_memory(needed, memory, f"{equation.source}: the build", SMALLER_BUILD)

    columns = _Columns.of(problem, probe_count)
    entry_size, node_size, sketched = columns.of_entry, columns.of_node, columns.sketched
    sample = 8.0 * nodes * padded(node_size - 1 + columns.adjoints)

    if node_size > _MOST_COLUMNS:
        raise InputError(
            f"{equation.source}: its loads and lifts at all shifts make {node_size} snapshots, "
            f"over the limit of {_MOST_COLUMNS}; include fewer, or raise time.tolerance"
        )

    # The first check comes before the pattern and its ordering, which take time.
    require(8.0 * nodes * (node_size**2 + 2 * entry_size**2) / ranks)
    entries = operator.pattern.entries
    per_node = node_size**2 + sketched * (entry_size + WHITE_COUNT)
    moments = 8.0 * (nodes * per_node + entries * entry_size**2) / ranks
    finishing = 8.0 * nodes * (node_size**2 + 2 * entry_size**2) / ranks
    copies = _LOAD_COPIES + _SKETCH_COPIES if sketched else _LOAD_COPIES
    replicated = _PROGRAM_BYTES + _KEPT_OF_SETUP * BYTES_PER_CELL[mesh.dimension] * len(mesh.cells)
    replicated += coefficient.nbytes + copies * sample
    # A rank holds its own samples, and its rows of everyone else's.
    per_sample = (sample + 8.0 * entries) * (2 - 1 / ranks) + 8.0 * nodes * columns.kept
    least = replicated + moments + max(per_sample, finishing)
    require(least)

    team_size, split, solver = choose_team(
        operator, equation.samples.count, problem.parallel, ranks, memory - least
    )
    if equation.system.storage:
        team_size, split = 1, "probes"
        solver += 8.0 * columns.factors * operator.symbolic.fill
    replicated += solver
    require(least + solver)

    sweep_flops = 4 * operator.symbolic.fill * node_size
    flops = (
        _FACTOR_SLOWNESS * columns.factors * operator.symbolic.flops + _SWEEP_SLOWNESS * sweep_flops
    )
    flops += 2.0 * (entries * entry_size**2 + nodes * node_size**2)
    room = _ROUND_SHARE * (memory - replicated - moments)
    count = min(_ROUND, max(_LEAST_ROUND, _ROUND_BYTES // sample))
    share = int(max(1, min(max(LANES, count // ranks), room / per_sample, _ROUND_FLOPS / flops)))
    if share > LANES:
        share -= share % LANES
    return Budget(team_size, split, share, replicated, moments, share * per_sample, finishing)
