"""Regrouping rows that the ranks hold in runs into slabs of one thickness."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.parallel.collective import row_type
from hsfem_mpi.parallel.runtime import Comm

# A first row, and the end of the rows.
Run = tuple[int, int]
_TAG = 7303


def whole_slabs(
    comm: Comm,
    runs: Sequence[Run],
    count: int,
    thickness: int,
    row: tuple[int, ...],
    read: Callable[[slice], Floats],
    taker: int | None = None,
) -> Iterator[tuple[int, Floats]]:
    """Yield the number and the rows of each slab that falls to this rank.

    All ranks must run the loop to its end. Their `runs` together cover `count` rows, each of shape
    `row`, and `read` gives this rank's. A slab falls to the rank `taker`, or else to a rank that
    holds some of it, so that only slabs which span several runs are sent.
    """
    held = sorted(
        (first, last, rank)
        for rank, theirs in enumerate(comm.allgather(list(runs)))
        for first, last in theirs
        if first < last
    )
    firsts, lasts, holders = np.array(held, dtype=np.int64).reshape(-1, 3).T
    if not np.array_equal(np.append(firsts, count), np.append(0, lasts)):
        raise ValueError("the ranks do not hold each row once")
    starts = np.arange(0, count, thickness)
    stops = np.minimum(count, starts + thickness)
    # Slab s meets the runs from begins[s] up to ends[s].
    begins, ends = np.searchsorted(lasts, starts, "right"), np.searchsorted(firsts, stops)
    takers = holders[begins + np.arange(len(starts)) % (ends - begins)]
    if taker is not None:
        takers[:] = taker
    is_alone = (ends - begins == 1) & (holders[begins] == takers)

    def gathered(slab: int) -> Floats | None:
        start, is_mine = int(starts[slab]), takers[slab] == comm.rank
        rows = np.empty((stops[slab] - start if is_mine else 0, *row))
        for first, last, holder in held[begins[slab] : ends[slab]]:
            part = slice(max(first, start), min(last, int(stops[slab])))
            piece = rows[part.start - start : part.stop - start]
            if is_mine and holder == comm.rank:
                piece[:] = read(part)
            elif is_mine or holder == comm.rank:
                with row_type(rows) as kind:
                    if is_mine:
                        comm.Recv([piece, len(piece), kind], holder, _TAG)
                    else:
                        piece = np.ascontiguousarray(read(part), rows.dtype)
                        comm.Send([piece, len(piece), kind], int(takers[slab]), _TAG)
        return rows if is_mine else None

    # All ranks send in the order of the slabs, so none waits for ever. They send a wave before they
    # use it, so none waits for another's disk.
    shared = np.flatnonzero(~is_alone).tolist()
    for first in range(0, len(shared), comm.size):
        wave = [(slab, gathered(slab)) for slab in shared[first : first + comm.size]]
        yield from ((slab, rows) for slab, rows in wave if rows is not None)
    for slab in np.flatnonzero(is_alone & (takers == comm.rank)).tolist():
        yield slab, read(slice(int(starts[slab]), int(stops[slab])))
