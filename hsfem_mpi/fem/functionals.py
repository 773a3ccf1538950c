"""Linear functionals of the solution: point values, integrals and flows."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.affine import Affine
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.boundary import BoundaryData
from hsfem_mpi.fem.conditions import Dirichlet, Robin, parameter_of
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.wells import Excess, Gauge, Well
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.mesh.locate import interpolation
from hsfem_mpi.mesh.mesh import row_labels


@dataclass(frozen=True, eq=False)
class Measure:
    """The name of a quantity of any kind, and the statistics that are wanted of it."""

    name: str
    _: KW_ONLY
    levels: Floats = field(default_factory=lambda: np.zeros(0))  # of the quantiles asked for
    thresholds: Floats = field(default_factory=lambda: np.zeros(0))  # of the exceedances


@dataclass(frozen=True, eq=False)
class Functional(Measure):
    """The quantity q = weights(v) . u + offset(v) . m + load_weights . b.

    Here u is the solution on the free nodes, m holds the multiple of each set of boundary data,
    and b is the load. A point value in or near a well also gains what its `gauge` finds.
    """

    is_point: bool
    weights: Affine  # n
    offset: Affine  # for each set of boundary data
    load_weights: Floats  # N: a source at a Dirichlet node flows straight out
    covered: tuple[Ints, ...] = ()  # for a flow, the simplices of each condition that it counts
    gauge: Gauge | None = None
    total_weight: float = 0.0  # what q gains if u and all data rise by 1; a flow gains nothing

    @cached_property
    def nodes(self) -> Ints:
        """The free nodes that a point value reads."""
        return np.flatnonzero(self.weights.constant)

    @property
    def needs_coefficient(self) -> bool:
        return bool(self.weights.slope.nnz or self.offset.slope.nnz)

    def evaluate(self, a: Floats | None, u: Floats, batch: Batch) -> Floats:
        """Compute q (samples x width) from v (values x samples) and u (samples x n x width).

        The argument `a` holds v. The columns of u must not have been merged yet.
        """
        lifted = batch.lifted(len(self.offset.constant))
        values = self.weighted(a, u) + self.offsets(a) @ lifted + self.load_part(batch)
        if a is not None:
            for column, well, excess in self.wells(batch):
                values[:, column] += excess(well.weights @ a[well.cells])
        return values

    def weighted(self, a: Floats | None, u: Floats) -> Floats:
        """Compute weights(v) . u for each sample and column."""
        if self.is_point:
            return self.weights.constant[self.nodes] @ u[:, self.nodes]
        if a is not None and self.weights.slope.nnz:
            return matmul(self.weights.at(a).T[:, None], u)[:, 0]
        return matmul(self.weights.constant[None], u)[:, 0]

    def offsets(self, a: Floats | None) -> Floats:
        """Compute the offsets: samples x sets of boundary data, or one row if `a` is None."""
        return self.offset.constant[None] if a is None else self.offset.at(a).T

    def load_part(self, batch: Batch) -> Floats:
        """Compute what each column's load adds to q directly, and not through u."""
        nodes = np.flatnonzero(self.load_weights)
        part = self.load_weights[nodes] @ batch.loads[nodes]
        for column, change, multiple in batch.changes:
            if self.covered and change.multiples is None and len(self.covered[change.place]):
                part[column] -= multiple * change.inflow(self.covered[change.place])
        return part

    def wells(self, batch: Batch) -> list[tuple[int, Well, Excess]]:
        """List the wells whose level this reads, each with its column and with what it adds."""
        if self.gauge is None:
            return []
        return [
            (column, *well)
            for column, sources, pumping in batch.wells
            for well in self.gauge.wells(sources, pumping)
        ]


def point_value(name: str, operator: Operator, boundary: BoundaryData, point: Floats) -> Functional:
    weights = interpolation(operator.space.mesh, point[None]).toarray()[0]
    return _weighted_sum(name, operator, boundary, weights, Gauge(operator, point))


def integral(name: str, operator: Operator, boundary: BoundaryData, weight: Floats) -> Functional:
    """Make the integral of weight times u, for a weight at the space's quadrature points."""
    return _weighted_sum(name, operator, boundary, operator.space.quadrature.load(weight))


def average(name: str, operator: Operator, boundary: BoundaryData, simplices: Ints) -> Functional:
    weights = Quadrature(operator.space.mesh, simplices).load(1.0)
    return _weighted_sum(name, operator, boundary, weights / weights.sum())


def _weighted_sum(
    name: str,
    operator: Operator,
    boundary: BoundaryData,
    weights: Floats,
    gauge: Gauge | None = None,
) -> Functional:
    offset = sparse.csr_array(boundary.dirichlet) @ weights
    offset[0] += boundary.datum * weights.sum()
    return Functional(
        name,
        gauge is not None,
        Affine.fixed(weights[operator.space.free], operator.size),
        Affine.fixed(offset, operator.size),
        np.zeros(len(weights)),
        gauge=gauge,
        total_weight=float(weights.sum()),
    )


def outflow(name: str, operator: Operator, boundary: BoundaryData, simplices: Ints) -> Functional:
    """Make the integral of -a du/dn over some facets, or of the reaction over some cells.

    Under a Dirichlet condition it is the residual of the Dirichlet rows, which conserves mass.
    """
    mesh, conditions = operator.space.mesh, boundary.conditions
    covered = tuple(np.flatnonzero(condition.among(simplices)) for condition in conditions)
    _check_covered(simplices, sum(map(len, covered)), mesh.dimension)
    dirichlet_here, dirichlet_anywhere = np.zeros((2, len(mesh.points)))
    robin_weights = np.zeros((len(operator.parameters), len(mesh.points)))
    inflows = np.zeros((len(operator.parameters), boundary.count))
    for place, (condition, rows) in enumerate(zip(conditions, covered, strict=True)):
        if condition.simplices.shape[1] != simplices.shape[1]:
            continue
        inside = np.zeros((len(condition.simplices), 1))
        inside[rows] = 1
        if isinstance(condition, Dirichlet):
            rule = Quadrature(mesh, condition.simplices)
            dirichlet_here += rule.load(inside)
            dirichlet_anywhere += rule.load(1.0)
            continue
        rule, term = condition.rule(mesh), operator.parameters.index(parameter_of(condition))
        for row, data in enumerate(boundary.sets):
            if place in data:
                inflows[term, row] += rule.integrals(condition.inflow(data[place]))[rows].sum()
        if isinstance(condition, Robin):
            robin_weights[term] += rule.load(inside * condition.transfer)

    # A node between two Dirichlet parts shares its residual by their facets' sizes.
    share = dirichlet_here / np.where(dirichlet_anywhere > 0, dirichlet_anywhere, 1)
    weights = operator.times_parameters(robin_weights) - operator.action(share)
    loaded = operator.times_parameters(inflows - (boundary.loads @ share).T)
    offset = weights.mapped(sparse.csr_array(boundary.dirichlet)) - loaded
    return Functional(name, False, weights.rows(operator.space.free), offset, share, covered)


def _check_covered(simplices: Ints, count: int, dimension: int) -> None:
    if simplices.shape[1] > dimension:
        if not count:
            raise InputError("a region has a flow only where equation.reaction is above 0")
    elif count < row_labels(np.sort(simplices, axis=1)).max() + 1:
        raise InputError("the part is not on the boundary and has no condition")


def point_nodes(quantities: Sequence[Functional]) -> Ints:
    """List the free nodes that any point value reads, in rising order."""
    return np.unique(np.concatenate([np.arange(0), *(q.nodes for q in quantities if q.is_point)]))
