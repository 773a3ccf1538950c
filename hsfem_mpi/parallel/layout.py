"""Which rank owns which nodes, and moving rows of data to the ranks that need them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints, even_split, offsets_of, ranges
from hsfem_mpi.kernels.pattern import Pattern
from hsfem_mpi.parallel.collective import row_type
from hsfem_mpi.parallel.runtime import Comm, load_mpi

_TAG = 7301


@dataclass(frozen=True, eq=False)
class Layout:
    """The division of the nodes: each rank owns a run, with its rows of a lower-triangular pattern.

    A rank's *ghosts* are the earlier nodes that its rows touch. Its *local* nodes are its ghosts,
    followed by its own nodes.
    """

    comm: Comm
    pattern: Pattern

    @cached_property
    def bounds(self) -> Ints:
        return even_split(self.pattern.size, self.comm.size)

    @property
    def own(self) -> slice:
        return slice(*self.bounds[self.comm.rank : self.comm.rank + 2].tolist())

    @property
    def count(self) -> int:
        return self.own.stop - self.own.start

    @property
    def entries(self) -> slice:
        return slice(*self.pattern.indptr[[self.own.start, self.own.stop]].tolist())

    @cached_property
    def needed(self) -> list[Ints]:
        """For each rank, its ghosts and then its own nodes."""
        cuts = self.pattern.indptr[self.bounds[1:-1]]
        return [np.unique(columns) for columns in np.split(self.pattern.columns, cuts)]

    @property
    def local(self) -> Ints:
        return self.needed[self.comm.rank]

    @property
    def ghosts(self) -> int:
        return len(self.local) - self.count

    @cached_property
    def rows(self) -> Pattern:
        """This rank's rows, with their columns in local numbers."""
        indptr = self.pattern.indptr[self.own.start : self.own.stop + 1] - self.entries.start
        return Pattern(indptr, np.searchsorted(self.local, self.pattern.columns[self.entries]))


class Halo:
    """Moves data between owners and ghosts. Node i has sizes[i] rows. All ranks must call it."""

    def __init__(self, layout: Layout, sizes: Ints | None = None) -> None:
        self._comm = layout.comm
        starts = np.arange(layout.pattern.size + 1) if sizes is None else offsets_of(sizes)
        sizes, own = np.diff(starts), layout.own
        wanted = [nodes[(nodes >= own.start) & (nodes < own.stop)] for nodes in layout.needed]
        wanted[self._comm.rank] = wanted[0][:0]
        sent = np.concatenate(wanted)
        self._rows = ranges(starts[sent] - starts[own.start], sizes[sent])
        self._sent = [int(sizes[nodes].sum()) for nodes in wanted]
        ghosts = layout.local[: layout.ghosts]
        ends = offsets_of(sizes[ghosts])[np.searchsorted(ghosts, layout.bounds)]
        self._received = np.diff(ends).tolist()

    def ghosts(self, own: Array) -> Array:
        """Fetch the ghosts' rows from their owners."""
        return self._swap(own[self._rows], self._sent, self._received)

    def extended(self, own: Array) -> Array:
        """Put the ghosts' rows before `own`."""
        ghosts = self.ghosts(own)
        return np.concatenate([ghosts, own]) if len(ghosts) else own

    def fold(self, ghosts: Floats, own: Floats) -> None:
        """Send the rows of `ghosts` to their owners, which add them to `own`."""
        theirs = self._swap(ghosts, self._received, self._sent)
        cuts = offsets_of(self._sent)
        for rank in np.flatnonzero(self._sent):
            part = slice(cuts[rank], cuts[rank + 1])
            own[self._rows[part]] += theirs[part]

    def _swap(self, rows: Array, sent: list[int], received: list[int]) -> Array:
        result = np.empty((sum(received), *rows.shape[1:]), rows.dtype)
        if self._comm.size > 1 and 0 not in rows.shape[1:]:
            with row_type(rows) as row:
                self._comm.Alltoallv(
                    [np.ascontiguousarray(rows), (sent, offsets_of(sent)[:-1].tolist()), row],
                    [result, (received, offsets_of(received)[:-1].tolist()), row],
                )
        return result


class Exchange:
    """Turns "my samples at all rows" into "the others' samples at my rows". All ranks must call it.

    MPI picks the rows straight from the solver's output, and a rank's own samples do not move.
    """

    def __init__(self, comm: Comm, needed: list[Ints]) -> None:
        self._comm, self.rows = comm, needed[comm.rank]
        self._runs = []
        for rows in needed:
            first = np.flatnonzero(np.diff(rows, prepend=-2) != 1)
            self._runs.append((np.diff(first, append=len(rows)).tolist(), rows[first].tolist()))
        self._buffer = np.empty(0)

    def __call__(self, mine: Floats, counts: Ints) -> Floats:
        """Send this rank's samples, and return the others', which are valid until the next call.

        `counts` holds each rank's number of samples, and the axes of `mine` start with samples x
        rows.
        """
        comm, mpi = self._comm, load_mpi()
        counts = np.where(np.arange(comm.size) == comm.rank, 0, counts)
        shape = (int(counts.sum()), len(self.rows), *mine.shape[2:])
        if self._buffer.size < np.prod(shape):
            self._buffer = np.empty(np.prod(shape))
        theirs = self._buffer[: np.prod(shape)].reshape(shape)
        if comm.size == 1 or 0 in shape[2:]:
            return theirs
        starts, requests = offsets_of(counts), []
        with row_type(np.empty((0, *shape[2:]))) as row:
            for step in range(1, comm.size):
                source, target = (comm.rank - step) % comm.size, (comm.rank + step) % comm.size
                part = theirs[starts[source] : starts[source + 1]]
                if part.size:
                    requests.append(comm.Irecv([part, len(part) * shape[1], row], source, _TAG))
                if len(mine) and self._runs[target][0]:
                    picked = row.Create_indexed(*self._runs[target])
                    sample = picked.Create_resized(0, mine[0].nbytes).Commit()
                    requests.append(comm.Isend([mine, len(mine), sample], target, _TAG))
                    picked.Free()
                    sample.Free()
            mpi.Request.Waitall(requests)
        return theirs

    def in_order(self, mine: Floats, counts: Ints) -> Floats:
        """Return every rank's samples at this rank's rows, in the order of the ranks."""
        if self._comm.size == 1:
            return mine
        theirs, before = self(mine, counts), int(counts[: self._comm.rank].sum())
        return np.concatenate([theirs[:before], mine[:, self.rows], theirs[before:]])


def runs_of(bounds: Ints) -> list[Ints]:
    """List the rows from bounds[r] up to bounds[r + 1], for each rank r."""
    return np.split(np.arange(bounds[-1]), bounds[1:-1])
