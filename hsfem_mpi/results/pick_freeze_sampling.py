"""Exact solves at the points of a sensitivity study, summed for the Sobol' indices."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints, chunks
from hsfem_mpi.fem.batches import Batch, batch_slices
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.parallel.collective import gather_rows
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.machine import fitting_count
from hsfem_mpi.parallel.progress import Progress
from hsfem_mpi.parallel.rounds import map_samples
from hsfem_mpi.problem import Problem
from hsfem_mpi.results.plain_sampling import sample_team
from hsfem_mpi.stochastic.batch_means import NOT_RANDOM
from hsfem_mpi.stochastic.pick_freeze import PickFreeze
from hsfem_mpi.stochastic.sobol_indices import BLOCKS, PickFreezeSums

_WIDEST = 256
# On a small mesh, a rank solves this many vectors of samples between two exchanges.
_MOST_VECTORS = 16
# Copies of the values of some base samples that are alive while they are summed.
_VALUE_COPIES = 6
# Base samples that are solved beforehand, for the quantities' sizes and their rounding.
_PILOT_SAMPLES = 16
# An SD within this factor of the solves' rounding is taken for rounding.
_ROUNDING_MARGIN = 1000


@dataclass(frozen=True, eq=False)
class SampledBatch:
    """The sums of some forcings, as quantities x forcings. Their own factors are the last input."""

    forcings: Sequence[Forcing]
    sums: PickFreezeSums
    is_constant: Array


def has_own_factors(forcing: Forcing) -> bool:
    """Tell whether a forcing has random factors that are none of the coefficient's variables."""
    return any(term.factor in ("normal", "uniform") for term in forcing.terms)


def sample_pick_freeze(
    problem: Problem, forcings: Sequence[Forcing], design: PickFreeze
) -> Iterator[SampledBatch]:
    """Yield the sums of one batch of forcings after another. All ranks must call it."""
    comm, equation, memory = problem.comm, problem.equation, problem.parallel.memory
    solves, inputs = design.count * design.solves_per_sample, len(design.inputs) + 1
    solver, quantities = _Solver(problem, solves), len(equation.quantities)
    column = LANES * len(equation.space.free) + quantities * PickFreezeSums.doubles(inputs)
    runs = list(batch_slices(forcings, fitting_count(memory, column, _WIDEST)))
    progress, done = Progress(comm, "sample solves", len(runs) * solves), 0
    length, each = design.count // BLOCKS, design.solves_per_sample

    for run in runs:
        with collective_errors(comm):
            batch = Batch.of(forcings[run])
        pilot, rounding = _pilot(solver, batch, design)
        with collective_errors(comm):
            sums = PickFreezeSums(inputs, pilot)
        doubles = _VALUE_COPIES * (inputs + 2) * quantities * batch.term_count
        step = fitting_count(memory, doubles, length)
        for block in range(BLOCKS):
            for part in chunks((block + 1) * length, step, block * length):
                indices, found = np.arange(part.start * each, part.stop * each), []
                for values in solver.values(batch, design.points, indices):
                    found.append(values)
                    progress.update(done := done + len(values))
                with collective_errors(comm):
                    samples = np.arange(part.start, part.stop)
                    sums.add(block, *_by_forcing(batch, design, samples, np.concatenate(found)))
        least = np.maximum(NOT_RANDOM * np.abs(sums.mean), _ROUNDING_MARGIN * rounding)
        yield SampledBatch(batch.forcings, sums, sums.std <= least)


class _Solver:
    """Deals points out to the ranks, and gives each rank all their quantities."""

    def __init__(self, problem: Problem, solves: int) -> None:
        equation, settings = problem.equation, problem.parallel
        self._comm, self._memory = problem.comm, settings.memory
        self._team = sample_team(equation, self._comm, settings, solves)
        self._forward = equation.forward(self._team)
        self._nodes = len(equation.space.free)
        self._coefficient_doubles = equation.system.operator.size + equation.system.inputs.width

    def values(
        self, batch: Batch, points: Callable[[Ints], Floats], indices: Ints
    ) -> Iterator[Floats]:
        """Yield points x quantities x terms, for runs of the indices. All ranks must call it."""
        comm = self._comm
        doubles = LANES * (self._nodes * batch.width + self._coefficient_doubles)
        share = LANES * fitting_count(self._memory, doubles, _MOST_VECTORS)

        def solve(omega: Floats, _: Ints) -> Floats:
            return self._forward.at(batch, omega)[1][..., : batch.term_count]

        for _, quantities in map_samples(comm, indices, share, points, solve, self._team.comm):
            yield gather_rows(comm, quantities)


def _pilot(solver: _Solver, batch: Batch, design: PickFreeze) -> tuple[Floats, Floats]:
    """Give the quantities at a few points, and the most that rounding changes them.

    A flow that balances to 0 is all rounding, which its own size cannot show. All ranks must call
    it.
    """
    samples = np.arange(_PILOT_SAMPLES)
    indices, factors = samples * design.solves_per_sample, _factors(batch, design, samples)[0]
    plain, nudged = (
        batch.added(np.concatenate(list(solver.values(batch, points, indices))) * factors[:, None])
        for points in (design.points, design.nudged_points)
    )
    return plain, np.abs(nudged - plain).max(axis=0)


def _by_forcing(
    batch: Batch, design: PickFreeze, samples: Ints, values: Floats
) -> tuple[Floats, Floats, Floats]:
    """Turn the terms' values at these samples' points into what `PickFreezeSums.add` takes.

    Quantities are linear in a forcing's own factors, so this last input needs no solve.
    """
    values = values.reshape(len(samples), design.solves_per_sample, *values.shape[1:])
    at_a, at_b = _factors(batch, design, samples)[:, :, None, None]
    with_a, with_b = batch.added(values * at_a), batch.added(values[:, :2] * at_b)
    return with_a[:, 0], with_b[:, 1], np.concatenate([with_a[:, 2:], with_b[:, :1]], axis=1)


def _factors(batch: Batch, design: PickFreeze, samples: Ints) -> Floats:
    """Give the factor of each merged term, at the points A and B (2 x samples x terms)."""
    factors = np.ones((2, len(samples), batch.term_count))
    for first, forcing in zip(batch.first_columns, batch.forcings, strict=True):
        own = np.flatnonzero(batch.independent[first : first + len(forcing.terms)])
        if len(own):
            is_normal = np.array([forcing.terms[term].factor == "normal" for term in own])
            factors[..., first + own] = design.factors(samples, is_normal)
    return factors
