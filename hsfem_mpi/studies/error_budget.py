"""All four errors of an answer: reduction, sampling, mesh and field."""

import math
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import uname
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.calibration.problem import conditioned
from hsfem_mpi.config.forcings.read import GivenForcings, chosen_forcings
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.problem import ProblemSource
from hsfem_mpi.errors import AccuracyWarning, quoted
from hsfem_mpi.fem.extremes import Extreme
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.result_axes import at_time
from hsfem_mpi.offline.build import build_model
from hsfem_mpi.online.solver import Request
from hsfem_mpi.online.stage import OnlineStage
from hsfem_mpi.online.tolerance import DEFAULT_TOLERANCE
from hsfem_mpi.parallel.collective import log_once
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import blas_threads
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.problem import Equation, Problem
from hsfem_mpi.results.error_budget import (
    FIXES,
    ErrorBudget,
    ForcingBudget,
    Largest,
    Parts,
    StatisticErrors,
    largest_of,
)
from hsfem_mpi.studies.direct import direct
from hsfem_mpi.studies.discretisation import DiscretisationErrors, discretisation_errors
from hsfem_mpi.studies.pairs.differences import ratio
from hsfem_mpi.studies.solver_errors import SolverErrors, solver_errors

# The sampling error is measured on at most this many samples, and scaled to the problem's count.
_MOST_SAMPLES = 2048
# The reduction error is that of a model built from at most this many samples.
_PILOT_SAMPLES = 256
# How to get a figure that is missing. The study of the mesh and the field gives its own reasons.
_MISSING_NOTES = {
    "reduction": "the reduction error is not estimated; `hsfem validate MODEL.h5` measures it",
    "sampling": "the sampling error is not estimated for every statistic; it needs a "
    "samples.count of 32 or more, or a sparse grid of a higher order",
}


def estimate_errors(
    problem: Problem | ProblemSource,
    forcings: GivenForcings = None,
    *,
    count: int = 16,
    tolerance: float = DEFAULT_TOLERANCE,
) -> ErrorBudget:
    """Estimate the four errors that a model's answers would have. All ranks must call it.

    They are the reduction error, against exact solves; the sampling error; the mesh error; and the
    field error, from the variance that a cut random field drops. The error of an SD is relative
    to that SD. The error of a mean is relative to its distance from the boundary values, and so is
    the same in kelvin and in Celsius. A field's error is a root mean square over the domain.

    Args:
        problem: A `Problem`, or a path or mapping that `load_problem` takes.
        forcings: In any form that `Model.solve` takes. The default is the problem's own.
        count: How many of the forcings to take, from the first.
        tolerance: The one that `Model.solve` would be given.

    Returns:
        A dictionary. Each entry of its list `forcings` has a `name`, and `mean` and `std` for the
        fields and for each of its `quantities`. Those map `reduction`, `sampling`, `mesh` and
        `field` to a relative error, or to None. The list `absolute` has the same errors in the
        problem's own units. `not_estimated` names the errors that apply but lack a figure. If there
        are none, `largest` says which error is the largest and what lowers it; it is None
        otherwise, and if all errors are negligible. `notes` are remarks in words.

    Example:
        >>> import hsfem_mpi as hs
        >>> field = {"covariance": "exponential", "length": 0.1, "std": 1, "keep": 0.7}
        >>> rod = {"mesh": {"cells": [200]}, "coefficient": {"field": field}}
        >>> hs.estimate_errors(rod, "1")["largest"]["error"]
        'field'
    """
    problem = conditioned(problem)
    comm, equation = problem.comm, problem.equation
    with lockstep(comm), blas_threads():
        with collective_errors(comm):
            keys = Keys({"count": count, "tolerance": tolerance}, "errors", Path())
            count, tolerance = keys.integer("count"), keys.number("tolerance")
            chosen = chosen_forcings(equation, forcings)
        first, few = chosen[:count], _with_fewer_samples(problem, _MOST_SAMPLES)
        with warnings.catch_warnings():
            if few is not problem:
                # They would speak of samples that the problem does not have.
                warnings.simplefilter("ignore", AccuracyWarning)
            sampled = direct(few, first)
        reduced = None if _are_exact(problem, first) else _pilot_answers(problem, first)
        factor = math.sqrt(few.equation.samples.count / equation.samples.count)
        known = [
            solver_errors(equation, first, *pair, factor, tolerance)
            for pair in _at_studied_times(equation, sampled, reduced)
        ]
        return _budget(problem, forcings, [f.name for f in chosen], known, effort=1.0)


