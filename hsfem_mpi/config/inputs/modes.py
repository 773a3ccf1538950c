"""The user's own `modes` of a coefficient, and the laws of the variables that multiply them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.functions.read import FunctionSpec, function_rows, holds_rows, parse_function
from hsfem_mpi.config.keys import Keys, Place, is_list
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.parallel.machine import require_memory
from hsfem_mpi.stochastic.distributions import Distributions


@dataclass(frozen=True, eq=False)
class Laws:
    """One law for all variables, unless the problem has listed one for each."""

    place: Place
    rows: list[tuple[bool, float, float]]  # whether it is normal, its centre and its scale
    is_listed: bool

    def of(self, count: int) -> Distributions:
        if self.is_listed and len(self.rows) != count:
            raise self.place.error("law", f"lists {len(self.rows)} laws for {count} variables")
        rows = self.rows if self.is_listed else self.rows * count
        normal, centre, scale = np.array(rows, dtype=float).reshape(-1, 3).T.copy()
        return Distributions(normal > 0, centre, scale)


def parse_laws(keys: Keys) -> Laws:
    """Parse the keys `law` and `range`."""

    def one(table: Keys, key: str, ranged: Keys) -> tuple[bool, float, float]:
        if isinstance(table.data.get(key), Mapping):
            inner = table.table(key, ("law", "range"))
            return one(inner, "law", inner)
        if table.choice(key, ("normal", "uniform"), "normal") == "normal":
            if ranged is table:
                table.refuse(["range"], "for a normal law")
            return True, 0, 1
        low, high = ranged.numbers("range", (2,), default=[-0.5, 0.5])
        if not low < high:
            raise ranged.error("range", "must be [low, high]")
        return False, (low + high) / 2, (high - low) / 2

    if not is_list(keys.data.get("law")):
        return Laws(keys, [one(keys, "law", keys)], is_listed=False)
    listed = keys.items("law")
    return Laws(keys, [one(listed, place, keys) for place in listed.data], is_listed=True)


@dataclass(frozen=True, eq=False)
class Modes:
    """A list of functions, a `family` in the variable k from 1 to `count`, or an array's rows."""

    place: Place
    laws: Laws
    count: int | None = None
    listed: tuple[FunctionSpec, ...] = ()
    family: FunctionSpec | None = None
    array: Keys | None = None  # the table, since only a mesh tells how to read its array

    def at(self, rule: Quadrature, memory: float) -> Floats:
        """Modes x cells, for a rule with one point in each cell."""
        listed = self.listed
        if self.array:
            rows = function_rows(self.array, "modes", rule.mesh)
            listed = tuple(parse_function(rows, place) for place in rows.data)
        count = (self.count or 0) if self.family else len(listed)
        if self.count not in (None, count):
            raise self.place.error("count", "has no meaning with a list of modes; remove it")
        with self.place.blame("modes"):
            require_memory(16.0 * count * rule.shape[0], memory, "this", "use fewer modes or cells")
        family, modes = self.family and self.family.on(rule.mesh), np.empty((count, rule.shape[0]))
        for k, mode in enumerate(modes, 1):
            mode[:] = (family(rule, float(k)) if family else listed[k - 1].at(rule))[:, 0]
        return modes


def parse_modes(keys: Keys) -> Modes:
    """Parse the modes of the [coefficient] table, and their laws."""
    given = keys.get("modes", None)
    if given is None:
        keys.refuse(("count", "law", "range"), "without modes")
        return Modes(keys, parse_laws(keys))
    if holds_rows(given):
        return Modes(keys, parse_laws(keys), keys.integer("count", None), array=keys)
    if not (is_list(given) or isinstance(given, np.ndarray)):
        count = keys.integer("count", low=0, high=limits.VARIABLES)
        return Modes(keys, parse_laws(keys), count, family=parse_function(keys, "modes", ("k",)))
    items = keys.items("modes")
    if len(items.data) > limits.VARIABLES:
        raise keys.error("modes", f"there are more than {limits.VARIABLES:,}")
    listed = tuple(parse_function(items, str(k + 1)) for k in range(len(given)))
    return Modes(keys, parse_laws(keys), keys.integer("count", None), listed)
