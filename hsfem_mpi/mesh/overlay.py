"""Simplices laid over a grid of pixels, and the pieces into which it cuts them.

`corners` is simplices x corners x axes, on the grid's axes. `edges` holds, for each axis, the
rising edges of its pixels. A grid may have fewer axes than the mesh.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints, chunks, offsets_of, ranges

# A point this near an edge, as a share of the pixel, is on it whatever the rounding.
_ON_EDGE = 1e-7
# Pieces in one batch.
_BATCH = 2**15
# A smaller share of its pixel and of its triangle is rounding, and no piece.
_SLIVER = 1e-9
# A triangle with less area than this share of its bounding square is seen edge-on.
_EDGE_ON = 1e-9
# Simplices that are sampled get this many points along a pixel, and along an edge at least.
_POINTS_PER_PIXEL, _FEWEST_DIVISIONS = 2, 4
# Bounds on the points in one such simplex, and in all.
_MOST_POINTS_EACH, _MOST_POINTS = 2**16, 2**24


@dataclass(frozen=True, eq=False)
class Pieces:
    """The pieces into which pixels cut simplices.

    Each piece has its simplex, its centroid's barycentric coordinates, and its share of the
    simplex's measure.
    """

    owners: Ints
    hats: Floats
    shares: Floats
    # Whether they are samples that lie too far apart to meet every pixel.
    skip_pixels: bool = False


def pixels_of(points: Floats, edges: Sequence[Floats], nudge: Floats | float = _ON_EDGE) -> Ints:
    """Return the pixel of each point, after a move by `nudge` pixels.

    By default, a point on the edge between two pixels goes to the later pixel.
    """
    lines = zip(points.T, edges, strict=True)
    places = np.column_stack([np.interp(p, line, np.arange(len(line))) for p, line in lines])
    return np.clip(np.floor(places + nudge), 0, [len(line) - 2 for line in edges]).astype(np.int64)


def pixel_boxes(corners: Floats, edges: Sequence[Floats]) -> tuple[Ints, Ints]:
    """The first pixel of each simplex's bounding box, and the box's size: simplices x axes."""
    first = pixels_of(corners.min(axis=1), edges)
    last = pixels_of(corners.max(axis=1), edges, -_ON_EDGE)
    return first, np.maximum(last - first, 0) + 1


def box_pixels(first: Ints, sizes: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Yield all pixels of some boxes in the plane, in batches: their boxes, and their indices."""
    offsets = offsets_of(sizes.prod(axis=1))
    for part in chunks(offsets[-1], _BATCH):
        numbers = np.arange(part.start, part.stop)
        boxes = np.searchsorted(offsets, numbers, side="right") - 1
        row, column = np.divmod(numbers - offsets[boxes], sizes[boxes, 0])
        yield boxes, first[boxes] + np.column_stack([column, row])


class Triangles:
    """Triangles in the plane, none of them flat."""

    def __init__(self, corners: Floats) -> None:
        self.corners = corners
        sides = corners[:, 1:] - corners[:, :1]
        self.signed_areas = _cross(sides[:, 0], sides[:, 1]) / 2
        rest = np.linalg.inv(sides).transpose(0, 2, 1)
        self.slopes = np.concatenate([-rest.sum(axis=1, keepdims=True), rest], axis=1)

    def hats(self, owners: Ints, points: Floats) -> Floats:
        """The barycentric coordinates of each point in its triangle."""
        hats = np.einsum("pid,pd->pi", self.slopes[owners], points - self.corners[owners, 0])
        hats[:, 0] += 1
        return hats


def pieces(corners: Floats, edges: Sequence[Floats]) -> Iterator[Pieces]:
    """Cut simplices along the pixels.

    Segments, and triangles under a map, are cut exactly. Other simplices are sampled.
    """
    if corners.shape[1] == 2:
        yield from _segment_pieces(corners, edges)
        return
    exact = np.zeros(len(corners), dtype=bool)
    if corners.shape[1:] == (3, 2):
        sides = corners[:, 1:] - corners[:, :1]
        squares = np.abs(sides).max(axis=(1, 2)) ** 2
        exact = np.abs(_cross(sides[:, 0], sides[:, 1])) > _EDGE_ON * squares
    for chosen, cut in ((exact, _triangle_pieces), (~exact, _sampled_pieces)):
        if chosen.any():
            owners = np.flatnonzero(chosen)
            for part in cut(corners[chosen], edges):
                yield Pieces(owners[part.owners], part.hats, part.shares, part.skip_pixels)


