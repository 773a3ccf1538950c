"""Maxima and minima of the model's u_h, which need it at every node on every sample."""

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.method.reduced_model import ReducedSolution
from hsfem_mpi.online.evaluator import Evaluator
from hsfem_mpi.parallel.collective import allreduce_maxima

# The share of the memory that may hold the snapshots of all samples.
_CACHE_SHARE = 0.25
# The snapshots that one rank takes at a time, and the values of u_h that stay in the caches.
_SNAPSHOT_VALUES, _BLOCK_VALUES = 2**24, 2**17


class ExtremeModel:
    """Each rank looks at its own nodes. Methods are collective."""

    def __init__(self, stored: ModelFile, evaluator: Evaluator, memory: float) -> None:
        self._extremes, self._evaluator = stored.equation.extremes, evaluator
        self._count, layout = stored.equation.samples.count, evaluator.layout
        per_sample = layout.pattern.size * max(1, stored.snapshots.count) / layout.comm.size
        self._step = max(1, int(_SNAPSHOT_VALUES / per_sample))
        self._keep = 8.0 * per_sample * self._count < _CACHE_SHARE * memory
        self._kept: dict[int, tuple[Floats, Floats]] = {}
        owned = np.arange(layout.own.start, layout.own.stop)
        self._inside = [np.isin(owned, extreme.nodes) for extreme in self._extremes]

    def on_samples(self, batch: Batch, solution: ReducedSolution) -> Floats:
        """Samples x extremes x merged columns."""
        parts = [
            self.at(batch, solution, *self._snapshots(part))
            for part in chunks(self._count, self._step)
        ]
        return np.concatenate(parts)

    def _snapshots(self, part: slice) -> tuple[Floats, Floats]:
        if part.start in self._kept:
            return self._kept[part.start]
        found = self._evaluator.snapshots_on(np.arange(part.start, part.stop))
        if self._keep:
            self._kept[part.start] = found
        return found

    def at(
        self, batch: Batch, solution: ReducedSolution, snapshots: Floats, omega: Floats
    ) -> Floats:
        """From centred snapshots (owned nodes x s x snapshots) to s x extremes x merged columns."""
        peaks = np.full((len(self._extremes), len(omega), batch.width), -np.inf)
        for nodes in chunks(len(snapshots), _BLOCK_VALUES // peaks[0].size):
            if not any(inside[nodes].any() for inside in self._inside):
                continue
            u = self._evaluator.combine(batch, solution, snapshots, omega, nodes)
            for peak, extreme, inside in zip(peaks, self._extremes, self._inside, strict=True):
                some = u if inside[nodes].all() else u[:, inside[nodes]]
                np.maximum(peak, extreme.signed_peak(some, axis=1), out=peak)
        peaks = allreduce_maxima(self._evaluator.layout.comm, peaks)
        pairs = zip(self._extremes, peaks, strict=True)
        return np.stack([extreme.from_peak(peak, batch) for extreme, peak in pairs], axis=1)
