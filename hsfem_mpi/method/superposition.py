"""Superposition: the cheapest answer, and an estimate of its error. Not in the paper.

Without its local bases, the enriched model answers a load b with

    u_h = sum of alpha_p u_p + w,      w = inv(E A) r,      r = b - P alpha,

which takes one solve with the mean matrix. The error is u - u_h = (inv(A) - inv(E A)) r. Let z be a
random load whose entries are +-sqrt(mass), so that (z . e)^2 has the expected value |e|^2. Then

    z . (u - u_h) = d . r      for the *dual vector*      d = (inv(A) - inv(E A)) z.

A build stores d for a few z on each of a few samples. The mean square of their products with r
estimates |u - u_h|^2 in L2(D x Omega), and needs no exact solve. This is the randomised estimator
of K. Smetana, O. Zahm and A. T. Patera, SIAM J. Sci. Comput. 41 (2019).
"""

from dataclasses import dataclass, replace

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints, chunks
from hsfem_mpi.fem.sample_solver import RightHandSides, SampleSolver, Team
from hsfem_mpi.fem.space import Space
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.kernels.native import LANES, aligned
from hsfem_mpi.linalg.coupled_matrix import CoupledMatrix
from hsfem_mpi.linalg.coupled_solver import CoupledSolver
from hsfem_mpi.method.probes import DUAL_STREAM
from hsfem_mpi.method.reduced_model import ReducedModel
from hsfem_mpi.method.snapshots import Snapshots
from hsfem_mpi.parallel.collective import allreduce_max, allreduce_sum
from hsfem_mpi.parallel.layout import Exchange, Layout, runs_of
from hsfem_mpi.parallel.rounds import map_samples
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.stochastic.ensemble import Ensemble, spread_indices

# Each of so many dual vectors has a sample of its own, if those samples are a small share of all.
# Otherwise the vectors come from the fewest samples.
DUAL_COUNT, FEWEST_DUAL_SAMPLES, _LARGEST_SHARE = 192, 64, 0.25
_NODES_AT_ONCE = 1024
# The values that a rank solves for before it hands them to their owners.
_SOLVED_VALUES = 2**25


@dataclass(frozen=True, eq=False)
class Duals:
    """The dual vectors at the owned nodes, in single precision."""

    rows: Array  # nodes x vectors, divided by `unit`
    unit: float

    def squared_errors(self, comm: Comm, residuals: Floats) -> Floats:
        """Estimate |u - u_h|^2 for each column r (owned nodes x F). All ranks must call it."""
        products = np.zeros((self.rows.shape[1], residuals.shape[1]))
        for part in chunks(len(residuals), _NODES_AT_ONCE):
            products += matmul(self.rows[part].T, residuals[part])
        return ((self.unit * allreduce_sum(comm, products)) ** 2).mean(axis=0)


@dataclass(frozen=True, eq=False)
class Superposition:
    """A model without local bases, and the dual vectors that estimate its error."""

    reduced: ReducedModel
    duals: Duals


def superposition(
    reduced: ReducedModel,
    snapshots: Snapshots,
    samples: Ensemble,
    team: Team,
    settings: ParallelSettings,
) -> Superposition:
    """Drop the local bases of a steady model, and find the dual vectors. All ranks must call it."""
    space, symbolic = snapshots.system.space, snapshots.system.operator.symbolic
    layout, corners = reduced.matrix.layout, reduced.matrix.blocks.starts[:-1]
    matrix = CoupledMatrix(
        layout, np.ones(len(space.free), np.int64), reduced.matrix.values[corners]
    )
    signs = _signs(space, samples)
    solver = CoupledSolver(matrix, symbolic, settings, False, snapshots.count + signs[0].size)
    bare = replace(reduced, matrix=matrix, functions=reduced.functions[:0])
    bare = bare.enriched(solver, snapshots.probes[layout.own])
    loads = np.sqrt(space.mass[layout.own, None, None]) * signs[layout.own]
    at_mean = solver.solve(loads.reshape(len(loads), signs[0].size)).reshape(loads.shape)
    solver.close()
    return Superposition(bare, _duals(layout, snapshots, samples, team, signs, at_mean))


def dual_sample_count(samples: Ensemble) -> int:
    return DUAL_COUNT if _LARGEST_SHARE * samples.count >= DUAL_COUNT else FEWEST_DUAL_SAMPLES


def _signs(space: Space, samples: Ensemble) -> Array:
    """Draw the signs of the loads z, as nodes x runs x loads.

    The kernels solve a run of LANES samples together, and so those samples share their loads.
    """
    count, generator = (
        dual_sample_count(samples),
        np.random.default_rng([samples.seed, DUAL_STREAM]),
    )
    shape = len(space.free), count // LANES, DUAL_COUNT // count
    return 2 * generator.integers(2, size=shape, dtype=np.int8) - 1


def _duals(
    layout: Layout,
    snapshots: Snapshots,
    samples: Ensemble,
    team: Team,
    signs: Array,
    at_mean: Floats,
) -> Duals:
    """Solve for inv(A) z, and subtract `at_mean`, which is inv(E A) z at the owned nodes."""
    comm, system, count = layout.comm, snapshots.system, dual_sample_count(samples)
    (nodes, _, each), roots = signs.shape, np.sqrt(system.space.mass)[:, None]
    indices = spread_indices(samples.count, count) if samples.rule == "file" else np.arange(count)
    solver = SampleSolver(system.operator, team)

    def solve(omega: Floats, places: Ints) -> Floats:
        found = np.empty((len(places), nodes, each))
        # The members of a team solve each other's samples, and so go through all their runs.
        for run in np.unique(np.concatenate(team.comm.allgather(places // LANES))).tolist():
            some = slice(*np.searchsorted(places // LANES, [run, run + 1]))
            loads = RightHandSides(roots * signs[:, run])
            solutions = aligned(len(places[some]), nodes, loads.width)
            solver.solve(system.at(omega[some]), loads, solutions)
            found[some] = solutions[:, :, :each]
        return found

    def points(places: Ints) -> Floats:
        return samples.points(indices[places])

    unit = allreduce_max(comm, np.abs(at_mean).max(initial=0)) or 1.0
    rows = np.empty((layout.count, count, each), np.float32)
    exchange = Exchange(comm, runs_of(layout.bounds))
    share = min(LANES, _SOLVED_VALUES // (LANES * nodes))
    for taken, found in map_samples(comm, count, share, points, solve, team.comm):
        owned = exchange.in_order(found, taken.counts).transpose(1, 0, 2)
        rows[:, taken.indices] = (owned - at_mean[:, taken.indices // LANES]) / unit
    return Duals(rows.reshape(layout.count, DUAL_COUNT), unit)
