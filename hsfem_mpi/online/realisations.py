"""Whole fields u, at the samples or points that a user asks for."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.config.forcings.read import GivenForcings
from hsfem_mpi.config.inputs.coefficient import read_points
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.system import System
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.method.norms import relative_error
from hsfem_mpi.method.reduced_model import ReducedSolution
from hsfem_mpi.online.evaluator import Evaluator
from hsfem_mpi.online.stage import OnlineStage
from hsfem_mpi.online.tolerance import DEFAULT_TOLERANCE, VALIDATION_MARGIN
from hsfem_mpi.parallel.collective import gather_rows, warn_once
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.machine import require_memory
from hsfem_mpi.results.interpolant import sparse_grid
from hsfem_mpi.stochastic.coefficient import is_valid
from hsfem_mpi.stochastic.ensemble import VALIDATION_COUNT, spread_indices
from hsfem_mpi.stochastic.smolyak import SmolyakGrid

# The fields exist on the owned nodes, gathered, and on all nodes.
_COPIES = 3
# Besides rows that are spread evenly, the check takes so many of those farthest from the mean.
_FARTHEST = 8


def realisations(
    stage: OnlineStage,
    forcing: GivenForcings,
    samples: Sequence[int] | None,
    at: Floats | None,
    interpolate: bool,
    tolerance: float,
    refine: bool,
) -> Floats:
    """Do the work of `Model.realisations`. All ranks must call it."""
    equation, comm = stage.equation, stage.comm
    count, nodes = equation.samples.count, equation.space.size
    with collective_errors(comm):
        keys = Keys({"samples": samples, "at": at, "tolerance": tolerance}, "realisations", Path())
        points, tolerance = None, keys.number("tolerance", DEFAULT_TOLERANCE)
        if keys.one_of("samples", "at", required=interpolate) == "at":
            points = _read_points(keys, equation.system)
        elif interpolate:
            keys.refuse(["samples"], "with interpolate")
        indices = _read_indices(keys, count) if points is None else np.arange(len(points))
        grid = sparse_grid(equation) if interpolate else None
        needed = 8.0 * _COPIES * len(indices) * (nodes + count if grid else nodes)
        require_memory(needed, stage.settings.memory, "this", "ask for fewer realisations")

    def omega(rows: Ints) -> Floats:
        return equation.samples.points(indices[rows]) if points is None else points[rows]

    batch, rows = stage.steady_batch(forcing), np.arange(len(indices))
    # Without stored snapshots, u_h at a sample costs more than the exact u does.
    is_quicker = points is None and stage.stored.has_snapshots and len(rows) > VALIDATION_COUNT
    u = None
    if grid or is_quicker or not refine:
        solver = stage.steady_solver(1)
        solution = solver.solve(batch)
        owned = _of_model(solver.evaluator, batch, solution, indices, points, grid)
        u = gather_rows(comm, owned.transpose(1, 0, 2)).transpose(1, 0, 2)
        error = _error(stage, batch, solution, u, omega) if refine and len(rows) else 0.0
        if grid and error > tolerance:
            warn_once(
                comm,
                f"the interpolated realisations are off by about {error:.1%} of their distance "
                "from the mean; leave out `interpolate` to have each point solved exactly",
            )
        elif not grid and VALIDATION_MARGIN * error > tolerance:
            u = None
    if u is None:
        u = stage.sampler.solutions(batch, rows, omega)
    lifted = batch.lifted(equation.system.boundary.count)[:, :1]
    return equation.system.nodal(batch.drawn(u, indices, equation.samples.seed)[..., 0], lifted)


def _of_model(
    evaluator: Evaluator,
    batch: Batch,
    solution: ReducedSolution,
    indices: Ints,
    points: Floats | None,
    grid: SmolyakGrid | None,
) -> Floats:
    """Give u_h (rows x owned nodes x merged columns) at the points, or else at these samples."""
    values = np.zeros((len(indices), *solution.mean.shape))
    if grid and points is not None:
        matrix = grid.interpolation(points)
        for run in evaluator.runs(batch):
            known = evaluator.on_samples(batch, solution, run).reshape(len(run), -1)
            values += matmul(matrix[:, run], known).reshape(values.shape)
        return values
    for run in evaluator.runs(batch, len(indices)):
        if points is None:
            values[run] = evaluator.on_samples(batch, solution, indices[run])
        else:
            snapshots = evaluator.snapshots_at(points[run])
            values[run] = evaluator.combine(batch, solution, snapshots, points[run])
    return values


def _error(
    stage: OnlineStage,
    batch: Batch,
    solution: ReducedSolution,
    u: Floats,
    omega: Callable[[Ints], Floats],
) -> float:
    """Estimate |u - u_h| / |u - E u| over the rows of u_h, by solving some of them exactly.

    A row that lies closer to the mean than one standard deviation counts as that far from it.
    """
    comm, mass = stage.comm, stage.equation.space.mass
    mean, variance = gather_rows(comm, solution.mean), gather_rows(comm, solution.variance)
    distances = np.array([(mass @ (row - mean) ** 2).sum() for row in u])
    rows = comm.bcast(np.union1d(spread_indices(len(u)), np.argsort(distances)[-_FARTHEST:]))
    exact = stage.sampler.solutions(batch, rows, omega)
    squares = (mass @ (exact - u[rows]) ** 2).sum(axis=1).mean()
    least = (mass @ np.abs(variance)).sum()
    spread = np.maximum((mass @ (exact - mean) ** 2).sum(axis=1), least).mean()
    return comm.bcast(float(relative_error(squares, spread, (mass @ mean**2).sum())))


def _read_indices(keys: Keys, count: int) -> Ints:
    if "samples" not in keys:
        return np.arange(count)
    indices = keys.numbers("samples", (-1,))
    if ((indices % 1 != 0) | (indices < 0) | (indices >= count)).any():
        raise keys.error("samples", f"must be whole numbers from 0 to {count - 1}")
    return indices.astype(np.int64)


def _read_points(keys: Keys, system: System) -> Floats:
    points = read_points(keys, "at", system.coefficient)
    if not all(is_valid(system.values(point[None])).all() for point in points):
        raise keys.error("at", "the coefficient is not positive and finite at some point")
    return points
