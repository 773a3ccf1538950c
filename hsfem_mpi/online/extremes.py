"""Maxima and minima of the model's solution u_h, which need it at every node on every sample.

A maximum can hang on a few samples, as when a well only rarely lifts u above a fixed boundary
value. The validation samples then show no error in the maximum, but they do show the error e at
each node. So the error of the maximum on each sample is also estimated as

    (max(u_h + k e) - max(u_h)) / k,      k = REACH.

This is e at the highest node, unless a node with a larger error comes within k e of the top.
"""

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.method.reduced_model import ReducedSolution
from hsfem_mpi.online.estimate import REACH, NodalErrors
from hsfem_mpi.online.evaluator import Evaluator
from hsfem_mpi.parallel.collective import allreduce_maxima

# The share of the memory that may hold the snapshots of all samples.
_CACHE_SHARE = 0.25
# The snapshots that one rank takes at a time, and the values of u_h that stay in the caches.
_SNAPSHOT_VALUES, _BLOCK_VALUES = 2**24, 2**17


class ExtremeModel:
    """Finds the extremes of u_h. Each rank looks at its own nodes, and all call each method."""

    def __init__(self, stored: ModelFile, evaluator: Evaluator, memory: float) -> None:
        equation, layout = stored.equation, evaluator.layout
        self._extremes, self._evaluator = equation.extremes, evaluator
        self._count = equation.samples.count
        # The places of the extremes among all quantities.
        self.places = [equation.quantities.index(extreme) for extreme in self._extremes]
        per_sample = layout.pattern.size * max(1, stored.snapshots.count) / layout.comm.size
        self._step = max(1, int(_SNAPSHOT_VALUES / per_sample))
        self._keep = 8.0 * per_sample * self._count < _CACHE_SHARE * memory
        self._kept: dict[int, tuple[Floats, Floats]] = {}
        owned = np.arange(layout.own.start, layout.own.stop)
        self._inside = [np.isin(owned, extreme.nodes) for extreme in self._extremes]

    def on_samples(
        self, batch: Batch, solution: ReducedSolution, errors: NodalErrors | None = None
    ) -> tuple[Floats, Floats]:
        """Give the extremes on all samples and their errors, as `at` does for some samples."""
        parts = [
            self.at(batch, solution, *self._snapshots(part), errors)
            for part in chunks(self._count, self._step)
        ]
        values, reaches = zip(*parts, strict=True)
        return np.concatenate(values), np.concatenate(reaches)

    def _snapshots(self, part: slice) -> tuple[Floats, Floats]:
        if part.start in self._kept:
            return self._kept[part.start]
        found = self._evaluator.snapshots_on(np.arange(part.start, part.stop))
        if self._keep:
            self._kept[part.start] = found
        return found

    def at(
        self,
        batch: Batch,
        solution: ReducedSolution,
        snapshots: Floats,
        omega: Floats,
        errors: NodalErrors | None = None,
    ) -> tuple[Floats, Floats]:
        """Give the extremes at s samples, and their estimated errors: s x extremes x columns.

        `snapshots` are centred, as owned nodes x s x snapshots. Without the `errors` of the nodes,
        the errors of the extremes are left at 0.
        """
        peaks = np.full((2, len(self._extremes), len(omega), batch.width), -np.inf)
        per_node = max(len(omega), snapshots.shape[2]) * batch.width
        for nodes in chunks(len(snapshots), _BLOCK_VALUES // per_node):
            if not any(inside[nodes].any() for inside in self._inside):
                continue
            u = self._evaluator.combine(batch, solution, snapshots, omega, nodes)
            reach = None if errors is None else errors.reach(u, nodes)
            for place, extreme in enumerate(self._extremes):
                inside = self._inside[place][nodes]
                some = slice(None) if inside.all() else inside
                fields = [u[:, some]]
                if reach is not None:
                    fields.append(
                        (np.add if extreme.sign > 0 else np.subtract)(fields[0], reach[:, some])
                    )
                for peak, field in zip(peaks[:, place], fields, strict=False):
                    np.maximum(peak, extreme.signed_peak(field, axis=1), out=peak)
        # Where no field was moved, the second peak is the first.
        peaks = allreduce_maxima(self._evaluator.layout.comm, np.maximum.accumulate(peaks))
        values, moved = (
            np.stack([q.from_peak(p, batch) for q, p in zip(self._extremes, some, strict=True)], 1)
            for some in peaks
        )
        return values, np.abs(moved - values) / REACH
