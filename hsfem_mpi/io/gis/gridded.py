"""An array with coordinates as a raster: NetCDF, xarray, or an Esri ASCII grid."""

import re
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.io.axes import SPACE
from hsfem_mpi.io.conventions import axis_letter
from hsfem_mpi.io.gis.crs import is_geographic, metres_per_unit, standard_crs
from hsfem_mpi.io.gis.raster import EDGE_SLACK, Raster
from hsfem_mpi.io.number_array import Dimension, NumberArray
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.parallel.collective import log

# The raster's second axis runs south, so that a point on an edge gets the pixel of a GeoTIFF.
_DIRECTIONS = (1.0, -1.0, 1.0)
# The units that coordinates may state, in metres.
_LENGTHS = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"100 ?km": 1e5,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 0.001,
    r"ft|f(oo|ee)t|international_f(oo|ee)t": 0.3048,
    r"us_survey_f(oo|ee)t": 1200 / 3937,
}
# Files write "feet" for the survey foot too, which is longer by 2 in a million.
_SAME_UNIT = 1e-5


def space_axes(array: NumberArray, dimension: int) -> dict[int, Dimension]:
    """Return the array's axes for the mesh's x, y and perhaps z, or {} if it has no coordinates."""
    found: dict[str, tuple[int, Dimension]] = {}
    for axis, own in enumerate(array.dimensions):
        letter = own.axis or axis_letter(own.name)
        beside = array.vectors.get(letter, np.empty(0))
        if own.coordinates is None and len(beside) == array.shape[axis]:
            own = replace(own, coordinates=beside)
        has_extent = array.shape[axis] > 1 or (own.bounds is not None and letter != "z")
        if letter in SPACE and has_extent:
            if letter in found:
                return {}
            found[letter] = axis, own
    letters = sorted(found)
    if len(letters) != dimension:
        # A map. Otherwise any axes will do, as a section in x and z lies on a mesh in x and y.
        letters = ["x", "y"] if dimension > 1 and {"x", "y"} <= set(found) else []
    axes = dict(found[letter] for letter in letters)
    is_placed = all(own.coordinates is not None and not own.is_assumed for own in axes.values())
    return axes if is_placed else {}


def gridded_raster(array: NumberArray, mesh: Mesh, band: int | str | None) -> Raster:
    """Return an array with coordinates as a raster.

    `band` counts from 1 along the one axis that is not of space, such as time.
    """
    axes, window = space_axes(array, mesh.dimension), array.window
    if not axes or window is None:
        names = ", ".join(own.name or "?" for own in array.dimensions)
        raise InputError(
            f"{array.name}: has no coordinates for a {mesh.dimension}D mesh (its dimensions are "
            f"{quoted(names) if names else 'unnamed'}); give each axis of space a name and a "
            "vector of coordinates, or an ASCII grid its corner and cellsize. An array in the "
            "mesh's own order goes under `file`"
        )
    fixed = _other_axes(array, axes, band)
    axes, crs = _in_units_of_mesh(axes, standard_crs(array.crs), mesh, array.name)
    directions = np.array(_DIRECTIONS[: len(axes)])
    edges, centres, falling = [], [], []
    for along, own in enumerate(axes.values()):
        sign = directions[along]
        if own.is_depth and mesh.points[:, along].mean() < 0:
            sign = -sign
        line = sign * np.asarray(own.coordinates)
        falling.append(line[0] > line[-1])
        centres.append(line[::-1] if falling[-1] else line)
        bounds = None if own.bounds is None else sign * own.bounds
        edges.append(_edges(centres[-1], bounds, f"{array.name}: its axis {quoted(own.name)}"))

    def read(slices: tuple[slice, ...]) -> Floats:
        chosen = dict(fixed)
        for axis, part, is_falling in zip(axes, slices, falling, strict=True):
            size = array.shape[axis]
            chosen[axis] = slice(size - part.stop, size - part.start) if is_falling else part
        values = np.asarray(window(tuple(chosen[axis] for axis in sorted(chosen))), dtype=float)
        values = values.transpose([*axes, *fixed])[(..., *[0] * len(fixed))]
        return np.flip(values, np.flatnonzero(falling).tolist())

    return Raster(
        array.name,
        np.zeros(len(axes)),
        np.diag(directions),
        tuple(edges),
        tuple(centres),
        lambda: nullcontext(read),
        crs,
        is_geographic(crs) or any(own.in_degrees for own in axes.values()),
        array.marks,
    )


