"""Functions of space as a problem gives them: formulas, callables, arrays, rasters, regions.

`parse_function` needs no mesh, and the `FunctionSpec` that it returns can be put on any mesh.
"""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.config.functions.arrays import (
    ARRAY_KEYS,
    MISSING,
    Fields,
    is_count,
    mesh_fields,
    read_array,
    read_fields,
)
from hsfem_mpi.config.functions.pieces import NamedPieces
from hsfem_mpi.config.functions.rasters import (
    RASTER_KEYS,
    RasterFunction,
    names_geotiff,
    raster_function,
)
from hsfem_mpi.config.functions.thin import FormulaOnMesh, reconciled
from hsfem_mpi.config.keys import Keys, Place, is_number, plain
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.io.arrays import is_array
from hsfem_mpi.io.axes import Use
from hsfem_mpi.io.formula import AXES, Formula
from hsfem_mpi.io.gis.gridded import space_axes
from hsfem_mpi.mesh.locate import point_text
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.refine import prolonged, unrefined
from hsfem_mpi.parallel.collective import log

# Gives the values at a rule's points: simplices x points.
SpatialFunction = Callable[..., Floats]

FUNCTION_KEYS = ("formula", "regions", "file", "raster", *ARRAY_KEYS, *RASTER_KEYS)
_FILE_NAME = re.compile(r".*\.(np[yz]|h5|hdf5|nc4?|mat|asc|tiff?|csv|txt|xlsx)\s*", re.IGNORECASE)
# Sums and products of larger numbers overflow.
_LARGEST = 1e300


@dataclass(frozen=True, eq=False)
class _Row:
    """A function that is one row of an array, and is read when it is needed."""

    fields: Fields
    row: int


@dataclass(frozen=True, eq=False)
class FunctionSpec:
    """A function of space that has been parsed. Its files are opened when it is put on a mesh."""

    place: Place
    key: str
    unchecked_on: Callable[[Mesh], SpatialFunction]
    is_pointwise: bool = False  # a formula or a callable, which has values beyond the mesh too
    is_by_regions: bool = False
    is_gentle: bool = False  # a formula that plainly has no jump and no peak

    def on(self, mesh: Mesh) -> SpatialFunction:
        """The function on this mesh. Each call checks its values, and errors name the key."""
        with self.place.blame(self.key):
            function = self.unchecked_on(mesh)

        def evaluate(rule: Quadrature, *more: float) -> Floats:
            with self.place.blame(self.key):
                return checked_values(function(rule, *more), rule)

        return evaluate

    def at(self, rule: Quadrature) -> Floats:
        """The values at the rule's points."""
        return self.on(rule.mesh)(rule)


def formula_function(text: str, mesh: Mesh, extra: tuple[str, ...] = ()) -> FormulaOnMesh:
    """The function of a formula. Values of the `extra` variables follow the rule in each call."""
    return _formula_on(Formula(text, AXES + extra), text, extra, mesh)


def _formula_on(formula: Formula, text: str, extra: tuple[str, ...], mesh: Mesh) -> FormulaOnMesh:
    if absent := formula.names.intersection(AXES[mesh.dimension :]):
        raise InputError(f"{quoted(text)} uses {min(absent)}, but the mesh is {mesh.dimension}D")
    return FormulaOnMesh(formula, extra)


def array_function(values: Floats, mesh: Mesh, at: str | None = None) -> SpatialFunction:
    """The function with one value per node or per cell."""
    place = array_place(len(values), unrefined(mesh), at)
    values, on_nodes = prolonged(values, mesh, place), place == "nodes"

    def evaluate(rule: Quadrature) -> Floats:
        if on_nodes:
            return rule.from_nodes(values)
        if rule.cells is None:
            return _beside(values, mesh, rule.simplices)[:, None]
        return values[rule.cells, None]

    return evaluate


def _beside(values: Floats, mesh: Mesh, simplices: Ints) -> Floats:
    """Values per cell on the boundary: a facet takes its cell's, and a node its facets' mean."""
    of_cells = _mean_around(values, mesh.cells, simplices, len(mesh.points))
    if simplices.shape[1] == mesh.dimension:
        return of_cells
    on_facets = _mean_around(values, mesh.cells, mesh.boundary, len(mesh.points))
    of_facets = _mean_around(on_facets, mesh.boundary, simplices, len(mesh.points))
    return np.where(np.isnan(of_facets), of_cells, of_facets)


