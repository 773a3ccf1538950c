"""The order in which refinement takes a model's samples, and their weights. Not in the paper.

Near a source u goes as 1/a, so a few samples with a low coefficient make up much of its variance,
and even draws mostly miss them. Here the most extreme samples are always taken, and the rest with a
chance in proportion to their importance. That depends on the coefficient alone: all forcings share
the samples and their factors, and no answer depends on which others are asked for beside it.
"""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.rounds import gather_samples
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.stochastic.coefficient import Coefficient
from hsfem_mpi.stochastic.ensemble import Ensemble

# The cells that stand for the mesh, and the samples that give their mean and SD.
_CELLS, _CALIBRATING = 256, 4096
# No sample's chance falls below this share of the average, in case its importance misleads.
_LEAST_CHANCE = 0.4
# One sample in this many is taken for certain.
_CERTAIN_EVERY, _MOST_CERTAIN = 128, 32
_GOLDEN = (5**0.5 - 1) / 2


def importance(comm: Comm, coefficient: Coefficient, samples: Ensemble) -> Floats:
    """Rate each sample by the L4 norm over the mesh of 1/a, standardised at each cell.

    All ranks must call it.
    """
    cells = np.unique(np.arange(_CELLS) * len(coefficient.mean) // _CELLS)
    step = max(1, 2**21 // (coefficient.width + _CELLS))

    def inverses(part: slice) -> Floats:
        return 1 / coefficient.on_cells(samples.points(np.arange(part.start, part.stop)), cells)

    with collective_errors(comm):
        known = np.hstack([inverses(p) for p in chunks(min(samples.count, _CALIBRATING), step)])
        mean, std = known.mean(axis=1, keepdims=True), known.std(axis=1, keepdims=True)
        scale = 1 / np.where(std > 1e-12 * mean, std, np.inf)

    def norms(omega: Floats, _: Ints) -> Floats:
        squares = ((1 / coefficient.on_cells(omega, cells) - mean) * scale) ** 2
        return (squares**2).mean(axis=0) ** 0.25

    return gather_samples(comm, samples.count, step, samples.points, norms)


@dataclass(frozen=True, eq=False)
class SampleOrder:
    """The order in which to solve samples: all of `certain`, and then as many of `drawn` as needed.

    Wherever the solves stop, the samples so far are a weighted sample of all the model's samples.
    """

    certain: Ints
    drawn: Ints
    weights: Floats  # of `drawn`, up to a factor: the inverses of their chances

    @classmethod
    def of(cls, sizes: Floats, most: int) -> "SampleOrder":
        """Order the samples by their importance, `sizes`, for taking at most `most` of them."""
        # Rounded, so that the last bits do not order samples of equal importance.
        relative = np.round(sizes / (sizes.mean() or 1), 6)
        ranked = np.argsort(-relative, kind="stable")
        count = min(_MOST_CERTAIN, len(sizes) // _CERTAIN_EVERY)
        certain, rest = ranked[:count], ranked[count:]
        chances = np.clip(relative[rest], _LEAST_CHANCE, len(sizes) / max(most, 1))
        # Sequential Poisson sampling. Multiples of the golden ratio spread the draws evenly over
        # the ranks of importance.
        keys = (np.arange(1, len(rest) + 1) * _GOLDEN % 1) / chances
        order = np.argsort(keys, kind="stable")
        return cls(certain, rest[order], 1 / chances[order])
