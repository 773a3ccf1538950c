"""The sampling error of the held-out probes' SD fields, by batch means. Not in the paper."""

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.method.moments import Moments
from hsfem_mpi.parallel.collective import allreduce_sum
from hsfem_mpi.stochastic.samples import Samples

_MOST_BLOCKS, _FEWEST_BLOCKS, _SHORTEST_BLOCK = 8, 4, 4


def block_length(samples: Samples) -> int:
    """A power of two, at which Sobol' points are balanced. A sparse grid is one block."""
    length = 2 ** max(0, int(np.ceil(np.log2(samples.count / _MOST_BLOCKS))))
    usable = samples.grid_weights is None and length >= _SHORTEST_BLOCK
    return length if usable else samples.count


def test_sums(moments: Moments) -> Floats:
    """The first and second sums of the held-out probes so far: owned nodes x 2 x r."""
    sums = moments.node_sums
    tests = np.arange(1 + moments.snapshot_count, sums.shape[1])
    return np.stack([sums[:, 0, tests], sums[:, tests, tests]], axis=1)


def sampling_error(moments: Moments, marks: dict[int, Floats], count: int) -> float | None:
    """`marks` holds `test_sums` as they stood at the end of each block. Collective."""
    lengths = np.diff([0, *sorted(marks)])
    if len(lengths) < _FEWEST_BLOCKS:
        return None
    whole = test_sums(moments)
    blocks = np.diff([np.zeros_like(whole), *(marks[end] for end in sorted(marks))], axis=0)

    def deviation(sums: Floats, length: int) -> Floats:
        return np.sqrt(np.maximum(sums[:, 1] / length - (sums[:, 0] / length) ** 2, 0))

    std = deviation(whole, count)
    scatter = sum(
        length * moments.mass @ (deviation(block, length) - std) ** 2
        for length, block in zip(lengths, blocks, strict=True)
    )
    scatter, norms = allreduce_sum(moments.layout.comm, [scatter, moments.mass @ std**2])
    squares = scatter / ((len(lengths) - 1) * count * np.where(norms > 0, norms, np.inf))
    return float(np.sqrt(squares.mean()))