def _cross(first: Floats, second: Floats) -> Floats:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _segment_pieces(corners: Floats, edges: Sequence[Floats]) -> Iterator[Pieces]:
    first, sizes = pixel_boxes(corners, edges)
    every = np.arange(len(corners))
    owners, cuts = [every, every], [np.zeros(len(every)), np.ones(len(every))]
    for axis, line in enumerate(edges):
        crossings = sizes[:, axis] - 1
        owners.append(np.repeat(every, crossings))
        start, end = corners[owners[-1], :, axis].T
        cuts.append((line[ranges(first[:, axis] + 1, crossings)] - start) / (end - start))
    owner, cut = np.concatenate(owners), np.concatenate(cuts)
    order = np.lexsort((cut, owner))
    owner, cut = owner[order], cut[order]
    # From one segment to the next the cuts fall from 1 to 0, which gives no piece.
    starts = np.flatnonzero(np.diff(cut) > 0)
    for part in chunks(len(starts), _BATCH):
        low, high = cut[starts[part]], cut[starts[part] + 1]
        middle = (low + high) / 2
        yield Pieces(owner[starts[part]], np.column_stack([1 - middle, middle]), high - low)


def _triangle_pieces(corners: Floats, edges: Sequence[Floats]) -> Iterator[Pieces]:
    triangles = Triangles(corners)
    for owners, pixels in box_pixels(*pixel_boxes(corners, edges)):
        low, high = (
            np.column_stack([line[pixels[:, axis] + end] for axis, line in enumerate(edges)])
            for end in (0, 1)
        )
        centres, halves = (low + high) / 2, (high - low) / 2
        hats = triangles.hats(owners, centres)
        reach = np.einsum("pid,pd->pi", np.abs(triangles.slopes[owners]), halves)
        touching, within = (hats + reach > 0).all(axis=1), (hats >= reach).all(axis=1)
        signed = triangles.signed_areas[owners]
        whole = (high - low).prod(axis=1) / np.abs(signed)
        shares, cut = np.where(within, whole, 0), touching & ~within
        areas, centroids = _clipped(corners[owners[cut]] - centres[cut, None], halves[cut])
        shares[cut] = areas / signed[cut]
        hats[cut] = triangles.hats(owners[cut], centres[cut] + centroids)
        kept = shares > _SLIVER * np.minimum(whole, 1)
        yield Pieces(owners[kept], hats[kept], shares[kept])


def _clipped(corners: Floats, halves: Floats) -> tuple[Floats, Floats]:
    """The signed area and the centroid of each triangle's part in a box around the origin.

    Moving each point of the outline to the nearest point of the box gives that part's outline.
    It bends only where a side crosses one of the box's four lines.
    """
    sides, half = np.roll(corners, -1, axis=1) - corners, halves[:, None]
    divisors = np.where(sides == 0, np.inf, sides)
    bends = [np.zeros((len(corners), 3, 1)), (-half - corners) / divisors]
    bends.append((half - corners) / divisors)
    along = np.sort(np.clip(np.concatenate(bends, axis=2), 0, 1), axis=2)
    outline = corners[:, :, None] + along[..., None] * sides[:, :, None]
    outline = np.clip(outline.reshape(len(corners), 3 * along.shape[2], 2), -half, half)
    following = np.roll(outline, -1, axis=1)
    fan = _cross(outline, following) / 2
    areas, moments = fan.sum(axis=1), np.einsum("pk,pkd->pd", fan, outline + following) / 3
    return areas, moments / np.where(areas == 0, 1, areas)[:, None]


def _sampled_pieces(corners: Floats, edges: Sequence[Floats]) -> Iterator[Pieces]:
    order, spans = corners.shape[1] - 1, pixel_boxes(corners, edges)[1].max(axis=1)
    affordable = min(_MOST_POINTS_EACH, _MOST_POINTS / len(corners)) ** (1 / order)
    divisions = np.maximum(_POINTS_PER_PIXEL * spans, _FEWEST_DIVISIONS)
    divisions = np.minimum(divisions, max(int(affordable), _POINTS_PER_PIXEL))
    for count in np.unique(divisions).tolist():
        chosen, hats = np.flatnonzero(divisions == count), _subdivision(order, count)
        for part in chunks(len(chosen), _BATCH // len(hats)):
            some = chosen[part]
            owners = np.repeat(some, len(hats))
            shares = np.full(len(owners), 1 / len(hats))
            skips = bool(spans[some].max() > count)
            yield Pieces(owners, np.tile(hats, (len(some), 1)), shares, skips)


def _subdivision(order: int, count: int) -> Array:
    """The centroids of the count^order equal simplices of Freudenthal's subdivision."""
    cubes = np.indices((count,) * order).reshape(order, -1).T
    inside = np.array(list(permutations(range(1, order + 1)))) / (order + 1)
    points = (cubes[:, None] + inside).reshape(-1, order) / count
    hats = np.diff(points, axis=1, prepend=0, append=1)
    return hats[(hats > 0).all(axis=1)]