def _in_units_of_mesh(
    axes: dict[int, Dimension], crs: str, mesh: Mesh, name: str
) -> tuple[dict[int, Dimension], str]:
    """Return the axes and the coordinate system to use, where the two differ in their unit.

    For example, a file may give x and y in km, in a UTM system that counts metres. A mesh in
    metres gets converted coordinates. A mesh in km gets them as they are, without the system.
    """
    unit = metres_per_unit(crs) if crs else None
    converted, gain = dict(axes), 0.0
    for along, (axis, own) in enumerate(axes.items()):
        length = next((n for key, n in _LENGTHS.items() if re.fullmatch(key, own.units)), None)
        is_level = (own.axis or axis_letter(own.name)) != "z"
        if unit and length and is_level and abs(length / unit - 1) > _SAME_UNIT:
            factor, stated = length / unit, own.units
            bounds = None if own.bounds is None else factor * own.bounds
            new = replace(own, coordinates=factor * np.asarray(own.coordinates), bounds=bounds)
            places = mesh.points[:, along]
            converted[axis] = new
            gain += _overlap(new, places) - _overlap(own, places)
    if converted == axes:
        return axes, crs
    if gain > 0:
        log.info(
            "%s: its coordinates are converted from %s to the unit of its system", name, stated
        )
        return converted, crs
    log.warning(
        "%s: its coordinates are in %s, which is not the unit of its coordinate system %s. The "
        "mesh is taken to be in %s too, so exported maps do not get that system",
        *(name, stated, quoted(crs), stated),
    )
    return axes, ""


def _overlap(axis: Dimension, places: Floats) -> float:
    """Return the share of their joint span that an axis and the mesh have in common."""
    line = np.ravel(axis.bounds if axis.bounds is not None else np.asarray(axis.coordinates))
    margin = 0 if axis.bounds is not None else np.ptp(line) / (len(line) - 1) / 2
    lows, highs = (line.min() - margin, places.min()), (line.max() + margin, places.max())
    return float((min(highs) - max(lows)) / (max(highs) - min(lows)))


def _other_axes(
    array: NumberArray, axes: dict[int, Dimension], band: int | str | None
) -> dict[int, slice]:
    """Return the slice that picks one layer from each axis that is not of space."""
    fixed = {axis: slice(0, 1) for axis in range(len(array.shape)) if axis not in axes}
    long = [axis for axis in fixed if array.shape[axis] > 1]
    if not long:
        if band not in (None, 1):
            raise InputError(f"{array.name}: has one layer only; leave out `band`")
        return fixed
    names = " and ".join(f"{array.shape[a]} along {quoted(array.dimensions[a].name)}" for a in long)
    if len(long) > 1:
        raise InputError(f"{array.name}: has layers on several axes, {names}; save one layer")
    count = array.shape[long[0]]
    if not (isinstance(band, int) and 1 <= band <= count):
        raise InputError(
            f"{array.name}: has several layers, {names}; set `band` to a number from 1 to {count}"
        )
    return fixed | {long[0]: slice(band - 1, band)}


def _edges(centres: Floats, bounds: Floats | None, subject: str) -> Floats:
    """Return the pixels' edges: the file's own bounds, or the places halfway between centres."""
    steps = np.diff(centres)
    if not (np.isfinite(centres).all() and (steps > 0).all()):
        raise InputError(
            f"{subject} has coordinates that repeat, are missing or are out of order; sort it"
        )
    if bounds is None:
        inner = centres[:-1] + steps / 2
        return np.concatenate([centres[:1] - steps[0] / 2, inner, centres[-1:] + steps[-1] / 2])
    low, high = np.sort(bounds.min(axis=1)), np.sort(bounds.max(axis=1))
    slack = EDGE_SLACK * (high - low)
    adjoin = (np.abs(low[1:] - high[:-1]) <= slack[1:]).all()
    around = ((low - slack <= centres) & (centres <= high + slack)).all()
    if not (adjoin and around and (slack > 0).all()):
        raise InputError(
            f"{subject} has bounds that leave gaps, overlap or miss its coordinates; correct or "
            "remove them"
        )
    return np.append(low, high[-1])
