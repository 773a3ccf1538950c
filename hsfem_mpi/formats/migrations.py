"""All that is known of earlier versions of the stored files. docs/file-formats.md describes them.

The readers elsewhere are written for today's formats, and come here for whatever an earlier file
lacks or holds in another way. A new version of a format adds its cases to this module.
"""

from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.config.discretise import make_problem
from hsfem_mpi.config.inputs.coefficient import CoefficientSpec
from hsfem_mpi.config.spec import ProblemSpec
from hsfem_mpi.fem.boundary import BoundaryData
from hsfem_mpi.formats import adjoints
from hsfem_mpi.formats.datasets import fetch, fetch_indices
from hsfem_mpi.formats.header import read_json
from hsfem_mpi.kernels.banded import banded
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.method.moments import Moments
from hsfem_mpi.problem import Equation, Problem

# The JSON that a model of format 1 lacks, by its name in its group, and what stands in for it.
_ADDED_TO_MODELS: dict[str, type] = {"parameters": list, "changes": list, "sampling_errors": dict}
_SLAB_VALUES = 2**19
# A Robin or reaction term is stiff if it makes up this share of a diagonal entry of the matrix.
_STIFF_SHARE = 0.25


def model_json(group: h5py.Group, name: str) -> Any:
    """Read JSON from a model. What format 1 did not yet have is empty there."""
    return read_json(group, name) if name in group else _ADDED_TO_MODELS[name]()


def earlier_boundary(space: h5py.Group, nodes: int) -> BoundaryData | None:
    """Read the boundary data of a model of format 1, which has no conditions, or return None."""
    if "conditions" in space:
        return None
    datum = float(fetch(space, "datum", 1)[0]) if "datum" in space else 0.0
    values, load = (fetch(space, name, nodes) for name in ("fixed_values", "boundary_load"))
    return BoundaryData(values[None], load[None, None], datum)


def stored_order(space: h5py.Group, count: int) -> Ints | None:
    """Read the order in which to factor `count` free nodes. Up to format 3, a model has none."""
    if "order" not in space:
        return None
    order = fetch_indices(space, "order", count, count)
    if np.bincount(order).max() > 1:
        raise ValueError("its order of the nodes is not valid")
    return order


def checkpoint_state(file: h5py.File) -> Any:
    """Read the `state` of a checkpoint, and fill in the entries that earlier formats lack.

    Formats 1 and 2 had full sums and no pilot. `read_as` is the format that the build began in.
    """
    state = dict(read_json(file, "state"))
    earlier = {"read_as": 1, "seen": state["done"], "pilot": 0, "is_wide": True, "least_size": 0}
    return earlier | state


def checkpoint_loads(file: h5py.File, read_as: int) -> tuple[Floats, int]:
    """Read the loads that a build included among its probes, and how many adjoints it keeps."""
    if read_as == 1:
        return np.zeros((0, 0)), 0
    return fetch(file, "included", -1, -1), file[adjoints.NAME].shape[1]


def as_built(mesh: Mesh, model: h5py.File) -> Mesh:
    """Give a model's mesh the rules of integration with which the model was built.

    Up to format 2, a formula was read only at the quadrature points, even where it jumps. A
    later model says if it has those rules, which it takes over from an earlier checkpoint.
    """
    is_earlier = model.attrs["format_version"] < 3 or "earlier_rules" in model["space"]
    return replace(mesh, has_earlier_rules=True) if is_earlier else mesh


def overshoot_warning(equation: Equation) -> str | None:
    """Say so if a model has a stiff Robin or reaction term that an earlier release did not lump."""
    system, operator = equation.system, equation.system.operator
    has_exchange = any(matrix.nnz for matrix in operator.matrix_terms().values())
    if not (has_exchange and equation.space.mesh.has_earlier_rules):
        return None
    diagonal = operator.stiffness.rows(operator.pattern.diagonal)
    omega = equation.samples.points(np.arange(1))
    without_diffusion = system.values(omega, np.zeros((len(system.coefficient.mean), 1)))
    if (diagonal.at(without_diffusion) < _STIFF_SHARE * diagonal.at(system.values(omega))).all():
        return None
    return (
        f"{equation.source}: an earlier release began this model, so u may pass the ambient value "
        "beside its stiff `robin` or `reaction` term; delete any checkpoint, and build it again"
    )


def is_at_corners(settings: dict[str, Any]) -> bool:
    """Say whether a model holds a Robin condition's data at corners. Up to format 2, none does."""
    return bool(settings.get("at_corners", False))


def as_begun(problem: Problem, read_as: int) -> Problem:
    """Discretise the problem as the release did that began its build. All ranks must call it.

    Up to format 3 of the checkpoint, the Robin and reaction terms were not lumped, and a formula
    was read only at the quadrature points, even where it jumps.

    In format 1, u was also counted from 0, and every field was expanded in modes. A build included
    only the forcings that `basis.include` named, kept no adjoints, and followed the sampling errors
    of the held-out probes alone.
    """
    if read_as > 3:
        return problem
    spec = _format_1_spec(problem.spec) if read_as == 1 else problem.spec
    mesh = replace(problem.equation.space.mesh, has_earlier_rules=True)
    begun = make_problem(spec, mesh, problem.comm)
    return replace(begun, inputs=problem.inputs, follows_own_errors=read_as > 1)


def _format_1_spec(spec: ProblemSpec) -> ProblemSpec:
    basis, coefficient = spec.basis, spec.coefficient
    if isinstance(coefficient, CoefficientSpec):
        coefficient = replace(coefficient, modes_needed_by="a checkpoint of format 1")
    basis = replace(
        basis, include=basis.include or False, adjoint_gb=0, store_samples=bool(basis.store_samples)
    )
    return replace(spec, domain=replace(spec.domain, datum=0), coefficient=coefficient, basis=basis)


def read_earlier_moments(file: h5py.File, moments: Moments) -> bool:
    """Fill `moments` from a checkpoint of format 1 or 2, and say whether it is one.

    Those formats hold each node's and each entry's sums as a whole matrix.
    """
    if int(file.attrs["format_version"]) >= 3:
        return False
    layout, node_sums, entry_sums = moments.layout, moments.node_sums, moments.entry_sums
    assert entry_sums is not None
    size, first = node_sums.size, layout.own.start
    for part in chunks(layout.own.stop, _SLAB_VALUES // size**2, first):
        whole = fetch(file, "node_moments", layout.pattern.size, size, size, rows=part)
        node_sums.values[part.start - first : part.stop - first] = banded(whole)
    size, first = 1 + entry_sums.coupled, layout.entries.start
    blocks = entry_sums.values.reshape(-1, size, size)
    for part in chunks(layout.entries.stop, _SLAB_VALUES // size**2, first):
        whole = fetch(file, "entry_moments", layout.pattern.entries, size, size, rows=part)
        blocks[part.start - first : part.stop - first] = whole
    return True
