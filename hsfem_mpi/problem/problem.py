"""A whole problem, read and discretised."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.arrays import chunks, even_split
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.inputs.keys import Keys, loose, read_toml
from hsfem_mpi.parallel.collective import say, together
from hsfem_mpi.parallel.machine import blas_threads, rank_memory, require_memory
from hsfem_mpi.parallel.runtime import Comm, communicator
from hsfem_mpi.problem import coefficient as coefficients
from hsfem_mpi.problem.domain import MESH_KEYS, box_counts, read_boundary, read_domain
from hsfem_mpi.problem.forcings import Forcing, given_forcings, read_forcings
from hsfem_mpi.problem.quantities import Functional, read_quantities
from hsfem_mpi.problem.samples import SAMPLE_KEYS, Samples, read_samples, realised_samples
from hsfem_mpi.problem.settings import (
    BASIS_KEYS,
    PARALLEL_KEYS,
    BasisSettings,
    ParallelSettings,
    read_basis,
    read_parallel,
)
from hsfem_mpi.space.locate import point_text
from hsfem_mpi.space.space import Space
from hsfem_mpi.space.transfer import Transfer

SMALLER_BUILD = "use more ranks on more machines, a coarser mesh or a lower basis.probe_count"
_TABLES = (
    "mesh",
    "coefficient",
    "samples",
    "basis",
    "forcings",
    "boundary",
    "quantities",
    "parallel",
)
# Overriding a key of the first kind drops those of the second, which would contradict it.
_DISPLACES = {
    "basis.tolerance": ("size", "threshold", "polynomial", "finder", "max_probe_count"),
    "basis.size": ("tolerance", "threshold", "polynomial", "finder", "max_probe_count"),
    "basis.threshold": ("tolerance", "size", "polynomial"),
    "basis.polynomial": ("tolerance", "size", "threshold", "probe_count", "enrich"),
    "samples.rule=smolyak": ("count", "file", "dataset"),
    "samples.rule=sobol": ("order", "file", "dataset"),
    "samples.rule=mc": ("order", "file", "dataset"),
    "samples.file": ("rule", "count", "order", "seed"),
    "mesh.file": ("cells", "bounds"),
    "mesh.cells": ("file",),
    "coefficient.law=normal": ("range",),
    "coefficient.field.count": ("keep",),
    "coefficient.field.keep": ("count",),
}


@dataclass(frozen=True, eq=False)
class Equation:
    """All that a sample solve needs. A model stores this."""

    source: str  # the file that messages name
    description: dict[str, Any]  # the problem's keys, with defaults filled in
    space: Space
    coefficient: coefficients.Coefficient
    samples: Samples
    forcings: list[Forcing]
    quantities: list[Functional]

    def chosen(self, given: Any) -> list[Forcing]:
        """The forcings that a call names, or else the problem's own."""
        laws = self.coefficient.laws
        found = self.forcings
        if given is not None:
            found = given_forcings(given, self.space, laws.count if laws else 0, self.forcings)
        if not found:
            raise InputError(
                f"{self.source}: there is no forcing; give -f FORMULA or --forcings FILE, "
                "or add a [forcings] table"
            )
        return found


@dataclass(frozen=True, eq=False)
class Problem:
    """What `load_problem` returns. Its attributes are internal."""

    equation: Equation
    basis: BasisSettings
    transfer: Transfer | None
    parallel: ParallelSettings
    comm: Comm


def load_problem(
    source: str | PathLike[str] | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    comm: Comm | None = None,
) -> Problem:
    """Read a problem file, or a mapping with the same keys, and check it. Collective.

    `overrides` maps dotted keys to values, such as {"basis.size": 16.5}.
    """
    return read_problem(source, overrides or {}, communicator(comm), building=False)


def read_problem(source: Any, overrides: Mapping[str, Any], comm: Comm, building: bool) -> Problem:
    """With `building`, a box whose moments cannot fit is refused before its mesh is made."""
    available = rank_memory(comm)
    with blas_threads(), together(comm):
        if isinstance(source, Mapping):
            data, name, base = source, "problem", Path()
        else:
            data, name, base = read_toml(Path(source)), str(source), Path(source).parent
        keys = Keys(_overridden(data, overrides), name, base, known=_TABLES)
        problem = _read(keys, available, comm, building)
    field = problem.equation.description["coefficient"].get("field")
    if field:
        say(comm, f"the field's {field['modes']} modes keep {field['kept']:.1%} of its variance")
    return problem


