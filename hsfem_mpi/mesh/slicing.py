"""Cutting simplices into pieces along the contours of some functions.

A piece is split by a point on one of its edges. Where a function is linear, that point lies on the
contour, so a layer of any thinness takes few pieces. Elsewhere, the edge on which the function
bends most is halved first.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints, chunks

# A function counts as linear on a piece if it bends by at most this share of its range there.
# In a tetrahedron the share is larger, since a curved surface would take too many pieces.
_FLAT = {2: 0.02, 3: 0.02, 4: 0.08}
# A function leaves the range of its corner values by at most this multiple of its bend.
_REACH = 3.0
# A value counts as on a contour within this share of the piece's range.
_ON_CONTOUR = 1e-8
# A function that may jump is read this share of the way from each corner to the centroid.
_INSET = 1e-5
# A piece of a steep function is split while it spans so many of the levels.
_STEEP_LEVELS = 3
_ROUNDS_PER_CORNER, _SPARE_PIECES, _PIECES_PER_SIMPLEX, _AT_ONCE = 30, 2**18, 8, 2**15


class LevelSets(NamedTuple):
    """A function of points (... x d), and the levels at which to cut."""

    function: Callable[[Floats], Floats]
    levels: Floats  # rising
    is_jump: bool  # whether to cut at every level, and not only where several crowd together
    bend: float  # a bound on its second derivative: 0 if it is linear, inf if it may have corners


@dataclass(frozen=True, eq=False)
class Slices:
    """Simplices that fill some larger ones, which are their owners."""

    owners: Ints
    hats: Floats  # pieces x corners x the owner's corners: barycentric coordinates
    shares: Floats  # of the owner's volume

    @classmethod
    def whole(cls, owners: Ints, corners: int) -> "Slices":
        return cls(owners, np.tile(np.eye(corners), (len(owners), 1, 1)), np.ones(len(owners)))

    @classmethod
    def joined(cls, parts: Sequence["Slices"]) -> "Slices":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, which: Array | slice) -> "Slices":
        return Slices(self.owners[which], self.hats[which], self.shares[which])


class TooManyPieces(Exception):
    """The contours are too fine to follow. `owner` is a simplex that they cross."""

    def __init__(self, owner: int) -> None:
        self.owner = owner


def sliced(points: Floats, simplices: Ints, cuts: Sequence[LevelSets]) -> Slices:
    """Give the pieces of those simplices that some contour crosses."""
    count, corners = simplices.shape
    pieces, is_whole = Slices.whole(np.arange(0), corners), np.ones(count, dtype=bool)
    with np.errstate(all="ignore"):
        for place, cut in enumerate(cuts):
            # The two sides of a thin curved layer stand next to each other in a formula.
            near = [*cuts[max(place - 2, 0) : place], *cuts[place + 1 : place + 3]]
            cutter = _Cutter(points, simplices, cut, [other for other in near if other.is_jump])
            new = np.flatnonzero(cutter.crossed_simplices() & is_whole)
            is_whole[new] = False
            pieces = cutter.split(Slices.joined([pieces, Slices.whole(new, corners)]))
    return pieces[pieces.shares < 1]


class _Cutter:
    def __init__(
        self, points: Floats, simplices: Ints, cut: LevelSets, near: list[LevelSets]
    ) -> None:
        self._points, self._simplices, self._cut, self._near = points, simplices, cut, near
        self._edges = np.array(np.triu_indices(simplices.shape[1], 1))
        self._rounding = 0.0

    def crossed_simplices(self) -> Array:
        """Find the whole simplices that may need a cut."""
        at_nodes = np.broadcast_to(self._cut.function(self._points), len(self._points))
        self._rounding = 1e-15 * np.abs(at_nodes[np.isfinite(at_nodes)]).max(initial=0)
        if not self._cut.bend:
            return self._crossing(at_nodes[self._simplices.T].T, np.zeros(0))[0] > 0
        found = np.zeros(len(self._simplices), dtype=bool)
        for part in chunks(len(found), _AT_ONCE):
            values, bends = self._read(self._cut, self._points[self._simplices[part]])
            found[part] = self._crossing(values, bends)[0] > 0
        return found

    def split(self, pieces: Slices) -> Slices:
        """Split pieces until no contour crosses any of them."""
        count, corners = self._simplices.shape
        done, room = [pieces[:0]], _SPARE_PIECES + _PIECES_PER_SIMPLEX * count
        # A piece that has been found flat keeps its interpolated values, so that its cuts end.
        values, is_flat = np.zeros((len(pieces), corners)), np.zeros(len(pieces), dtype=bool)
        for _ in range(_ROUNDS_PER_CORNER * corners):
            if not len(pieces):
                break
            if len(pieces) > room:
                raise TooManyPieces(int(pieces.owners[0]))
            bends = np.zeros((len(pieces), self._edges.shape[1]))
            if not is_flat.all():
                values[~is_flat], bends[~is_flat] = self._read(
                    self._cut, self._corners(pieces[~is_flat])
                )
            crossed, levels = self._crossing(values, bends)
            is_open = crossed > 0
            done.append(pieces[~is_open])
            room -= len(done[-1])
            pieces, values, bends = pieces[is_open], values[is_open], np.abs(bends[is_open])
            is_flat = self._is_flat(pieces, values, bends.max(axis=1), crossed[is_open])
            pieces, values = self._halves(pieces, values, bends, levels[is_open], is_flat)
            is_flat = np.tile(is_flat & self._cut.is_jump, 2)[pieces.shares > 0]
            pieces, values = pieces[pieces.shares > 0], values[pieces.shares > 0]
        return Slices.joined([*done, pieces])

    def _corners(self, pieces: Slices) -> Floats:
        return pieces.hats @ self._points[self._simplices[pieces.owners]]

    def _read(self, cut: LevelSets, corners: Floats) -> tuple[Floats, Floats]:
        """Give a function's values at the corners, and its rise above the chord on each edge."""
        first, second = self._edges
        if not cut.bend:
            return cut.function(corners), np.zeros((len(corners), len(first)))
        inside = corners + _INSET * (corners.mean(axis=1, keepdims=True) - corners)
        values = cut.function(inside)
        middles = cut.function((inside[:, first] + inside[:, second]) / 2)
        bends = middles - (values[:, first] + values[:, second]) / 2
        values += _INSET / (1 - _INSET) * (values - values.mean(axis=1, keepdims=True))
        return values, np.where(np.abs(bends) > self._rounding, bends, 0)

    def _crossing(self, values: Floats, bends: Floats) -> tuple[Ints, Floats]:
        """Count the levels that each piece may need cutting at, and give the middle one."""
        cut, (first, second) = self._cut, self._edges
        low, high = _ends(values)
        margin = _ON_CONTOUR * (high - low) + self._rounding
        if cut.bend == np.inf:
            margin -= _REACH * _ends(np.abs(bends))[1]
        elif cut.bend:
            # With a reach of 2 these are Bernstein's coefficients, which enclose a quadratic.
            ends = _ends((values[:, first] + values[:, second]) / 2 + _REACH * bends)
            low, high = np.minimum(low, ends[0]), np.maximum(high, ends[1])
        start = np.searchsorted(cut.levels, low + margin, "right")
        count = np.searchsorted(cut.levels, high - margin) - start
        is_enough = np.isfinite(margin) & (count >= (1 if cut.is_jump else _STEEP_LEVELS))
        return count * is_enough, cut.levels.take(start + count // 2, mode="clip")

    def _is_flat(self, pieces: Slices, values: Floats, bend: Floats, crossed: Ints) -> Array:
        """Say where a straight cut is close enough to the contour."""
        spread, flat = np.ptp(values, axis=1), _FLAT[values.shape[1]]
        is_flat = bend <= flat * spread / (crossed if self._cut.is_jump else 1)
        curved = np.flatnonzero(is_flat & (bend > 0) & self._cut.is_jump)
        for other in self._near if len(curved) else []:
            own = _distances(values[curved], self._cut.levels)
            theirs = _distances(self._read(other, self._corners(pieces[curved]))[0], other.levels)
            gap = np.minimum(*(np.abs(own + sign * theirs).max(axis=1) for sign in (-1, 1)))
            is_close = (gap > _ON_CONTOUR) & (bend[curved] > flat * gap * spread[curved])
            is_flat[curved[is_close]] = False
        return is_flat

    def _halves(
        self, pieces: Slices, values: Floats, bends: Floats, levels: Floats, is_flat: Array
    ) -> tuple[Slices, Floats]:
        """Split flat pieces at their level, and halve the most bent edge of each other one."""
        rows = np.arange(len(pieces))
        # Rounding must not decide between equal edges, since a checkpoint's loads must agree.
        order = 1e-6 * np.arange(max(bends.shape[1], values.shape[1]))
        ranked = values + np.ptp(values, axis=1)[:, None] * order[: values.shape[1]] * 1e-3
        bent = self._edges[:, (bends * (1 + order[: bends.shape[1]])).argmax(axis=1)]
        first, second = np.where(is_flat, [ranked.argmin(axis=1), ranked.argmax(axis=1)], bent)
        start, end = values[rows, first], values[rows, second]
        share = np.where(is_flat, np.clip((levels - start) / (end - start), 0, 1), 0.5)
        if not self._cut.is_jump:
            share[(share == 0) | (share == 1)] = 0.5
        hats = pieces.hats[rows, first], pieces.hats[rows, second]
        middle = hats[0] + share[:, None] * (hats[1] - hats[0])
        both = Slices.joined([pieces, pieces])
        both.shares[:] *= np.append(share, 1 - share)
        moved = np.arange(len(both)), np.append(second, first)
        both.hats[moved], values = np.tile(middle, (2, 1)), np.tile(values, (2, 1))
        values[moved] = np.tile(start + share * (end - start), 2)
        return both, values


def _distances(values: Floats, levels: Floats) -> Floats:
    """Give each corner's signed distance from the nearest contour, in widths of its piece."""
    nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values.mean(axis=1))]
    return (values - nearest[:, None]) / np.ptp(values, axis=1)[:, None]


def _ends(rows: Floats) -> tuple[Floats, Floats]:
    """Give the least and the largest of each short row, faster than `min` and `max` do."""
    return reduce(np.minimum, rows.T), reduce(np.maximum, rows.T)
