"""The one reader of arrays in a problem: from a file or from Python, as rows on a mesh."""

import math
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.config.keys import Keys, is_list, is_number, plain
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.io.arrays import is_array, open_array, user_array
from hsfem_mpi.io.axes import LIST, ROWS, SPACE, Axes, Form, Reading, Use, choose_reading
from hsfem_mpi.io.missing import Marks, mark_advice
from hsfem_mpi.io.number_array import Dimension, NumberArray, RowArray
from hsfem_mpi.mesh.grid import TensorGrid, find_grid
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.refine import unrefined
from hsfem_mpi.parallel.collective import log

# The keys that may stand beside an array's `file` or `table`.
ARRAY_KEYS = ("dataset", "sheet", "at", "axes", "missing")
MISSING = "NaN, masked, a fill value or outside the valid range"
# A file's coordinates match the mesh within this share of a step. A half lets a box's corner
# stand for its centre.
_COORDINATE_SLACK = 0.51
# A file that gives the ends of its pixels leaves no such doubt.
_BOUNDED_SLACK = 0.05


@dataclass(frozen=True)
class ArrayOptions:
    """The keys that may stand beside an array's `file` or `table`."""

    dataset: str | None = None
    sheet: str | None = None
    at: str | None = None
    axes: Axes | None = None
    missing: tuple[float, ...] | None = None

    @classmethod
    def read(cls, keys: Keys) -> "ArrayOptions":
        axes = None
        if "axes" in keys:
            given = keys.get("axes")
            text = "".join(map(str, given)) if is_list(given) else keys.text("axes")
            with keys.blame("axes"):
                axes = Axes.parse(text)
        at = keys.choice("at", ("nodes", "cells")) if "at" in keys else None
        return cls(keys.text("dataset", None), keys.text("sheet", None), at, axes, read_marks(keys))

    def open(self, path: Path) -> NumberArray:
        return open_array(path, self.dataset, self.sheet)

    def marked(self, array: NumberArray) -> NumberArray:
        """Return the array with the marks that `missing` declares."""
        return replace(array, marks=replace(array.marks, declared=self.missing))


def read_marks(keys: Keys) -> tuple[float, ...] | None:
    """Return the numbers under the key `missing`, or None if the key is absent."""
    if "missing" not in keys:
        return None
    given = keys.get("missing")
    marks = list(given) if is_list(given) else [given]
    if not all(is_number(mark) and abs(mark) <= sys.float_info.max for mark in marks):
        raise keys.error(
            "missing",
            "must be a finite number such as -9999, a list of such numbers, or [] if every "
            f"number in the file is a value, not {quoted(plain(given))}",
        )
    return tuple(map(float, marks))


@dataclass(frozen=True, eq=False)
class Fields:
    """Rows of values on a mesh. `order` holds, for each node or cell, its position in a row."""

    rows: RowArray
    place: str
    order: Ints

    def values(self, row: int) -> Floats:
        """Return one row's value for each node or cell, in the mesh's order. NaN means missing."""
        return self.rows.take(np.array([row]))[0, self.order]


def read_array(keys: Keys, key: str) -> tuple[NumberArray, ArrayOptions]:
    """Open the array or the file under `key`, and read the keys beside it."""
    options = ArrayOptions.read(keys)
    with keys.blame(key):
        if is_array(keys.get(key)):
            array = user_array(keys.get(key), f"the array of {keys.where}")
        else:
            array = options.open(keys.path(key))
    return options.marked(array), options


def read_fields(keys: Keys, key: str, mesh: Mesh, use: Use) -> Fields:
    array, options = read_array(keys, key)
    with keys.blame(key):
        return mesh_fields(array, mesh, use, options)


def mesh_fields(array: NumberArray, mesh: Mesh, use: Use, options: ArrayOptions) -> Fields:
    mesh = unrefined(mesh)
    counts = {"nodes": len(mesh.points), "cells": len(mesh.cells)}
    forms = [Form(place, {LIST: n}) for place, n in counts.items() if options.at in (None, place)]
    # Most lists need no grid, and finding it takes a pass over the mesh.
    is_plain = array.shape in [(form.sizes[LIST],) for form in forms] and not array.dimensions
    grid = None if is_plain and options.axes is None else find_grid(mesh)
    if grid is not None:
        forms += [
            Form(place, dict(zip(SPACE, map(len, _sites(grid, place)), strict=False)))
            for place in counts
        ]
    reading = choose_reading(array, forms, use, options.axes)
    if reading is None:
        raise _misfit(array, mesh, grid, use, options)
    rows = chosen_rows(options.marked(array), reading)
    # A single function may be used on a part of the mesh only, where the mark does no harm.
    rows = _watched(rows, warn=use is Use.FUNCTION)
    if grid is None or reading.form.is_list:
        return Fields(rows, reading.form.place, np.arange(rows.shape[1]))
    return Fields(rows, reading.form.place, _grid_order(array, reading, grid, options.axes))


def chosen_rows(array: NumberArray, reading: Reading) -> RowArray:
    axis = reading.row_axis
    if axis is not None and array.shape[axis] > 1 and (blank := array.blank_rows(axis)):
        log.warning(
            "%s: row %d of %d holds only the file's fill value, as a row that was never written "
            "does; check that its writer finished",
            array.name,
            blank[-1] + 1,
            array.shape[axis],
        )
    return array.rows(axis)


