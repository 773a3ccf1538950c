"""A whole problem file."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.anisotropy import read_anisotropy
from hsfem_mpi.config.basis import BASIS_KEYS, Records, read_basis, read_records
from hsfem_mpi.config.boundary import read_conditions
from hsfem_mpi.config.coefficient import (
    COEFFICIENT_KEYS,
    read_coefficient,
)
from hsfem_mpi.config.equation import EQUATION_KEYS, read_reaction
from hsfem_mpi.config.forcings import read_forcings
from hsfem_mpi.config.keys import Keys, read_toml
from hsfem_mpi.config.mesh import MESH_KEYS, box_counts, read_mesh_table
from hsfem_mpi.config.overrides import overridden
from hsfem_mpi.config.parallel import PARALLEL_KEYS, read_parallel
from hsfem_mpi.config.parameters import read_parameters
from hsfem_mpi.config.quantities import read_quantities
from hsfem_mpi.config.random_field import field_summary, resolution_warning, user_of_modes
from hsfem_mpi.config.realisations import read_realisations
from hsfem_mpi.config.samples import SAMPLE_KEYS, read_samples, realised_samples
from hsfem_mpi.config.site import Site
from hsfem_mpi.config.time import TIME_KEYS, fitted_to, read_initial, read_span, read_storage
from hsfem_mpi.config.time_basis import read_time_basis
from hsfem_mpi.fem.boundary import boundary_data
from hsfem_mpi.fem.conditions import Condition, constrained_operator, natural_datum, relative_to
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.system import System
from hsfem_mpi.fem.transfer import Transfer
from hsfem_mpi.io.inputs import recording
from hsfem_mpi.mesh.locate import nearest_cells
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.method.probes import USUAL_PROBE_COUNT
from hsfem_mpi.parallel.collective import log_once, warn_once
from hsfem_mpi.parallel.communicators import communicator
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import blas_threads, rank_memory, require_memory
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.problem import Equation, Origin, Problem

ProblemSource = str | PathLike[str] | Mapping[str, Any]
# From a mesh and its anisotropy, to the operator and the conditions that the tables put on it.
_Constrained = Callable[[Mesh, Floats], tuple[Operator, list[Condition]]]

SMALLER_BUILD = "use more ranks on more machines, a coarser mesh or a lower basis.probe_count"
_TABLES = (
    *("mesh", "coefficient", "parameters", "samples", "basis"),
    *("equation", "time", "forcings", "boundary", "quantities", "parallel"),
)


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
    with blas_threads(), collective_errors(comm), recording(source, overrides) as inputs:
        if isinstance(source, Mapping):
            data, name, base = source, "problem", Path()
        else:
            data, name, base = read_toml(Path(source)), str(source), Path(source).parent
        origin = Origin(overridden(data, overrides), name, base)
        problem = _read(origin, available, comm, building)
        problem = replace(problem, inputs=frozenset(inputs))
    for unused in _unused_parameters(problem.equation):
        warn_once(comm, f"{name}: parameters.{unused}: nothing in the problem uses it")
    if field := problem.equation.description["coefficient"].get("field"):
        coefficient = problem.equation.system.coefficient
        log_once(comm, field_summary(coefficient, field))
        if warning := resolution_warning(coefficient, problem.equation.space.mesh):
            warn_once(comm, f"{name}: {warning}")
    return problem


def _unused_parameters(equation: Equation) -> list[str]:
    parameters = equation.system.coefficient.parameters
    if parameters is None:
        return []
    shared = {term.factor for forcing in equation.forcings for term in forcing.terms}
    return [
        name
        for place, name in enumerate(parameters.names)
        if place not in parameters.used and parameters.first + place not in shared
    ]


def as_checkpointed(problem: Problem, checkpoint_format: int) -> Problem:
    """The problem as the release that wrote a checkpoint of this format read it. Collective."""
    origin = replace(problem.origin, checkpoint_format=checkpoint_format)
    with collective_errors(problem.comm):
        return _read(origin, problem.parallel.memory, problem.comm, building=True)


def read_again(problem: Problem, origin: Origin) -> Equation:
    """The equation of a changed origin, within the problem's memory. This does not communicate."""
    return _read(origin, problem.parallel.memory, problem.comm, building=False).equation