def _overridden(data: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(data)
    for dotted, value in overrides.items():
        table, (*path, last) = result, dotted.split(".")
        for word in path:
            key = next((key for key in table if loose(key) == loose(word)), word)
            if not isinstance(table.get(key, {}), Mapping):
                raise InputError(f"--set {quoted(dotted)}: {quoted(word)} is not a table")
            table[key] = table = dict(table.get(key, {}))
        name = loose(dotted)
        rivals = _DISPLACES.get(name) or _DISPLACES.get(f"{name}={loose(value)}", ())
        set_too = {loose(key) for key in overrides}
        for key in list(table):
            rival = loose(key) in rivals and loose(".".join([*path, key])) not in set_too
            if rival or loose(key) == loose(last):
                del table[key]
        table[last] = value
    return result


def _read(keys: Keys, available: float, comm: Comm, building: bool) -> Problem:
    # All tables are opened first, so that a misspelt key is named before any long work.
    mesh_keys = keys.table("mesh", MESH_KEYS)
    random_keys = keys.table("coefficient", coefficients.COEFFICIENT_KEYS)
    sample_keys = keys.table("samples", SAMPLE_KEYS, {})
    basis_keys = keys.table("basis", BASIS_KEYS, {})
    parallel = read_parallel(keys.table("parallel", PARALLEL_KEYS, {}), available)

    if building and "cells" in mesh_keys and "polynomial" not in basis_keys:
        counts, probes = box_counts(mesh_keys), basis_keys.integer("probe_count", None) or 39
        needed = 8.0 * prod(count - 1 for count in counts) * (len(counts) + 2) * probes**2
        with mesh_keys.blame("cells"):
            require_memory(needed / comm.size, parallel.memory, "the build", SMALLER_BUILD)
    mesh = read_domain(mesh_keys, parallel.memory)
    anisotropy = coefficients.read_anisotropy(random_keys, mesh.dimension)
    space, conditions = read_boundary(keys.table("boundary", default={}), mesh, anisotropy)
    quantities = read_quantities(keys.table("quantities", default={}), space, conditions)
    if "realisations" in random_keys:
        boxes = box_counts(mesh_keys) if "cells" in mesh_keys else None
        coefficient, rows = coefficients.read_realisations(random_keys, mesh, boxes)
    else:
        coefficient = coefficients.read_coefficient(random_keys, mesh, parallel.memory)
    laws = coefficient.laws
    samples = read_samples(sample_keys, laws) if laws else realised_samples(sample_keys, rows)
    forcings = read_forcings(keys.table("forcings", default={}), space, laws.count if laws else 0)
    basis = read_basis(basis_keys, space, laws, forcings)

    transfer = None
    if "coarse" in basis_keys:
        coarse_keys = basis_keys.table("coarse", MESH_KEYS)
        if "cells" in coarse_keys and "bounds" not in coarse_keys:
            coarse_keys.data["bounds"] = np.transpose([mesh.points.min(0), mesh.points.max(0)])
        coarse = read_domain(coarse_keys, parallel.memory)
        if coarse.dimension != mesh.dimension:
            raise coarse_keys.error(None, f"must be {mesh.dimension}D, as the problem's mesh is")
        coarse_space, _ = read_boundary(keys.table("boundary", default={}), coarse, anisotropy)
        transfer = Transfer.between(space, coarse_space)
    equation = Equation(
        keys.source, keys.resolved, space, coefficient, samples, forcings, quantities
    )
    return Problem(equation, basis, transfer, parallel, comm)


def check_forcings(forcings: list[Forcing], comm: Comm) -> None:
    """Make every load once, so that a forcing that is not finite is refused early. Collective."""
    with together(comm):
        for forcing in forcings[comm.rank :: comm.size]:
            for term in forcing.terms:
                term.load()


def check_samples(equation: Equation, comm: Comm) -> None:
    """Refuse a coefficient that is not positive and finite at some sample. Collective."""
    coefficient, mesh = equation.coefficient, equation.space.mesh
    bounds = even_split(equation.samples.count, comm.size)
    with together(comm):
        for run in chunks(
            bounds[comm.rank + 1], 2**20 // (coefficient.modes.shape[0] + 16), bounds[comm.rank]
        ):
            omega = equation.samples.points(np.arange(run.start, run.stop))
            for part in (
                ()
                if coefficient.surely_valid(omega)
                else chunks(len(omega), 2**20 // len(mesh.cells))
            ):
                a = coefficient.at(omega[part]).T
                for sample, cell in np.argwhere(~coefficients.valid(a))[:1]:
                    mend = "check the samples and the size of the modes"
                    if not coefficient.exponential and a[sample, cell] <= 0:
                        mend = 'raise the mean, narrow the law, or use transform = "exp"'
                    raise InputError(
                        f"{equation.source}: coefficient: is {a[sample, cell]:.3g} at "
                        f"{point_text(mesh.centroids[cell])} in sample "
                        f"{run.start + part.start + sample + 1}, and must be positive and finite "
                        f"(1e-100 to 1e100); {mend}"
                    )
