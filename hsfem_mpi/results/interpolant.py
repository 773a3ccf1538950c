"""A sparse grid's interpolant. Its weights are no probabilities, so quantiles come from this."""

from collections.abc import Callable
from functools import partial

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.errors import InputError
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.parallel.machine import BUFFER_SHARE
from hsfem_mpi.problem import Equation
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.rules import sobol
from hsfem_mpi.stochastic.smolyak import SmolyakGrid

# The points at which the interpolant is evaluated, and their stream.
RESAMPLED, _STREAM = 4096, 2


def sparse_grid(equation: Equation) -> SmolyakGrid:
    """Make the sparse grid of a problem or model. Any other sample rule is refused."""
    samples, distributions = equation.samples, equation.system.inputs.laws
    if not (samples.order and distributions):
        raise InputError(f'{equation.source}: interpolation needs samples.rule = "smolyak"')
    grid = SmolyakGrid(distributions, samples.order)
    stored = samples.points(np.arange(samples.count))
    if grid.points.shape != stored.shape or not np.allclose(grid.points, stored):
        raise InputError(f"{equation.source}: its samples are not the sparse grid that it names")
    return grid


def is_resampled(equation: Equation) -> bool:
    """Tell whether equally likely values are drawn afresh, in place of the samples' own.

    That holds for a sparse grid. It also holds for a fixed coefficient, which has one sample, while
    a forcing's own random factors need many.
    """
    samples = equation.samples
    return bool(samples.order) or (samples.count == 1 and not equation.system.inputs.width)


def resampler_of(equation: Equation, memory: float) -> Callable[[Floats], Floats] | None:
    """Give the function that makes equally likely values, or None if the samples are such."""
    samples, laws = equation.samples, equation.system.inputs.laws
    if samples.order and laws:
        return Resampler(sparse_grid(equation), laws, memory)
    return partial(np.repeat, repeats=RESAMPLED, axis=0) if is_resampled(equation) else None


class Resampler:
    """Turns values on a grid into equally likely ones."""

    def __init__(self, grid: SmolyakGrid, distributions: Distributions, memory: float) -> None:
        self._grid, self._distributions = grid, distributions
        self._keep = 8.0 * RESAMPLED * len(grid.weights) < BUFFER_SHARE * memory
        self._kept: dict[int, Floats] = {}

    def __call__(self, values: Floats) -> Floats:
        """Interpolate values whose first axis is the grid's points to the equally likely points."""
        parts, flat = [], np.ascontiguousarray(values).reshape(len(values), -1)
        for part in chunks(RESAMPLED, 2**22 // len(values)):
            matrix = self._kept.get(part.start)
            if matrix is None:
                points = sobol(self._distributions, np.arange(part.start, part.stop), 0, _STREAM)
                matrix = self._grid.interpolation(points)
            if self._keep:
                self._kept[part.start] = matrix
            parts.append(matmul(matrix, flat))
        return np.concatenate(parts).reshape(-1, *values.shape[1:])