def _watched(rows: RowArray, warn: bool) -> RowArray:
    """Return rows that refuse an undeclared mark such as -9999 when they are read, or warn of it.

    One of many rows may be read by any rank, and only the first rank's warnings are shown.
    """
    marks = rows.marks

    def fetch(indices: Ints) -> Array:
        values = rows.fetch(indices)
        if (mark := marks.suspect(values)) is None:
            return values
        holds = np.isnan(replace(marks, declared=(mark,)).removed(values)) & ~np.isnan(values)
        row = indices[np.argwhere(holds)[0, 0]]
        place = f"{rows.name}, row {row + 1}" if rows.count > 1 else rows.name
        if not warn:
            raise InputError(f"{place}: holds {mark_advice(mark)}")
        log.warning("%s: holds %s", place, mark_advice(mark))
        return values

    return replace(rows, fetch=fetch, marks=Marks(declared=()))


def complete_rows(rows: RowArray) -> RowArray:
    """Return rows that refuse a missing or infinite value when they are read."""
    rows = _watched(rows, warn=False)

    def fetch(indices: Ints) -> Array:
        values = rows.fetch(indices)
        if not np.isfinite(values).all():
            row, *place = np.argwhere(~np.isfinite(values))[0].tolist()
            cause = f"missing ({MISSING})" if np.isnan(values[(row, *place)]) else "infinite"
            raise InputError(
                f"{rows.name}, row {indices[row] + 1}: the value at index {place or [0]} is "
                f"{cause}; fill it in, or drop the row if it was never written"
            )
        return values

    return replace(rows, fetch=fetch)


def _sites(grid: TensorGrid, place: str) -> list[Floats]:
    """Return the coordinates of the nodes, or of the boxes' centres, along each axis."""
    return [line if place == "nodes" else (line[1:] + line[:-1]) / 2 for line in grid.lines]


def _grid_order(array: NumberArray, reading: Reading, grid: TensorGrid, axes: Axes | None) -> Ints:
    place = reading.form.place
    steps, sites = grid.nodes if place == "nodes" else grid.boxes, _sites(grid, place)
    order = np.zeros(len(steps), dtype=np.int64)
    for axis, letter in enumerate(reading.letters):
        if letter in ("", ROWS):
            continue
        along, size = SPACE.index(letter), array.shape[axis]
        if axes is not None and letter in axes.falling:
            rising = np.arange(size)[::-1]
        else:
            rising = _rising(_dimension(array, axis, letter), sites[along], array.name)
        order = order * size + rising[steps[:, along]]
    return order


def _dimension(array: NumberArray, axis: int, letter: str) -> Dimension:
    own = array.dimensions[axis] if array.dimensions else Dimension()
    beside = array.vectors.get(letter, np.empty(0))
    if own.coordinates is None and len(beside) == array.shape[axis]:
        return replace(own, name=own.name or letter, coordinates=beside)
    return own


def is_count(coordinates: Floats) -> bool:
    """Tell whether the coordinates are only indices that count from 0 or from 1."""
    return any(np.array_equal(coordinates, first + np.arange(len(coordinates))) for first in (0, 1))


def _rising(dimension: Dimension, sites: Floats, name: str) -> Ints:
    """Return the indices along an array's axis, from the mesh's low end to its high end."""
    given, unchanged = dimension.coordinates, np.arange(len(sites))
    if given is None:
        return unchanged
    if not np.isfinite(given).all() or len(np.unique(given)) < len(given):
        log.warning(
            "%s: the coordinates %s repeat or are missing, and are ignored",
            name,
            quoted(dimension.name),
        )
        return unchanged
    is_bounded = dimension.bounds is not None
    slack = (_BOUNDED_SLACK if is_bounded else _COORDINATE_SLACK) * np.gradient(sites)

    def matches(coordinates: Floats) -> bool:
        return bool((np.abs(np.sort(coordinates) - sites) <= slack).all())

    is_depth = dimension.is_depth
    if is_depth and not matches(given):
        given = -given
    if not (matches(given) or (is_count(given) and not is_bounded)):
        log.warning(
            "%s: its coordinates %s, from %g to %g, are not the mesh's, from %g to %g; "
            "the values are placed in the order of %s, and are not interpolated. To place one "
            "field by its coordinates, write `raster` for `file`",
            name,
            quoted(dimension.name),
            *(dimension.coordinates[[0, -1]] if dimension.coordinates is not None else ()),
            *sites[[0, -1]],
            "falling depth" if is_depth else "rising coordinates",
        )
    return np.argsort(given)


def _misfit(
    array: NumberArray, mesh: Mesh, grid: TensorGrid | None, use: Use, options: ArrayOptions
) -> InputError:
    nodes, cells, size = len(mesh.points), len(mesh.cells), math.prod(array.shape)
    fix = "give one value for each"
    if use is not Use.FUNCTION:
        fix = "give rows with one value for each"
    whole = [nodes, cells]
    if grid is not None and mesh.dimension > 1:
        boxes = tuple(len(line) - 1 for line in grid.lines)
        fix += f", or a grid of {boxes} boxes or {tuple(map(len, grid.lines))} nodes"
        whole.append(math.prod(boxes))
        if math.prod(boxes) in array.shape:
            fix = f"a list of the {math.prod(boxes)} boxes does not show their order, so {fix}"
    elif options.axes is not None or sum(length > 1 for length in array.shape) > 2:
        fix += ", since a grid with `axes` needs a box mesh"
    if use is Use.REALISATIONS and size in whole and len(array.shape) <= mesh.dimension:
        fix += "; a single field is the coefficient's `mean`"
    if options.at is not None:
        fix += f'; at = "{options.at}" allows only those'
    held = f"{size} values" if len(array.shape) == 1 else f"the shape {array.shape}"
    return InputError(
        f"{array.name}: has {held}, but the mesh has {nodes} nodes and {cells} cells; {fix}"
    )