def _read(origin: Origin, available: float, comm: Comm, building: bool) -> Problem:
    keys = Keys(origin.tables, origin.name, origin.folder, known=_TABLES)
    # These tables are opened first, so that a misspelt key is named before any long work.
    mesh_keys = keys.table("mesh", MESH_KEYS)
    coefficient_keys = keys.table("coefficient", COEFFICIENT_KEYS)
    sample_keys = keys.table("samples", SAMPLE_KEYS, {})
    basis_keys = keys.table("basis", BASIS_KEYS, {})
    parallel = read_parallel(keys.table("parallel", PARALLEL_KEYS, {}), available)
    if building and "cells" in mesh_keys and "polynomial" not in basis_keys and "time" not in keys:
        _check_moments_fit(mesh_keys, basis_keys, comm.size, parallel.memory)

    declared = read_parameters(keys.optional("parameters"))
    equation_keys = keys.optional("equation", EQUATION_KEYS)
    time_keys = keys.optional("time", TIME_KEYS)
    span = read_span(time_keys) if "time" in keys else None
    if span is None:
        equation_keys.refuse(["storage"], "without a [time] table")

    mesh = origin.mesh or read_mesh_table(mesh_keys, parallel.memory)
    anisotropy = read_anisotropy(coefficient_keys, mesh)
    boundary_keys = keys.table("boundary", default={})
    initial = read_initial(time_keys, mesh) if span else None

    def constrained(mesh: Mesh, anisotropy: Floats) -> tuple[Operator, list[Condition]]:
        conditions = read_conditions(boundary_keys, mesh, declared.names, span)
        conditions += read_reaction(equation_keys, mesh, declared.names, span)
        with boundary_keys.blame(None):
            return constrained_operator(
                mesh, anisotropy, conditions, initial is not None
            ), conditions

    operator, conditions = constrained(mesh, anisotropy)
    is_format_1 = origin.checkpoint_format == 1
    datum = 0.0 if is_format_1 else natural_datum(conditions, initial)
    storage = read_storage(equation_keys, operator.space, initial, datum, span) if span else None
    boundary = boundary_data(operator, [relative_to(datum, c) for c in conditions], datum)
    quantities = read_quantities(keys.table("quantities", default={}), operator, boundary)

    forcing_keys, terms = keys.table("forcings", default={}), list(operator.random_terms)
    if "realisations" in coefficient_keys:
        coefficient, rows = read_realisations(coefficient_keys, mesh, declared, terms)
        samples = realised_samples(sample_keys, rows, declared.distributions)
    else:
        user = partial(
            user_of_modes, origin.checkpoint_format, sample_keys, basis_keys, forcing_keys
        )
        coefficient, distributions = read_coefficient(
            coefficient_keys, mesh, parallel.memory, user, declared, terms
        )
        samples = read_samples(sample_keys, distributions)
    system = System(operator, boundary, coefficient, storage)
    equation = Equation(keys.source, keys.resolved, system, samples, [], quantities)
    equation = replace(equation, forcings=read_forcings(forcing_keys, Site.of(equation)))
    if storage:
        equation = replace(equation, system=fitted_to(system, equation.forcings))
        return Problem(
            equation, read_time_basis(basis_keys, equation), None, parallel, comm, origin
        )
    records = read_records(basis_keys, system.space, samples.count, quantities)
    basis = read_basis(
        basis_keys,
        system.space,
        coefficient.distributions,
        equation.forcings,
        Records() if is_format_1 else records,
        may_include=not is_format_1,
    )
    transfer = None
    if "coarse" in basis_keys:
        coarse_keys = basis_keys.table("coarse", MESH_KEYS)
        transfer = _read_coarse(coarse_keys, operator, constrained, parallel.memory)
    return Problem(equation, basis, transfer, parallel, comm, origin)


def _check_moments_fit(mesh_keys: Keys, basis_keys: Keys, ranks: int, memory: float) -> None:
    counts = box_counts(mesh_keys)
    probes = basis_keys.integer("probe_count", None) or USUAL_PROBE_COUNT
    # A node has half a matrix of sums, and for a while a whole one of candidates.
    needed = 8.0 * prod(count - 1 for count in counts) * 1.5 * probes**2
    with mesh_keys.blame("cells"):
        require_memory(needed / ranks, memory, "the build", SMALLER_BUILD)


def _read_coarse(keys: Keys, fine: Operator, constrained: _Constrained, memory: float) -> Transfer:
    mesh = fine.space.mesh
    if "cells" in keys and "bounds" not in keys:
        keys.data["bounds"] = np.transpose([mesh.points.min(0), mesh.points.max(0)])
    coarse = read_mesh_table(keys, memory)
    if coarse.dimension != mesh.dimension:
        raise keys.error(None, f"must be {mesh.dimension}D, as the problem's mesh is")
    anisotropy = fine.anisotropy
    if anisotropy.ndim > 2:
        anisotropy = anisotropy[nearest_cells(mesh, coarse.centroids)[:, 0]]
    return Transfer.between(fine.space, constrained(coarse, anisotropy)[0])
