"""Dirichlet, Neumann and Robin conditions, and what they put into the system."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.affine import Affine
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.space import Space
from hsfem_mpi.mesh.locate import locality_order, point_text
from hsfem_mpi.mesh.mesh import Mesh

# The weight of a value that yields to any other at the same node.
_YIELDING = 1e-200


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """u = values. A node under two such conditions takes their mean, unless one yields."""

    facets: Ints  # or edges or points
    values: Floats  # at np.unique(facets)
    yields: bool = False


@dataclass(frozen=True, eq=False)
class Neumann:
    """a du/dn = flux, with values at the facets' quadrature points."""

    facets: Ints
    flux: Floats


@dataclass(frozen=True, eq=False)
class Robin:
    """a du/dn = transfer (ambient - u), with values at the facets' quadrature points."""

    facets: Ints
    transfer: Floats
    ambient: Floats | float

    @property
    def flux(self) -> Floats:
        """The part that does not depend on u."""
        return self.transfer * self.ambient


Condition = Dirichlet | Neumann | Robin


@dataclass(frozen=True, eq=False)
class BoundaryData:
    """The right-hand sides of the conditions. Other data need no other operator.

    They and all solutions are relative to `datum`. A flow is a difference of values of u, and
    would otherwise lose its digits where u is far from zero.
    """

    dirichlet: Floats  # N, zero at the free nodes
    load: Floats  # N, from Neumann and Robin conditions
    datum: float = 0.0

    def lift(self, operator: Operator) -> Affine | None:
        """The load that these data put on the free nodes, if any."""
        free = operator.space.free
        if not (self.dirichlet.any() or self.load[free].any()):
            return None
        action = operator.action(self.dirichlet)
        return Affine(self.load - action.constant, -action.slope).rows(free)


def natural_datum(conditions: Sequence[Condition]) -> float:
    """The value nearest to zero within the range of the Dirichlet and ambient values."""
    levels = [np.zeros(0)]
    for condition in conditions:
        if isinstance(condition, Dirichlet):
            levels.append(condition.values)
        elif isinstance(condition, Robin):
            ambient = np.broadcast_to(condition.ambient, condition.transfer.shape)
            levels.append(ambient[condition.transfer > 0])
    values = np.concatenate(levels)
    return float(np.clip(0, values.min(), values.max())) if len(values) else 0.0


def relative_to(datum: float, condition: Condition) -> Condition:
    """The condition that u - datum meets."""
    if isinstance(condition, Dirichlet):
        return replace(condition, values=condition.values - datum)
    if isinstance(condition, Robin):
        return replace(condition, ambient=condition.ambient - datum)
    return condition


def boundary_data(mesh: Mesh, conditions: Sequence[Condition], datum: float) -> BoundaryData:
    """From conditions that are already relative to the datum."""
    sums, weights, load = np.zeros((3, len(mesh.points)))
    for condition in conditions:
        if isinstance(condition, Dirichlet):
            nodes = np.unique(condition.facets)
            weight = _YIELDING if condition.yields else 1.0
            sums[nodes] += weight * condition.values
            weights[nodes] += weight
        else:
            load += Quadrature(mesh, condition.facets).load(condition.flux)
    return BoundaryData(sums / np.where(weights > 0, weights, 1), load, datum)


def constrained_operator(
    mesh: Mesh, anisotropy: Floats, conditions: Sequence[Condition]
) -> Operator:
    """The operator on the nodes that the conditions leave free. It is positive definite."""
    size = len(mesh.points)
    is_dirichlet = np.zeros(size, dtype=bool)
    zero_order = sparse.csr_array((size, size))
    for condition in conditions:
        if isinstance(condition, Dirichlet):
            is_dirichlet[condition.facets] = True
        elif isinstance(condition, Robin):
            zero_order = zero_order + Quadrature(mesh, condition.facets).mass(condition.transfer)
    _check_anchored(mesh, is_dirichlet | (zero_order.diagonal() > 0))
    free = np.flatnonzero(~is_dirichlet)
    if not len(free):
        raise InputError("every node has a fixed value; use a finer mesh")
    space = Space(mesh, free[locality_order(mesh.points[free])])
    return Operator(space, anisotropy, zero_order)


def _check_anchored(mesh: Mesh, anchored: Array) -> None:
    from scipy.sparse.csgraph import connected_components

    others = mesh.cells[:, 1:]
    starts = np.repeat(mesh.cells[:, 0], others.shape[1]).astype(np.int32)
    ends = others.ravel().astype(np.int32)
    graph = sparse.csr_array((np.ones(others.size), (starts, ends)), (len(mesh.points),) * 2)
    count, piece = connected_components(graph, directed=False)
    floating = np.flatnonzero(np.bincount(piece, anchored)[piece] == 0)
    if not len(floating):
        return
    where = ""
    if count > 1:
        where = f" of the piece of mesh around {point_text(mesh.points[floating[0]])}"
    raise InputError(
        f"the problem floats: no part{where} has a fixed value or a Robin condition, so u is "
        "known only up to a constant; give some part a value"
    )
