"""A whole problem file."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.config.domain.discretise import Tables, read_coarse, read_domain
from hsfem_mpi.config.forcings.context import ForcingContext
from hsfem_mpi.config.forcings.read import read_forcings
from hsfem_mpi.config.inputs.coefficient import read_coefficient
from hsfem_mpi.config.inputs.random_field import field_summary, resolution_warning, user_of_modes
from hsfem_mpi.config.inputs.realisations import read_realisations
from hsfem_mpi.config.inputs.samples import read_samples, realised_samples
from hsfem_mpi.config.keys import read_toml
from hsfem_mpi.config.overrides import overridden
from hsfem_mpi.config.settings.basis import Records, read_basis, read_records
from hsfem_mpi.config.settings.time_basis import read_time_basis
from hsfem_mpi.config.time.span import fitted_to
from hsfem_mpi.fem.set_up import beside_set_up
from hsfem_mpi.fem.system import System
from hsfem_mpi.io.inputs import record, recording
from hsfem_mpi.parallel.collective import log_once, warn_once
from hsfem_mpi.parallel.communicators import communicator
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import blas_threads, rank_memory
from hsfem_mpi.parallel.runtime import Comm, load_mpi
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.parallel.sharing import once_a_host, sharing_ranks
from hsfem_mpi.problem import Equation, Origin, Problem
from hsfem_mpi.stochastic.coefficient import Coefficient
from hsfem_mpi.stochastic.inputs import Inputs, Parameter

_DEEPEST_TABLE = 8
ProblemSource = str | PathLike[str] | Mapping[str, Any]


def load_problem(
    source: ProblemSource, overrides: Mapping[str, Any] | None = None, comm: Comm | None = None
) -> Problem:
    """Read a problem, check it and discretise it. Collective.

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
    """Collective over the world, unless the problem is loaded already."""
    return problem if isinstance(problem, Problem) else load_problem(problem)


def read_problem(
    source: ProblemSource, overrides: Mapping[str, Any], comm: Comm, building: bool
) -> Problem:
    """With `building`, a box whose moments cannot fit is refused before its mesh is made."""
    available = rank_memory(comm)
    with blas_threads(), recording(source, overrides) as inputs:
        with collective_errors(comm):
            if isinstance(source, Mapping):
                data, name, base = source, "problem", Path()
            else:
                data, name, base = read_toml(Path(source)), str(source), Path(source).parent
            origin = Origin(overridden(data, overrides), name, base)
        problem = _read(origin, available, comm, building)
        # Rank 0 has opened every file, and other ranks only some.
        record(*comm.bcast(inputs))
        problem = replace(problem, inputs=frozenset(inputs))
    for unused in _unused_parameters(problem.equation):
        warn_once(comm, f"{name}: parameters.{unused}: nothing in the problem uses it")
    if field := problem.equation.description["coefficient"].get("field"):
        coefficient = problem.equation.system.coefficient
        log_once(comm, field_summary(coefficient, field))
        if warning := resolution_warning(problem.equation.system):
            warn_once(comm, f"{name}: {warning}")
    return problem


def _unused_parameters(equation: Equation) -> list[str]:
    system = equation.system
    shared = {term.factor for forcing in equation.forcings for term in forcing.terms}
    unused = (
        i for i in system.inputs if not (i in system.multipliers or i.entries.start in shared)
    )
    return [item.name for item in unused if isinstance(item, Parameter)]


def as_checkpointed(problem: Problem, checkpoint_format: int) -> Problem:
    """The problem as the release that wrote a checkpoint of this format read it. Collective."""
    origin = replace(problem.origin, checkpoint_format=checkpoint_format)
    return _read(origin, problem.parallel.memory, problem.comm, building=True)


def read_again(problem: Problem, origin: Origin) -> Equation:
    """The equation of a changed origin, within the problem's memory. This does not communicate."""
    return _read(origin, problem.parallel.memory, load_mpi().COMM_SELF, building=False).equation


def _read(origin: Origin, available: float, comm: Comm, building: bool) -> Problem:
    """The domain and the coefficient are large, so a host makes and holds them once. Collective."""
    own, host_ranks = list(_users_objects(origin.tables)), sharing_ranks(comm)
    tables, domain = once_a_host(
        comm,
        lambda: read_domain(origin, available, host_ranks, comm.size if building else None),
        own,
    )
    mesh = domain.operator.space.mesh

    def random_part() -> tuple[Tables, tuple[Coefficient, Inputs] | None]:
        forcing_keys = tables.whole.table("forcings", default={})
        if "realisations" in tables.coefficient:
            return tables, None
        user = partial(
            user_of_modes, origin.checkpoint_format, tables.samples, tables.basis, forcing_keys
        )
        memory = host_ranks * domain.parallel.memory
        return tables, read_coefficient(tables.coefficient, mesh, memory, user, tables.declared)

    tables, modelled = beside_set_up(comm, domain.operator, random_part, own)
    with collective_errors(comm):
        if modelled:
            coefficient, inputs = modelled
            assert inputs.laws is not None
            samples = read_samples(tables.samples, inputs.laws)
        else:
            coefficient, inputs, rows = read_realisations(tables.coefficient, mesh, tables.declared)
            samples = realised_samples(tables.samples, rows, tables.declared.distributions)
        system = System(domain.operator, domain.boundary, coefficient, inputs, domain.storage)
        keys = tables.whole
        equation = Equation(keys.source, keys.resolved, system, samples, [], domain.quantities)
        return _completed(equation, tables, domain.parallel, comm, origin)


def _completed(
    equation: Equation, tables: Tables, parallel: ParallelSettings, comm: Comm, origin: Origin
) -> Problem:
    """With the forcings and the basis."""
    system, is_format_1 = equation.system, origin.checkpoint_format == 1
    forcings = read_forcings(
        tables.whole.table("forcings", default={}), ForcingContext.of(equation)
    )
    equation = replace(equation, forcings=forcings)
    if system.storage:
        equation = replace(equation, system=fitted_to(system, forcings))
        basis = read_time_basis(tables.basis, equation)
        return Problem(equation, basis, None, parallel, comm, origin)
    records = read_records(tables.basis, system.space, equation.samples.count, equation.quantities)
    basis = read_basis(
        tables.basis,
        system.space,
        system.inputs.laws,
        forcings,
        Records() if is_format_1 else records,
        may_include=not is_format_1,
    )
    transfer = None
    if "coarse" in tables.basis:
        transfer = read_coarse(tables, system.operator, parallel.memory)
    return Problem(equation, basis, transfer, parallel, comm, origin)


def _users_objects(value: object, depth: int = 0) -> Iterator[object]:
    """The functions and arrays in a problem's tables, of which each rank has its own."""
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _users_objects(item, depth + 1) if depth < _DEEPEST_TABLE else ()
    elif callable(value) or (hasattr(value, "shape") and not isinstance(value, np.generic)):
        yield value
