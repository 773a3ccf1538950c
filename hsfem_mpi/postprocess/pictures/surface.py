"""The outside of a mesh of tetrahedra, in a parallel projection."""

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.mesh.mesh import row_labels

# The direction to the eye. The two are opposite, so together they show all of a convex part.
VIEWPOINTS = {"surface": (0.5, -0.7, 0.5), "underside": (-0.5, 0.7, -0.5)}
# Faces that meet at more than 30 degrees have a line between them.
_SMOOTH_COSINE = np.cos(np.radians(30))
# A line is hidden piece by piece, and a piece is about this share of the picture.
_PIECE = 0.005
# A face hides only what lies more than this share of the picture behind it.
_CLEARANCE = 1e-6


def camera_frame(name: str) -> Floats:
    """Return a matrix whose columns point right, up and to the eye, with z upright."""
    eye = np.array(VIEWPOINTS[name])
    right = np.cross([0, 0, 1], eye)
    frame = np.column_stack([right, np.cross(eye, right), eye])
    return frame / np.linalg.norm(frame, axis=0)


def visible_surface(points: Floats, cells: Ints) -> tuple[Ints, Floats]:
    """Find the faces turned to the eye, farthest first, and the visible pieces of edges.

    `points` are in the camera's frame. The pieces are lines x 2 ends x 2.
    """
    faces = np.concatenate([np.delete(cells, k, axis=1) for k in range(4)])
    labels = row_labels(np.sort(faces, axis=1))
    outer = np.bincount(labels)[labels] == 1
    faces, inner = faces[outer], cells.T.ravel()[outer]
    first, second, third = points[faces].transpose(1, 0, 2)
    normals = np.cross(second - first, third - first)
    outward = np.sign(np.einsum("ij,ij->i", normals, first - points[inner]))
    normals *= (outward / np.linalg.norm(normals, axis=1))[:, None]
    front = np.flatnonzero(normals[:, 2] > _CLEARANCE)
    front = front[np.argsort(points[faces[front], 2].mean(axis=1))]
    faces, size = faces[front], float(np.ptp(points, axis=0).max())
    pieces = _pieces(points[_sharp_edges(faces, normals[front])], _PIECE * size)
    hidden = _is_hidden(pieces.mean(axis=1), points[faces], _CLEARANCE * size)
    return faces, pieces[~hidden, :, :2]


def _sharp_edges(faces: Ints, normals: Floats) -> Ints:
    """Find the edges on the rim of these faces, and those where two meet at an angle."""
    edges = np.sort(np.stack([faces, np.roll(faces, 1, axis=1)], axis=2).reshape(-1, 2), axis=1)
    labels = row_labels(edges)
    order = np.argsort(labels)
    edges, labels, normals = edges[order], labels[order], normals[order // 3]
    bent = np.einsum("ij,ij->i", normals[1:], normals[:-1]) < _SMOOTH_COSINE
    creases = np.append((labels[1:] == labels[:-1]) & bent, False)
    return edges[creases | (np.bincount(labels)[labels] == 1)]


def _pieces(lines: Floats, longest: float) -> Floats:
    while (long := np.linalg.norm(lines[:, 1] - lines[:, 0], axis=1) > longest).any():
        start, end = lines[long].transpose(1, 0, 2)
        middle = (start + end) / 2
        halves = np.stack([start, middle], axis=1), np.stack([middle, end], axis=1)
        lines = np.concatenate([lines[~long], *halves])
    return lines


def _is_hidden(places: Floats, triangles: Floats, clearance: float) -> Array:
    """Tell for each place whether a triangle (corners x 3) lies between it and the eye."""
    from scipy.spatial import KDTree

    centres = triangles[:, :, :2].mean(axis=1)
    radii = np.linalg.norm(triangles[:, :, :2] - centres[:, None], axis=2).max(axis=1)
    near = KDTree(places[:, :2]).query_ball_point(centres, radii)
    which = np.concatenate(near).astype(int)
    corners = np.repeat(triangles, [len(found) for found in near], axis=0) - places[which, None]
    after, before = np.roll(corners, -1, axis=1), np.roll(corners, 1, axis=1)
    weights = after[..., 0] * before[..., 1] - after[..., 1] * before[..., 0]
    weights /= weights.sum(axis=1, keepdims=True)
    inside = (weights >= -_CLEARANCE).all(axis=1)
    hidden = np.zeros(len(places), dtype=bool)
    hidden[which[inside & ((weights * corners[..., 2]).sum(axis=1) > clearance)]] = True
    return hidden
