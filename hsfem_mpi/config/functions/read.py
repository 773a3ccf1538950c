"""Functions of space as a problem gives them: formulas, callables, arrays, rasters, regions."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hsfem_mpi import limits
from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.config.functions.arrays import (
    ARRAY_KEYS,
    MISSING,
    Fields,
    is_count,
    mesh_fields,
    read_array,
    read_fields,
)
from hsfem_mpi.config.functions.rasters import (
    RASTER_KEYS,
    RasterFunction,
    names_geotiff,
    raster_function,
)
from hsfem_mpi.config.keys import Keys, is_number, loose, plain
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.io.arrays import is_array
from hsfem_mpi.io.axes import Use
from hsfem_mpi.io.formula import Formula
from hsfem_mpi.io.gis.gridded import space_axes
from hsfem_mpi.mesh.locate import point_text
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.refine import prolonged, unrefined
from hsfem_mpi.parallel.collective import log

# Gives the values at a rule's points: simplices x points.
SpatialFunction = Callable[..., Floats]

AXES = ("x", "y", "z")
FUNCTION_KEYS = ("formula", "regions", "file", "raster", *ARRAY_KEYS, *RASTER_KEYS)
# How `plain` describes arrays and functions, of which two may look alike and differ.
_DESCRIBED = re.compile(r"<(array \([\d, ]*\)|\w+)>")
_FILE_NAME = re.compile(r".*\.(np[yz]|h5|hdf5|nc4?|mat|asc|tiff?|csv|txt|xlsx)\s*", re.IGNORECASE)
# Sums and products of larger numbers overflow.
_LARGEST = 1e300


@dataclass(frozen=True, eq=False)
class _Row:
    """A function that is one row of an array, and is read when it is needed."""

    fields: Fields
    row: int


def formula_function(text: str, mesh: Mesh, extra: tuple[str, ...] = ()) -> SpatialFunction:
    """The function of a formula. Values of the `extra` variables follow the rule in each call."""
    formula = Formula(text, AXES + extra)
    if absent := formula.names.intersection(AXES[mesh.dimension :]):
        raise InputError(f"{quoted(text)} uses {min(absent)}, but the mesh is {mesh.dimension}D")
    names = AXES[: mesh.dimension] + extra
    return lambda rule, *more: formula(dict(zip(names, (*rule.coordinates, *more), strict=True)))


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
    """`values` spread over the rule's points, if all are finite."""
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
    """The function under `key`. Its values are checked at each use, and errors name the key."""
    with keys.blame(key):
        function = _unchecked(keys, key, mesh, extra)

    def evaluate(rule: Quadrature, *more: float) -> Floats:
        with keys.blame(key):
            return checked_values(function(rule, *more), rule)

    return evaluate


def _unchecked(keys: Keys, key: str, mesh: Mesh, extra: tuple[str, ...] = ()) -> SpatialFunction:
    value = keys.get(key)
    if is_number(value) or isinstance(value, str):
        if is_number(value) and not abs(value) < _LARGEST:
            raise InputError(f"must be finite, not {quoted(value)}")
        if _FILE_NAME.fullmatch(str(value)):
            raise InputError(
                f'{quoted(value)} is no formula; write {{ file = "..." }} for an array, '
                '{ raster = "..." } for a map, or for many forcings { table = "..." } or --forcings'
            )
        return formula_function(str(value), mesh, extra)
    if isinstance(value, _Row):
        return array_function(value.fields.values(value.row), mesh, value.fields.place)
    if not extra and is_array(value):
        return _stored_function(keys.beside(key, {"file": value}), mesh)
    if callable(value):
        return lambda rule, *more: value(*(axis.copy() for axis in rule.coordinates), *more)
    if not extra and isinstance(value, Mapping):
        return table_function(keys.table(key, FUNCTION_KEYS), mesh)
    raise InputError(f"must be a formula in quotes or a number, not {quoted(plain(value))}")


def table_function(keys: Keys, mesh: Mesh) -> SpatialFunction:
    """The function of a table that has one of `formula`, `regions`, `file` and `raster`."""
    kind = keys.one_of("formula", "regions", "file", "raster", required=True)
    if kind == "raster":
        return raster_function(keys, "raster", mesh)
    if kind != "file":
        keys.refuse(ARRAY_KEYS, "without file")
        keys.refuse(RASTER_KEYS, "without raster")
    if kind == "formula":
        return read_function(keys, "formula", mesh)
    if kind == "regions":
        return _region_function(keys.table("regions"), mesh)
    return _stored_function(keys, mesh)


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


def assign_pieces(keys: Keys, members: Mapping[str, Array], count: int) -> Array:
    """For each of `count` items, the position in `members` of the piece that holds it, or -1.

    A piece inside a larger one wins. Other overlaps must agree on their value.
    """
    names, owner = list(members), np.full(count, -1)
    for position in sorted(range(len(names)), key=lambda p: -len(members[names[p]])):
        name, items = names[position], members[names[position]]
        for other in (names[p] for p in np.unique(owner[items]) if p >= 0):
            nested = len(items) < len(members[other]) and np.isin(items, members[other]).all()
            value = keys.resolved[name]
            same = value == keys.resolved[other] and not _DESCRIBED.search(str(value))
            if not (nested or same):
                raise keys.error(name, f"overlaps {quoted(other)}, which has another value")
        owner[items] = position
    return owner


def region_cells(keys: Keys, mesh: Mesh) -> dict[str, Ints]:
    """The cells on which each entry of a table of regions holds. Each cell has one."""
    rest = next((name for name in keys.data if loose(name) == "elsewhere"), None)
    members = {}
    for name in keys.data:
        if name != rest:
            with keys.blame(name):
                members[name] = mesh.region(name)
    owner = assign_pieces(keys, members, len(mesh.cells))
    if rest is None and (owner < 0).any():
        raise keys.error(
            None, f"{(owner < 0).sum()} cells lie in none of these regions; add elsewhere = ..."
        )
    cells = {name: np.flatnonzero(owner == position) for position, name in enumerate(members)}
    return cells if rest is None else cells | {rest: np.flatnonzero(owner < 0)}


def _region_function(keys: Keys, mesh: Mesh) -> SpatialFunction:
    functions = []
    for name in keys.data:
        with keys.blame(name):
            functions.append(_unchecked(keys, name, mesh))
    owner, places = np.empty(len(mesh.cells), dtype=np.int64), list(keys.data)
    for name, cells in region_cells(keys, mesh).items():
        owner[cells] = places.index(name)
    tables = {places.index(name) for name, value in keys.data.items() if isinstance(value, Mapping)}

    def evaluate(rule: Quadrature) -> Floats:
        if rule.cells is None:
            raise InputError("values per region have no meaning on the boundary")
        values = np.zeros(rule.shape)
        for position, function in enumerate(functions):
            inside = owner[rule.cells] == position
            if isinstance(function, RasterFunction) or position in tables:
                # A raster needs to cover only its own region.
                part = rule.on(np.arange(len(mesh.cells))[rule.cells][inside])
                values[inside] = checked_values(function(part), part)
                continue
            own = np.where(inside[:, None], function(rule), 0)
            values[inside] = checked_values(own, rule)[inside]
        return values

    return evaluate
