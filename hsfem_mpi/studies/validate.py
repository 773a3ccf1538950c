"""A model's true errors, against direct solves on its own samples."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypedDict

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.config.forcings.read import GivenForcings
from hsfem_mpi.fem.batches import Batch, batch_slices
from hsfem_mpi.fem.variation import DataRange
from hsfem_mpi.kernels.moments import RunningMoments, squared_distances
from hsfem_mpi.method.norms import relative_error
from hsfem_mpi.method.pod import SUBSPACE_SAMPLES, StreamingPod, subspace_samples
from hsfem_mpi.online.model import Model, stage_of
from hsfem_mpi.online.solver import GroupSolver
from hsfem_mpi.parallel.collective import allreduce_sum, warn_once
from hsfem_mpi.parallel.failures import lockstep
from hsfem_mpi.parallel.machine import blas_threads, fitting_count
from hsfem_mpi.parallel.progress import Progress
from hsfem_mpi.parallel.rounds import map_samples
from hsfem_mpi.problem import Equation, check_forcings

_WIDEST = 64


class ForcingErrors(TypedDict):
    name: str
    error: float
    kl_error: float
    mean_error: float
    std_error: float


class Validation(TypedDict):
    k_mean: float
    k_max: int
    forcings: list[ForcingErrors]


def validate(model: Model, forcings: GivenForcings = None) -> Validation:
    """Measure a model's true errors, by exact solves on all its samples. All ranks must call it.

    The errors are those of the local bases, even where `solve` would answer by superposition.

    Args:
        model: The model.
        forcings: In any form that `Model.solve` takes. The default is the problem's own.

    Returns:
        A dictionary with the basis sizes `k_mean` and `k_max`, and a list `forcings`. Each entry
        has `name`; `error`, which is E = |u - u_h| / |u - E u| in L2(D x Omega); `kl_error`, the
        same for the Karhunen-Loeve expansion of u cut at `k_mean` terms; and the relative L2
        errors `mean_error` and `std_error` of the two fields. The mean's error is relative to its
        distance from the boundary values.

    Example:
        >>> import hsfem_mpi as hs
        >>> plate = {"mesh": {"cells": [8, 8]}, "coefficient": {"modes": ["x/2", "y/2"]}}
        >>> hs.validate(hs.build(plate, "plate.h5"), "1 + x")["forcings"][0]["error"] < 0.01
        True
    """
    stage = stage_of(model)
    comm, sizes = stage.comm, stage.stored.sizes - 1
    rows: list[ForcingErrors] = []
    with lockstep(comm), blas_threads():
        chosen = stage.forcings(forcings)
        check_forcings(chosen, comm)
        chosen = stage.equation.time.instants(chosen)
        solver = stage.solver(comm.size, len(chosen))
        column = SUBSPACE_SAMPLES * (3 * len(sizes) / comm.size + SUBSPACE_SAMPLES)
        for run in batch_slices(chosen, fitting_count(stage.settings.memory, column, _WIDEST)):
            rows += _Pass(stage.equation, solver, Batch.of(chosen[run])).errors(float(sizes.mean()))
    return {"k_mean": float(sizes.mean()), "k_max": int(sizes.max()), "forcings": rows}


class _Pass:
    """One batch on all samples, compared at the nodes that each rank owns."""

    def __init__(self, equation: Equation, solver: GroupSolver, batch: Batch) -> None:
        self._equation, self._solver, self._batch = equation, solver, batch
        self._exact, self._comm = replace(equation, quantities=[]).forward(), solver.comm
        self._mass = equation.space.mass[solver.evaluator.layout.own]

    def _solutions(
        self, samples: int | Ints, progress: Progress | None = None
    ) -> Iterator[tuple[Ints, Floats]]:
        """Yield runs of the samples, with their exact solutions at the owned nodes."""
        batch, evaluator, points = (
            self._batch,
            self._solver.evaluator,
            self._equation.samples.points,
        )
        for taken, (u, _) in map_samples(
            self._comm,
            samples,
            evaluator.share(batch),
            points,
            lambda omega, _: self._exact.at(batch, omega),
            progress=progress,
        ):
            yield taken.indices, evaluator.exchange.in_order(u, taken.counts)

    def _scaled(self, u: Floats, indices: Ints) -> Floats:
        """Arrange solutions as F x samples x nodes, scaled so that the L2 norm is Euclidean."""
        drawn = self._batch.drawn(u, indices, self._equation.samples.seed)
        return np.ascontiguousarray(drawn.transpose(2, 0, 1)) * np.sqrt(self._mass)

    def errors(self, size: float) -> list[ForcingErrors]:
        batch, comm, samples, mass = self._batch, self._comm, self._equation.samples, self._mass
        evaluator, solution = self._solver.evaluator, self._solver.solve(self._batch)
        first = self._solutions(subspace_samples(samples.count))
        vectors = np.concatenate([self._scaled(u, indices) for indices, u in first], axis=1)
        expansions = [StreamingPod(comm, part.T) for part in vectors]
        del vectors

        exact, reduced = RunningMoments(solution.mean), RunningMoments(solution.mean)
        squares = np.zeros(solution.mean.shape[1])
        for indices, u in self._solutions(samples.count, Progress(comm, "samples", samples.count)):
            u_h, weights = evaluator.on_samples(batch, solution, indices), samples.weights(indices)
            exact.add(u, weights)
            reduced.add(u_h, weights)
            squares += squared_distances(weights / samples.total_weight, mass, u, u_h)
            for expansion, values in zip(expansions, self._scaled(u, indices), strict=True):
                expansion.add(values, weights)

        mean, variance = batch.collect(*exact.statistics(samples.total_weight))
        mean_h, variance_h = batch.collect(*reduced.statistics(samples.total_weight))
        datum = self._equation.system.boundary.datum
        std, std_h = np.sqrt(np.maximum(variance, 0)), np.sqrt(np.maximum(variance_h, 0))
        data = DataRange.of(self._equation.system, batch.forcings)
        squares, spread, norm, variation, mean_error, std_error = allreduce_sum(
            comm,
            [
                batch.added(squares),
                *(
                    mass @ v
                    for v in (
                        variance,
                        (mean + datum) ** 2,
                        data.variation(mean + datum) ** 2,
                        (mean - mean_h) ** 2,
                        (std - std_h) ** 2,
                    )
                ),
            ],
        )
        negative = comm.allreduce(int((variance < -1e-10 * np.abs(variance).max(initial=0)).sum()))
        if samples.has_negative_weights and (negative or (squares < -1e-12 * np.abs(spread)).any()):
            warn_once(
                comm,
                "the sparse grid's negative weights give a negative variance or squared error, so "
                'these figures are rough; use samples.rule = "sobol" or a higher order',
            )
        captured = []
        for expansion in expansions:
            sums = np.append(0, np.cumsum(np.maximum(expansion.eigenvalues(), 0)))
            captured.append(np.interp(size, np.arange(len(sums)), sums))
        errors = np.array(
            [
                relative_error(squares, spread, norm),
                relative_error(np.maximum(spread - captured, 0), spread, norm),
                relative_error(mean_error, variation, variation),
                relative_error(std_error, spread, norm),
            ]
        )
        return [
            ForcingErrors(
                name=forcing.name, error=error, kl_error=kl, mean_error=mean, std_error=std
            )
            for forcing, (error, kl, mean, std) in zip(
                batch.forcings, errors.T.tolist(), strict=True
            )
        ]
