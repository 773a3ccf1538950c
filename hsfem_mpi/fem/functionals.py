"""Linear functionals of the solution: point values, integrals and flows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.fem.affine import Affine
from hsfem_mpi.fem.boundary import BoundaryData, Condition, Dirichlet, Robin
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.space import Space
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.mesh.locate import interpolation
from hsfem_mpi.mesh.mesh import row_labels


@dataclass(frozen=True, eq=False)
class Functional:
    """q = weights(a) . u + offset(a) + load_weights . b, for u on the free nodes and the load b."""

    name: str
    is_point: bool
    weights: Affine  # n
    offset: Affine  # 1
    load_weights: Floats  # N: a source at a Dirichlet node flows straight out
    levels: Floats = field(default_factory=lambda: np.zeros(0))  # of the quantiles asked for
    thresholds: Floats = field(default_factory=lambda: np.zeros(0))  # of the exceedances

    @cached_property
    def nodes(self) -> Ints:
        """The free nodes that a point value reads."""
        return np.flatnonzero(self.weights.constant)

    @property
    def needs_coefficient(self) -> bool:
        return bool(self.weights.slope.nnz or self.offset.slope.nnz)

    def evaluate(self, a: Floats | None, u: Floats, loads: Floats, lifted: Floats) -> Floats:
        """From a (cells x s), u (s x n x F) and loads (N x F) to s x F.

        `lifted` is 1 for the columns that include the boundary data, and 0 for the others.
        """
        if self.is_point:
            values = self.weights.constant[self.nodes] @ u[:, self.nodes]
        elif a is not None and self.weights.slope.nnz:
            values = matmul(self.weights.at(a).T[:, None], u)[:, 0]
        else:
            values = matmul(self.weights.constant[None], u)[:, 0]
        offset = self.offset.constant if a is None else self.offset.at(a).T
        return values + offset * lifted + self.load_part(loads)

    def load_part(self, loads: Floats) -> Floats:
        nodes = np.flatnonzero(self.load_weights)
        return self.load_weights[nodes] @ loads[nodes]


def point_value(name: str, space: Space, boundary: BoundaryData, point: Floats) -> Functional:
    weights = interpolation(space.mesh, point[None]).toarray()[0]
    return _weighted_sum(name, space, boundary, weights, is_point=True)


def integral(name: str, space: Space, boundary: BoundaryData, weight: Floats) -> Functional:
    """The integral of weight times u, for a weight at the space's quadrature points."""
    return _weighted_sum(name, space, boundary, space.quadrature.load(weight), is_point=False)


def _weighted_sum(
    name: str, space: Space, boundary: BoundaryData, weights: Floats, is_point: bool
) -> Functional:
    cells = len(space.mesh.cells)
    offset = sparse.csr_array(boundary.dirichlet[None]) @ weights + boundary.datum * weights.sum()
    return Functional(
        name,
        is_point,
        Affine.fixed(weights[space.free], cells),
        Affine.fixed(offset, cells),
        np.zeros(len(weights)),
    )


def outflow(
    name: str,
    operator: Operator,
    boundary: BoundaryData,
    conditions: Sequence[Condition],
    part: str,
) -> Functional:
    """The integral of -a du/dn over a part.

    Under a Dirichlet condition it is the residual of the Dirichlet rows, which conserves mass.
    """
    mesh = operator.space.mesh
    facets = np.sort(mesh.part(part).members, axis=1)
    dirichlet_here, dirichlet_anywhere, robin_weights = np.zeros((3, len(mesh.points)))
    inflow, covered = 0.0, 0
    for condition in conditions:
        if condition.facets.shape[1] != facets.shape[1] or not len(condition.facets):
            continue
        labels = row_labels(np.concatenate([facets, condition.facets]))
        inside = np.isin(labels[len(facets) :], labels[: len(facets)])[:, None].astype(float)
        covered += int(inside.sum())
        rule = Quadrature(mesh, condition.facets)
        if isinstance(condition, Dirichlet):
            dirichlet_here += rule.load(inside)
            dirichlet_anywhere += rule.load(1.0)
        else:
            inflow += rule.load(inside * condition.flux).sum()
        if isinstance(condition, Robin):
            robin_weights += rule.load(inside * condition.transfer)
    if covered < row_labels(facets).max() + 1:
        raise InputError(f"the part {quoted(part)} is not on the boundary and has no condition")

    # A node between two Dirichlet parts shares its residual by their facets' sizes.
    share = dirichlet_here / np.where(dirichlet_anywhere > 0, dirichlet_anywhere, 1)
    action = operator.action(share)
    weights = Affine(robin_weights - action.constant, -action.slope)
    dirichlet = sparse.csr_array(boundary.dirichlet[None])
    constant = dirichlet @ weights.constant + (share @ boundary.load - inflow)
    offset = Affine(constant, dirichlet @ weights.slope)
    return Functional(name, False, weights.rows(operator.space.free), offset, share)


def point_nodes(quantities: Sequence[Functional]) -> Ints:
    """The free nodes that any point value reads, rising."""
    return np.unique(np.concatenate([np.arange(0), *(q.nodes for q in quantities if q.is_point)]))
