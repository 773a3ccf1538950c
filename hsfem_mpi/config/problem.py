"""Loading a problem: parse it, discretise it, and tell the user what is doubtful in it."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from hsfem_mpi.config.discretise import check_moments_fit, make_problem, mesh_of
from hsfem_mpi.config.inputs.random_field import field_summary, resolution_warning
from hsfem_mpi.config.keys import read_toml
from hsfem_mpi.config.overrides import overridden
from hsfem_mpi.config.spec import ProblemSpec, parse_problem
from hsfem_mpi.fem.system import System
from hsfem_mpi.io.inputs import record, recording
from hsfem_mpi.parallel.collective import log, log_once, warn_once
from hsfem_mpi.parallel.communicators import communicator
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import blas_threads, rank_memory
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.problem import Equation, Problem
from hsfem_mpi.stochastic.inputs import Parameter

ProblemSource = str | PathLike[str] | Mapping[str, Any]


def load_problem(
    source: ProblemSource, overrides: Mapping[str, Any] | None = None, comm: Comm | None = None
) -> Problem:
    """Read a problem, check it and discretise it. All ranks must call it.

    Args:
        source: The path of a TOML problem file, or a mapping with the same tables. A mapping may
            hold functions of the coordinates and arrays wherever a file takes a formula.
        overrides: Dotted keys and their values, such as `{"basis.size": 16.5}`.
        comm: The mpi4py communicator whose ranks share the work. The default is the world.

    Returns:
        A `Problem`, for `build`, `direct`, `plan` and `spectrum`.

    Raises:
        InputError: A key or a file is wrong. The message names it and the fix.

    Example:
        >>> import hsfem_mpi as hs
        >>> rod = {"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}}
        >>> problem = hs.load_problem(rod, {"samples.count": 64})
        >>> hs.direct(problem, "1 + x").mean.shape
        (1, 9)
    """
    comm = communicator(comm)
    with lockstep(comm):
        return read_problem(source, overrides or {}, comm, building=False)


def as_problem(problem: Problem | ProblemSource) -> Problem:
    """Load the problem on all ranks of the world, unless it is loaded already."""
    return problem if isinstance(problem, Problem) else load_problem(problem)


def read_problem(
    source: ProblemSource, overrides: Mapping[str, Any], comm: Comm, building: bool
) -> Problem:
    """Load a problem. If `building`, refuse a box that is too large before making its mesh."""
    available = rank_memory(comm)
    with blas_threads(), recording(source, overrides) as inputs:
        with collective_errors(comm):
            if isinstance(source, Mapping):
                data, name, base = source, "problem", Path()
            else:
                data, name, base = read_toml(Path(source)), str(source), Path(source).parent
            spec = parse_problem(overridden(data, overrides), name, base, available)
            if building:
                check_moments_fit(spec, comm.size)
        problem = make_problem(spec, mesh_of(spec, comm), comm)
        # Rank 0 has opened every file, and other ranks only some.
        record(*comm.bcast(inputs))
        problem = replace(problem, inputs=frozenset(inputs))
    system = problem.equation.system
    if comm.rank == 0:
        _log_unstated_zeros(spec, system)
    for unused in _unused_parameters(problem.equation):
        warn_once(comm, f"{name}: parameters.{unused}: nothing in the problem uses it")
    if system.coefficient.fields:
        log_once(comm, field_summary(system.coefficient.fields))
        if warning := resolution_warning(system):
            warn_once(comm, f"{name}: {warning}")
    return problem


def _log_unstated_zeros(spec: ProblemSpec, system: System) -> None:
    """Say where u is drawn to 0 by default. That is a warning if the problem has other levels."""
    boundary, storage = system.boundary, system.storage
    has_levels = boundary.datum or boundary.level or (storage and storage.timeline.has_decay)
    has_levels = has_levels or any(c.timed and c.key != "flux" for c in boundary.conditions)
    say = log.warning if has_levels else log.info
    for term in spec.domain.terms:
        for remark in term.unstated_zeros(boundary.conditions, system.space.mesh):
            say("%s: %s", spec.place.source, remark)


def _unused_parameters(equation: Equation) -> list[str]:
    system = equation.system
    shared = {term.factor for forcing in equation.forcings for term in forcing.terms}
    unused = (
        i for i in system.inputs if not (i in system.multipliers or i.entries.start in shared)
    )
    return [item.name for item in unused if isinstance(item, Parameter)]
