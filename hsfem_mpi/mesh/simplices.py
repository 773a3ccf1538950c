"""From cells of any shape and order to a clean mesh of P1 simplices."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from hsfem_mpi import limits
from hsfem_mpi.arrays import Array, Floats, Ints, chunks, ranges
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.mesh.conformity import conforming, first_twins, warn_of_seams
from hsfem_mpi.mesh.locate import point_text
from hsfem_mpi.mesh.mesh import MEASURES, SIMPLICES, Group, Mesh, row_labels
from hsfem_mpi.mesh.seams import find_seams

log = logging.getLogger("hsfem")

# Each shape's dimension and corners. Every format lists a cell's corners first.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
# The faces of one solid all turn the same way, seen from outside.
_FACES = {
    "pyramid": ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)),
    "wedge": ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)),
    "hexahedron": (
        *((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4)),
        *((1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)),
    ),
}
_MOST_PIECES = {"quad": 2, "pyramid": 2, "wedge": 3, "hexahedron": 6}
_EPSILON = float(np.finfo(float).eps)
_CHUNK = 2**18
# A coordinate is constant if it varies by less than this share of the extent.
_FLAT = 1e-8
# A curved edge may leave the box of the corners by this share of it, and centres of arcs and
# reference points explain a few nodes that lie further out.
_BULGE, _STRAY_NODES = 0.05, 8

# A group's name and number. A file may give either or both.
Label = tuple[str, int | None]


@dataclass(frozen=True, eq=False)
class Block:
    """Cells of one shape as a file lists them, and the rows that each group holds."""

    shape: str
    nodes: Ints
    groups: dict[Label, Ints]


def mesh_from_blocks(
    points: Floats, blocks: Sequence[Block], name: str, join_seams: bool = False
) -> Mesh:
    """Make a mesh from the blocks of highest dimension.

    The other blocks give its boundary parts.
    """
    blocks = [block for block in blocks if len(block.nodes)]
    dimension = max((SHAPES[block.shape][0] for block in blocks), default=0)
    if dimension == 0:
        raise InputError(f"{name}: has no cells; mesh the geometry before saving it")
    body = [block for block in blocks if SHAPES[block.shape][0] == dimension]
    _check_size(sum(len(block.nodes) * _MOST_PIECES.get(block.shape, 1) for block in body), name)
    for block in blocks:
        _node_indices(block.nodes, len(points), f"{name}: a cell")
    points = _flattened(points, [block.nodes for block in body], dimension, name)
    _warn_of_leftovers(points, blocks, body, name)

    blocks = _without_inner_nodes(blocks, body, len(points))

    # Ranked by place, the top and the bottom of a thin, warped layer are cut the same way.
    rank = np.argsort(np.lexsort(points.T[::-1]))
    cells: list[Ints] = []
    members: dict[tuple[int, Label], list[Ints]] = {}
    count = 0
    for block in blocks:
        order = SHAPES[block.shape][0]
        pieces, parents = _split(points, rank, block, name)
        firsts = np.searchsorted(parents, np.arange(len(block.nodes) + 1))
        for label, rows in block.groups.items():
            held = ranges(firsts[rows], firsts[rows + 1] - firsts[rows])
            found = held + count if order == dimension else pieces[held]
            members.setdefault((order, label), []).append(found)
        if order == dimension:
            cells.append(pieces)
            count += len(pieces)
    groups = [Group(*label, order, np.concatenate(m)) for (order, label), m in members.items()]
    mesh = make_mesh(points, np.concatenate(cells), _namesakes_united(groups), name, join_seams)
    if any(block.nodes.shape[1] > SHAPES[block.shape][1] for block in body):
        log.info(
            "%s: higher-order cells keep their corners only, so curved edges become straight", name
        )
    if shapes := sorted({block.shape for block in body} & _MOST_PIECES.keys()):
        log.info("%s: %s cells are split into %s", name, " and ".join(shapes), SIMPLICES[dimension])
    return mesh


def make_mesh(
    points: ArrayLike,
    cells: ArrayLike,
    groups: Sequence[Group] = (),
    name: str = "mesh",
    join_seams: bool = False,
) -> Mesh:
    """Check simplices, merge repeated ones, turn inverted ones and drop unused nodes.

    Nodes and cells otherwise keep their order. The arguments are left unchanged. With
    `join_seams`, the nodes that face each other across a seam become the first of them.
    """
    given, simplices = _numbers(points, f"{name}: points"), _numbers(cells, f"{name}: cells")
    given = given[:, None] if given.ndim == 1 else given
    if given.ndim != 2 or not 1 <= given.shape[1] <= 3:
        raise InputError(f"{name}: points have shape {given.shape}; give nodes x 1, 2 or 3")
    if (
        simplices.ndim != 2
        or not len(simplices)
        or not 0 < simplices.shape[1] - 1 <= given.shape[1]
    ):
        raise InputError(
            f"{name}: cells have shape {simplices.shape} for points of shape {given.shape}; "
            "give a row per segment, triangle or tetrahedron"
        )
    _check_size(len(simplices), name)
    corners = _node_indices(simplices, len(given), f"{name}: a cell")
    places = _flattened(given.astype(float), [corners], corners.shape[1] - 1, name)
    mesh = conforming(_cleaned(places, corners, groups, name), name)
    if join_seams and len(find_seams(mesh).twins):
        mesh = conforming(_joined(mesh, name), name)
    warn_of_seams(mesh, name)
    return mesh


def _joined(mesh: Mesh, name: str) -> Mesh:
    first = first_twins(len(mesh.points), find_seams(mesh).twins)
    kept, new_node = np.unique(first, return_inverse=True)
    log.info("%s: seams are joined at %d nodes", name, len(first) - len(kept))
    groups = [
        replace(group, members=new_node[group.members])
        if group.dimension < mesh.dimension
        else group
        for group in mesh.groups
    ]
    return _cleaned(mesh.points[kept], new_node[mesh.cells], groups, name)


def _cleaned(places: Floats, corners: Ints, groups: Sequence[Group], name: str) -> Mesh:
    kept, new_cell = _distinct(corners)
    corners = _oriented(places, corners[kept], name)
    _check_no_overlap(places, corners, name)
    used = np.zeros(len(places), dtype=bool)
    used[corners] = True
    new_node = np.where(used, np.cumsum(used, dtype=np.int64) - 1, -1)
    if not used.all():
        log.info("%s: %d nodes that are no cell's corner are dropped", name, (~used).sum())
    places = places[used]
    cleaned = [_renumbered(group, new_node, new_cell, places.shape[1], name) for group in groups]
    return Mesh(places, new_node[corners], tuple(g for g in cleaned if len(g.members)))


def _warn_of_leftovers(
    points: Floats, blocks: Sequence[Block], body: Sequence[Block], name: str
) -> None:
    """Warn of facets or many nodes away from the cells, which tell of a region that is missing."""
    used = np.zeros(len(points), dtype=bool)
    for block in body:
        used[block.nodes] = True
    dimension = SHAPES[body[0].shape][0]
    loose = [
        block.nodes[~used[block.nodes[:, : SHAPES[block.shape][1]]].all(axis=1), 0]
        for block in blocks
        if SHAPES[block.shape][0] == dimension - 1 > 0
    ]
    if count := sum(map(len, loose)):
        log.warning(
            "%s: %d cells of dimension %d, such as at %s, lie off the %dD mesh and are left out; "
            "check that every region was meshed and saved",
            *(name, count, dimension - 1, _place(points, np.concatenate(loose)[:1]), dimension),
        )
        return
    low, high = points[used].min(axis=0), points[used].max(axis=0)
    margin = _BULGE * (high - low)
    beyond = ((points < low - margin) | (points > high + margin)).any(axis=1).sum()
    if beyond > _STRAY_NODES:
        log.warning(
            "%s: %d nodes lie beyond the cells; check that every region was meshed and saved",
            *(name, beyond),
        )


def _without_inner_nodes(blocks: list[Block], body: list[Block], count: int) -> list[Block]:
    """Drop the higher-order nodes from each set of nodes that has corners too."""
    inner = np.zeros(count, dtype=bool)
    for block in body:
        inner[block.nodes[:, SHAPES[block.shape][1] :]] = True
    for block in body:
        inner[block.nodes[:, : SHAPES[block.shape][1]]] = False
    kept = []
    for block in blocks:
        groups = dict(block.groups)
        if block.shape == "vertex":
            for label, rows in block.groups.items():
                corners = rows[~inner[block.nodes[rows, 0]]]
                groups[label] = corners if len(corners) else rows
        kept.append(replace(block, groups=groups))
    return kept


def _namesakes_united(groups: list[Group]) -> list[Group]:
    """Make a name that several groups bear mean all of them. Each group keeps its number."""
    namesakes: dict[tuple[int, str], list[Group]] = {}
    for group in groups:
        namesakes.setdefault((group.dimension, group.name), []).append(group)
    united = []
    for (dimension, label), same in namesakes.items():
        if len(same) == 1:
            united += same
            continue
        united.append(Group(label, None, dimension, np.concatenate([g.members for g in same])))
        united += [replace(g, name=str(g.number)) for g in same if g.number is not None]
    return united


def _check_size(count: int, name: str) -> None:
    if count > limits.MESH_CELLS:
        raise InputError(
            f"{name}: has {count:,} cells, above the limit of {limits.MESH_CELLS:,}; coarsen it"
        )


def _numbers(values: ArrayLike, what: str) -> Array:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{what} have rows of different lengths; make them equal") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"{what} are of type {quoted(array.dtype)}; give real numbers")
    return array


def _node_indices(indices: Array, count: int, who: str, item: str = "node") -> Ints:
    wrong = (indices < 0) | (indices >= count)
    if indices.dtype.kind == "f":
        wrong |= indices != np.floor(indices)
    if wrong.any():
        raise InputError(
            f"{who} refers to {item} {indices[wrong][0]}, "
            f"but the {item}s are numbered from 0 to {count - 1}"
        )
    return indices.astype(np.int64, copy=False)


def _flattened(points: Floats, cells: list[Ints], dimension: int, name: str) -> Floats:
    """The points without the coordinates that are constant on a mesh of lower dimension."""
    used = np.zeros(len(points), dtype=bool)
    for nodes in cells:
        used[nodes] = True
    corners = points[used]
    if not np.isfinite(corners).all():
        raise InputError(f"{name}: a node's coordinates are not finite; make the mesh again")
    if points.shape[1] < dimension:
        raise InputError(f"{name}: has {dimension}D cells but {points.shape[1]}D nodes")
    if points.shape[1] == dimension:
        return points
    extents = np.ptp(corners, axis=0)
    tolerance = _FLAT * extents.max() + 16 * _EPSILON * np.abs(corners).max()
    varying = extents > tolerance
    if varying.sum() > dimension:
        centred = corners - corners.mean(axis=0)
        normals = np.linalg.eigh(centred.T @ centred)[1][:, :-dimension]
        if np.abs(centred @ normals).max() <= 100 * tolerance:
            raise InputError(
                f"{name}: the mesh is flat but tilted; rotate it "
                f"{'onto the x axis' if dimension == 1 else 'into the x-y plane'}"
            )
        kind, filled = ("line", "surface") if dimension == 1 else ("surface", "volume")
        raise InputError(
            f"{name}: the mesh is a curved {kind}, which is not supported; if it bounds a "
            f"{filled}, mesh and save that too (in Gmsh, as a Physical {filled.title()})"
        )
    axes = np.sort(np.argsort(~varying, kind="stable")[:dimension])
    if axes[-1] >= dimension:
        old, new = (" and ".join("xyz"[a] for a in order) for order in (axes, range(dimension)))
        log.warning(
            "%s: the mesh lies along %s, which formulas call %s in this problem", name, old, new
        )
    return points[:, axes]


def _split(points: Floats, rank: Ints, block: Block, name: str) -> tuple[Ints, Ints]:
    """The simplices of a block, and the row that each comes from.

    Every quadrilateral is cut through its node of lowest rank, and a solid becomes the cone
    from its lowest node over its faces. So neighbours and boundary facets agree on each cut.
    """
    dimension, count = SHAPES[block.shape]
    nodes = block.nodes[:, :count]
    if block.shape not in _MOST_PIECES:
        return nodes, np.arange(len(nodes))
    body = dimension == points.shape[1]
    if block.shape == "quad":
        first = rank[nodes].argmin(axis=1)
        if body:
            # A dented quadrilateral has one inner diagonal, and no neighbour shares it.
            signs = _signs(points, _halves(nodes, first).reshape(-1, 3)).reshape(-1, 2)
            first = first + (signs.prod(axis=1) <= 0)
        pieces = _halves(nodes, first)
    else:
        faces = [nodes[:, face] for face in _FACES[block.shape]]
        bases = np.concatenate(
            [f[:, None] if f.shape[1] == 3 else _halves(f, rank[f].argmin(axis=1)) for f in faces],
            axis=1,
        )
        lowest = nodes[np.arange(len(nodes)), rank[nodes].argmin(axis=1)]
        apex = np.broadcast_to(lowest[:, None, None], (*bases.shape[:2], 1))
        pieces = np.concatenate([apex, bases], axis=2)
    # This drops the faces at the apex, and the edges that a mesher collapsed on purpose.
    proper = (np.diff(np.sort(pieces, axis=2), axis=2) > 0).all(axis=2)
    simplices, parents = pieces[proper], np.nonzero(proper)[0]
    if body:
        turns = np.bincount(parents, _signs(points, simplices), len(nodes))
        bad = np.abs(turns) < np.maximum(proper.sum(axis=1), 1)
        if bad.any():
            raise InputError(
                f"{name}: the {block.shape} cell near {_place(points, nodes[bad][0])} is "
                "degenerate or twisted; mesh that place again"
            )
    return simplices, parents


def _halves(quads: Ints, first: Ints) -> Ints:
    turned = np.take_along_axis(quads, (first[:, None] + np.arange(4)) % 4, axis=1)
    return turned[:, [[0, 1, 2], [0, 2, 3]]]


def _signs(points: Floats, cells: Ints) -> Floats:
    """Each simplex's orientation; 0 if rounding its coordinates could explain its volume."""
    signs = np.empty(len(cells))
    for part in chunks(len(cells), _CHUNK):
        corners = points[cells[part]]
        edges = corners[:, 1:] - corners[:, :1]
        size = np.maximum(np.abs(edges).max(axis=(1, 2)), np.finfo(float).tiny)
        volume = np.linalg.det(edges / size[:, None, None])
        rounding = 8 * _EPSILON * (size + np.abs(corners).max(axis=(1, 2)))
        signs[part] = np.sign(volume) * (np.abs(volume) * size > rounding)
    return signs


