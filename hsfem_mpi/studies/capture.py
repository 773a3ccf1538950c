"""A capture map: one quantity's statistics for every position of one well."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks, even_split
from hsfem_mpi.calibration.problem import conditioned
from hsfem_mpi.config.forcings.read import GivenForcings, chosen_forcings
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.problem import ProblemSource
from hsfem_mpi.errors import InputError, quoted, suggestion
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.functionals import Functional
from hsfem_mpi.fem.sample_solver import RightHandSides
from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.shared import checked_output
from hsfem_mpi.io.inputs import recording
from hsfem_mpi.kernels.native import LANES, aligned
from hsfem_mpi.online.model import Model
from hsfem_mpi.online.stage import OnlineStage
from hsfem_mpi.parallel.collective import gather_rows
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import blas_threads, require_memory
from hsfem_mpi.parallel.progress import Progress
from hsfem_mpi.parallel.rounds import map_samples
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.problem import Equation, Problem, check_samples, require_steady
from hsfem_mpi.results.capture_sums import CaptureSums
from hsfem_mpi.results.collector import ResultCollector
from hsfem_mpi.results.datasets import PEAK_SAMPLING_ERROR
from hsfem_mpi.results.interpolant import RESAMPLED
from hsfem_mpi.results.plain_sampling import PlainSampler, sample_team
from hsfem_mpi.results.warnings import warn_of_sampling

_VALUES_AT_ONCE = 2**20


def capture_map(
    source: Model | Problem | ProblemSource,
    quantity: str,
    rate: float,
    forcing: GivenForcings = None,
    output: str | PathLike[str] | None = None,
) -> Result:
    """Map a quantity's statistics against the position of one more well. All ranks must call it.

    The map has no reduction error. A model that stores the quantity's adjoint needs no solve,
    and any other source takes two for each sample.

    Args:
        source: A `Model`, a `Problem`, or a path or mapping that `load_problem` takes.
        quantity: The name of a quantity. It must not be a maximum or a minimum.
        rate: The well's rate. Pumping is negative.
        forcing: One forcing, to which the well is added. The default is the boundary data alone.
        output: A result file to write.

    Returns:
        A `Result` with one row, whose `mean`, `std` and `exceedance` at a node are the quantity's
        with the well there.

    Example:
        >>> import hsfem_mpi as hs
        >>> rod = {"mesh": {"cells": [4]}, "coefficient": {}}
        >>> hs.capture_map(rod | {"quantities": {"out": {"flow": "left"}}}, "out", -8).mean
        array([[-8., -6., -4., -2.,  0.]])
    """
    holder = source.stage if isinstance(source, Model) else conditioned(source)
    equation, comm = holder.equation, holder.comm
    settings = holder.settings if isinstance(holder, OnlineStage) else holder.parallel
    with lockstep(comm), blas_threads(), recording(forcing, files=holder.inputs):
        with collective_errors(comm):
            require_steady(equation)
            rate = Keys({"rate": rate}, "capture", Path()).number("rate", low=-1e300)
            functional = _functional(equation, quantity)
            batch = _batch(replace(equation, quantities=[functional]), forcing)
        path = None if output is None else checked_output(comm, output)
        place = equation.functionals.index(functional)
        if isinstance(holder, OnlineStage) and place < holder.stored.adjoint_count:
            sums = _from_stored(holder, functional, rate, batch)
        else:
            check_samples(equation, comm)
            sums = _by_solves(equation, functional, rate, batch, comm, settings)
        if comm.rank == 0:
            sums.add_fixed_nodes()
        rows = sums.rows(comm)
        described = equation.description | {"capture": {"quantity": quantity, "rate": rate}}
        bare = replace(equation, description=described, quantities=[])
        extras = {"thresholds": functional.thresholds}
        with ResultCollector(
            comm, bare, batch.forcings, path, settings.memory, extras
        ) as collector:
            if comm.rank == 0:
                collector.add(slice(0, 1), rows)
        result, peak_errors = collector.result(), collector.notes(PEAK_SAMPLING_ERROR)
    warn_of_sampling(comm, result, peak_errors, equation)
    return result


def _functional(equation: Equation, name: str) -> Functional:
    named = {quantity.name: quantity for quantity in equation.quantities}
    if not isinstance(name, str) or name not in named:
        hint = suggestion(str(name), named) if named else "add a [quantities] table"
        raise InputError(f"{equation.source}: no quantity is named {quoted(name)}; {hint}")
    found = named[name]
    if not isinstance(found, Functional):
        raise InputError(
            f"{quoted(name)} is a maximum or minimum, which has no capture map; choose a point "
            "value, an integral, a mean or a flow"
        )
    return found


def _batch(equation: Equation, given: GivenForcings) -> Batch:
    forcings = chosen_forcings(equation, {"no other load": 0} if given is None else given)
    if len(forcings) > 1:
        raise InputError(
            f"a capture map takes one forcing, and there are {len(forcings)}; choose one"
        )
    return Batch.of(forcings)


def _from_stored(
    stage: OnlineStage, quantity: Functional, rate: float, batch: Batch
) -> CaptureSums:
    equation, comm = stage.equation, stage.comm
    solver, indices = stage.steady_solver(1), np.arange(equation.samples.count)
    without = solver.quantities.on_samples(batch, None)[:, equation.quantities.index(quantity)]
    own, place = solver.evaluator.layout.own, equation.functionals.index(quantity)
    with collective_errors(comm):
        sums = CaptureSums(equation, quantity, rate, batch, without, stage.settings.memory)
        for part in chunks(own.stop, _VALUES_AT_ONCE // max(len(indices), RESAMPLED), own.start):
            sums.add(equation.space.free[part], indices, stage.stored.adjoint(place, part))
    return sums


def _by_solves(
    equation: Equation,
    quantity: Functional,
    rate: float,
    batch: Batch,
    comm: Comm,
    settings: ParallelSettings,
) -> CaptureSums:
    system, samples, free = equation.system, equation.samples, equation.space.free
    alone = replace(equation, quantities=[quantity])
    without = PlainSampler(alone, comm, settings).quantities(batch)
    team, kept = sample_team(equation, comm, settings), list[Floats]()
    with collective_errors(comm):
        sums = CaptureSums(equation, quantity, rate, batch, without[:, 0], settings.memory)
        solver = equation.time.solver(team)
        load = RightHandSides(np.zeros((len(free), 1)), [(np.ones(1), quantity.weights)])
        if sums.needs_all_samples:
            needed = 16.0 * samples.count * len(free)
            require_memory(needed, settings.memory, "this map", 'use samples.rule = "sobol"')

    def adjoints(omega: Floats, _: Ints) -> Floats:
        psi = aligned(len(omega), len(free), 1)
        solver.solve(system.at(omega), load, psi)
        return psi[..., 0]

    progress = Progress(comm, "adjoint solves", samples.count)
    rounds = map_samples(comm, samples.count, LANES, samples.points, adjoints, team.comm, progress)
    for taken, psi in rounds:
        if sums.needs_all_samples:
            kept.append(gather_rows(comm, psi))
        else:
            sums.add(free, taken.mine, psi.T)
    if kept:
        whole = np.concatenate(kept).T
        first, last = even_split(len(free), comm.size)[comm.rank : comm.rank + 2]
        for part in chunks(last, _VALUES_AT_ONCE // max(samples.count, RESAMPLED), first):
            sums.add(free[part], np.arange(samples.count), whole[part])
    return sums
