"""The [parameters] table, and functions of space that a parameter multiplies."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.config.functions.pieces import NamedPieces
from hsfem_mpi.config.functions.read import FUNCTION_KEYS, FunctionSpec, parse_function
from hsfem_mpi.config.keys import Keys, Place, loose
from hsfem_mpi.errors import quoted
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.io.formula import AXES, Formula
from hsfem_mpi.io.operations import CONSTANTS, FUNCTIONS
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.parallel.sharing import Arrays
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

    def placed(self, first: int, factor: Arrays) -> Parameters | None:
        """The parameters as the entries of omega from `first` on, with their `factor_arrays`."""
        items = numbered_parameters(self.names, self.is_lognormal, self.distributions, first)
        return Parameters(items, **factor) if factor else None


@dataclass(frozen=True, eq=False)
class Piece:
    """On these cells, a function is `values` times the parameter, if there is one."""

    cells: Ints
    values: Floats  # at the cells' quadrature points
    parameter: str | None
    function: "Scaled"


def parse_parameters(keys: Keys) -> Declared:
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


@dataclass(frozen=True, eq=False)
class Scaled:
    """A function of space, times one parameter or none."""

    function: FunctionSpec
    parameter: str | None
    text: object  # the formula, for messages

    def at(self, rule: Quadrature) -> Floats:
        """The values at the rule's points, for a parameter of 1."""
        function = self.function.on(rule.mesh)
        if self.parameter is None:
            return function(rule)
        values = function(rule, 1.0)
        if not all(np.allclose(function(rule, p), p * values, 1e-10, 0) for p in _TRIAL_VALUES):
            raise self.function.place.error(self.function.key, _not_scaled(self.text))
        return values


def parse_scaled(keys: Keys, key: str) -> Scaled:
    text, names, used = keys.get(key), keys.root.parameters, []
    if names and isinstance(text, str):
        with keys.blame(key):
            used = sorted(Formula(text, (*AXES, *names)).names.difference(AXES))
    if len(used) > 1:
        raise keys.error(key, _not_scaled(text))
    return Scaled(parse_function(keys, key, tuple(used)), used[0] if used else None, text)


def _not_scaled(text: object) -> str:
    return f'{quoted(text)} must be one parameter times a function of space, such as "2 * k"'


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A function over the cells, which may have another parameter in each of its `regions`."""

    entries: Mapping[str, Scaled]
    regions: NamedPieces | None = None

    def pieces(self, rule: Quadrature) -> Iterator[Piece]:
        everywhere = {"everywhere": np.arange(len(rule.mesh.cells))}
        for name, cells in (self.regions.cells(rule.mesh) if self.regions else everywhere).items():
            entry = self.entries[name]
            yield Piece(cells, entry.at(rule.on(cells)), entry.parameter, entry)


def parse_piecewise(keys: Keys, key: str) -> Piecewise:
    given = keys.get(key)
    if not (isinstance(given, Mapping) and list(map(loose, given)) == ["regions"]):
        return Piecewise({"everywhere": parse_scaled(keys, key)})
    regions = keys.table(key, FUNCTION_KEYS).table("regions")
    entries = {name: parse_scaled(regions, name) for name in regions.data}
    return Piecewise(entries, NamedPieces.of(regions))


def factor_arrays(place: Place, factor: Piecewise | None, declared: Declared, mesh: Mesh) -> Arrays:
    """The `scale` and the parameter of each cell under the coefficient's `factor`.

    There are no arrays if the problem has neither a factor nor parameters.
    """
    if not (declared.names or factor):
        return {}
    scale, of_cell = np.ones(len(mesh.cells)), np.full(len(mesh.cells), NO_PARAMETER)
    if factor:
        for piece in factor.pieces(Quadrature(mesh, centroid=True)):
            scale[piece.cells] = piece.values[:, 0]
            if piece.parameter:
                of_cell[piece.cells] = declared.names.index(piece.parameter)
    if not (scale > 0).all():
        raise place.error("factor", "must be above 0 everywhere")
    return {"scale": scale, "of_cell": of_cell}
