"""The sample points and their weights, and the [samples] table."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.chance.laws import Laws
from hsfem_mpi.chance.rules import monte_carlo, sobol
from hsfem_mpi.chance.smolyak import SmolyakGrid
from hsfem_mpi.inputs.keys import Keys
from hsfem_mpi.inputs.rows import Rows
from hsfem_mpi.problem.fields import read_rows

SAMPLE_KEYS = ("rule", "count", "seed", "order", "file", "dataset")
FRESH = 32


@dataclass(frozen=True, eq=False)
class Samples:
    """Points are made or read when asked for, and depend on their index alone."""

    rule: str  # "sobol", "mc", "smolyak" or "file"
    count: int
    points: Callable[[Ints], Floats]
    fresh: Callable[[], Floats]  # points for the error estimate, with some to spare
    seed: int = 0
    order: int = 0  # of a sparse grid
    signed_weights: Floats | None = None  # of a sparse grid; other rules weigh equally

    def weights(self, indices: Ints) -> Floats:
        """Weights that do not depend on `count`, so that a build can take more samples."""
        return (
            np.ones(len(indices)) if self.signed_weights is None else self.signed_weights[indices]
        )

    @property
    def signed(self) -> bool:
        """Whether some weights are negative."""
        return self.signed_weights is not None and bool(self.signed_weights.min() < 0)

    @property
    def weight(self) -> float:
        """The sum of all weights."""
        return self.count if self.signed_weights is None else float(self.signed_weights.sum())


def read_samples(keys: Keys, laws: Laws) -> Samples:
    if keys.one_of("file", "rule") == "file":
        keys.refuse(("order", "seed"), "with a file")
        rows = read_rows(keys, "file")
        if rows.shape[1] != laws.count:
            raise keys.error(
                "file",
                f"{rows.name} has {rows.shape[1]} columns, but the coefficient has {laws.count} "
                "variables; give one row per sample",
            )
        count = _rows_used(keys, rows.shape[0])
        # The file's points need not follow the laws, so the estimate draws from them.
        picked = np.sort(np.random.default_rng(0).choice(count, min(count, FRESH), replace=False))
        return Samples("file", count, rows.take, partial(rows.take, picked))

    keys.refuse(["dataset"], "without file")
    rule = keys.choice("rule", ("sobol", "mc", "smolyak"), "sobol")
    seed = keys.integer("seed", 0, low=0)
    fresh = partial(sobol, laws, np.arange(4 * FRESH), seed, 1)
    if rule == "smolyak":
        keys.refuse(["count"], "for a sparse grid, whose size follows from its order")
        order = keys.integer("order", high=1000)
        with keys.blame("order"):
            grid = SmolyakGrid(laws, order)
        points: Callable[[Ints], Floats] = grid.points.__getitem__
        return Samples(rule, len(grid.weights), points, fresh, seed, order, grid.weights)
    keys.refuse(["order"], f"for the rule {rule}")
    count = keys.integer("count", 4096 if laws.count else 1, high=limits.SAMPLES)
    draw = sobol if rule == "sobol" else monte_carlo
    return Samples(rule, count, partial(draw, laws, seed=seed), fresh, seed)


def realised_samples(keys: Keys, rows: Rows) -> Samples:
    """The user's realisations. The last rows are held back for the error estimate."""
    keys.refuse(("rule", "seed", "order", "file", "dataset"), "with realisations")
    total = rows.shape[0]
    count = _rows_used(keys, total, default=total - min(FRESH, total // 4))
    held = np.arange(max(count, total - FRESH), total)
    keys.resolved["held_back"] = len(held)
    return Samples("file", count, rows.take, partial(rows.take, held))


def _rows_used(keys: Keys, total: int, default: int | None = None) -> int:
    if not total:
        raise keys.error(None, "the file has no rows")
    return keys.integer("count", default or total, high=min(total, limits.SAMPLES))
