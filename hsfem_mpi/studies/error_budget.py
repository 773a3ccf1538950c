"""All four errors of an answer: reduction, sampling, mesh and field."""

import math
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import uname
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.forcings.read import GivenForcings, chosen_forcings
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.problem import ProblemSource, as_problem
from hsfem_mpi.errors import AccuracyWarning, quoted
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.result_axes import at_time
from hsfem_mpi.formats.statistics import Quantity
from hsfem_mpi.method.norms import relative_error
from hsfem_mpi.offline.build import build_model
from hsfem_mpi.online.solver import Request
from hsfem_mpi.online.stage import OnlineStage
from hsfem_mpi.online.tolerance import DEFAULT_TOLERANCE, MARGIN, quantities_are_met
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
    sizes_of,
    statistics_of,
)
from hsfem_mpi.stochastic.batch_means import NOT_RANDOM
from hsfem_mpi.stochastic.intervals import REACH
from hsfem_mpi.studies.direct import direct
from hsfem_mpi.studies.discretisation import ForcingErrors, discretisation_errors
from hsfem_mpi.studies.times import studied_steps, studied_times

# The samples from which the sampling error of more is foreseen.
_MOST_SAMPLES = 2048
# Those from which a model is built for its reduction error.
_PILOT_SAMPLES = 256
# A mean below this share of the SD is zero for all that sampling can tell, and goes by that.
_SMALL_MEAN = 0.1


def estimate_errors(
    problem: Problem | ProblemSource,
    forcings: GivenForcings = None,
    *,
    count: int = 16,
    tolerance: float = DEFAULT_TOLERANCE,
) -> ErrorBudget:
    """The four errors that a model's answers would have, from far fewer solves. Collective.

    They are the reduction error, against exact solves; the sampling error; the mesh error; and the
    field error, from the variance that a cut random field drops. Each is relative, and for a
    field in the L2 norm.

    Args:
        problem: A `Problem`, or a path or mapping that `load_problem` takes.
        forcings: In any form that `Model.solve` takes. The default is the problem's own.
        count: How many of the forcings to take, from the first.
        tolerance: The one that `Model.solve` would be given.

    Returns:
        A dictionary. Each entry of its list `forcings` has a `name`, and `mean` and `std` for the
        fields and for each of its `quantities`. Those map `reduction`, `sampling`, `mesh` and
        `field` to a number, or to None where it does not apply. `largest` says which error is the
        largest and what lowers it, and `notes` are remarks in words.

    Example:
        >>> import hsfem_mpi as hs
        >>> field = {"covariance": "exponential", "length": 0.1, "std": 1, "keep": 0.7}
        >>> rod = {"mesh": {"cells": [200]}, "coefficient": {"field": field}}
        >>> hs.estimate_errors(rod, "1")["largest"]["error"]
        'field'
    """
    problem = as_problem(problem)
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
        # Refinement stops at this error, but a sparse grid's takes all samples.
        most = 0.0 if equation.samples.order else tolerance / MARGIN
        pairs = _at_studied_times(equation, sampled, reduced)
        share = few.equation.samples.count / equation.samples.count
        known = [
            [_solver_errors(equation, *pair, row, share**0.5, tolerance, most) for pair in pairs]
            for row in range(len(first))
        ]
        return _budget(problem, forcings, known, len(chosen), effort=1.0)


def errors_of_result(
    problem: Problem, given: GivenForcings, result: Result, count: int, effort: float
) -> ErrorBudget:
    """For the first `count` answers of a model of this problem. Collective."""
    with lockstep(problem.comm), blas_threads():
        rows = range(min(count, len(result.forcings)))
        pairs = _at_studied_times(problem.equation, result, result)
        known = [[_solver_errors(problem.equation, *pair, row) for pair in pairs] for row in rows]
        return _budget(problem, given, known, len(result.forcings), effort)


def _at_studied_times(
    equation: Equation, sampled: Result, reduced: Result | None
) -> list[tuple[Result, Result | None]]:
    """The two results at each time. A steady problem has one."""
    pairs = [
        (at_time(sampled, step), None if reduced is None else at_time(reduced, step))
        for step in studied_steps(equation).tolist()
    ]
    return pairs or [(sampled, reduced)]


def _with_fewer_samples(problem: Problem, most: int) -> Problem:
    samples = problem.equation.samples
    if samples.count <= most or samples.grid_weights is not None:
        return problem
    return replace(
        problem, equation=replace(problem.equation, samples=replace(samples, count=most))
    )


