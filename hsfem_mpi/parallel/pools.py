"""Pools of ranks, each of which holds one copy of some sums over all nodes.

A pool adds its own samples to its copy, so only its members exchange anything for each sample. The
copies meet at the nodes' owners when the sums are needed.
"""

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.parallel.communicators import subcommunicator
from hsfem_mpi.parallel.layout import Layout
from hsfem_mpi.parallel.runtime import Comm, load_mpi

_TAG = 7302
_MESSAGE_VALUES = 2**20


class Pool:
    """This rank's pool of `size` ranks. The ranks of all pools must call each method together.

    `size` must divide the number of ranks.
    """

    def __init__(self, owners: Layout, size: int) -> None:
        self.owners, comm = owners, owners.comm
        self.is_everyone = size >= comm.size
        self.layout = owners
        if not self.is_everyone:
            self.layout = Layout(subcommunicator(comm, size), owners.pattern)
        first = comm.rank - self.layout.comm.rank
        self.ranks = slice(first, first + self.layout.comm.size)

    def add_to_owners(self, held: Floats, owned: Floats, starts: Ints | None = None) -> None:
        """Add every pool's `held` rows to the `owned` rows of the nodes' owners.

        Node i has the rows from starts[i] up to starts[i + 1], or one row if `starts` is None.
        """
        held_rows, owned_rows = self._runs(starts)
        _add_overlaps(self.owners.comm, held, held_rows, owned, owned_rows)

    def from_owners(self, owned: Floats, starts: Ints) -> Floats:
        """Fetch from their owners the rows of the nodes that this rank has in its pool."""
        if self.is_everyone:
            return owned
        held_rows, owned_rows = self._runs(starts)
        first, last = held_rows[self.owners.comm.rank]
        held = np.zeros((last - first, *owned.shape[1:]))
        _add_overlaps(self.owners.comm, owned, owned_rows, held, held_rows)
        return held

    def _runs(self, starts: Ints | None) -> tuple[Ints, Ints]:
        """Return the start and the end of each rank's rows: first in its pool, then as an owner."""
        ends = np.arange(self.owners.comm.size)[:, None] + [0, 1]
        pooled = ends[:, :1] % self.layout.comm.size + [0, 1]
        held, owned = self.layout.bounds[pooled], self.owners.bounds[ends]
        return (held, owned) if starts is None else (starts[held], starts[owned])


def _add_overlaps(comm: Comm, source: Floats, have: Ints, target: Floats, want: Ints) -> None:
    """Add to each rank's target what all ranks' sources have of its rows, in a fixed order."""
    width = int(np.prod(source.shape[1:]))
    source, target = source.reshape(-1), target.reshape(-1)
    have, want = width * have, width * want

    def pieces(sender: int, receiver: int, first: int) -> list[slice]:
        start, stop = (
            max(have[sender, 0], want[receiver, 0]),
            min(have[sender, 1], want[receiver, 1]),
        )
        return list(chunks(stop - first, _MESSAGE_VALUES, start - first))

    rank, buffer = comm.rank, np.empty(min(_MESSAGE_VALUES, len(target)))
    for step in range(comm.size):
        sender, receiver = (rank - step) % comm.size, (rank + step) % comm.size
        sent, received = pieces(rank, receiver, have[rank, 0]), pieces(sender, rank, want[rank, 0])
        if step == 0:
            for here, there in zip(sent, received, strict=True):
                target[there] += source[here]
            continue
        requests = [comm.Isend(source[part], receiver, _TAG) for part in sent]
        for part in received:
            comm.Recv(buffer[: part.stop - part.start], sender, _TAG)
            target[part] += buffer[: part.stop - part.start]
        load_mpi().Request.Waitall(requests)
