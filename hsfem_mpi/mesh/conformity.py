"""Making a mesh conforming where the file leaves no doubt how, and refusing it elsewhere."""

import logging
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import InputError, counted
from hsfem_mpi.mesh.locate import point_text
from hsfem_mpi.mesh.mesh import Mesh, row_labels
from hsfem_mpi.mesh.seams import TOUCHING, facet_owners, find_seams, pairs_of

log = logging.getLogger("hsfem")


def conforming(mesh: Mesh, name: str) -> Mesh:
    """Split triangles at their hanging nodes, and refuse cells that do not fit in any other way."""
    found = find_seams(mesh)
    if len(found.covered):
        raise InputError(
            f"{name}: cells overlap near {_place(mesh, found.covered)}, so the mesh covers a "
            "region twice; fuse its parts (in Gmsh, with BooleanFragments) and mesh them again"
        )
    if not len(found.unmatched):
        return mesh
    if mesh.dimension == 2:
        mended, hanging = _split_at_hanging_nodes(mesh, found.unmatched)
        left = find_seams(mended)
        # Splitting the sides of a seam would join them at some nodes and not at others.
        if not len(left.unmatched) and not np.isin(left.matched, hanging).any():
            log.warning(
                "%s: triangles are split at %s, such as %s, to make the mesh conforming",
                name,
                counted(len(hanging), "hanging node"),
                point_text(mesh.points[hanging[0]]),
            )
            return mended
    raise InputError(
        f"{name}: the mesh is not conforming near {_place(mesh, found.unmatched)}: cells meet or "
        f"overlap without sharing a facet ({len(found.unmatched)} in all), as at hanging nodes or "
        "between parts meshed apart; fuse the parts (in Gmsh, with BooleanFragments) and make a "
        "conforming mesh"
    )


def warn_of_seams(mesh: Mesh, name: str) -> None:
    found = find_seams(mesh)
    if len(found.matched):
        nodes = np.arange(len(mesh.points))
        log.warning(
            "%s: %d nodes lie on other nodes, such as near %s; nothing flows across such seams. "
            'To join their sides, set seams = "joined" beside the mesh',
            name,
            (first_twins(len(nodes), found.twins) != nodes).sum(),
            _place(mesh, found.matched),
        )
    elif twins := len(mesh.points) - 1 - row_labels((mesh.points + 0.0).view(np.int64)).max():
        log.warning("%s: %d nodes lie on other nodes; nothing flows across such seams", name, twins)
    if len(found.narrow):
        log.warning(
            "%s: a gap near %s is far thinner than the cells. Its sides are boundary, with u = 0 "
            "unless [boundary] says otherwise; if no gap is meant, fuse the parts and mesh again",
            name,
            _place(mesh, found.narrow),
        )


def first_twins(count: int, pairs: Ints) -> Ints:
    """Return, for each of `count` nodes, the lowest node that a chain of pairs links it to."""
    from scipy.sparse.csgraph import connected_components

    links = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T.astype(np.int32))), (count,) * 2)
    cluster = connected_components(links, directed=False)[1]
    return np.unique(cluster, return_index=True)[1][cluster]


def _place(mesh: Mesh, facets: Ints) -> str:
    return point_text(mesh.points[facets[0]].mean(axis=0))


def _split_at_hanging_nodes(mesh: Mesh, edges: Ints) -> tuple[Mesh, Ints]:
    """Replace each triangle that has nodes inside one of these edges by a fan of triangles."""
    chains = _chains(mesh.points, edges, np.unique(mesh.boundary))
    if not chains:
        return mesh, np.zeros(0, dtype=np.int64)
    owners = np.unique(facet_owners(mesh, np.array(list(chains)))[0])
    fans = [_fan(mesh.cells[cell].tolist(), chains) for cell in owners]
    counts = np.ones(len(mesh.cells), dtype=np.int64)
    counts[owners] = list(map(len, fans))
    parents = np.repeat(np.arange(len(counts)), counts)
    cells = mesh.cells[parents]
    cells[np.isin(parents, owners)] = np.concatenate(fans)

    groups = []
    for group in mesh.groups:
        members = group.members
        if group.dimension == 2:
            members = np.flatnonzero(np.isin(parents, members))
        elif group.dimension == 1:
            paths = [_path(a, b, chains) for a, b in members.tolist()]
            members = np.concatenate([np.column_stack([path[:-1], path[1:]]) for path in paths])
            members = np.unique(np.sort(members, axis=1), axis=0)
        groups.append(replace(group, members=members))
    hanging = np.unique(np.concatenate(list(chains.values())))
    return Mesh(mesh.points, cells, tuple(groups)), hanging


# The nodes inside an edge, in order from its lower node to its higher.
_Chains = dict[tuple[int, int], list[int]]


def _chains(points: Floats, edges: Ints, nodes: Ints) -> _Chains:
    from scipy.spatial import KDTree

    starts, spans = points[edges[:, 0]], points[edges[:, 1]] - points[edges[:, 0]]
    lengths = np.linalg.norm(spans, axis=1)
    rows, found = pairs_of(KDTree(points[nodes]).query_ball_point(starts + spans / 2, lengths / 2))
    offsets, directions = points[nodes[found]] - starts[rows], (spans.T / lengths**2).T[rows]
    along = (offsets * directions).sum(axis=1)
    across = offsets[:, 0] * directions[:, 1] - offsets[:, 1] * directions[:, 0]
    # Measured against the nearer end, so that a node of a thin neighbour does not count.
    room = np.minimum(along, 1 - along)
    inside = np.flatnonzero((room > TOUCHING) & (np.abs(across) < 2 * TOUCHING * room))
    chains: _Chains = {}
    for k in inside[np.argsort(along[inside])]:
        low, high = edges[rows[k]].tolist()
        chains.setdefault((low, high), []).append(int(nodes[found[k]]))
    return chains


def _path(start: int, end: int, chains: _Chains) -> list[int]:
    return [start, *chains.get((start, end), chains.get((end, start), [])[::-1]), end]


def _fan(triangle: list[int], chains: _Chains) -> list[list[int]]:
    for k in range(3):
        start, end, apex = triangle[k:] + triangle[:k]
        path = _path(start, end, chains)
        if len(path) > 2:
            pieces = [[a, b, apex] for a, b in pairwise(path)]
            # Only the outer pieces have an edge of the triangle that may hold more nodes.
            others = [(min(node, apex), max(node, apex)) for node in (start, end)]
            rest = {edge: chains[edge] for edge in others if edge in chains}
            return [part for piece in pieces for part in _fan(piece, rest)]
    return [triangle]