def _are_exact(problem: Problem, forcings: Sequence[Forcing]) -> bool:
    """Whether a model would answer these without a reduction error, so that none need be built."""
    basis = problem.basis
    has_all_adjoints = basis.adjoint_count == len(problem.equation.quantities)
    return basis.enrich and has_all_adjoints and all(f in basis.included for f in forcings)


def _pilot_answers(problem: Problem, forcings: Sequence[Forcing]) -> Result:
    """The unrefined answers of a model from the first samples, whose bases are as good as any."""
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
    """Several hosts have no temporary folder in common, and use the working one."""
    parent, name = Path.cwd() if len(set(comm.allgather(uname().nodename))) > 1 else None, None
    with collective_errors(comm):
        if comm.rank == 0:
            name = tempfile.mkdtemp(prefix="hsfem-", dir=parent)
    try:
        yield Path(comm.bcast(name))
    finally:
        if name:
            shutil.rmtree(name, ignore_errors=True)


@dataclass(frozen=True)
class _Pair:
    """The errors of a mean and of an SD."""

    mean: float | None = None
    std: float | None = None

    def scaled(self, factor: float = 1.0, most: float = math.inf) -> "_Pair":
        sizes = self.mean, self.std
        return _Pair(*(None if size is None else min(factor * size, most) for size in sizes))


@dataclass(frozen=True)
class _SolverErrors:
    """The reduction and sampling errors of one forcing, by quantity. None is the field."""

    name: str
    reduction: dict[str | None, _Pair]
    sampling: dict[str | None, _Pair]
    sizes: dict[str | None, _Pair]  # of the mean and the SD themselves


def _solver_errors(
    equation: Equation,
    sampled: Result,
    reduced: Result | None,
    row: int,
    sampling_factor: float = 1.0,
    tolerance: float = math.inf,
    refined_error: float = math.inf,
) -> _SolverErrors:
    """Without `reduced`, the answers are exact. With a `tolerance`, `solve` will refine them."""
    space, samples = equation.space, equation.samples
    mean, std = (np.nan_to_num(field[row][space.free]) for field in (sampled.mean, sampled.std))
    variation = _variation(space.mass @ mean**2, space.mass @ std**2)
    sampling: dict[str | None, _Pair] = {None: _Pair()}
    if sampled.sampling_error is not None:
        # A mean's error over the SD is at most sqrt(2) times the SD's, as for normal values, and
        # at most that of random points.
        of_std = float(sampled.sampling_error[row])
        of_mean = math.sqrt(2) * of_std
        if not samples.order:
            of_mean = min(of_mean, 1 / (sampling_factor * math.sqrt(samples.count)))
        sampling[None] = _Pair(of_mean * variation, of_std)
    reduction: dict[str | None, _Pair] = {None: _Pair(0.0, 0.0) if reduced is None else _Pair()}
    if reduced is not None and reduced.reduction_error is not None:
        of_both = float(reduced.reduction_error[row])
        # E bounds the mean's error over the SD.
        bound = math.inf if reduced.error_estimate is None else reduced.error_estimate[row]
        reduction[None] = _Pair(float(np.fmin(of_both, bound * variation)), of_both)

    sizes: dict[str | None, _Pair] = {
        None: _Pair(*(math.sqrt(space.mass @ v**2) for v in (mean, std)))
    }
    for name, quantity in sampled.quantities.items():
        sizes[name] = _Pair(abs(quantity.mean[row]), quantity.std[row])
        sampling[name] = _interval_errors(quantity, row, 1.0 if samples.order else REACH)
        estimates = (
            np.zeros(row + 1) if reduced is None else reduced.quantities[name].error_estimate
        )
        reduction[name] = _Pair()
        if estimates is not None:
            variation = _variation(quantity.mean[row] ** 2, quantity.std[row] ** 2)
            reduction[name] = _Pair(float(estimates[row]) * variation, float(estimates[row]))
    of_quantities = [pair.std or 0.0 for name, pair in reduction.items() if name is not None]
    if not quantities_are_met(np.zeros(1), np.array([max(of_quantities, default=0)]), tolerance):
        refined_error = 0.0
    elif (reduction[None].std or 0.0) <= tolerance / MARGIN:
        refined_error = math.inf
    return _SolverErrors(
        sampled.forcings[row],
        {name: pair.scaled(most=refined_error) for name, pair in reduction.items()},
        {name: pair.scaled(sampling_factor) for name, pair in sampling.items()},
        sizes,
    )


