"""The [samples] table."""

from collections.abc import Callable
from functools import partial

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.config.functions.arrays import chosen_rows, complete_rows, read_array
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.errors import InputError
from hsfem_mpi.io.axes import LIST, Form, Use, choose_reading
from hsfem_mpi.io.number_array import RowArray
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.ensemble import VALIDATION_COUNT, Ensemble
from hsfem_mpi.stochastic.rules import monte_carlo, sobol
from hsfem_mpi.stochastic.smolyak import SmolyakGrid

SAMPLE_KEYS = ("rule", "count", "seed", "order", "file", "dataset", "sheet", "axes")
_BESIDE_FILE = ("dataset", "sheet", "axes")
# At most one realisation in this many is held back.
_HELD_SHARE = 4
_VALUES_AT_ONCE = 2**22


def read_samples(keys: Keys, distributions: Distributions) -> Ensemble:
    if keys.one_of("file", "rule") == "file":
        keys.refuse(("order", "seed"), "with a file")
        rows = _read_points(keys, distributions.count)
        count = _rows_used(keys, rows.shape[0])
        # The file's points need not follow the laws, so the estimate draws from them.
        picked = np.sort(
            np.random.default_rng(0).choice(count, min(count, VALIDATION_COUNT), replace=False)
        )
        return Ensemble("file", count, rows.take, partial(rows.take, picked))

    keys.refuse(_BESIDE_FILE, "without file")
    rule = keys.choice("rule", ("sobol", "mc", "smolyak"), "sobol")
    seed = keys.integer("seed", 0, low=0)
    validation = partial(sobol, distributions, np.arange(4 * VALIDATION_COUNT), seed, 1)
    if rule == "smolyak":
        keys.refuse(["count"], "for a sparse grid, whose size follows from its order")
        order = keys.integer("order", high=1000)
        with keys.blame("order"):
            grid = SmolyakGrid(distributions, order)
        points: Callable[[Ints], Floats] = grid.points.__getitem__
        return Ensemble(rule, len(grid.weights), points, validation, seed, order, grid.weights)
    keys.refuse(["order"], f"for the rule {rule}")
    count = keys.integer("count", 4096 if distributions.count else 1, high=limits.SAMPLES)
    draw = sobol if rule == "sobol" else monte_carlo
    return Ensemble(rule, count, partial(draw, distributions, seed=seed), validation, seed)


def realised_samples(keys: Keys, rows: RowArray, parameters: Distributions) -> Ensemble:
    """The user's realisations, each with a Sobol' point of the parameters if there are any.

    The last rows are held back for the error estimate.
    """
    keys.refuse(("rule", "order", "file", *_BESIDE_FILE), "with realisations")
    if not parameters.count:
        keys.refuse(["seed"], "with realisations")
    seed = keys.integer("seed", 0, low=0) if parameters.count else 0
    total = rows.shape[0]
    count = _rows_used(keys, total, default=total - min(VALIDATION_COUNT, total // _HELD_SHARE))
    held = np.arange(max(count, total - VALIDATION_COUNT), total)
    # A build reads these last, when a refusal would waste its work.
    if fault := _fault(rows, held):
        if "count" not in keys:
            raise keys.error(None, str(fault))
        following = np.arange(count, min(count + VALIDATION_COUNT, total))
        held = following[[not _fault(rows, np.array([row])) for row in following]]
    keys.resolved["held_back"] = len(held)

    def points(indices: Ints) -> Floats:
        if not parameters.count:
            return rows.take(indices)
        return np.hstack([rows.take(indices), sobol(parameters, indices, seed)])

    return Ensemble("file", count, points, partial(points, held), seed)


def _fault(rows: RowArray, indices: Ints) -> InputError | None:
    """Why one of these rows cannot be read, if so."""
    try:
        for part in chunks(len(indices), _VALUES_AT_ONCE // rows.shape[1]):
            rows.take(indices[part])
    except InputError as error:
        return error
    return None


def _read_points(keys: Keys, variables: int) -> RowArray:
    array, options = read_array(keys, "file")
    with keys.blame("file"):
        forms = [Form("variables", {LIST: variables})] if variables else []
        reading = choose_reading(array, forms, Use.SAMPLES, options.axes)
        if reading is None:
            raise InputError(
                f"{array.name} has {array.rows().shape[1]} columns, but the coefficient has "
                f"{variables} variables; give one row per sample"
            )
        return complete_rows(chosen_rows(array, reading))


def _rows_used(keys: Keys, total: int, default: int | None = None) -> int:
    if not total:
        raise keys.error(None, "the file has no rows")
    return keys.integer("count", default or total, high=min(total, limits.SAMPLES))
