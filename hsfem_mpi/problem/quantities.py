"""Linear functionals of the solution, and the [quantities] table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.inputs.keys import Keys, loose
from hsfem_mpi.kernels.dense import product
from hsfem_mpi.problem.domain import Condition
from hsfem_mpi.problem.fields import read_field
from hsfem_mpi.space.elements import Quadrature
from hsfem_mpi.space.locate import interpolation
from hsfem_mpi.space.mesh import row_labels
from hsfem_mpi.space.space import Affine, Space


@dataclass(frozen=True, eq=False)
class Functional:
    """q = weights(a) . u + offset(a) + direct . b, for u on the free nodes and the load b."""

    name: str
    is_point: bool
    weights: Affine  # n
    offset: Affine  # 1
    direct: Floats  # N: a source at a fixed node flows straight out
    levels: Floats
    thresholds: Floats

    @cached_property
    def nodes(self) -> Ints:
        """The free nodes that a point value reads."""
        return np.flatnonzero(self.weights.constant)

    def evaluate(self, a: Floats | None, u: Floats, loads: Floats, lifted: Floats) -> Floats:
        """From a (cells x s), u (s x n x F) and loads (N x F) to s x F.

        `lifted` is 1 for the columns that include the boundary data, and 0 for the others.
        Only a flow needs a.
        """
        if self.is_point:
            values = self.weights.constant[self.nodes] @ u[:, self.nodes]
        elif a is not None and self.weights.slope.nnz:
            values = product(self.weights.at(a).T[:, None], u)[:, 0]
        else:
            values = product(self.weights.constant[None], u)[:, 0]
        offset = self.offset.constant if a is None else self.offset.at(a).T
        return values + offset * lifted + self.direct_part(loads)

    def direct_part(self, loads: Floats) -> Floats:
        nodes = np.flatnonzero(self.direct)
        return self.direct[nodes] @ loads[nodes]


def functional(
    name: str,
    space: Space,
    weights: Floats | Affine,
    is_point: bool = False,
    constant: float = 0,
    direct: Floats | None = None,
    levels: Floats | None = None,
    thresholds: Floats | None = None,
) -> Functional:
    """weights . u + constant + direct . b, with weights on all N nodes."""
    if not isinstance(weights, Affine):
        weights = Affine(weights, sparse.csr_array((len(weights), len(space.mesh.cells))))
    fixed = sparse.csr_array(space.fixed_values[None])
    offset = Affine(fixed @ weights.constant + constant, fixed @ weights.slope)
    return Functional(
        name,
        is_point,
        weights.rows(space.free),
        offset,
        np.zeros(len(weights.constant)) if direct is None else direct,
        np.zeros(0) if levels is None else levels,
        np.zeros(0) if thresholds is None else thresholds,
    )


def check_name(name: str, is_quantity: bool = False) -> str:
    if is_quantity and ("/" in name or name == "."):
        raise InputError("a quantity's name cannot hold a slash or be a dot; rename it")
    if (
        not name
        or len(name) > limits.NAME_LENGTH
        or any(c == "\0" or "\ud800" <= c <= "\udfff" for c in name)
    ):
        raise InputError(
            f"the name {quoted(name)} must be 1 to {limits.NAME_LENGTH} characters of text"
        )
    return name


def read_quantities(keys: Keys, space: Space, conditions: list[Condition]) -> list[Functional]:
    if len(keys.data) > limits.QUANTITIES:
        raise keys.error(None, f"there are more than {limits.QUANTITIES}")
    found = []
    for name in keys.data:
        table = keys.table(name, ("point", "integral", "mean", "flow", "quantiles", "exceeds"))
        with table.blame(None):
            check_name(name, is_quantity=True)
            found.append(_read_quantity(name, table, space, conditions))
    return found


def _read_quantity(name: str, keys: Keys, space: Space, conditions: list[Condition]) -> Functional:
    mesh, kind = space.mesh, keys.one_of("point", "integral", "mean", "flow", required=True)
    levels = keys.numbers("quantiles", (-1,), default=[0.05, 0.5, 0.95])
    if not ((levels > 0) & (levels < 1)).all():
        raise keys.error("quantiles", "must lie between 0 and 1, such as [0.05, 0.95]")
    thresholds = keys.numbers("exceeds", (-1,), default=[])
    weights: Floats | Affine
    constant, direct = 0.0, None
    if kind == "point":
        weights = interpolation(mesh, keys.numbers("point", (mesh.dimension,))[None]).toarray()[0]
    elif kind == "integral":
        weights = space.quadrature.load(read_field(keys, "integral", mesh)(space.quadrature))
    elif kind == "mean":
        inside, region = np.zeros((len(mesh.cells), 1)), keys.text("mean")
        inside[slice(None) if loose(region) == "everywhere" else mesh.region(region)] = 1
        weights = space.quadrature.load(inside / (mesh.volumes @ inside))
    else:
        weights, constant, direct = _outflow(keys.text("flow"), space, conditions)
    return functional(name, space, weights, kind == "point", constant, direct, levels, thresholds)


def _outflow(name: str, space: Space, conditions: list[Condition]) -> tuple[Affine, float, Floats]:
    """The integral of -a du/dn. Under a fixed value it is the reaction, which conserves mass."""
    mesh = space.mesh
    part = np.sort(mesh.part(name).members, axis=1)
    here, anywhere, weights = np.zeros((3, len(mesh.points)))
    constant, covered = 0.0, 0
    for condition in conditions:
        if condition.facets.shape[1] != part.shape[1] or not len(condition.facets):
            continue
        labels = row_labels(np.concatenate([part, condition.facets]))
        inside = np.isin(labels[len(part) :], labels[: len(part)])[:, None] * 1.0
        covered += int(inside.sum())
        rule = Quadrature(mesh, condition.facets)
        if condition.flux is None:
            here += rule.load(inside)
            anywhere += rule.load(1.0)
        else:
            constant -= rule.load(inside * condition.flux).sum()
        if condition.robin is not None:
            weights += rule.load(inside * condition.robin)
    if covered < row_labels(part).max() + 1:
        raise InputError(f"the part {quoted(name)} is not on the boundary and has no condition")
    # A node between two fixed parts shares its reaction by their facets' sizes.
    share = here / np.where(anywhere > 0, anywhere, 1)
    action = space.action(share)
    constant += share @ space.boundary_load
    return Affine(weights - action.constant, -action.slope), float(constant), share


def point_nodes(quantities: list[Functional]) -> Ints:
    """The free nodes that any point value reads, rising."""
    return np.unique(np.concatenate([np.arange(0), *(q.nodes for q in quantities if q.is_point)]))