def _place(points: Floats, nodes: Ints) -> str:
    return point_text(points[nodes].mean(axis=0))


def _distinct(simplices: Ints) -> tuple[Ints, Ints]:
    """Return the first row for each distinct set of nodes, and each row's place among those."""
    labels = row_labels(np.sort(simplices, axis=1))
    first = np.unique(labels, return_index=True)[1]
    kept = np.sort(first)
    return kept, np.searchsorted(kept, first)[labels]


def _oriented(points: Floats, cells: Ints, name: str) -> Ints:
    signs = _signs(points, cells)
    if not signs.all():
        measure = MEASURES[points.shape[1]]
        raise InputError(
            f"{name}: the cell near {_place(points, cells[signs == 0][0])} is degenerate: it has "
            f"no {measure} ({(signs == 0).sum()} in all); mesh that place again"
        )
    cells[signs < 0, -2:] = cells[signs < 0, :-3:-1]
    return cells


def _check_no_overlap(points: Floats, cells: Ints, name: str) -> None:
    """Refuse a folded mesh, in which two cells lie on the same side of a facet that they share."""
    parity = sum(a > b for a, b in combinations(cells.T, 2))
    rising = np.sort(cells, axis=1)
    facets = np.concatenate([np.delete(rising, k, axis=1) for k in range(cells.shape[1])])
    sides = np.concatenate([(parity + k) % 2 for k in range(cells.shape[1])])
    keys = 2 * row_labels(facets) + sides
    shared = np.bincount(keys)[keys] > 1
    if shared.any():
        raise InputError(
            f"{name}: cells overlap near {_place(points, facets[shared][0])}, so the mesh is "
            "folded or covers a region twice; mesh that place again"
        )


def _renumbered(group: Group, new_node: Ints, new_cell: Ints, dimension: int, name: str) -> Group:
    who = f"{name}: the group {quoted(group.name)}"
    members = _numbers(group.members, f"{who}: its members")
    if len(group.name) > limits.NAME_LENGTH:
        raise InputError(f"{who} has a name of over {limits.NAME_LENGTH} characters; shorten it")
    if not members.size:
        return replace(group, members=members)
    if group.dimension == dimension and members.ndim == 1:
        cells = _node_indices(members, len(new_cell), who, "cell")
        return replace(group, members=np.unique(new_cell[cells]))
    if not 0 <= group.dimension < dimension or members.shape[1:] != (group.dimension + 1,):
        raise InputError(
            f"{who} has dimension {group.dimension} and shape {members.shape}; give a region's "
            "cell indices, or a row of dimension + 1 nodes for each simplex of a part"
        )
    nodes = new_node[_node_indices(members, len(new_node), who)]
    attached = nodes[(nodes >= 0).all(axis=1)]
    if len(attached) < len(nodes):
        loose = len(nodes) - len(attached)
        log.warning("%s loses %d of its %d pieces, which no cell holds", who, loose, len(nodes))
    return replace(group, members=attached[_distinct(attached)[0]])
