"""The [parameters] table, and functions of space that a parameter multiplies."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.config.functions.read import AXES, FUNCTION_KEYS, read_function, region_cells
from hsfem_mpi.config.keys import Keys, loose
from hsfem_mpi.errors import quoted
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.io.formula import Formula
from hsfem_mpi.io.operations import CONSTANTS, FUNCTIONS
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.inputs import numbered_parameters
from hsfem_mpi.stochastic.parameters import NO_PARAMETER, Parameters

_LAW_KEYS = {"lognormal": ("median", "sigma"), "normal": ("mean", "std"), "uniform": ("range",)}
_KEYS = ("law", *(key for keys in _LAW_KEYS.values() for key in keys))
# Words of formulas, and the name that `sensitivity` gives to the random field.
_RESERVED = {*AXES, "t", "and", "or", "not", "field", *CONSTANTS, *FUNCTIONS}
# A formula is tried at these values of its parameter, to see that it is proportional to it.
_TRIAL_VALUES = (0.013, 0.6, 7.0, 490.0)


@dataclass(frozen=True, eq=False)
class Declared:
    """The parameters as their table gives them, before anything uses them."""

    names: tuple[str, ...]
    is_lognormal: Array
    distributions: Distributions  # of each parameter, or of its logarithm


@dataclass(frozen=True, eq=False)
class Piece:
    """On these cells, a function is `values` times the parameter, if there is one."""

    cells: Ints
    values: Floats  # at the cells' quadrature points
    parameter: str | None


def read_parameters(keys: Keys) -> Declared:
    laws, rows = [], []
    for name in keys.data:
        if not (name.isidentifier() and name.isascii()) or (
            name != "T" and loose(name) in _RESERVED
        ):
            raise keys.error(name, "needs a name of letters, digits and _ that no formula uses")
        if sum(loose(other) == loose(name) for other in keys.data) > 1:
            raise keys.error(name, "differs from another name by letter case alone")
        table = keys.table(name, _KEYS)
        laws.append(law := table.choice("law", tuple(_LAW_KEYS)))
        others = [key for key in _KEYS[1:] if key not in _LAW_KEYS[law]]
        table.refuse(others, f"for a {law} law, which takes {' and '.join(_LAW_KEYS[law])}")
        rows.append(_centre_and_scale(table, law))
    centre, scale = np.array(rows, dtype=float).reshape(-1, 2).T.copy()
    kinds = np.array(laws, dtype=str)
    distributions = Distributions(kinds != "uniform", centre, scale)
    return Declared(tuple(keys.data), kinds == "lognormal", distributions)


def _centre_and_scale(keys: Keys, law: str) -> tuple[float, float]:
    if law == "uniform":
        low, high = keys.numbers("range", (2,))
        if not low < high:
            raise keys.error("range", "must be [low, high]")
        return (low + high) / 2, (high - low) / 2
    spread_key = _LAW_KEYS[law][1]
    if (spread := keys.number(spread_key, low=-1e300)) < 0:
        raise keys.error(spread_key, "must not be negative")
    if law == "lognormal":
        return np.log(keys.number("median")), spread
    return keys.number("mean", low=-1e300), spread


def scaled_values(
    keys: Keys, key: str, rule: Quadrature, names: Collection[str]
) -> tuple[Floats, str | None]:
    """The function under `key` at the rule's points, and the parameter that multiplies it."""
    text = keys.get(key)
    with keys.blame(key):
        used = _parameters_in(text, names)
    if not used:
        return read_function(keys, key, rule.mesh)(rule), None
    function = read_function(keys, key, rule.mesh, tuple(used))
    if len(used) == 1:
        values = function(rule, 1.0)
        if all(np.allclose(function(rule, p), p * values, 1e-10, 0) for p in _TRIAL_VALUES):
            return values, used[0]
    raise keys.error(
        key, f'{quoted(text)} must be one parameter times a function of space, such as "2 * k"'
    )


def _parameters_in(text: object, names: Collection[str]) -> list[str]:
    if not (names and isinstance(text, str)):
        return []
    return sorted(Formula(text, (*AXES, *names)).names.difference(AXES))


def read_pieces(keys: Keys, key: str, rule: Quadrature, names: Collection[str]) -> list[Piece]:
    """A function over the cells, which may name a parameter in each of its `regions`."""
    entries = [(keys, key, np.arange(len(rule.mesh.cells)))]
    given = keys.get(key)
    if isinstance(given, Mapping) and list(map(loose, given)) == ["regions"]:
        regions = keys.table(key, FUNCTION_KEYS).table("regions")
        entries = [(regions, *entry) for entry in region_cells(regions, rule.mesh).items()]
    pieces = []
    for table, name, cells in entries:
        values, parameter = scaled_values(table, name, rule.on(cells), names)
        pieces.append(Piece(cells, values, parameter))
    return pieces


def place_parameters(keys: Keys, mesh: Mesh, declared: Declared, first: int) -> Parameters | None:
    """With the `factor` of the [coefficient] table `keys`. None if there is nothing to apply."""
    if not (declared.names or "factor" in keys):
        return None
    names, cells = declared.names, len(mesh.cells)
    scale, of_cell = np.ones(cells), np.full(cells, NO_PARAMETER)
    if "factor" in keys:
        for piece in read_pieces(keys, "factor", Quadrature(mesh, centroid=True), names):
            scale[piece.cells] = piece.values[:, 0]
            if piece.parameter:
                of_cell[piece.cells] = names.index(piece.parameter)
        if not (scale > 0).all():
            raise keys.error("factor", "must be above 0 everywhere")
    items = numbered_parameters(names, declared.is_lognormal, declared.distributions, first)
    return Parameters(items, scale, of_cell)
