"""Dirichlet, Neumann and Robin conditions. A reaction term is a Robin condition over cells."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.elements import CornerRule, Quadrature
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.space import P1Space
from hsfem_mpi.fem.terms import Diffusion, MatrixTerm
from hsfem_mpi.mesh.locate import locality_order, point_text
from hsfem_mpi.mesh.mesh import Mesh, row_labels
from hsfem_mpi.transient.schedule import Schedule

# A transfer has no jump inside a simplex if its least value there is this share of its largest.
_EVEN_TRANSFER = 0.1


@dataclass(frozen=True, eq=False)
class Condition:
    """A condition on some simplices. `data` holds its right-hand side at the points of `rule`."""

    key: ClassVar[str]  # the key of the data in a problem file

    simplices: Ints
    data: Floats
    _: KW_ONLY
    name: str = ""  # of its entry in the problem file
    varies: bool = False  # whether a forcing may change the data, which takes more lifts
    timed: tuple[tuple[Floats, Schedule], ...] = ()  # what is added to the data after time 0

    def rule(self, mesh: Mesh) -> Quadrature:
        return Quadrature(mesh, self.simplices)

    def inflow(self, data: Floats) -> Floats:
        """Give the inflow that these data cause per length, area or volume, where u = 0."""
        return data

    def among(self, simplices: Ints) -> Array:
        """Mark those of the condition's simplices that are among the given ones."""
        if simplices.shape[1] != self.simplices.shape[1]:
            return np.zeros(len(self.simplices), dtype=bool)
        labels = row_labels(np.sort(np.concatenate([simplices, self.simplices]), axis=1))
        return np.isin(labels[len(simplices) :], labels[: len(simplices)])


@dataclass(frozen=True, eq=False)
class Dirichlet(Condition):
    """The fixed value u = data. A node under two of these takes their mean, unless one yields."""

    key = "value"

    yields: bool = False

    def rule(self, mesh: Mesh) -> Quadrature:
        return Quadrature(mesh, np.unique(self.simplices)[:, None])


@dataclass(frozen=True, eq=False)
class Neumann(Condition):
    """The fixed inflow a du/dn = data, where n is the outward normal."""

    key = "flux"

    def rule(self, mesh: Mesh) -> Quadrature:
        return Quadrature(mesh, self.simplices, makes_loads=True)


@dataclass(frozen=True, eq=False)
class Robin(Condition):
    """The inflow a du/dn = parameter * transfer * (data - u). Over `cells`, it is a reaction.

    The term is lumped: node i gains c_i (g_i - u_i), where c_i is the integral of `transfer` times
    the node's hat function. So however large c_i is, it draws u_i towards the ambient value g_i
    and never past it. g_i is `data` at the node if `at_corners`, and else its weighted mean nearby.
    """

    key = "ambient"

    transfer: Floats
    parameter: str | None = None
    cells: Ints | None = None
    at_corners: bool = False  # whether `rule` is a `CornerRule`

    def rule(self, mesh: Mesh) -> Quadrature:
        if self.at_corners:
            return CornerRule(mesh, self.simplices, self.cells, makes_loads=True)
        return super().rule(mesh) if self.cells is None else Quadrature(mesh).on(self.cells)

    def inflow(self, data: Floats) -> Floats:
        return self.transfer * data

    def matrix(self, mesh: Mesh) -> sparse.csr_array:
        """Assemble the term's N x N matrix, for a parameter of 1."""
        if mesh.has_earlier_rules:
            return self.rule(mesh).mass(self.transfer)
        nodes = np.arange(len(mesh.points))
        return sparse.csr_array((self.rule(mesh).load(self.transfer), (nodes, nodes)))


def robin_condition(
    rule: Quadrature,
    transfer: Floats,
    transfer_at: Callable[[Quadrature], Floats],
    parameter: str | None,
    name: str = "",
) -> Robin:
    """Make a Robin condition whose data are zero, from its `transfer` at the points of `rule`.

    The ambient values will be read at the corners, which keeps a linear one exact. But if the
    transfer jumps inside a simplex, as at the shore of a lake, a corner may lie where the ambient
    value means nothing. Then they are read at the same points as the transfer.
    """
    cells = None if rule.cells is None else np.arange(len(rule.mesh.cells))[rule.cells]
    at_corners = bool(len(transfer)) and not rule.mesh.has_earlier_rules
    if at_corners:
        both = np.hstack([transfer, transfer_at(CornerRule(rule.mesh, rule.simplices, cells))])
        at_corners = bool((both.min(axis=1) >= _EVEN_TRANSFER * both.max(axis=1)).all())
    values = rule.corner_means(transfer) if at_corners else transfer
    return Robin(
        rule.simplices, np.zeros(rule.shape), values, parameter, cells, at_corners, name=name
    )


def parameter_of(condition: Condition) -> str | None:
    return condition.parameter if isinstance(condition, Robin) else None


def is_reaction(condition: Condition) -> bool:
    return isinstance(condition, Robin) and condition.cells is not None


def natural_datum(conditions: Sequence[Condition], initial: Floats | None = None) -> float:
    """Choose the datum: the value nearest to 0 in the range of the fixed and ambient values.

    A problem without such values takes the range of its initial state. `BoundaryData` says what
    the datum is for.
    """
    levels = [np.zeros(0)]
    for condition in conditions:
        if isinstance(condition, Dirichlet):
            levels.append(condition.data[:, 0])
        elif isinstance(condition, Robin):
            levels.append(condition.data[condition.transfer > 0])
    values = np.concatenate(levels)
    if initial is not None and not len(values):
        values = initial
    return float(np.clip(0, values.min(), values.max())) if len(values) else 0.0


def relative_to(datum: float, condition: Condition) -> Condition:
    """Return the condition that u - datum meets."""
    if isinstance(condition, Neumann):
        return condition
    return replace(condition, data=condition.data - datum)


def constrained_operator(
    mesh: Mesh, anisotropy: Floats, conditions: Sequence[Condition], may_float: bool = False
) -> Operator:
    """Make the operator -div(a Lambda grad u) + c u on the nodes without a fixed value.

    The term c u stands for the Robin conditions. A problem in which nothing fixes the level of u is
    refused, unless it `may_float` because its initial state will fix that level.
    """
    size = len(mesh.points)
    is_dirichlet, nothing = np.zeros(size, dtype=bool), sparse.csr_array((size, size))
    terms: dict[str | None, sparse.csr_array] = {None: nothing}
    for condition in conditions:
        if isinstance(condition, Dirichlet):
            is_dirichlet[condition.simplices] = True
        elif isinstance(condition, Robin):
            matrix = condition.matrix(mesh)
            terms[condition.parameter] = terms.get(condition.parameter, nothing) + matrix
    if not may_float:
        _check_anchored(mesh, is_dirichlet | (sum(term.diagonal() for term in terms.values()) > 0))
    free = np.flatnonzero(~is_dirichlet)
    if not len(free):
        raise InputError("every node has a fixed value; use a finer mesh")
    space = P1Space(mesh, free[locality_order(mesh.points[free])])
    exchanges = (MatrixTerm.exchange(*pair) for pair in terms.items())
    return Operator(space, (Diffusion.on(mesh, anisotropy), *exchanges))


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