def _mean_around(values: Floats, holders: Ints, simplices: Ints, nodes: int) -> Floats:
    """For each simplex, the mean over the holders that have all its nodes. NaN if none does."""

    def incidence(rows: Ints) -> sparse.csr_array:
        starts = np.arange(len(rows) + 1) * rows.shape[1]
        return sparse.csr_array((np.ones(rows.size), rows.ravel(), starts), (len(rows), nodes))

    around = (incidence(simplices) @ incidence(holders).T == simplices.shape[1]).astype(float)
    with np.errstate(invalid="ignore"):
        return (around @ values) / (around @ np.ones(len(values)))


def array_place(count: int, mesh: Mesh, at: str | None) -> str:
    sizes = {"nodes": len(mesh.points), "cells": len(mesh.cells)}
    fitting = [place for place, size in sizes.items() if size == count and at in (None, place)]
    if len(fitting) == 2:
        raise InputError('the mesh has as many nodes as cells; add at = "nodes" or at = "cells"')
    if not fitting:
        raise InputError(
            f"has {count} values, but the mesh has {sizes['nodes']} nodes and {sizes['cells']} "
            "cells; give one value for each"
        )
    return fitting[0]


def checked_values(values: Any, rule: Quadrature) -> Floats:
    """Spread the values over the rule's points, and refuse any that is not finite."""
    try:
        if np.ma.is_masked(values):
            values = values.astype(float, casting="same_kind").filled(np.nan)
        spread = np.broadcast_to(np.asarray(values).astype(float, casting="same_kind"), rule.shape)
    except (ValueError, TypeError):
        raise InputError("a function must return one real number for each point") from None
    if not np.isfinite(values).all():
        where = np.unravel_index(np.isfinite(spread).argmin(), rule.shape)
        point = point_text(axis[where] for axis in rule.coordinates)
        cause = f"is {spread[where]} at {point}; it must be finite everywhere"
        if np.isnan(spread[where]):
            cause += f" (an array has nan where it is {MISSING})"
        raise InputError(cause)
    return spread


def read_function(keys: Keys, key: str, mesh: Mesh, extra: tuple[str, ...] = ()) -> SpatialFunction:
    """Parse the function under `key`, and put it on the mesh."""
    return parse_function(keys, key, extra).on(mesh)


def table_function(keys: Keys, mesh: Mesh) -> SpatialFunction:
    """The function of a table that has one of `formula`, `regions`, `file` and `raster`."""
    return _parse_table(keys)(mesh)


def parse_function(keys: Keys, key: str, extra: tuple[str, ...] = ()) -> FunctionSpec:
    """The function under `key`. A formula or a callable may also use the `extra` variables."""
    value, found = keys.get(key), partial(FunctionSpec, keys, key)
    with keys.blame(key):
        if is_number(value) or isinstance(value, str):
            formula = _parse_formula(value, extra, keys.root.parameters)
            on_mesh = partial(_formula_on, formula, str(value), extra)
            return found(on_mesh, is_pointwise=True, is_gentle=formula.is_gentle)
        if isinstance(value, _Row):
            fields = value.fields
            return found(lambda mesh: array_function(fields.values(value.row), mesh, fields.place))
        if not extra and is_array(value):
            return found(partial(_stored_function, keys.beside(key, {"file": value})))
        if callable(value):
            return found(lambda _: partial(_called, value), is_pointwise=True)
        if not extra and isinstance(value, Mapping):
            table = keys.table(key, FUNCTION_KEYS)
            return found(_parse_table(table), "formula" in table, "regions" in table)
        raise InputError(f"must be a formula in quotes or a number, not {quoted(plain(value))}")


def parse_unless_default(keys: Keys, key: str, default: float) -> FunctionSpec | None:
    """The function under `key`. If there is none, the description gets the default."""
    keys.get(key, default)
    return parse_function(keys, key) if key in keys else None


def _called(function: Callable[..., Floats], rule: Quadrature, *more: float) -> Floats:
    def values_at(own: Quadrature) -> Floats:
        return checked_values(function(*(axis.copy() for axis in own.coordinates), *more), own)

    return reconciled(values_at, rule)


def _parse_formula(value: Any, extra: tuple[str, ...], parameters: tuple[str, ...]) -> Formula:
    if is_number(value) and not abs(value) < _LARGEST:
        raise InputError(f"must be finite, not {quoted(value)}")
    if _FILE_NAME.fullmatch(str(value)):
        raise InputError(
            f'{quoted(value)} is no formula; write {{ file = "..." }} for an array, '
            '{ raster = "..." } for a map, or for many forcings { table = "..." } or --forcings'
        )
    try:
        return Formula(str(value), AXES + extra)
    except InputError:
        used: set[str] = set()
        with suppress(InputError):
            used = set(parameters) & Formula(str(value), AXES + extra + parameters).names
        if not (used := used.difference(extra)):
            raise
    raise InputError(
        f"{quoted(value)} uses the uncertain parameter {quoted(min(used))}, which a formula may "
        "hold only in coefficient.factor, equation.reaction or a `robin`. Give a number here; for "
        f'a random load, write a forcing as {{ modes = [1], variables = ["{min(used)}"] }}'
    )


