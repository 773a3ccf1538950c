"""Whole fields u_h, at the samples or points that a user asks for."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.config.forcings.read import GivenForcings
from hsfem_mpi.config.inputs.coefficient import read_points
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.fem.system import System
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.online.stage import OnlineStage
from hsfem_mpi.parallel.collective import gather_rows
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.machine import require_memory
from hsfem_mpi.results.interpolant import sparse_grid
from hsfem_mpi.stochastic.coefficient import is_valid

# The fields exist on the owned nodes, gathered, and on all nodes.
_COPIES = 3


def realisations(
    stage: OnlineStage,
    forcing: GivenForcings,
    samples: Sequence[int] | None,
    at: Floats | None,
    interpolate: bool,
) -> Floats:
    """Collective."""
    equation, comm = stage.equation, stage.comm
    count, nodes = equation.samples.count, equation.space.size
    with collective_errors(comm):
        keys = Keys({"samples": samples, "at": at}, "realisations", Path())
        points = None
        if keys.one_of("samples", "at", required=interpolate) == "at":
            points = _read_points(keys, equation.system)
        elif interpolate:
            keys.refuse(["samples"], "with interpolate")
        indices = _read_indices(keys, count) if points is None else np.arange(len(points))
        grid = sparse_grid(equation) if interpolate else None
        needed = 8.0 * _COPIES * len(indices) * (nodes + count if grid else nodes)
        require_memory(needed, stage.settings.memory, "this", "ask for fewer realisations")

    solver, batch, solution = stage.single(forcing)
    evaluator = solver.evaluator
    values = np.zeros((len(indices), *solution.mean.shape))
    if grid and points is not None:
        matrix = grid.interpolation(points)
        for run in evaluator.runs(batch):
            known = evaluator.on_samples(batch, solution, run).reshape(len(run), -1)
            values += matmul(matrix[:, run], known).reshape(values.shape)
    else:
        for run in evaluator.runs(batch, len(indices)):
            if points is None:
                values[run] = evaluator.on_samples(batch, solution, indices[run])
            else:
                snapshots = evaluator.snapshots_at(points[run])
                values[run] = evaluator.combine(batch, solution, snapshots, points[run])
    owned = batch.drawn(values, indices, equation.samples.seed)[..., 0]
    lifted = batch.lifted(equation.system.boundary.count)[:, :1]
    return equation.system.nodal(gather_rows(comm, owned.T).T, lifted)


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
