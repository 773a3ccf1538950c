"""Sums over the samples, entry by entry and node by node."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks, offsets_of
from hsfem_mpi.kernels.banded import BandedSums
from hsfem_mpi.kernels.blocks import BlockMatrix
from hsfem_mpi.kernels.native import aligned, native, padded
from hsfem_mpi.kernels.pattern import Pattern

# The samples that the kernel takes at once: CHUNK in moments.c.
_CHUNK = 128
_NO_INDICES = np.zeros(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Segment:
    """Samples that lie together in memory. Neither array is copied."""

    values: Floats  # samples x rows x stride
    place: Ints  # the row of each local node
    stiffness: Floats  # samples x the owned entries; a slice of longer rows is allowed
    weights: Floats

    def part(self, samples: slice) -> "Segment":
        return Segment(
            self.values[samples], self.place, self.stiffness[samples], self.weights[samples]
        )


@dataclass(frozen=True, eq=False)
class EntrySums:
    """The sums S_ij = sum w A_ij x_i x_j' for the entries of `rows`, as row-major blocks in turn.

    x_j is 1, followed by V_j times the first `coupled` columns of u_j - origin. In full sums, V_j
    is the identity. In compressed sums it has counts[j] rows, and `functions` holds those rows for
    each local node in turn. `functions` is needed only for adding samples.
    """

    rows: Pattern
    coupled: int
    is_full: bool
    counts: Ints
    functions: Floats | None
    values: Floats

    @classmethod
    def zeros(
        cls, rows: Pattern, coupled: int, counts: Ints, is_full: bool, functions: Floats | None
    ) -> "EntrySums":
        size = (1 + counts[len(counts) - rows.size :][rows.rows]) @ (1 + counts[rows.columns])
        return cls(rows, coupled, is_full, counts, functions, np.zeros(int(size)))

    @cached_property
    def blocks(self) -> BlockMatrix:
        sizes = 1 + self.counts
        return BlockMatrix(self.rows, sizes[len(sizes) - self.rows.size :], sizes, self.values)

    def stack(self, entries: slice, size: int) -> Floats:
        """Return the blocks of a run of entries, cut or filled up with zeros to size x size."""
        if self.is_full:
            return self.values.reshape(-1, *(1 + self.coupled,) * 2)[entries, :size, :size]
        largest = max(size, 1 + int(self.counts[self.rows.columns[entries]].max()))
        largest = max(largest, int(self.blocks.heights[self.rows.rows[entries]].max()))
        return self.blocks.stack(np.arange(entries.start, entries.stop), largest)[:, :size, :size]

    @cached_property
    def slots(self) -> Ints:
        """The buffer in which each local node's x waits for later rows, and last their count."""
        rows, local = self.rows, len(self.counts)
        last, (unused, slots) = np.zeros(local, np.int64), np.empty((2, local + 1), np.int64)
        np.maximum.at(last, rows.columns, rows.rows)
        native().assign_slots(
            rows.size, local - rows.size, rows.indptr, rows.columns, last, unused, slots
        )
        return slots


def add_moments(
    segments: Sequence[Segment], origin: Floats, nodes: BandedSums, entries: EntrySums | None
) -> None:
    """Add w y_i y_i' to `nodes`, for y = [1, u - origin], and the samples to `entries`.

    `origin` is local nodes x stride, ghosts first.
    """

    def addresses(arrays: Sequence[Floats]) -> Ints:
        return np.concatenate([a.ctypes.data + a.strides[0] * np.arange(len(a)) for a in arrays])

    values = addresses([s.values for s in segments])
    stiffness = addresses([s.stiffness for s in segments])
    places = np.concatenate([np.full(len(s.values), s.place.ctypes.data) for s in segments])
    weights, count = np.concatenate([s.weights for s in segments]), len(nodes.values)
    rows, coupled, functions = Pattern(np.zeros(count + 1, np.int64), _NO_INDICES), 0, None
    first, slots, room = _NO_INDICES, np.zeros(1, np.int64), 0
    if entries:
        rows, coupled = entries.rows, entries.coupled
    if entries and not entries.is_full:
        assert entries.functions is not None
        first, slots = offsets_of(entries.counts), entries.slots
        functions, room = entries.functions.ctypes.data, padded(1 + entries.counts.max(initial=0))
    work = aligned(2 * _CHUNK * padded(nodes.size) + (1 + coupled) * room)
    waiting = aligned(slots[-1], min(_CHUNK, len(weights)), room)
    for part in chunks(len(weights), _CHUNK):
        native().add_moments(
            count, len(origin) - count, rows.indptr, rows.columns,
            part.stop - part.start, values[part], places[part], origin.shape[1],
            stiffness[part], weights[part], origin, nodes.size, coupled,
            functions, first, slots, room, waiting,
            nodes.values, entries.values.ctypes.data if entries else None, work,
        )  # fmt: skip


class RunningMoments:
    """The sums of w (x - origin) and w (x - origin)^2. An origin near the mean saves digits."""

    def __init__(self, origin: Floats) -> None:
        self.origin = origin.copy()
        self.sums = np.zeros((2, *origin.shape))

    def add(self, values: Floats, weights: Floats) -> None:
        values = np.ascontiguousarray(values)
        native().add_powers(
            len(weights), self.origin.size, values, weights, self.origin, *self.sums
        )

    def statistics(self, weight: float) -> tuple[Floats, Floats]:
        """Mean and variance, given the sum of the weights."""
        first, second = self.sums / weight
        return self.origin + first, second - first**2


def squared_distances(weights: Floats, mass: Floats, u: Floats, v: Floats) -> Floats:
    """Sum w_s mass_i (u_sif - v_sif)^2 over samples s and nodes i. v may lack the first axis."""
    u, v = (a if a.strides[-1] == 8 else a.copy() for a in (u, v))
    v, sums = np.broadcast_to(v, u.shape), np.zeros(u.shape[2])
    steps = np.array([*u.strides[:2], *v.strides[:2]]) // 8
    native().add_distances(*u.shape, weights, mass, u.ctypes.data, v.ctypes.data, steps, sums)
    return sums
