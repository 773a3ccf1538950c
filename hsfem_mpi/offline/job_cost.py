"""Predicting whether `direct` or a model answers a problem's own forcings sooner."""

import timeit
from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle, islice
from math import prod
from typing import Literal, TypedDict

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.settings.time_basis import are_included
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.loads import Forcing, LoadTerm
from hsfem_mpi.fem.sample_solver import Team
from hsfem_mpi.kernels.moments import RunningMoments
from hsfem_mpi.problem import Equation, Problem
from hsfem_mpi.stochastic.ensemble import VALIDATION_COUNT

# `direct` is timed on batches of up to so many instants. It factors each sample again for every so
# many.
_TIMED_WIDTH, _BATCH_WIDTH = 64, 256
# The solutions of a timed batch may take this many bytes.
_TIMED_BYTES = 2e8
# The error estimate takes this many times as long as its exact solves.
_ESTIMATE_EXCESS = 1.5
# Refining a point source costs about as much as `direct` does on so many samples.
_REFINEMENT_SAMPLES = 1000
# A model that has not paid by this many forcings is said never to pay.
_MOST_FORCINGS = 10**6
# The forcings that are searched for point sources.
_EXAMINED = 1000


class JobCosts(TypedDict):
    forcings: int
    direct_seconds: float | None
    model_seconds: float | None
    cheaper: Literal["direct", "model"] | None
    break_even_forcings: int | None


def best_seconds(action: Callable[[], object]) -> float:
    """Time the best of three runs, because the first sets things up and noise only adds."""
    return min(timeit.repeat(action, number=1, repeat=3))


@dataclass(frozen=True)
class DirectCost:
    """What plain sampling takes on one rank, as measured on a few batches."""

    widths: Floats  # the instants in each batch, rising from 1
    per_sample: Floats  # the seconds of each batch for one sample
    per_load: float  # the seconds to assemble one instant's load

    @classmethod
    def measured(cls, equation: Equation, team: Team, sample_count: int) -> "DirectCost":
        """Time the problem's own forcings, or else a uniform load, on so many samples."""
        space, steps = equation.space, prod(equation.time.shape)
        uniform = LoadTerm(lambda: space.quadrature.load(np.ones(space.quadrature.shape)))
        forcings = equation.forcings or [Forcing("uniform", (uniform,))]
        terms = max(len(forcing.terms) for forcing in forcings[:_TIMED_WIDTH])
        fitting = _TIMED_BYTES // (8 * sample_count * space.size * terms)
        widest = int(np.clip(fitting, 2, _TIMED_WIDTH))
        columns = equation.time.instants(list(islice(cycle(forcings), -(-widest // steps))))
        widths = np.unique([1, min(widest, steps * len(forcings)), widest])
        forward, rows = equation.forward(team), np.arange(sample_count)

        def seconds(width: int) -> float:
            # The first of all times may be the start, which takes no solve.
            batch = Batch.of(columns[:width] if width > 1 else [columns[steps - 1]])
            moments = RunningMoments(np.zeros((len(space.free), batch.width)))

            def add() -> None:
                u = forward.at(batch, equation.samples.points(rows))[0]
                moments.add(u, np.ones(sample_count))

            return best_seconds(add) / sample_count

        per_sample = np.maximum.accumulate([seconds(width) for width in widths.tolist()])
        return cls(widths, per_sample, best_seconds(lambda: Batch.of(columns[:widest])) / widest)

    @property
    def per_instant(self) -> float:
        """The seconds that one more instant in a batch adds to a sample."""
        return float((self.per_sample[-1] - self.per_sample[0]) / (self.widths[-1] - 1))

    def of_sample(self, instants: Floats) -> Floats:
        """Predict one sample's seconds for each of these numbers of instants."""
        beyond = np.maximum(instants - self.widths[-1], 0)
        more_batches = np.maximum(instants / _BATCH_WIDTH - 1, 0)
        timed = np.interp(instants, [0, *self.widths], [0, *self.per_sample])
        return timed + beyond * self.per_instant + more_batches * self.per_sample[0]


@dataclass(frozen=True)
class ModelCost:
    """What a model takes, in seconds on one rank."""

    build: float
    reading: float
    set_up: float  # to factor the coupled matrix, and to solve the probes for the error estimate
    per_instant: float  # of the model's own answer
    checked: int = VALIDATION_COUNT  # the samples that the error estimate solves


def compare(problem: Problem, direct: DirectCost, model: ModelCost, ranks: int) -> JobCosts:
    """Compare the two ways for the problem's forcings, and for any number of similar ones."""
    equation, count = problem.equation, len(problem.equation.forcings)
    is_steady, samples = equation.time.times is None, equation.samples.count
    instants = np.arange(1.0, max(count, _MOST_FORCINGS) + 1) * prod(equation.time.shape)
    by_direct = samples * direct.of_sample(instants)
    by_model = model.build + model.reading + instants * model.per_instant
    refined = _refined_share(problem)
    # In time, a model knows its answers to its own loads to be exact, and does not check them.
    if is_steady or refined:
        checks = _ESTIMATE_EXCESS * model.checked * instants
        by_model += model.set_up + checks * direct.per_instant
    has_draws = is_steady and not (equation.samples.order or equation.extremes)
    solved = min(samples, _REFINEMENT_SAMPLES) if has_draws else samples
    by_model += solved * direct.of_sample(refined * instants)
    # Every rank assembles every load.
    by_direct, by_model = (s / ranks + instants * direct.per_load for s in (by_direct, by_model))
    pays = by_model < by_direct
    break_even = int(pays.argmax()) + 1 if pays.any() else None
    if not count:
        return JobCosts(
            forcings=0,
            direct_seconds=None,
            model_seconds=None,
            cheaper=None,
            break_even_forcings=break_even,
        )
    return JobCosts(
        forcings=count,
        direct_seconds=float(by_direct[count - 1]),
        model_seconds=float(by_model[count - 1]),
        cheaper="model" if pays[count - 1] else "direct",
        break_even_forcings=break_even,
    )


def has_sources(equation: Equation) -> bool:
    """Say whether the problem's forcings have point sources, which superposition cannot answer."""
    return any(forcing.sources() is not None for forcing in equation.forcings[:_EXAMINED])


def _refined_share(problem: Problem) -> float:
    """Estimate the share of the forcings that the model cannot answer without exact solves.

    Those are the point sources that no probe foresees, and in time all loads without a chain.
    """
    equation, basis = problem.equation, problem.basis
    forcings = equation.forcings[:_EXAMINED]
    if not forcings or basis.source_count:
        return 0.0
    if equation.time.times is not None:
        return float(not are_included(equation.system, forcings, basis))
    if basis.is_fitted:
        return 0.0
    return float(np.mean([f not in basis.included and f.sources() is not None for f in forcings]))
