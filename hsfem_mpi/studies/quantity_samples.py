"""Each quantity's value on all samples, for statistics and optimisers of the user's own."""

from collections.abc import Iterator, Sequence
from math import prod
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.calibration.problem import conditioned
from hsfem_mpi.config.forcings.read import GivenForcings, chosen_forcings
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.problem import ProblemSource
from hsfem_mpi.errors import InputError, counted
from hsfem_mpi.fem.batches import Batch, batch_slices
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.online.model import Model
from hsfem_mpi.online.solver import Request
from hsfem_mpi.online.stage import OnlineStage
from hsfem_mpi.online.tolerance import DEFAULT_TOLERANCE
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import blas_threads, require_memory
from hsfem_mpi.problem import Problem, check_samples
from hsfem_mpi.results.footprint import INSTANT_DOUBLES, fewer_words, size_words
from hsfem_mpi.results.interpolant import RESAMPLED, is_resampled
from hsfem_mpi.results.plain_sampling import PlainSampler


def quantity_samples(
    source: Model | Problem | ProblemSource,
    forcings: GivenForcings = None,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
) -> dict[str, Floats]:
    """Give each quantity's value on every sample. All ranks must call it.

    A model computes no field for this, so it is quick enough to stand inside an optimiser. The
    samples are the same in every call, and a quantity other than a maximum or minimum is affine in
    the rates.

    Args:
        source: A `Model`; or for exact solves a `Problem`, or what `load_problem` takes.
        forcings: In any form that `Model.solve` takes. The default is the problem's own.
        tolerance: As in `Model.solve`, for the quantities that a model does not have exactly.

    Returns:
        For each quantity's name, an array with a row of equally likely values for each forcing.
        Those of a sparse grid come from its interpolant. In time, it is F x T x samples.

    Example:
        >>> import hsfem_mpi as hs
        >>> rod = {"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}}
        >>> model = hs.build(rod | {"quantities": {"middle": {"point": [0.5]}}}, "rod.h5")
        >>> values = hs.quantity_samples(model, [8, {"point": [0.5], "rate": 8}])["middle"]
        >>> values.shape, values.mean(axis=1).round(2)
        ((2, 4096), array([1.13, 2.27]))
    """
    holder = source.stage if isinstance(source, Model) else conditioned(source)
    equation, comm = holder.equation, holder.comm
    settings = holder.settings if isinstance(holder, OnlineStage) else holder.parallel
    with lockstep(comm), blas_threads():
        with collective_errors(comm):
            tolerance = Keys({"tolerance": tolerance}, "samples", Path()).number("tolerance")
            if not equation.quantities:
                raise InputError(f"{equation.source}: there is no quantity; add [quantities]")
            asked = chosen_forcings(equation, forcings)
            count = RESAMPLED if is_resampled(equation) else equation.samples.count
            shape, quantities = (len(asked), *equation.time.shape), len(equation.quantities)
            require_memory(
                8.0 * prod(shape) * (quantities * count + INSTANT_DOUBLES),
                settings.memory,
                f"a result of {size_words(equation, shape)}, on {counted(count, 'sample')},",
                fewer_words(shape),
            )
            chosen = equation.time.instants(asked)
            values = np.empty((quantities, len(chosen), count))
            is_done = np.zeros(len(chosen), dtype=bool)
        if isinstance(holder, OnlineStage):
            for places, rows in _from_model(holder, chosen, tolerance):
                values[:, places], is_done[places] = rows.transpose(1, 0, 2), True
        else:
            check_samples(equation, comm)
        rest = np.flatnonzero(~is_done)
        if len(rest):
            sampler = PlainSampler(equation, comm, settings)
            for run, rows in sampler.equally_likely([chosen[place] for place in rest]):
                values[:, rest[run]] = rows.transpose(1, 0, 2)
    values = values.reshape(len(values), *shape, count)
    return {quantity.name: rows for quantity, rows in zip(equation.quantities, values, strict=True)}


def _from_model(
    stage: OnlineStage, forcings: Sequence[Forcing], tolerance: float
) -> Iterator[tuple[Ints, Floats]]:
    """Yield the places of the forcings that the model answers well enough, and their values."""
    solver = stage.solver(stage.comm.size, len(forcings))
    width = min(stage.comm.allgather(solver.batch_width(Request(True, tolerance, fields=False))))
    for run in batch_slices(forcings, width):
        with collective_errors(stage.comm):
            batch = Batch.of(forcings[run])
        values, is_met = solver.quantity_values(batch, tolerance)
        yield (
            run.start + np.flatnonzero(is_met),
            solver.statistics.equally_likely(batch, values)[is_met],
        )
