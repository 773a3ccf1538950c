"""Small collective operations. Each must be called by all ranks of its communicator."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints, chunks, even_split, offsets_of
from hsfem_mpi.errors import AccuracyWarning
from hsfem_mpi.parallel.runtime import Comm, load_mpi

log = logging.getLogger("hsfem")

# Items in one message, far below the range of a C int.
MESSAGE_ITEMS = 2**24


def own_run(comm: Comm, count: int) -> slice:
    """Give this rank's even share of `count` items. This does not communicate."""
    return slice(*even_split(count, comm.size)[comm.rank : comm.rank + 2].tolist())


def allreduce_sum(comm: Comm, values: Any) -> Floats:
    """Sum values over the ranks, and give every rank the result."""
    result = np.array(values, dtype=float, order="C")
    flat = result.reshape(-1)
    if comm.size > 1:
        for part in chunks(flat.size, MESSAGE_ITEMS):
            comm.Allreduce(load_mpi().IN_PLACE, flat[part])
    return result


def summed_columns(comm: Comm, values: Floats, bounds: Ints) -> Floats:
    """Sum values over the ranks, and give rank r only the columns bounds[r] to bounds[r + 1]."""
    if comm.size == 1:
        return values[..., bounds[0] : bounds[1]]
    rows, widths = values.reshape(-1, values.shape[-1]), np.diff(bounds)
    own = np.empty((len(rows), widths[comm.rank]))
    for part in chunks(len(rows), MESSAGE_ITEMS // rows.shape[1]):
        blocks = np.split(rows[part], bounds, axis=1)[1:-1]
        comm.Reduce_scatter(np.concatenate(blocks, axis=None), own[part], [b.size for b in blocks])
    return own.reshape(*values.shape[:-1], own.shape[1])


def allreduce_maxima(comm: Comm, values: Floats) -> Floats:
    """Give every rank the maximum over the ranks of each entry of a small array."""
    result = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(load_mpi().IN_PLACE, result, load_mpi().MAX)
    return result


def allreduce_max(comm: Comm, value: float) -> float:
    return comm.allreduce(value, op=load_mpi().MAX)


@contextmanager
def row_type(rows: Array) -> Iterator[Any]:
    """Provide the MPI type of one row. Counting rows keeps messages under MPI's count limit."""
    width = rows.itemsize * int(np.prod(rows.shape[1:]))
    datatype = load_mpi().BYTE.Create_contiguous(width).Commit()
    try:
        yield datatype
    finally:
        datatype.Free()


def gather_rows(comm: Comm, rows: Array, root: int | None = None) -> Array:
    """Join the rows of all ranks in order. All ranks get them, or only `root` if it is given."""
    if comm.size == 1:
        return rows
    rows = np.ascontiguousarray(rows)
    counts = comm.allgather(len(rows))
    whole = np.empty((sum(counts) if root in (None, comm.rank) else 0, *rows.shape[1:]), rows.dtype)
    if 0 not in rows.shape[1:]:
        with row_type(rows) as row:
            target = [whole, (counts, offsets_of(counts)[:-1].tolist()), row]
            if root is None:
                comm.Allgatherv([rows, len(rows), row], target)
            else:
                comm.Gatherv([rows, len(rows), row], target if comm.rank == root else None, root)
    return whole


def scatter_rows(comm: Comm, whole: Array, count: int) -> Array:
    """Undo `gather_rows` on rank 0: this rank gets its `count` rows."""
    counts, rows = comm.allgather(count), np.empty((count, *whole.shape[1:]), whole.dtype)
    if 0 not in rows.shape[1:]:
        with row_type(rows) as row:
            source = [whole, (counts, offsets_of(counts)[:-1].tolist()), row]
            comm.Scatterv(source if comm.rank == 0 else None, [rows, count, row], 0)
    return rows


def log_once(comm: Comm, message: str) -> None:
    """Log once for all ranks. This does not communicate."""
    if comm.rank == 0:
        log.info(message)


def warn_once(comm: Comm, message: str) -> None:
    """Warn once for all ranks. This does not communicate."""
    if comm.rank == 0:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