def _variation(squared_mean: Floats, variance: Floats) -> float:
    """The SD over the mean."""
    size = np.maximum(squared_mean, _SMALL_MEAN**2 * variance)
    return float(relative_error(variance, size, size))


def _interval_errors(quantity: Quantity, row: int, reach: float) -> _Pair:
    """Standard errors, from intervals whose shorter side reaches this many of them."""
    if quantity.mean_interval is None or quantity.std_interval is None:
        return _Pair()
    mean, std = abs(quantity.mean[row]), quantity.std[row]
    if std <= NOT_RANDOM * mean:
        return _Pair(0.0, 0.0)
    mean_side = np.abs(quantity.mean_interval[row] - quantity.mean[row]).min()
    std_side = np.abs(quantity.std_interval[row] - std).min()
    return _Pair(
        float(mean_side / (reach * max(mean, _SMALL_MEAN * std))), float(std_side / (reach * std))
    )


def _budget(
    problem: Problem,
    given: GivenForcings,
    known: list[list[_SolverErrors]],
    total: int,
    effort: float,
) -> ErrorBudget:
    log_once(problem.comm, "estimating the mesh and field errors")
    found, notes = discretisation_errors(problem, given, len(known), effort)
    steps = len(known[0])
    by_forcing = [found[first : first + steps] for first in range(0, len(found), steps)]
    budgets = [_forcing_budget(*pair) for pair in zip(known, by_forcing, strict=True)]
    notes = _source_notes([own[0] for own in known], found[::steps]) + notes
    if (times := studied_times(problem.equation)) is not None:
        listed = ", ".join(f"{time:g}" for time in times)
        notes.append(f"each error is that over the times {listed} together")
    if total > len(known):
        notes.append(f"these are the first {len(known)} of the {total} forcings")
    largest = _largest(budgets)
    if largest and largest["error"] == "sampling" and problem.equation.samples.order:
        largest["fix"] = 'raise samples.order, or use samples.rule = "sobol"'
    return {"forcings": budgets, "largest": largest, "notes": notes}


def _forcing_budget(known: list[_SolverErrors], found: list[ForcingErrors]) -> ForcingBudget:
    """From the errors at each studied time."""

    def parts(name: str | None, statistic: str) -> Parts:
        rows = []
        for own, other in zip(known, found, strict=True):
            mean, std = (other.mean, other.std) if name is None else other.quantities[name]
            pairs = own.sizes[name], own.reduction[name], own.sampling[name]
            errors = mean if statistic == "mean" else std
            rows.append([*(getattr(pair, statistic) for pair in pairs), errors.mesh, errors.field])
        sizes, *columns = np.array(rows, dtype=float).T
        reduction, sampling, mesh, field = (_over_time(column, sizes) for column in columns)
        return Parts(reduction=reduction, sampling=sampling, mesh=mesh, field=field)

    def both(name: str | None) -> StatisticErrors:
        return StatisticErrors(mean=parts(name, "mean"), std=parts(name, "std"))

    quantities = {name: both(name) for name in found[0].quantities}
    return {"name": known[0].name, **both(None), "quantities": quantities}


def _over_time(errors: Floats, sizes: Floats) -> float | None:
    """A relative error in L2, in which times count by the size of their statistic."""
    if not np.isfinite(errors).all():
        return None
    if len(errors) == 1 or not sizes.max() > 0:
        return float(errors.max())
    weights = (sizes / sizes.max()) ** 2
    return math.sqrt(weights @ errors**2 / weights.sum())


def _source_notes(known: list[_SolverErrors], found: list[ForcingErrors]) -> list[str]:
    notes = [
        f"{quoted(name)} is a value at a point source of {quoted(forcing.name)}: it has no limit "
        "as the mesh is refined, so its mesh error is unbounded; give the source a radius, move "
        "the point off it, or spread it over an area"
        for forcing, errors in zip(known, found, strict=True)
        for name in errors.at_source
    ]
    if any(errors.has_point_source for errors in found):
        notes.append(
            "u at a point source has no limit as the mesh is refined, so the peaks of the mean "
            "and the SD depend on the mesh"
        )
    return notes


def _largest(budgets: list[ForcingBudget]) -> Largest | None:
    candidates = [
        Largest(
            error=kind,
            size=size,
            forcing=budget["name"],
            statistic=f"the {what} field" if name is None else f"the {what} of {quoted(name)}",
            fix=FIXES[kind],
        )
        for budget in budgets
        for name, what, parts in statistics_of(budget)
        for kind, size in sizes_of(parts).items()
        if size > 0
    ]
    return max(candidates, key=lambda candidate: candidate["size"], default=None)
