"""The form { raster = ... } of a function of space."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.functions.arrays import read_array, read_marks
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.errors import InputError, printable, quoted
from hsfem_mpi.fem.elements import CornerRule, Quadrature
from hsfem_mpi.io.arrays import array_format, is_array, refuse_dataset
from hsfem_mpi.io.ascii_grids import is_ascii_grid, open_ascii_grid
from hsfem_mpi.io.gis.averages import rule_values
from hsfem_mpi.io.gis.geotiff import open_geotiff
from hsfem_mpi.io.gis.gridded import gridded_raster
from hsfem_mpi.io.gis.raster import Raster
from hsfem_mpi.io.gis.sampling import Sampler
from hsfem_mpi.io.gis.tiff_checks import is_tiff
from hsfem_mpi.io.missing import mark_advice
from hsfem_mpi.io.number_array import NumberArray
from hsfem_mpi.io.text import read_text
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.parallel.collective import log

# The keys that may stand beside `raster`, with `dataset`.
RASTER_KEYS = ("band", "interpolation", "scale")
# Under this key, a problem's description lists the coordinate systems of its rasters.
CRS_KEY = "raster_crs"
_INSET = 1e-4
_REMOTE = re.compile(r"\s*(/vsi|[a-z][a-z0-9+]+://)", re.IGNORECASE)


def names_geotiff(keys: Keys, key: str) -> bool:
    return not is_array(keys.get(key)) and is_tiff(_local_path(keys, key))


def raster_function(
    keys: Keys, key: str, mesh: Mesh, array: NumberArray | None = None
) -> "RasterFunction":
    """Return the raster under `key` as a function of space.

    `array` is the raster's content, if the caller has opened it already.
    """
    keys.refuse(("at", "axes", "sheet"), "for a raster, which lies by its own coordinates")
    linear = keys.choice("interpolation", ("nearest", "linear"), "nearest") == "linear"
    scale = keys.number("scale", 1.0, low=-1e300)
    with keys.blame(key):
        raster = _open(keys, key, mesh, array)
    raster = replace(raster, marks=replace(raster.marks, declared=read_marks(keys)))
    _note_crs(keys, raster)
    _warn_of_units(raster, mesh)
    return RasterFunction(keys, key, raster, linear, scale)


class RasterFunction:
    """A raster as a function of a quadrature rule.

    It keeps its last values, because the same load is assembled many times.
    """

    def __init__(self, keys: Keys, key: str, raster: Raster, linear: bool, scale: float) -> None:
        self._keys, self._key = keys, key
        self._raster, self._linear, self._scale = raster, linear, scale
        self._last: tuple[Quadrature, Floats] | None = None

    def __call__(self, rule: Quadrature) -> Floats:
        if not len(rule.simplices):
            return np.zeros(rule.shape)
        if self._last is None or not _is_same(self._last[0], rule):
            with self._keys.blame(self._key):
                self._last = rule, self._read(rule)
        return self._scale * self._last[1]

    def _read(self, rule: Quadrature) -> Floats:
        raster = self._raster
        with raster.open() as read:
            sampler = Sampler(raster, read, self._linear)
            found = rule_values(sampler, rule.mesh.points[rule.simplices], _hats(rule))
        if found.skip_pixels:
            log.warning(
                "%s: is too fine for every pixel to count on this 3D mesh, so totals may be off; "
                "average it to about the size of the cells (gdalwarp -r average)",
                raster.name,
            )
        if sampler.suspect is not None:
            log.warning("%s: holds %s", raster.name, mark_advice(sampler.suspect, " on the mesh"))
        return found.values


def _is_same(first: Quadrature, second: Quadrature) -> bool:
    alike = first.mesh is second.mesh and first.shape == second.shape
    return alike and np.array_equal(first.simplices, second.simplices)


def _hats(rule: Quadrature) -> Floats:
    """The barycentric coordinates of the rule's points: points x corners."""
    nodes = np.arange(len(rule.mesh.points))
    hats = np.column_stack([rule.from_nodes(1.0 * (nodes == n))[0] for n in rule.simplices[0]])
    # A corner may touch a pixel without data, so it is read a little way inside its simplex.
    return hats + isinstance(rule, CornerRule) * _INSET * (1 / hats.shape[1] - hats)


def _local_path(keys: Keys, key: str) -> Path:
    name = keys.text(key)
    if _REMOTE.match(name) and not os.path.lexists(keys.base / name):
        raise keys.error(key, f"{quoted(name)} is no local file; download or unpack it first")
    return keys.path(key)


def _open(keys: Keys, key: str, mesh: Mesh, array: NumberArray | None) -> Raster:
    band = keys.text("band") if isinstance(keys.get("band", None), str) else None
    if band is None:
        band = keys.integer("band", None)
    if is_array(keys.get(key)):
        return gridded_raster(array or read_array(keys, key)[0], mesh, band)
    path = _local_path(keys, key)
    if is_tiff(path):
        refuse_dataset(path, keys.text("dataset", None))
        if mesh.dimension == 1:
            raise InputError(f"{printable(path)}: is a map, but the mesh is 1D; use 1D NetCDF")
        return open_geotiff(path, band)
    if is_ascii_grid(path):
        refuse_dataset(path, keys.text("dataset", None))
        grid = replace(array or open_ascii_grid(path), crs=_projection_beside(path))
        return gridded_raster(grid, mesh, band)
    if array_format(path) is None:
        raise InputError(
            f"{printable(path)}: is no GeoTIFF, Esri ASCII grid or NetCDF file; convert it, for "
            "example with gdal_translate -of GTiff"
        )
    return gridded_raster(array or read_array(keys, key)[0], mesh, band)


def _projection_beside(path: Path) -> str:
    """Return the text of the .prj file beside an ASCII grid, or "" if there is none."""
    beside = filter(os.path.isfile, (path.with_suffix(".prj"), path.with_suffix(".PRJ")))
    return next(map(read_text, beside), "").strip()


def _note_crs(keys: Keys, raster: Raster) -> None:
    known = keys.root.coordinate_systems
    if not raster.crs or raster.crs in known:
        return
    if known:
        crs, name = next(iter(known.items()))
        log.warning(
            "%s: its coordinate system %s is not that of %s, %s; neither is reprojected, so "
            "bring both to the mesh's (gdalwarp -t_srs)",
            *(raster.name, quoted(raster.crs), name, quoted(crs)),
        )
    known[raster.crs] = raster.name
    keys.root.resolved[CRS_KEY] = list(known)


def _warn_of_units(raster: Raster, mesh: Mesh) -> None:
    """Warn if the mesh and the raster seem to have different units, though they overlap."""
    points = mesh.points[:, : len(raster.shape)]
    spans = np.ptp((points - raster.origin) @ raster.frame.T, axis=0)
    if raster.in_degrees:
        log.warning(
            "%s: is in degrees, so the mesh's coordinates are taken as longitude and latitude; "
            "if they are lengths, reproject the raster (gdalwarp -t_srs)",
            raster.name,
        )
    elif max(raster.shape) > 1 and (spans <= [np.diff(e).min() for e in raster.edges]).all():
        log.warning(
            "%s: the whole mesh is no larger than one of its pixels; check that both are in the "
            "same units",
            raster.name,
        )
