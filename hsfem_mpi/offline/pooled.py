"""Moments that are summed in pools of ranks, and handed to the nodes' owners when needed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, offsets_of
from hsfem_mpi.kernels.moments import Segment
from hsfem_mpi.method.moments import Moments
from hsfem_mpi.method.pilot import Shortlist
from hsfem_mpi.parallel.collective import gather_rows
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.layout import Exchange, Halo, Layout, runs_of
from hsfem_mpi.parallel.pools import Pool
from hsfem_mpi.parallel.rounds import Round


@dataclass(frozen=True, eq=False)
class PooledRound:
    """A pool's samples of one round at this rank's nodes: this rank's, and then the others'."""

    segments: tuple[Segment, Segment]
    indices: tuple[Ints, Ints]

    def between(self, first: int, last: int) -> list[Segment]:
        return [
            segment.part(slice(*np.searchsorted(indices, [first, last])))
            for segment, indices in zip(self.segments, self.indices, strict=True)
        ]


class RoundExchange:
    """Gives each rank of a pool its nodes' rows of the others' samples. All ranks must call it."""

    def __init__(self, pool: Pool, weights: Callable[[Ints], Floats]) -> None:
        self._pool, self._weights, layout = pool, weights, pool.layout
        self._nodes = Exchange(layout.comm, layout.needed)
        self._entries = Exchange(layout.comm, runs_of(layout.pattern.indptr[layout.bounds]))

    def __call__(self, taken: Round, y: Floats, stiffness: Floats | None) -> PooledRound:
        layout, ranks = self._pool.layout, self._pool.ranks
        bounds, counts = offsets_of(taken.counts), taken.counts[ranks]
        others = np.setdiff1d(taken.indices[bounds[ranks.start] : bounds[ranks.stop]], taken.mine)
        my_entries, their_entries = np.zeros((len(y), 0)), np.zeros((len(others), 0))
        if stiffness is not None:
            my_entries, their_entries = (
                stiffness[:, layout.entries],
                self._entries(stiffness, counts),
            )
        mine = Segment(y, layout.local, my_entries, self._weights(taken.mine))
        places = np.arange(len(layout.local))
        theirs = Segment(self._nodes(y, counts), places, their_entries, self._weights(others))
        return PooledRound((mine, theirs), (taken.mine, others))


class PooledMoments:
    """The moments, both as a pool sums them (`held`) and as the nodes' owners have them (`owned`).

    `hand_over` moves the sums from `held` to `owned`. All ranks must call each method.
    """

    def __init__(self, pool: Pool, make: Callable[[Layout], Moments]) -> None:
        self._pool, self._entry_starts = pool, np.zeros(0, dtype=np.int64)
        self._has_new = False
        with collective_errors(pool.owners.comm):
            self.owned = make(pool.owners)
            self.held = self.owned if pool.is_everyone else make(pool.layout)

    def start_entries(self, shortlist: Shortlist | None) -> None:
        """Begin to sum S_ij too: compressed to the shortlist, or full if there is none."""
        pool, comm, pattern = self._pool, self._pool.owners.comm, self._pool.owners.pattern
        counts, functions = None, None
        if shortlist:
            counts = gather_rows(comm, shortlist.counts)
            functions = pool.from_owners(shortlist.functions, offsets_of(counts))
            functions = Halo(pool.layout, counts).extended(functions)
        with collective_errors(comm):
            self.held.start_entries(
                None if counts is None else counts[pool.layout.local], functions
            )
            if not pool.is_everyone:
                self.owned.start_entries(None if counts is None else counts[pool.owners.local])
        assert self.held.entry_sums is not None
        if counts is None:
            self._entry_starts = pattern.indptr * (1 + self.held.entry_sums.coupled) ** 2
        else:
            areas = (1 + counts[pattern.rows]) * (1 + counts[pattern.columns])
            self._entry_starts = offsets_of(areas)[pattern.indptr]

    @property
    def entry_rows(self) -> tuple[slice, int]:
        """The owned part of the values of all S_ij, and the total number of those values."""
        own, starts = self._pool.owners.own, self._entry_starts
        return slice(int(starts[own.start]), int(starts[own.stop])), int(starts[-1])

    def add(self, segments: Sequence[Segment]) -> None:
        """Add a round. Every rank must call it, even with no samples."""
        self.held.add(segments)
        self._has_new = True

    def hand_over(self) -> None:
        held, owned = self.held, self.owned
        if held is owned or not self._has_new:
            return
        self._has_new = False
        self._pool.add_to_owners(held.node_sums.values, owned.node_sums.values)
        held.node_sums.values[:] = 0
        if held.entry_sums and owned.entry_sums:
            values = held.entry_sums.values
            self._pool.add_to_owners(values, owned.entry_sums.values, self._entry_starts)
            values[:] = 0

    def finish(self) -> Moments:
        """Hand over and return the owners' sums. No sample can be added afterwards."""
        self.hand_over()
        self.held = self.owned
        if sums := self.owned.entry_sums:
            self.owned.entry_sums = replace(sums, functions=None)
        return self.owned
