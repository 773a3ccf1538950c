"""The sparse grid of a lower order, whose points are among those of the given one."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.ensemble import Ensemble
from hsfem_mpi.stochastic.smolyak import SmolyakGrid, grid_size


@dataclass(frozen=True, eq=False)
class LowerGrid:
    """A coarser sparse grid.

    The gap between its answers and the full grid's estimates their error.
    """

    grid: SmolyakGrid
    places: Ints  # of its points among the samples
    weights: Floats  # on all samples

    @classmethod
    def of(cls, samples: Ensemble, distributions: Distributions | None) -> "LowerGrid | None":
        """Find the lower grid, or return None unless the samples are a grid of several points."""
        if not (samples.order and distributions and samples.count > 1):
            return None
        # Nested rules grow late, so that some orders have the points of the order before.
        order = samples.order - 1
        while grid_size(distributions, order) == samples.count:
            order -= 1
        grid, whole = SmolyakGrid(distributions, order), SmolyakGrid(distributions, samples.order)
        numbers = {point.tobytes(): place for place, point in enumerate(whole.points)}
        places = np.array([numbers[point.tobytes()] for point in grid.points])
        return cls(grid, places, np.bincount(places, grid.weights, samples.count).astype(float))
