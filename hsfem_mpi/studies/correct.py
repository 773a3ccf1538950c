"""The Monte Carlo correction of E[g(u)] for a model. method/correction.py has the procedure."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import astuple, replace
from pathlib import Path
from typing import TypedDict

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.config.forcings.read import GivenForcings
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.forward import observe
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.method.correction import correction_steps, doubts_at_kinks
from hsfem_mpi.online.estimate import REACH, NodalErrors
from hsfem_mpi.online.model import Model, stage_of
from hsfem_mpi.online.stage import OnlineStage
from hsfem_mpi.parallel.collective import gather_rows, log_once
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import blas_threads
from hsfem_mpi.parallel.rounds import gather_samples
from hsfem_mpi.studies.goals import Goal

_COVERS = (
    "the error of the reduced model against exact solves on the model's own samples; "
    "not the error of that sample rule, and not the mesh error"
)
_STREAM = 7


class Correction(TypedDict):
    g: str
    forcing: str
    outcome: str | None
    value: float
    uncorrected: float
    correction: float
    standard_error: float
    interval: list[float]
    counts: list[int]
    covers: str


def correct(
    model: Model,
    g: str | Callable[[Floats], float] | None = None,
    forcing: GivenForcings = None,
    *,
    tolerance: float = 0.01,
    count: int = 100,
    seed: int = 0,
) -> Correction:
    """Estimate the expectation of any g(u), and correct the model's error in it by exact solves.

    With tau the estimate of E[g(u) - g(u_h)] and s its standard error, the outcome is "accepted"
    if |tau| + 2 s <= tolerance |E g(u_h)|, and "corrected" if s < tolerance |E g(u_h) + tau|.
    Otherwise the count doubles. Once it would reach the model's own, all are solved: "exact".
    All ranks must call it.

    Args:
        model: The model.
        g: A formula in its quantities, `u(x, y)` and `integral(weight)`, or a function of the
            array of nodal values. The default is the model's only quantity.
        forcing: One forcing, in any form that `Model.solve` takes.
        tolerance: The error allowed, as a share of |E g|. This depends on the zero of the scale:
            1% of 350 K is 3.5 K. To judge a rise in temperature, write g as "hottest - 300".
        count: The first number of samples to draw.
        seed: The seed of the draws.

    Returns:
        A dictionary with `value`, its 95% `interval`, `outcome`, `uncorrected`, `correction`
        (tau), `standard_error`, the `counts` tried, `g`, `forcing`, and what the interval `covers`.

    Example:
        >>> import hsfem_mpi as hs
        >>> model = hs.build({"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}}, "rod.h5")
        >>> round(hs.correct(model, "u(0.5)^2", 8)["value"], 1)  # exp(1/2)
        1.6
    """
    stage = stage_of(model)
    comm, samples = stage.comm, stage.equation.samples
    with lockstep(comm), blas_threads():
        with collective_errors(comm):
            keys = Keys({"tolerance": tolerance, "count": count, "seed": seed}, "correct", Path())
            tolerance, count = keys.number("tolerance"), keys.integer("count", low=2)
            generator = np.random.default_rng([keys.integer("seed", low=0), _STREAM])
            goal = Goal(stage.equation.system, stage.equation.quantities, g)
        values = _GoalValues(stage, goal, forcing)
        weights = samples.weights(np.arange(samples.count)) / samples.total_weight
        counts = []
        for step in correction_steps(
            weights, *values.reduced(), values.exact, tolerance, count, generator
        ):
            counts.append(step.count)
            log_once(
                comm,
                f"{step.count} samples: correction {step.tau:.3e} +- {step.standard_error:.1e}, "
                f"{step.outcome or 'doubling'}",
            )
    return {
        "g": goal.text,
        "forcing": values.name,
        "outcome": step.outcome,
        "value": step.uncorrected if step.outcome == "accepted" else step.uncorrected + step.tau,
        "uncorrected": step.uncorrected,
        "correction": step.tau,
        "standard_error": step.standard_error,
        "interval": list(step.interval),
        "counts": counts,
        "covers": _COVERS,
    }


class _GoalValues:
    """Evaluates g at samples, which the ranks share out. All ranks must call each method."""

    def __init__(self, stage: OnlineStage, goal: Goal, forcing: GivenForcings) -> None:
        self._comm, self._goal = stage.comm, goal
        self._system, self._samples = stage.equation.system, stage.equation.samples
        self._batch, self._solver = stage.steady_batch(forcing), stage.steady_solver(1)
        self._solution = self._solver.solve(self._batch)
        self._exact = replace(stage.equation, quantities=list(goal.quantities)).forward()
        self.name = self._batch.forcings[0].name

    def _g(self, indices: Ints, quantities: Floats, u: Floats | None = None) -> Floats:
        def drawn(values: Floats) -> Floats:
            return self._batch.drawn(values, indices, self._samples.seed)[..., 0]

        lifted = self._batch.lifted(self._system.boundary.count)[:, :1]
        return self._goal(drawn(quantities), None if u is None else drawn(u), lifted)

    def _shared_out(self, indices: Ints, work: Callable[[Floats, Ints], Floats]) -> Floats:
        share = self._solver.evaluator.share(self._batch)
        return gather_samples(self._comm, indices, share, self._samples.points, work)

    def exact(self, indices: Ints) -> Floats:
        """Evaluate g(u) on these samples."""

        def g(omega: Floats, mine: Ints) -> Floats:
            if not len(mine):
                return np.zeros(0)
            u, quantities = self._exact.at(self._batch, omega)
            return self._g(mine, quantities, u)

        return self._shared_out(indices, g) if len(indices) else np.zeros(0)

    def reduced(self) -> tuple[Floats, Floats]:
        """Evaluate g(u_h) on all samples, and give the doubts that `correction_steps` takes."""
        comm, solver, batch, solution = self._comm, self._solver, self._batch, self._solution
        everyone = np.arange(self._samples.count)
        nodal, errors = solver.measured_errors(batch, solution)
        if not self._goal.needs_field and self._goal.quantities:
            quantities = solver.quantities.on_samples(batch, solution)
            reach = REACH * errors[:, : batch.term_count]
            with collective_errors(comm):
                moved = [(quantities + sign * reach, None) for sign in (1, -1)]
                rows = self._with_doubts(everyone, quantities, None, moved)
            values, doubts = comm.bcast(rows).T
            return values, doubts
        if not solver.evaluator.is_stored:
            log_once(
                comm,
                "g needs a solve at every sample; to avoid that, write it in linear [quantities], "
                "or build with basis.store_samples",
            )
        z = gather_rows(comm, solver.reduced.z(solution))
        mean, means = gather_rows(comm, solution.mean), gather_rows(comm, solver.reduced.means)
        nodal = NodalErrors(*(gather_rows(comm, part) for part in astuple(nodal)))

        def g(omega: Floats, mine: Ints) -> Floats:
            if not len(mine):
                return np.zeros((0, 2))
            y, inputs = solver.evaluator.snapshots(mine) - means, self._system.at(omega)
            u = matmul(y.transpose(1, 0, 2), z).transpose(1, 0, 2) + mean
            reach = nodal.reach(batch.merge(u.copy(), omega))
            own, *moved = [
                (observe(self._goal.quantities, batch, inputs, field), field)
                for field in (u, u + reach, u - reach)
            ]
            return self._with_doubts(mine, *own, moved)

        values, doubts = self._shared_out(everyone, g).T
        return values, doubts

    def _with_doubts(
        self,
        indices: Ints,
        quantities: Floats,
        u: Floats | None,
        moved: Sequence[tuple[Floats, Floats | None]],
    ) -> Floats:
        """Give g and its doubt (s x 2). `moved` holds the quantities and u, raised and lowered."""
        values = self._g(indices, quantities, u)
        raised, lowered = (self._g_or_nan(indices, *arguments) for arguments in moved)
        return np.stack([values, doubts_at_kinks(values, raised, lowered, REACH)], axis=1)

    def _g_or_nan(self, indices: Ints, quantities: Floats, u: Floats | None) -> Floats:
        """Evaluate g on moved values, which may lie where it is undefined, as log(u) is below 0."""
        with suppress(ArithmeticError, ValueError, InputError), np.errstate(all="ignore"):
            return self._g(indices, quantities, u)
        if len(indices) == 1:
            return np.full(1, np.nan)
        halves = [
            self._g_or_nan(indices[part], quantities[part], None if u is None else u[part])
            for part in chunks(len(indices), (len(indices) + 1) // 2)
        ]
        return np.concatenate(halves)