def errors_of_result(
    problem: Problem, given: GivenForcings, result: Result, count: int, effort: float
) -> ErrorBudget:
    """Estimate the errors of the first `count` answers of a model. All ranks must call it."""
    equation = problem.equation
    with lockstep(problem.comm), blas_threads():
        with collective_errors(problem.comm):
            first = chosen_forcings(equation, given)[:count]
        pairs = _at_studied_times(equation, result, result)
        known = [solver_errors(equation, first, *pair) for pair in pairs]
        return _budget(problem, given, result.forcings, known, effort)


def _at_studied_times(
    equation: Equation, sampled: Result, reduced: Result | None
) -> list[tuple[Result, Result | None]]:
    """Return the two results at each studied time. A steady problem has one such pair."""
    return [
        (at_time(sampled, step), None if reduced is None else at_time(reduced, step))
        for step in equation.time.studied_steps.tolist() or [0]
    ]


def _with_fewer_samples(problem: Problem, most: int) -> Problem:
    samples = problem.equation.samples
    if samples.count <= most or samples.grid_weights is not None:
        return problem
    return replace(
        problem, equation=replace(problem.equation, samples=replace(samples, count=most))
    )


def _are_exact(problem: Problem, forcings: Sequence[Forcing]) -> bool:
    """Tell whether a model would answer these forcings exactly, so that none need be built."""
    basis = problem.basis
    has_all_adjoints = basis.adjoint_count == len(problem.equation.quantities)
    return basis.enrich and has_all_adjoints and all(f in basis.included for f in forcings)


def _pilot_answers(problem: Problem, forcings: Sequence[Forcing]) -> Result:
    """Build a model from the first few samples, and return its answers without refinement."""
    comm, pilot = problem.comm, _with_fewer_samples(problem, _PILOT_SAMPLES)
    log_once(comm, "building a pilot model for the reduction error")
    with _shared_folder(comm) as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        build_model(pilot, folder / "pilot.h5", None, math.inf, keep_checkpoint=False)
        stage = OnlineStage(folder / "pilot.h5", comm, problem.parallel)
        result = stage.answer(forcings, None, Request(estimate=True)).result
        stage.close()
        comm.Barrier()
    return result


@contextmanager
def _shared_folder(comm: Comm) -> Iterator[Path]:
    """Make a temporary folder for all ranks. On several hosts it is in the working folder."""
    parent, name = Path.cwd() if len(set(comm.allgather(uname().nodename))) > 1 else None, None
    with collective_errors(comm):
        if comm.rank == 0:
            name = tempfile.mkdtemp(prefix="hsfem-", dir=parent)
    try:
        yield Path(comm.bcast(name))
    finally:
        if name:
            shutil.rmtree(name, ignore_errors=True)


def _budget(
    problem: Problem,
    given: GivenForcings,
    names: Sequence[str],
    known: list[SolverErrors],
    effort: float,
) -> ErrorBudget:
    """Add the mesh and field errors to those that are `known` at each studied time.

    `names` are those of all forcings, of which the first few are studied.
    """
    equation, steps, count = problem.equation, len(known), known[0].scales.shape[-1]
    log_once(problem.comm, "estimating the mesh and field errors")
    found, notes = discretisation_errors(problem, given, count, effort)
    shares, sizes = np.stack(
        [_all_errors(own, found[step::steps]) for step, own in enumerate(known)], axis=-1
    )
    scales = np.stack([own.scales for own in known], axis=-1)
    shares, sizes = _over_time(shares, scales), np.sqrt((sizes**2).mean(axis=-1))

    missing = _not_estimated(equation, shares)
    notes = _source_notes(equation, names[:count], found) + notes
    notes += [_MISSING_NOTES[kind] for kind in missing if kind in _MISSING_NOTES]
    if (times := equation.time.studied_times) is not None:
        listed = ", ".join(f"{time:g}" for time in times)
        notes.append(f"each error is a root mean square over the times {listed}")
    if len(names) > count:
        notes.append(f"these are the first {count} of the {len(names)} forcings")

    relative, absolute = (_by_name(equation, names[:count], part) for part in (shares, sizes))
    largest = None if missing else largest_of(relative, absolute, list(FIXES))
    if largest and largest["error"] == "sampling" and equation.samples.order:
        largest["fix"] = 'raise samples.order, or use samples.rule = "sobol"'
    if largest and _is_rough(largest, names[:count], found, shares):
        check = "check it with `hsfem errors`" if effort < 1 else "it may be several times smaller"
        largest["fix"] = (
            f"this figure is rough, as it rests on too few samples, so {check}. To lower the "
            f"error, {largest['fix']}"
        )
    return ErrorBudget(
        forcings=relative, largest=largest, notes=notes, absolute=absolute, not_estimated=missing
    )


