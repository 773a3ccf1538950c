"""The random coefficient, and the [coefficient] table."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hsfem_mpi import limits
from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.chance.karhunen import karhunen_loeve
from hsfem_mpi.chance.laws import Laws
from hsfem_mpi.inputs.keys import Keys, is_list
from hsfem_mpi.inputs.rows import Rows
from hsfem_mpi.kernels.dense import product
from hsfem_mpi.parallel.machine import require_memory
from hsfem_mpi.problem.fields import array_place, read_field, read_place, read_rows
from hsfem_mpi.space.elements import Quadrature
from hsfem_mpi.space.mesh import Mesh

COEFFICIENT_KEYS = (
    *("transform", "mean", "modes", "count", "law", "range"),
    *("field", "realisations", "anisotropy"),
)
# Squares of the solution must fit in a double.
SMALLEST, LARGEST = 1e-100, 1e100


@dataclass(frozen=True, eq=False)
class Coefficient:
    """a = transform(mean + omega @ modes), constant on each cell.

    For the user's own realisations omega is a realisation, `modes` is the sparse map from its
    values to the cells, and there are no laws.
    """

    exponential: bool
    mean: Floats
    modes: Floats | sparse.csr_array  # variables x cells
    laws: Laws | None

    def at(self, omega: Floats) -> Floats:
        """From samples x variables to cells x samples."""
        if isinstance(self.modes, np.ndarray):
            values = product(self.modes.T, omega.T)
        else:
            values = self.modes.T @ omega.T
        values += self.mean[:, None]
        with np.errstate(all="ignore"):
            return np.exp(values, out=values) if self.exponential else values

    @cached_property
    def _magnitudes(self) -> Floats | sparse.csr_array:
        return abs(self.modes) if sparse.issparse(self.modes) else np.abs(self.modes).max(axis=1)

    def surely_valid(self, omega: Floats) -> bool:
        """A bound that spares most samples their evaluation. False says nothing."""
        reach = np.abs(omega).max(axis=0, initial=0) @ self._magnitudes
        low, high = (self.mean - reach).min(), (self.mean + reach).max()
        if self.exponential:
            return bool(np.log(SMALLEST) < low and high < np.log(LARGEST))
        return bool(low > SMALLEST and high < LARGEST)


def valid(a: Floats) -> Array:
    return (a > SMALLEST) & (a < LARGEST)


def read_laws(keys: Keys, count: int) -> Laws:
    """`law` and `range`: one for all variables, or a list with an entry for each."""

    def one(table: Keys, key: str, ranged: Keys) -> tuple[bool, float, float]:
        if isinstance(table.data.get(key), Mapping):
            inner = table.table(key, ("law", "range"))
            return one(inner, "law", inner)
        if table.choice(key, ("normal", "uniform"), "normal") == "normal":
            if ranged is table:
                table.refuse(["range"], "for a normal law")
            return True, 0, 1
        low, high = ranged.numbers("range", (2,), default=[-0.5, 0.5])
        if not low < high:
            raise ranged.error("range", "must be [low, high]")
        return False, (low + high) / 2, (high - low) / 2

    if is_list(keys.data.get("law")):
        listed = keys.items("law")
        if len(listed.data) != count:
            raise keys.error("law", f"lists {len(listed.data)} laws for {count} variables")
        rows = [one(listed, place, keys) for place in listed.data]
    else:
        rows = [one(keys, "law", keys)] * count
    normal, centre, scale = np.array(rows, dtype=float).reshape(-1, 3).T.copy()
    return Laws(normal > 0, centre, scale)


def read_coefficient(keys: Keys, mesh: Mesh, memory: float) -> Coefficient:
    exponential = keys.choice("transform", ("exp", "identity"), "exp") == "exp"
    rule = Quadrature(mesh, centroid=True)
    mean = _mean(keys, rule, 0 if exponential else 1)
    modes = _modes(keys, rule, memory)
    laws = read_laws(keys, len(modes))
    if "field" in keys:
        known = ("covariance", "length", "std", "smoothness", "count", "keep")
        more = _field_modes(keys.table("field", known), rule)
        modes, added = np.concatenate([modes, more]) if len(modes) else more, np.ones(len(more))
        laws = Laws(
            np.append(laws.normal, added > 0),
            np.append(laws.centre, 0 * added),
            np.append(laws.scale, added),
        )
    return Coefficient(exponential, mean, np.ascontiguousarray(modes), laws)


def _mean(keys: Keys, rule: Quadrature, default: float) -> Floats:
    if "mean" not in keys:
        return np.full(rule.shape[0], float(keys.get("mean", default)))
    return read_field(keys, "mean", rule.mesh)(rule)[:, 0].copy()


def _modes(keys: Keys, rule: Quadrature, memory: float) -> Floats:
    given = keys.get("modes", None)
    if given is None:
        keys.refuse(("count", "law", "range"), "without modes")
        return np.zeros((0, rule.shape[0]))
    listed = is_list(given) or isinstance(given, np.ndarray)
    if listed:
        keys.refuse(["count"] * (keys.integer("count", None) != len(given)), "with a list of modes")
    count = len(given) if listed else keys.integer("count", low=0, high=limits.VARIABLES)
    if count > limits.VARIABLES:
        raise keys.error("modes", f"there are more than {limits.VARIABLES:,}")
    with keys.blame("modes"):
        require_memory(16.0 * count * rule.shape[0], memory, "this", "use fewer modes or cells")
    items = keys.items("modes") if listed else keys
    family = None if listed else read_field(keys, "modes", rule.mesh, ("k",))
    modes = np.empty((count, rule.shape[0]))
    for k, mode in enumerate(modes, 1):
        values = family(rule, float(k)) if family else read_field(items, str(k), rule.mesh)(rule)
        mode[:] = values[:, 0]
    return modes


def _field_modes(keys: Keys, rule: Quadrature) -> Floats:
    mesh = rule.mesh
    kind = keys.choice("covariance", ("exponential", "gaussian", "matern", "matérn"))
    kind = kind.replace("é", "e")
    lengths = keys.numbers("length", (mesh.dimension,), (1,)) * np.ones(mesh.dimension)
    if not (lengths > 0).all():
        raise keys.error("length", "must be above 0")
    keys.refuse(["smoothness"] * (kind != "matern"), f"for the {kind} covariance")
    smoothness = keys.number("smoothness", 1.5, high=30) if kind == "matern" else 0.5
    counted = keys.one_of("count", "keep") == "count"
    count = keys.integer("count", None, high=limits.VARIABLES)
    keep = None if counted else keys.number("keep", 0.9, high=1)
    std = read_field(keys, "std", mesh)(rule)[:, 0] if "std" in keys else keys.get("std", 1.0)
    if np.min(std) < 0:
        raise keys.error("std", "must not be negative")
    with keys.blame(None):
        field = karhunen_loeve(
            mesh.centroids, mesh.volumes, kind, lengths.tolist(), smoothness, count, keep
        )
    keys.resolved |= {"modes": len(field.modes), "kept": float(field.kept)}
    return field.modes * std


def read_realisations(keys: Keys, mesh: Mesh, boxes: list[int] | None) -> tuple[Coefficient, Rows]:
    """`boxes` holds the counts of a box mesh, which can also take realisations on a grid."""
    keys.refuse(("modes", "count", "law", "range", "field"), "with realisations")
    if "transform" not in keys:
        raise keys.error(
            "transform", 'is missing; give "identity" for values of a, "exp" for log a'
        )
    if not isinstance(keys.get("realisations"), Mapping):
        keys.data["realisations"] = {"file": keys.get("realisations")}
    table = keys.table("realisations", ("file", "dataset", "at"))
    rows, cells = read_rows(table, "file"), np.arange(len(mesh.cells))
    grid = list(rows.trailing_shape)
    with table.blame("file"):
        if len(grid) > 1:
            if boxes is None or grid not in (boxes, [count + 1 for count in boxes]):
                raise table.error(
                    "file", f"rows of shape {grid} need a box mesh with as many cells or nodes"
                )
            low, extent = mesh.points.min(axis=0), np.ptp(mesh.points, axis=0)
            sites = mesh.centroids[:, None] if grid == boxes else mesh.points[mesh.cells]
            steps = ((sites - low) / extent * boxes + 0.5 * (grid != boxes)).astype(np.int64)
            sources = np.ravel_multi_index(tuple(np.moveaxis(steps, 2, 0)), grid)
        else:
            on_nodes = array_place(rows.shape[1], mesh, read_place(table)) == "nodes"
            sources = mesh.cells if on_nodes else cells[:, None]
    shares = np.full(sources.size, 1 / sources.shape[1])
    pairs = sources.ravel(), np.repeat(cells, sources.shape[1])
    spread = sparse.csr_array((shares, pairs), (rows.shape[1], len(cells)))
    exponential = keys.choice("transform", ("exp", "identity")) == "exp"
    mean = _mean(keys, Quadrature(mesh, centroid=True), 0)
    return Coefficient(exponential, mean, spread, None), rows


def read_anisotropy(keys: Keys, dimension: int) -> Floats:
    if "anisotropy" not in keys:
        return np.eye(dimension)
    given = keys.numbers("anisotropy", (dimension,), (dimension, dimension))
    matrix = np.diag(given) if given.ndim == 1 else given
    values = np.linalg.eigvalsh(matrix)
    if (
        np.abs(matrix - matrix.T).max() > 1e-12 * values[-1]
        or not values[0] > 1e-14 * values[-1] > 0
    ):
        raise keys.error("anisotropy", "must be positive numbers, or a positive definite matrix")
    return (matrix + matrix.T) / 2
