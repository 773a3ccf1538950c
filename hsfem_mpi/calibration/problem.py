"""The problem that the commands work on: its samples are those of the posterior, if it has one."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from hsfem_mpi.calibration.identity import difference, identity_of
from hsfem_mpi.calibration.run import sample_posterior
from hsfem_mpi.config.discretise import basis_settings
from hsfem_mpi.config.problem import ProblemSource, as_problem
from hsfem_mpi.errors import InputError
from hsfem_mpi.formats.datasets import fetch
from hsfem_mpi.formats.header import open_stored, read_json
from hsfem_mpi.formats.posterior import Identity
from hsfem_mpi.inference.likelihood import Likelihood
from hsfem_mpi.inference.variables import StandardVariables
from hsfem_mpi.io.arrays import array_rows
from hsfem_mpi.io.hdf5 import reading
from hsfem_mpi.io.inputs import real_path
from hsfem_mpi.io.number_array import RowArray
from hsfem_mpi.parallel.collective import gather_rows, warn_once
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import blas_threads, require_memory
from hsfem_mpi.problem import Problem
from hsfem_mpi.stochastic.ensemble import Ensemble, spread_indices

# A script may pass one problem to many calls, and should sample its posterior only once.
_conditioned: WeakKeyDictionary[Problem, Problem] = WeakKeyDictionary()


def conditioned(source: Problem | ProblemSource) -> Problem:
    """Load a problem, and give it the samples of its posterior. All ranks must call it.

    They come from `samples.posterior`, or else are drawn now. A problem with neither that key nor
    observations stays as it is.
    """
    problem = as_problem(source)
    spec = problem.spec.samples
    if problem.is_posterior or not (problem.observations or spec.posterior):
        return problem
    if problem not in _conditioned:
        with lockstep(problem.comm), blas_threads():
            with collective_errors(problem.comm):
                # The file need not exist on loading, so that `calibrate` can write it.
                path = spec.place.path("posterior") if spec.posterior else None
            rows = _stored_rows(problem, path) if path else _drawn_rows(problem)
            with collective_errors(problem.comm):
                _conditioned[problem] = _with_rows(problem, rows, path)
    return _conditioned[problem]


def check_time_limit(problem: Problem, time_limit: float | None) -> None:
    """Refuse a time limit for a build that would sample the posterior again on each resume."""
    if time_limit is not None and problem.observations and not problem.spec.samples.posterior:
        raise InputError(
            f"{problem.equation.source}: a build with a time limit needs stored samples of the "
            "posterior; make them with `hsfem calibrate`, and name that file as samples.posterior"
        )


def _drawn_rows(problem: Problem) -> RowArray:
    equation = problem.equation
    with collective_errors(problem.comm):
        needed = 8.0 * equation.samples.count * StandardVariables(equation.system).row_width
        fix = "store them with `hsfem calibrate`, and name that file as samples.posterior"
        require_memory(2 * needed, problem.parallel.memory, "holding the posterior's samples", fix)
    return array_rows(gather_rows(problem.comm, sample_posterior(problem).rows), "the posterior")


def _stored_rows(problem: Problem, path: Path) -> RowArray:
    spec, equation = problem.spec.samples, problem.equation
    with collective_errors(problem.comm), spec.place.blame("posterior"):
        variables = StandardVariables(equation.system)
        likelihood = problem.observations and Likelihood(equation, problem.observations)
        file, ours = open_stored(path, "posterior"), identity_of(variables, likelihood)
        with reading(path):
            if cause := difference(ours, Identity.read(file)):
                raise spec.place.error(
                    "posterior",
                    f"{path} belongs to another problem, since {cause}; calibrate again",
                )
            fetch(file, "samples", -1, variables.row_width, rows=slice(1))
            rows, warnings = (
                array_rows(file["samples"], str(path)),
                read_json(file, "report")["warnings"],
            )
    for warning in warnings:
        warn_once(problem.comm, f"when {path} was calibrated: {warning}")
    return rows


def _with_rows(problem: Problem, rows: RowArray, path: Path | None) -> Problem:
    spec, equation, inputs = problem.spec.samples, problem.equation, problem.inputs
    count = spec.count or rows.shape[0]
    if count > rows.shape[0]:
        raise spec.place.error(
            "count", f"is {count:,}, but {spec.posterior} holds {rows.shape[0]:,}; calibrate again"
        )
    if path:
        inputs |= {real_path(path)}
    system = StandardVariables(equation.system).system_of_rows()
    # Rows of a whole field are like a user's realisations, of which none is held back.
    validated = spread_indices(count) if system.inputs.laws else np.arange(0)
    samples = Ensemble("file", count, rows.take, partial(rows.take, validated), spec.seed)
    equation = replace(
        equation,
        description=equation.description
        | {"samples": equation.description["samples"] | {"count": count}},
        system=system,
        samples=samples,
    )
    basis = basis_settings(problem.spec, equation)
    return replace(problem, equation=equation, basis=basis, inputs=inputs, is_posterior=True)