def _is_rough(
    largest: Largest, names: Sequence[str], found: Sequence[DiscretisationErrors], shares: Floats
) -> bool:
    """Tell whether the largest error is a mesh or field error that is rough at some time."""
    if largest["error"] not in ("mesh", "field"):
        return False
    part, place = ("mesh", "field").index(largest["error"]), names.index(largest["forcing"])
    own = shares[list(FIXES).index(largest["error"]), ..., place] == largest["size"]
    steps = len(found) // len(names)
    return any(errors.rough[part][own].any() for errors in found[place * steps :][:steps])


def _all_errors(known: SolverErrors, found: Sequence[DiscretisationErrors]) -> Floats:
    """Return (relative, absolute) x the four errors x (mean, SD) x outputs x forcings."""
    shares, sizes, scales = np.stack([own.measured for own in found], axis=-1).swapaxes(0, 1)
    # The few samples of the pairs know an error's share of a statistic better than the statistic.
    sizes = sizes * np.where((scales > 0) & (known.scales > 0), ratio(known.scales, scales), 1)
    solver = np.array([known.reduction, known.sampling])
    return np.array([[*solver, *shares], [*(solver * known.scales), *sizes]])


def _over_time(errors: Floats, scales: Floats) -> Floats:
    """Combine relative errors on the last axis. Each time counts by the scale of its statistic."""
    largest = scales.max(axis=-1, keepdims=True)
    weights = np.where(largest > 0, ratio(scales, largest) ** 2, 1)
    finite = np.where(np.isfinite(errors), errors, np.nan)
    return np.sqrt((weights * finite**2).sum(axis=-1) / weights.sum(axis=-1))


def _not_estimated(equation: Equation, errors: Floats) -> list[str]:
    """List the errors that this problem has, and that some statistic has no figure for."""
    coefficient = equation.system.coefficient
    is_random = bool(coefficient.width)
    applies = is_random, is_random, True, bool(coefficient.fields)
    return [
        kind
        for kind, figures, exists in zip(FIXES, errors, applies, strict=True)
        if exists and np.isnan(figures).any()
    ]


def _by_name(equation: Equation, names: Sequence[str], errors: Floats) -> list[ForcingBudget]:
    """Turn 4 errors x (mean, SD) x outputs x forcings into the dictionaries of the report."""

    def parts(figures: Floats) -> Parts:
        reduction, sampling, mesh, field = (
            figure if math.isfinite(figure) else None for figure in figures.tolist()
        )
        return Parts(reduction=reduction, sampling=sampling, mesh=mesh, field=field)

    budgets: list[ForcingBudget] = []
    for name, own in zip(names, errors.T, strict=True):
        field, *others = (StatisticErrors(mean=parts(mean), std=parts(std)) for mean, std in own)
        quantities = {q.name: both for q, both in zip(equation.quantities, others, strict=True)}
        budgets.append({"name": name, **field, "quantities": quantities})
    return budgets


def _source_notes(
    equation: Equation, names: Sequence[str], found: Sequence[DiscretisationErrors]
) -> list[str]:
    """Write the notes on point sources. `found` has each forcing at each studied time."""
    notes, steps = [], len(found) // len(names)
    for quantity in equation.quantities:
        name = quoted(quantity.name)
        at_source = [k // steps for k, own in enumerate(found) if quantity.name in own.at_source]
        for forcing in (quoted(names[place]) for place in dict.fromkeys(at_source)):
            if isinstance(quantity, Extreme):
                notes.append(
                    f"{name} may lie at a point source of {forcing}, where it has no limit as the "
                    "mesh is refined, even if the source has a radius; take it over a region "
                    "without sources, and use a `point` quantity for the level in a well"
                )
            else:
                notes.append(
                    f"{name} is a value at a point source of {forcing}: it has no limit as the "
                    "mesh is refined, so its mesh error is unbounded; give the source a radius, "
                    "move the point off it, or spread it over an area"
                )
        if not at_source and any(quantity.name in own.off_source for own in found):
            notes.append(
                f"{name} lies away from the point sources on this mesh, and leaves out the levels "
                "inside wells; use a `point` quantity for the level in a well"
            )
    if any(errors.has_point_source for errors in found):
        notes.append(
            "u at a point source has no limit as the mesh is refined, so the peaks of the mean "
            "and the SD depend on the mesh"
        )
    return notes
