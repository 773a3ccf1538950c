"""The [mesh] and [boundary] tables."""

from dataclasses import dataclass
from math import factorial, prod

import numpy as np
from scipy import sparse

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.inputs.keys import Keys, loose
from hsfem_mpi.parallel.machine import require_memory
from hsfem_mpi.problem.fields import assign_pieces, read_field
from hsfem_mpi.space.box import box_mesh
from hsfem_mpi.space.elements import Quadrature
from hsfem_mpi.space.locate import locality_order, point_text
from hsfem_mpi.space.mesh import Mesh, row_labels
from hsfem_mpi.space.meshfile import make_mesh, read_mesh
from hsfem_mpi.space.space import Space

MESH_KEYS = ("cells", "bounds", "file", "points", "simplices")
# The peak while a space is set up, by dimension.
BYTES_PER_CELL = {1: 400, 2: 750, 3: 1300}


def read_domain(keys: Keys, memory: float) -> Mesh:
    kind = keys.one_of("cells", "file", "points", required=True)
    keys.one_of("bounds", "file", "points")
    keys.one_of("simplices", "file", "cells")
    with keys.blame(kind):
        if kind == "file":
            return read_mesh(keys.path("file"))
        if kind == "points":
            return make_mesh(keys.get("points"), keys.get("simplices"))
        counts = box_counts(keys)
        dimension = len(counts)
        cells = prod(counts) * factorial(dimension)
        if cells > limits.MESH_CELLS:
            raise keys.error(
                kind,
                f"{cells:.3g} cells are too many for memory; the limit is {limits.MESH_CELLS:,}",
            )
        require_memory(cells * BYTES_PER_CELL[dimension], memory, "the mesh", "use fewer cells")
    shapes = [(dimension, 2), *[(2,)] * (dimension == 1)]
    bounds = keys.numbers("bounds", *shapes, default=[[0, 1]] * dimension).reshape(-1, 2)
    steps = np.diff(bounds)[:, 0] / counts
    if not ((steps > 1e-11 * np.abs(bounds).max(axis=1)) & (steps > 1e-40) & (steps < 1e40)).all():
        raise keys.error("bounds", "each pair must be [low, high], with cells of 1e-40 to 1e40")
    return box_mesh(counts, bounds.tolist())


def box_counts(keys: Keys) -> list[int]:
    counts = keys.numbers("cells", (-1,))
    if (
        not 1 <= len(counts) <= 3
        or (counts % 1).any()
        or not 1 <= counts.min() <= counts.max() < 1e18
    ):
        raise keys.error("cells", "must be 1, 2 or 3 whole numbers above 0, such as [64, 64]")
    return [int(count) for count in counts]


@dataclass(frozen=True, eq=False)
class Condition:
    """a du/dn = flux - robin u on some facets, with values at their quadrature points.

    Without `flux`, the facets have a fixed value.
    """

    facets: Ints
    flux: Floats | None = None
    robin: Floats | None = None


def read_boundary(keys: Keys, mesh: Mesh, anisotropy: Floats) -> tuple[Space, list[Condition]]:
    size = len(mesh.points)
    sums, shares, load = np.zeros((3, size))
    fixed, robin = np.zeros(size, dtype=bool), sparse.csr_array((size, size))
    conditions = []
    for name, simplices in _pieces(keys, mesh).items():
        if name not in keys:
            fixed[simplices] = True
            conditions.append(Condition(simplices))
            continue
        table = keys.table(name, ("value", "flux", "robin", "ambient"))
        kind = table.one_of("value", "flux", "robin", required=True)
        table.one_of("value", "flux", "ambient")
        if kind == "value":
            nodes = np.unique(simplices)
            values = read_field(table, "value", mesh)(Quadrature(mesh, nodes[:, None]))
            # Where two parts meet, the node takes their mean; `elsewhere` yields to named parts.
            share = 1e-200 if loose(name) == "elsewhere" else 1.0
            sums[nodes] += share * values[:, 0]
            shares[nodes] += share
            fixed[nodes] = True
            conditions.append(Condition(simplices))
            continue
        if simplices.shape[1] != mesh.dimension:
            raise table.error(kind, "needs a part made of facets; this one can only take a value")
        rule = Quadrature(mesh, simplices)
        flux, transfer = read_field(table, str(kind), mesh)(rule), None
        if kind == "robin":
            if (flux < 0).any():
                raise table.error("robin", "must not be negative")
            ambient = read_field(table, "ambient", mesh)(rule) if "ambient" in table else 0
            flux, transfer = flux * ambient, flux
            robin = robin + rule.mass(transfer)
        load += rule.load(flux)
        conditions.append(Condition(simplices, flux, transfer))

    _check_anchored(keys, mesh, fixed | (robin.diagonal() > 0))
    free = np.flatnonzero(~fixed)
    if not len(free):
        raise keys.error(None, "every node has a fixed value; use a finer mesh")
    values = sums / np.where(shares > 0, shares, 1)
    free = free[locality_order(mesh.points[free])]
    return Space(mesh, anisotropy, free, values, load, robin), conditions


def _pieces(keys: Keys, mesh: Mesh) -> dict[str, Ints]:
    """The simplices that each entry governs. Without an `elsewhere`, the rest has no entry."""
    rest = next((name for name in keys.data if loose(name) == "elsewhere"), "elsewhere")
    parts = {}
    for name in keys.data:
        if name != rest:
            with keys.blame(name):
                parts[name] = np.sort(mesh.part(name).members, axis=1)
    faceted = {name: part for name, part in parts.items() if part.shape[1] == mesh.dimension}
    stacked = np.concatenate([mesh.boundary, *faceted.values()])
    labels = row_labels(stacked)
    facets = stacked[np.unique(labels, return_index=True)[1]]
    cuts = np.cumsum([len(mesh.boundary), *map(len, faceted.values())])
    members = dict(zip(faceted, map(np.unique, np.split(labels, cuts)[1:]), strict=False))
    owner = assign_pieces(keys, members, len(facets))
    parts |= {name: facets[owner == position] for position, name in enumerate(members)}
    return parts | {rest: facets[owner < 0]}


def _check_anchored(keys: Keys, mesh: Mesh, anchored: Floats) -> None:
    from scipy.sparse.csgraph import connected_components

    others = mesh.cells[:, 1:]
    edges = np.repeat(mesh.cells[:, 0], others.shape[1]), others.ravel()
    edges = edges[0].astype(np.int32), edges[1].astype(np.int32)
    graph = sparse.csr_array((np.ones(others.size), edges), (len(mesh.points),) * 2)
    count, piece = connected_components(graph, directed=False)
    floating = np.flatnonzero(np.bincount(piece, anchored)[piece] == 0)
    if len(floating):
        where = f" of the piece of mesh around {point_text(mesh.points[floating[0]])}"
        raise keys.error(
            None,
            f"the problem floats: no part{where * (count > 1)} has a fixed value or a Robin "
            "condition, so u is known only up to a constant; give some part a value",
        )
