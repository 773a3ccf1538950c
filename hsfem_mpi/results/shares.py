"""Sharing out the forcings of a batch, so that each rank finishes the fields of only some."""

from copy import copy

import numpy as np

from hsfem_mpi.arrays import Floats, even_split
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.kernels.moments import RunningMoments
from hsfem_mpi.parallel.collective import own_run, summed_columns
from hsfem_mpi.parallel.runtime import Comm


class Share:
    """This rank's `run` of a batch's forcings, which may be empty, and their `columns`.

    `batch` holds only those columns. It serves for statistics, and cannot be solved.
    """

    def __init__(self, comm: Comm, whole: Batch) -> None:
        count, starts = len(whole.forcings), np.append(whole.first_columns, whole.term_count)
        self._comm, self._bounds = comm, starts[even_split(count, comm.size)]
        self.run = own_run(comm, count)
        self.columns = slice(starts[self.run.start], starts[self.run.stop])
        self.batch = Batch(whole.forcings[self.run], whole.loads[:, self.columns])

    def summed(self, values: Floats) -> Floats:
        """Sum this rank's columns (the last axis) over the ranks, which must all call it."""
        return summed_columns(self._comm, values, self._bounds)

    def moments(self, partial: RunningMoments) -> RunningMoments:
        """Join the ranks' moments of this rank's columns. All ranks must call it."""
        joined = copy(partial)
        joined.origin, joined.sums = partial.origin[:, self.columns], self.summed(partial.sums)
        return joined

    def joined(self, rows: Floats) -> Floats:
        """Join the rows of all ranks, in this rank's columns. All ranks must call it."""
        if self._comm.size == 1:
            return rows
        parts = np.split(rows, self._bounds[1:], axis=-1)[:-1]
        return np.concatenate(self._comm.alltoall(parts))
