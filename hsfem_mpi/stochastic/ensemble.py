"""The samples omega of all random inputs, with their weights: the paper's section 5.3."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, even_split

# The points at which every forcing is solved exactly, for its error estimate.
VALIDATION_COUNT = 32


def spread_indices(count: int, wanted: int = VALIDATION_COUNT) -> Ints:
    """Split a file's `count` rows into `wanted` equal runs, and pick one row from each.

    A file's rows may be sorted, or joined from several ensembles, so no part stands for the rest.
    """
    bounds = even_split(count, min(count, wanted))
    return np.random.RandomState(0).randint(bounds[:-1], bounds[1:])


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Rows of omega, a weight for each, and further rows on which to validate a model.

    A row is made or read when it is asked for, and depends on its index alone. So no rank holds
    them all, and no result depends on the number of ranks.
    """

    rule: str  # "sobol", "mc", "smolyak" or "file"
    count: int
    points: Callable[[Ints], Floats]
    validation_points: Callable[[], Floats]  # before a build, with some to spare
    seed: int = 0
    order: int = 0  # of a sparse grid
    grid_weights: Floats | None = None  # of a sparse grid; other rules weigh equally

    def weights(self, indices: Ints) -> Floats:
        """Return weights that do not depend on `count`, so that a build can take more samples."""
        return np.ones(len(indices)) if self.grid_weights is None else self.grid_weights[indices]

    @property
    def has_negative_weights(self) -> bool:
        return self.grid_weights is not None and bool(self.grid_weights.min() < 0)

    @property
    def total_weight(self) -> float:
        return self.count if self.grid_weights is None else float(self.grid_weights.sum())
