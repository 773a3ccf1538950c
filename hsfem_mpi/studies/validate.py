"""A model's true errors, against direct solves on its own samples."""

from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.kernels.moments import Powers, distances
from hsfem_mpi.online.engine import Engine
from hsfem_mpi.online.model import Model
from hsfem_mpi.parallel.collective import Round, rounds, together, total, warn
from hsfem_mpi.parallel.machine import blas_threads
from hsfem_mpi.parallel.progress import Progress
from hsfem_mpi.problem.batches import Batch, runs
from hsfem_mpi.problem.problem import Equation, check_forcings
from hsfem_mpi.solvers.exact import ExactSolver
from hsfem_mpi.solvers.reduced import relative
from hsfem_mpi.studies.principal import SPANNING, Principal, spanning_samples


def validate(model: Model, forcings: Any = None) -> dict[str, Any]:
    """Relative L2 errors of each forcing. Collective.

    `error` is E = |u - u_h| / |u - E u| in L2(D x Omega), and `kl_error` the same for the
    Karhunen-Loeve expansion of u cut at the model's average k.
    """
    comm, equation, sizes = model._comm, model._stored.equation, model._stored.sizes - 1
    with blas_threads():
        with together(comm):
            chosen = equation.chosen(forcings)
        check_forcings(chosen, comm)
        engine, rows = model._engine(comm.size, len(chosen)), []
        column = 8.0 * SPANNING * (3 * len(sizes) / comm.size + SPANNING)
        for run in runs(chosen, int(np.clip(0.15 * model._settings.memory / column, 1, 64))):
            batch = Batch.of(chosen[run])
            errors = _Pass(equation, engine, batch).errors(float(sizes.mean()))
            for forcing, *values in zip(batch.forcings, *errors.values(), strict=True):
                rows.append(
                    {"name": forcing.name} | dict(zip(errors, map(float, values), strict=True))
                )
    return {"k_mean": float(sizes.mean()), "k_max": int(sizes.max()), "forcings": rows}


class _Pass:
    """One batch on all samples, compared at the nodes that each rank owns."""

    def __init__(self, equation: Equation, engine: Engine, batch: Batch) -> None:
        self._equation, self._engine, self._batch = equation, engine, batch
        self._exact, self._comm = ExactSolver(equation), engine.comm
        self._mass = equation.space.mass[engine.realiser.layout.own]

    def _solutions(self, dealt: Round) -> Floats:
        with together(self._comm):
            u, _ = self._exact.solve(self._batch, self._equation.samples.points(dealt.mine))
        return self._engine.realiser.exchange.in_order(u, dealt.counts)

    def _scaled(self, u: Floats, dealt: Round) -> Floats:
        """F x samples x nodes, in which the L2 norm is the Euclidean one."""
        drawn = self._batch.drawn(u, dealt.indices, self._equation.samples.seed)
        return np.ascontiguousarray(drawn.transpose(2, 0, 1)) * np.sqrt(self._mass)

    def errors(self, size: float) -> dict[str, Floats]:
        batch, comm, samples, mass = self._batch, self._comm, self._equation.samples, self._mass
        realiser, answer = self._engine.realiser, self._engine.answer(self._batch)
        share, picked = realiser.share(batch), spanning_samples(samples.count)
        first = [Round.of(comm, picked[part]) for part in chunks(len(picked), share * comm.size)]
        spanning = np.concatenate([self._scaled(self._solutions(d), d) for d in first], axis=1)
        expansions = [Principal(comm, part.T) for part in spanning]
        del spanning

        exact, reduced = Powers(answer.mean), Powers(answer.mean)
        squares, progress = np.zeros(answer.mean.shape[1]), Progress(comm, "samples", samples.count)
        for dealt in rounds(comm, samples.count, share):
            u_h, weights = realiser.on_samples(batch, answer, dealt), samples.weights(dealt.indices)
            u = self._solutions(dealt)
            exact.add(u, weights)
            reduced.add(u_h, weights)
            squares += distances(weights / samples.weight, mass, u, u_h)
            for expansion, values in zip(expansions, self._scaled(u, dealt), strict=True):
                expansion.add(values, weights)
            progress.update(dealt.indices[-1] + 1)

        mean, variance = batch.collect(*exact.statistics(samples.weight))
        mean_h, variance_h = batch.collect(*reduced.statistics(samples.weight))
        std, std_h = np.sqrt(np.maximum(variance, 0)), np.sqrt(np.maximum(variance_h, 0))
        squares, spread, norm, mean_error, std_error = total(
            comm,
            [
                batch.added(squares),
                *(mass @ v for v in (variance, mean**2, (mean - mean_h) ** 2, (std - std_h) ** 2)),
            ],
        )
        negative = comm.allreduce(int((variance < -1e-10 * np.abs(variance).max(initial=0)).sum()))
        if samples.signed and (negative or (squares < -1e-12 * np.abs(spread)).any()):
            warn(
                comm,
                "the sparse grid's negative weights give a negative variance or squared error, so "
                'these figures are rough; use samples.rule = "sobol" or a higher order',
            )
        captured = []
        for expansion in expansions:
            sums = np.append(0, np.cumsum(np.maximum(expansion.eigenvalues(), 0)))
            captured.append(np.interp(size, np.arange(len(sums)), sums))
        return {
            "error": relative(squares, spread, norm),
            "kl_error": relative(np.maximum(spread - captured, 0), spread, norm),
            "mean_error": relative(mean_error, norm, norm),
            "std_error": relative(std_error, spread, norm),
        }
