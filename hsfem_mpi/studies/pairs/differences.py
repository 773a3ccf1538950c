"""How far a change of the problem moves means and SDs, from samples solved with and without it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.fem.variation import DataRange
from hsfem_mpi.problem import Equation

# Samples fall into this many groups. Leaving out one at a time shows the noise (the jackknife).
GROUPS = 8
MEAN, STD = range(2)
# A mean's variation may well be zero, so it counts as at least this share of the SD.
_SMALL_MEAN = 0.1
# Beside the terms that make up a value, a statistic or a difference this small is rounding.
_NO_VALUE, _NO_DIFFERENCE = 1e-8, 1e-12


class GroupSums:
    """The moments of values (rows x width) in each group, about a value near their mean."""

    def __init__(self, centre: Floats) -> None:
        self.centre = centre
        self.sums = np.zeros((GROUPS, 2, *centre.shape))
        self.counts = np.zeros(GROUPS)

    def clear(self) -> None:
        self.sums[:], self.counts[:] = 0, 0

    def add(self, values: Floats, groups: Array) -> None:
        for sample, group in zip(values, groups, strict=True):
            deviation = sample - self.centre
            self.sums[group, 0] += deviation
            self.sums[group, 1] += deviation**2
            self.counts[group] += 1

    def statistics(self, batch: Batch, without: int | None = None) -> Floats:
        """Compute the mean and SD (2 x rows x F), leaving out the group `without`."""
        used = np.array([group != without for group in range(GROUPS)], dtype=float)
        first, second = np.tensordot(used / (used @ self.counts), self.sums, 1)
        mean, variance = batch.collect(self.centre + first, np.maximum(second - first**2, 0))
        return np.stack([mean, np.sqrt(variance)])


@dataclass(frozen=True, eq=False)
class Outputs:
    """The things whose errors are reported: the whole field of u, and then each quantity.

    The *rows* of a solution are its nodes, which together are the first output, and its quantities.
    """

    mass: Floats  # each node's share of the volume
    total_weights: Floats  # what each row gains if u and all data rise by 1
    data: DataRange

    @classmethod
    def of(cls, equation: Equation, forcings: Sequence[Forcing]) -> "Outputs":
        mesh = equation.space.mesh
        mass = np.bincount(mesh.cells.ravel(), np.repeat(mesh.volumes, mesh.dimension + 1))
        weights = np.append(np.ones(len(mass)), [q.total_weight for q in equation.quantities])
        return cls(mass / mass.sum(), weights[:, None], DataRange.of(equation.system, forcings))

    def norms(self, values: Floats) -> Floats:
        """Reduce ... x rows x F to ... x outputs x F, by the L2 norm or the absolute value."""
        nodes = len(self.mass)
        field = np.sqrt(self.mass @ values[..., :nodes, :] ** 2)
        return np.concatenate([field[..., None, :], np.abs(values[..., nodes:, :])], axis=-2)

    def spread(self, values: Array) -> Array:
        """Repeat each output's value on its rows: from ... x outputs x F to ... x rows x F."""
        repeats = np.ones(values.shape[-2], dtype=np.int64)
        repeats[0] = len(self.mass)
        return np.repeat(values, repeats, axis=-2)

    def scales(self, statistics: Floats) -> Floats:
        """Find what the errors of these means and SDs (2 x rows x F) are relative to."""
        variation = self.data.variation(statistics[MEAN], self.total_weights)
        norms = self.norms(np.stack([variation, statistics[STD]]))
        norms[MEAN] = np.maximum(norms[MEAN], _SMALL_MEAN * norms[STD])
        return norms


@dataclass(frozen=True, eq=False)
class Difference:
    """Means and SDs (2 x rows x F) without the change, and what the change adds to them."""

    outputs: Outputs
    base: Floats
    change: Floats
    noise: Floats  # 2 x outputs x F: the standard error of the change's norm

    @classmethod
    def between(
        cls,
        before: GroupSums,
        after: GroupSums,
        batch: Batch,
        outputs: Outputs,
        magnitudes: Floats,
        unsampled: float,
    ) -> "Difference":
        """Subtract the statistics, and estimate the noise by the jackknife.

        `unsampled` is the share of all possible samples that the sums lack. A difference that is
        tiny beside `magnitudes` is rounding, and is set to zero.
        """

        def compared(without: int | None) -> tuple[Floats, Floats, Floats]:
            old, new = before.statistics(batch, without), after.statistics(batch, without)
            return old, new - old, np.maximum(outputs.scales(old), outputs.scales(new))

        base, change, scale = compared(None)
        groups = np.flatnonzero(before.counts)
        variance = np.zeros_like(scale)
        for group in groups if len(groups) > 1 and unsampled > 0 else groups[:0]:
            # Noise that a statistic and its change share does not touch their ratio.
            _, other, other_scale = compared(int(group))
            other *= outputs.spread(ratio(scale, other_scale))
            variance += outputs.norms(other - change) ** 2
        noise = np.sqrt(unsampled * variance * (len(groups) - 1) / len(groups))
        real = (scale > _NO_VALUE * magnitudes) & (
            outputs.norms(change) > _NO_DIFFERENCE * magnitudes
        )
        return cls(outputs, base, change * outputs.spread(real), noise * real)

    @property
    def size(self) -> Floats:
        return self.outputs.norms(self.change)

    @property
    def scale(self) -> Floats:
        return np.maximum(
            self.outputs.scales(self.base), self.outputs.scales(self.base + self.change)
        )

    @property
    def denoised(self) -> Floats:
        """The change without what noise adds to its norm, but never far below the noise."""
        size = np.sqrt(np.maximum(self.size**2 - self.noise**2, self.noise**2 / 2))
        return self.change * self.outputs.spread(ratio(size, self.size))

    def relative(self, error: Floats) -> Floats:
        """Turn errors (2 x rows x F) into shares of the limit. A limit of zero gives 1."""
        size = self.outputs.norms(error)
        return ratio(size, np.maximum(self.outputs.scales(self.base + error), size))

    def measured(self, error: Floats) -> Floats:
        """Stack the relative errors, the errors in the user's units, and the scales of `base`."""
        outputs = self.outputs
        return np.stack([self.relative(error), outputs.norms(error), outputs.scales(self.base)])


def ratio(top: Floats, bottom: Floats) -> Floats:
    """Return top / bottom, or 0 where the bottom is 0."""
    return top / np.where(bottom > 0, bottom, np.inf)