def _parse_table(keys: Keys) -> Callable[[Mesh], SpatialFunction]:
    kind = keys.one_of("formula", "regions", "file", "raster", required=True)
    if kind == "raster":
        return partial(raster_function, keys, "raster")
    if kind == "file":
        return partial(_stored_function, keys)
    keys.refuse(ARRAY_KEYS, "without file")
    keys.refuse(RASTER_KEYS, "without raster")
    if kind == "formula":
        return parse_function(keys, "formula").on
    regions = keys.table("regions")
    functions = {name: parse_function(regions, name) for name in regions.data}
    tables = {name for name, value in regions.data.items() if isinstance(value, Mapping)}
    return partial(_region_function, NamedPieces.of(regions), functions, tables)


def _stored_function(keys: Keys, mesh: Mesh) -> SpatialFunction:
    """An array that fits the mesh is read by its shape, and any other by its coordinates."""
    with keys.blame("file"):
        if names_geotiff(keys, "file"):
            return raster_function(keys, "file", mesh)
        array, options = read_array(keys, "file")
        try:
            fields = mesh_fields(array, mesh, Use.FUNCTION, options)
        except InputError:
            axes = space_axes(array, mesh.dimension).values()
            if not axes or options.axes or options.at:
                raise
            if all(own.bounds is None and is_count(np.asarray(own.coordinates)) for own in axes):
                log.warning(
                    "%s: its shape %s does not fit the mesh, so it is placed by its coordinates, "
                    "which may only be indices; write `raster` for `file` to confirm them",
                    array.name,
                    array.shape,
                )
            return raster_function(keys, "file", mesh, array)
        keys.refuse(RASTER_KEYS, "for a `file` that fits the mesh, unless you write `raster`")
        return array_function(fields.values(0), mesh, fields.place)


def holds_rows(value: Any) -> bool:
    """Whether a list of functions is given as one array, or as a table that names one."""
    return isinstance(value, Mapping) or (
        is_array(value) and len(value.shape) > 1 and value.shape[0] > 0
    )


def function_rows(keys: Keys, key: str, mesh: Mesh) -> Keys:
    """The functions in the rows of an array, as a table whose keys count from 1."""
    if isinstance(keys.get(key), Mapping):
        table = keys.table(key, ("file", *ARRAY_KEYS))
    else:
        table = keys.beside(key, {"file": keys.get(key)})
    fields = read_fields(table, "file", mesh, Use.MODES)
    if fields.rows.count > limits.VARIABLES:
        raise keys.error(key, f"there are more than {limits.VARIABLES:,}")
    rows = {str(row + 1): _Row(fields, row) for row in range(fields.rows.count)}
    return keys.beside(key, rows)


def region_cells(keys: Keys, mesh: Mesh) -> dict[str, Ints]:
    """The cells on which each entry of a table of regions holds."""
    return NamedPieces.of(keys).cells(mesh)


def _region_function(
    regions: NamedPieces, entries: Mapping[str, FunctionSpec], tables: set[str], mesh: Mesh
) -> SpatialFunction:
    """Join the functions of regions. An entry among `tables` is evaluated only in its region."""
    functions = {}
    for name, entry in entries.items():
        with regions.place.blame(name):
            functions[name] = entry.unchecked_on(mesh)
    owner, names = np.empty(len(mesh.cells), dtype=np.int64), list(entries)
    for name, cells in regions.cells(mesh).items():
        owner[cells] = names.index(name)

    def evaluate(rule: Quadrature) -> Floats:
        if rule.cells is None:
            raise InputError("values per region have no meaning on the boundary")
        values = np.zeros(rule.shape)
        for position, (name, function) in enumerate(functions.items()):
            inside = owner[rule.cells] == position
            if isinstance(function, RasterFunction) or name in tables:
                # A raster needs to cover only its own region.
                part = rule.on(np.arange(len(mesh.cells))[rule.cells][inside])
                values[inside] = checked_values(function(part), part)
                continue
            own = np.where(inside[:, None], function(rule), 0)
            values[inside] = checked_values(own, rule)[inside]
        return values

    return evaluate
