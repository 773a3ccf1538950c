"""Exact solutions u against the model's u_h on some samples, node by node. Not in the paper.

Both the error estimate and refinement rest on these sums.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.kernels.native import aligned, native
from hsfem_mpi.method.reduced_model import ReducedSolution


class Sums(NamedTuple):
    """Sums over the samples, each nodes x columns, named by their factors.

    w is the weight, e = u - u_h, a = (u - centre)^2, b = (u_h - centre)^2, and q a covariate.
    """

    w_e: Floats
    w_a: Floats
    w_b: Floats
    w_aa: Floats
    ww_ee: Floats
    ww_aa: Floats
    ww_ab: Floats
    ww_bb: Floats
    ww_aq: Floats
    ww_bq: Floats

    @classmethod
    def of(cls, array: Floats) -> "Sums":
        """Name the sums in the kernel's array, which is nodes x sums x columns."""
        return cls(*array.transpose(1, 0, 2))


@dataclass(frozen=True, eq=False)
class Comparison:
    """The model's answer to a batch at some nodes, ready to be compared with exact solutions.

    An independent random factor has mean zero. All of its term is therefore fluctuation, and the
    centre of its column is 0.
    """

    batch: Batch
    solution: ReducedSolution
    centre: Floats  # nodes x columns
    second_moment: Floats  # of u_h about the centre
    scale: Floats  # columns: the sums are of u times this, so that fourth powers fit in a double

    @classmethod
    def of(
        cls, batch: Batch, solution: ReducedSolution, mean: Floats, variance: Floats, sizes: Floats
    ) -> "Comparison":
        """Take the model's `mean` and `variance` of the merged columns, and each column's size."""
        if batch.independent.any():
            variance = variance + np.where(batch.independent, mean**2, 0)
            mean = np.where(batch.independent, 0, mean)
        return cls(batch, solution, mean, variance, 1 / np.where(sizes > 0, sizes, 1))

    def zeros(self) -> Floats:
        return aligned(len(self.centre), len(Sums._fields), self.batch.width)

    def add(
        self,
        sums: Floats,
        start: Ints,
        functions: Floats,
        snapshots: Floats,
        u: Floats,
        omega: Floats,
        weights: Floats,
        covariate: Floats,
    ) -> None:
        """Add the terms of some samples to `sums`.

        Args:
            sums: An array that `zeros` has made.
            start: The first unknown of each node, and their count.
            functions: The nodes' basis functions.
            snapshots: Nodes x samples x snapshots, less their means. A view will do.
            u: Samples x nodes x merged columns.
            omega: The samples' points.
            weights: The samples' weights.
            covariate: The values q of covariate.py, samples x columns.
        """
        solution, dependent = self.solution, self.batch.dependent
        pairs = [(column, self.batch.first_column_of(column)) for column, _ in dependent]
        factors = np.ascontiguousarray(omega[:, [variable for _, variable in dependent]].T)
        size, width = solution.alpha.shape
        node_step, sample_step = (step // snapshots.itemsize for step in snapshots.strides[:2])
        native().add_comparison(
            len(u), len(self.centre), size, width, start, functions, solution.alpha, solution.c,
            solution.mean, snapshots.ctypes.data, node_step, max(sample_step, size),
            np.ascontiguousarray(u), self.centre, self.scale, weights, covariate,
            len(pairs), np.array(pairs, dtype=np.int64), factors, aligned(size + len(u), width),
            sums,
        )  # fmt: skip


def ratio(exact: Floats, model: Floats) -> Floats:
    """Return exact / model, or 1 where the model's value is 0."""
    return np.divide(exact, model, out=np.ones(exact.shape), where=model > 0)
