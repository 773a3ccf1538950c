"""Sums over the samples, entry by entry and node by node."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.kernels.native import aligned, native
from hsfem_mpi.kernels.pattern import Pattern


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


def add_moments(
    rows: Pattern, segments: Sequence[Segment], shift: Floats, nodes: Floats, entries: Floats
) -> None:
    """Add w y_i y_i' to nodes[i] and w A_ij y_i y_j' to entries[ij], for y = [1, u - shift].

    `shift` is local nodes x stride, ghosts first. The sums' own sizes say how much of y they take.
    """

    def addresses(arrays: Sequence[Floats]) -> Ints:
        return np.concatenate([a.ctypes.data + a.strides[0] * np.arange(len(a)) for a in arrays])

    places = np.concatenate([np.full(len(s.values), s.place.ctypes.data) for s in segments])
    wide, narrow = nodes.shape[1], entries.shape[1]
    native().add_moments(
        rows.size, len(shift) - rows.size, rows.indptr, rows.columns,
        len(places), addresses([s.values for s in segments]), places, shift.shape[1],
        addresses([s.stiffness for s in segments]), np.concatenate([s.weights for s in segments]),
        shift, wide, narrow, nodes, entries, aligned(256, wide),
    )  # fmt: skip


class RunningMoments:
    """Weighted first and second powers of arrays, taken about `shift` against cancellation."""

    def __init__(self, shift: Floats) -> None:
        self.shift = shift.copy()
        self.sums = np.zeros((2, *shift.shape))

    def add(self, values: Floats, weights: Floats) -> None:
        values = np.ascontiguousarray(values)
        native().add_powers(len(weights), self.shift.size, values, weights, self.shift, *self.sums)

    def statistics(self, weight: float) -> tuple[Floats, Floats]:
        """Mean and variance, given the sum of the weights."""
        first, second = self.sums / weight
        return self.shift + first, second - first**2


def squared_distances(weights: Floats, mass: Floats, u: Floats, v: Floats) -> Floats:
    """Sum w_s mass_i (u_sif - v_sif)^2 over samples s and nodes i. v may lack the first axis."""
    u, v = (a if a.strides[-1] == 8 else a.copy() for a in (u, v))
    v, sums = np.broadcast_to(v, u.shape), np.zeros(u.shape[2])
    steps = np.array([*u.strides[:2], *v.strides[:2]]) // 8
    native().add_distances(*u.shape, weights, mass, u.ctypes.data, v.ctypes.data, steps, sums)
    return sums
