"""The paper's Monte Carlo estimation and correction of E[g(u)]."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks, even_split
from hsfem_mpi.inputs.keys import Keys
from hsfem_mpi.kernels.dense import product
from hsfem_mpi.online.model import Model
from hsfem_mpi.parallel.collective import joined, say, together
from hsfem_mpi.parallel.machine import blas_threads
from hsfem_mpi.solvers.exact import ExactSolver, quantity_values
from hsfem_mpi.studies.goals import Goal

COVERS = (
    "the error of the reduced model against exact solves on the model's own samples; "
    "not the error of that sample rule, and not the mesh error"
)


def correct(
    model: Model,
    g: str | Callable[[Floats], float] | None = None,
    forcing: Any = None,
    *,
    tolerance: float = 0.01,
    count: int = 100,
    seed: int = 0,
) -> dict[str, Any]:
    """Correct E[g(u_h)] by tau, an estimate of E[g(u) - g(u_h)] from `count` draws. Collective.

    With s the standard error of tau, the outcome is "accepted" if |tau| + 2 s is at most
    tolerance |E g(u_h)|, and "corrected" if s is below tolerance |E g(u_h) + tau|. Otherwise the
    count doubles. Once it would reach the model's own, all samples are solved: "exact".
    """
    comm, samples = model._comm, model._stored.equation.samples
    with blas_threads():
        with together(comm):
            keys = Keys({"tolerance": tolerance, "count": count, "seed": seed}, "correct", Path())
            tolerance, count = keys.number("tolerance"), keys.integer("count", low=2)
            generator = np.random.default_rng([keys.integer("seed", low=0), 7])
            goal = Goal(model._stored.equation, g)
        values = _Values(model, goal, forcing)
        everyone = np.arange(samples.count)
        weights = samples.weights(everyone) / samples.weight
        reduced = values.reduced()
        estimate = float(weights @ reduced)

        chances = _chances(weights, reduced)
        drawn, terms, steps = everyone[:0], np.zeros(0), []
        exact, outcome = np.full(samples.count, np.nan), None
        while outcome is None:
            if count < samples.count:
                drawn = np.append(
                    drawn,
                    generator.choice(samples.count, count - len(drawn), p=chances),
                )
            wanted = np.unique(drawn) if count < samples.count else everyone
            wanted = wanted[np.isnan(exact[wanted])]
            exact[wanted] = values.exact(wanted)
            if count >= samples.count:
                count, tau, spread, outcome = (
                    samples.count,
                    float(weights @ exact) - estimate,
                    0.0,
                    "exact",
                )
            else:
                terms = weights[drawn] * (exact - reduced)[drawn] / chances[drawn]
                tau, spread = float(terms.mean()), float(terms.std(ddof=1) / np.sqrt(count))
                if abs(tau) + 2 * spread <= tolerance * abs(estimate):
                    outcome = "accepted"
                elif spread < tolerance * abs(estimate + tau):
                    outcome = "corrected"
            say(
                comm,
                f"{count} samples: correction {tau:.3e} +- {spread:.1e}, {outcome or 'doubling'}",
            )
            steps.append(count)
            count *= 2
    return {
        "g": goal.text,
        "forcing": values.name,
        "outcome": outcome,
        "value": estimate if outcome == "accepted" else estimate + tau,
        "uncorrected": estimate,
        "correction": tau,
        "standard_error": spread,
        "interval": [
            estimate + tau + reach * spread for reach in _reaches(terms if spread else None)
        ],
        "counts": steps,
        "covers": COVERS,
    }


def _chances(weights: Floats, reduced: Floats) -> Floats:
    """How likely each sample is to be drawn: as |w| (1 + z^2), for the standardised g(u_h).

    Negative weights are no probabilities. And large errors come with extreme values, which
    a hundred even draws would mostly miss, leaving the interval too short.
    """
    sizes = np.abs(weights) / np.abs(weights).sum()
    squares = (reduced - sizes @ reduced) ** 2
    chances = sizes * (squares + sizes @ (squares + 1e-20 * reduced**2))
    return chances / chances.sum() if 0 < chances.sum() < np.inf else sizes


def _reaches(terms: Floats | None) -> tuple[float, float]:
    """The ends of the 95% interval in standard errors: -2 and 2, or further on a skewed side.

    This inverts Hall's cubic transformation of Student's statistic.
    """
    skew = 0.0
    if terms is not None:
        skew = float((((terms - terms.mean()) / terms.std()) ** 3).mean() / np.sqrt(len(terms)))
    if abs(skew) < 1e-6:
        return -2.0, 2.0
    low, high = (3 / skew * (1 - np.cbrt(1 + skew * (end - skew / 6))) for end in (2, -2))
    return min(-2.0, float(low)), max(2.0, float(high))


class _Values:
    """g at samples, which the ranks share out. Every rank gets all values. Collective."""

    def __init__(self, model: Model, goal: Goal, forcing: Any) -> None:
        self._comm, self._goal, self._samples = model._comm, goal, goal.equation.samples
        self._engine, self._batch, self._answer = model._single(forcing)
        self._exact = ExactSolver(goal.equation)
        self.name = self._batch.forcings[0].name

    def _g(self, indices: Ints, quantities: Floats, u: Floats | None = None) -> Floats:
        def drawn(values: Floats) -> Floats:
            return self._batch.drawn(values, indices, self._samples.seed)[..., 0]

        return self._goal(drawn(quantities), None if u is None else drawn(u))

    def _shared_out(self, indices: Ints, solve: Callable[[Ints], tuple[Floats, Floats]]) -> Floats:
        comm, values = self._comm, [np.zeros(0)]
        mine = np.split(indices, even_split(len(indices), comm.size)[1:-1])[comm.rank]
        with together(comm):
            for part in chunks(len(mine), self._engine.realiser.share(self._batch)):
                u, quantities = solve(mine[part])
                values.append(self._g(mine[part], quantities, u))
        return joined(comm, np.concatenate(values))

    def exact(self, indices: Ints) -> Floats:
        return self._shared_out(
            indices, lambda i: self._exact.solve(self._batch, self._samples.points(i))
        )

    def reduced(self) -> Floats:
        """g(u_h) on all samples."""
        comm, engine, batch, answer = self._comm, self._engine, self._batch, self._answer
        everyone = np.arange(self._samples.count)
        if not self._goal.needs_field and self._goal.equation.quantities:
            weights = engine.quantities.weights(batch, answer)
            with together(comm):
                values = self._g(everyone, engine.quantities.on_samples(batch, weights))
            return comm.bcast(values)
        if not engine.realiser.is_stored:
            say(comm, "g needs a solve at every sample; declare its [quantities] to avoid that")
        z, mean, means = (
            joined(comm, a) for a in (engine.reduced.z(answer), answer.mean, engine.reduced.means)
        )

        def solve(indices: Ints) -> tuple[Floats, Floats]:
            y, omega = engine.realiser.whole_columns(indices) - means, self._samples.points(indices)
            u = product(y.transpose(1, 0, 2), z).transpose(1, 0, 2) + mean
            quantities = quantity_values(self._goal.equation, batch, omega, u)
            return batch.merge(u, omega), quantities

        return self._shared_out(everyone, solve)
