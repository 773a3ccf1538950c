"""The [samples] table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.config.functions.arrays import chosen_rows, complete_rows, read_array
from hsfem_mpi.config.keys import Keys, Place
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.io.axes import LIST, Form, Use, choose_reading
from hsfem_mpi.io.number_array import RowArray
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.ensemble import VALIDATION_COUNT, Ensemble
from hsfem_mpi.stochastic.rules import monte_carlo, sobol
from hsfem_mpi.stochastic.smolyak import SmolyakGrid

_BESIDE_FILE = ("dataset", "sheet", "axes", "missing")
SAMPLE_KEYS = ("rule", "count", "seed", "order", "file", *_BESIDE_FILE, "posterior")
# At most one realisation in this many is held back.
_HELD_SHARE = 4
_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class SampleSpec:
    """How the samples are chosen. A `count` of None leaves their number to the problem."""

    place: Place
    rule: str = "sobol"  # "sobol", "mc", "smolyak" or "file"
    count: int | None = None
    seed: int = 0
    order: int = 0  # of a sparse grid
    file: Keys | None = None  # the table, for `read_array` to open its file
    posterior: str | None = None  # a file of `hsfem calibrate`

    def drawn(self, distributions: Distributions) -> Ensemble:
        """The samples of variables with these laws."""
        rule, seed = self.rule, self.seed
        if self.file:
            rows = _read_points(self.file, distributions.count)
            count = self._rows_used(rows.shape[0], rows.shape[0])
            # The file's points need not follow the laws, so the estimate draws from them.
            picked = np.sort(
                np.random.default_rng(0).choice(count, min(count, VALIDATION_COUNT), replace=False)
            )
            return Ensemble(rule, count, rows.take, partial(rows.take, picked))
        validation = partial(sobol, distributions, np.arange(4 * VALIDATION_COUNT), seed, 1)
        if rule == "smolyak":
            with self.place.blame("order"):
                grid = SmolyakGrid(distributions, self.order)
            points: Callable[[Ints], Floats] = grid.points.__getitem__
            return Ensemble(
                rule, len(grid.weights), points, validation, seed, self.order, grid.weights
            )
        count = self.count or self.place.note("count", 4096 if distributions.count else 1)
        draw = sobol if rule == "sobol" else monte_carlo
        return Ensemble(rule, count, partial(draw, distributions, seed=seed), validation, seed)

    def realised(self, rows: RowArray, parameters: Distributions) -> Ensemble:
        """The user's realisations, each with a Sobol' point of the parameters if there are any.

        The last rows are held back for the error estimate.
        """
        total = rows.shape[0]
        count = self._rows_used(total, total - min(VALIDATION_COUNT, total // _HELD_SHARE))
        held = np.arange(max(count, total - VALIDATION_COUNT), total)
        # A build reads these last, when a refusal would waste its work.
        if fault := _fault(rows, held):
            if self.count is None:
                raise self.place.error(None, str(fault))
            following = np.arange(count, min(count + VALIDATION_COUNT, total))
            held = following[[not _fault(rows, np.array([row])) for row in following]]
        self.place.note("held_back", len(held))

        def points(indices: Ints) -> Floats:
            if not parameters.count:
                return rows.take(indices)
            return np.hstack([rows.take(indices), sobol(parameters, indices, self.seed)])

        return Ensemble("file", count, points, partial(points, held), self.seed)

    def _rows_used(self, total: int, default: int) -> int:
        if not total:
            raise self.place.error(None, "the file has no rows")
        count, most = self.count or self.place.note("count", default), min(total, limits.SAMPLES)
        if count > most:
            raise self.place.error(
                "count", f"must be a whole number from 1 to {most:,}, not {quoted(count)}"
            )
        return int(count)


def parse_samples(keys: Keys, has_realisations: bool, has_parameters: bool) -> SampleSpec:
    found = _parse_rule(keys, has_realisations, has_parameters)
    return replace(found, posterior=keys.text("posterior")) if "posterior" in keys else found


def _parse_rule(keys: Keys, has_realisations: bool, has_parameters: bool) -> SampleSpec:
    count = keys.integer("count", None, high=limits.SAMPLES)
    if has_realisations:
        keys.refuse(("rule", "order", "file", *_BESIDE_FILE), "with realisations")
        if not has_parameters:
            keys.refuse(["seed"], "with realisations")
        seed = keys.integer("seed", 0, low=0) if has_parameters else 0
        return SampleSpec(keys, "file", count, seed)
    if keys.one_of("file", "rule") == "file":
        keys.refuse(("order", "seed"), "with a file")
        return SampleSpec(keys, "file", count, file=keys)
    keys.refuse(_BESIDE_FILE, "without file")
    rule = keys.choice("rule", ("sobol", "mc", "smolyak"), "sobol")
    seed = keys.integer("seed", 0, low=0)
    if rule == "smolyak":
        keys.refuse(["count"], "for a sparse grid, whose size follows from its order")
        return SampleSpec(keys, rule, None, seed, keys.integer("order", high=1000))
    keys.refuse(["order"], f"for the rule {rule}")
    return SampleSpec(keys, rule, count, seed)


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
