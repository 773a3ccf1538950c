"""Fields on a 2D mesh as the bands of a GeoTIFF."""

import math
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.config.functions.rasters import CRS_KEY
from hsfem_mpi.config.keys import is_number
from hsfem_mpi.errors import InputError, counted, printable, quoted
from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.stored_array import StoredArray
from hsfem_mpi.io.atomic import replacing
from hsfem_mpi.io.gis.crs import is_same_crs, parse_crs, standard_crs
from hsfem_mpi.io.gis.library import rasterio_for
from hsfem_mpi.io.gis.tiff_checks import remove_side_cars
from hsfem_mpi.mesh.mesh import measures
from hsfem_mpi.mesh.overlay import Triangles, box_pixels, pixel_boxes
from hsfem_mpi.parallel.collective import log

# By default a pixel is half as wide as the smallest tenth of the cells, within these counts along
# the map's longer side. Its size is then rounded down to one of these digits.
_SMALL_CELLS, _FEWEST_PIXELS, _MOST_PIXELS = 0.1, 200, 1000
_ROUND_DIGITS = (1, 2, 5)
# What rounding may do to a count of pixels, and to a barycentric coordinate.
_ROUNDING = 1e-7
_LAYOUT = {"compress": "deflate", "predictor": 3, "interleave": "band", "bigtiff": "if_safer"}


@dataclass(frozen=True, eq=False)
class Band:
    """One band of a map. Its values at the nodes are `fields[index]`, which is read late."""

    name: str
    fields: Floats | StoredArray
    index: int | tuple[int, int]


@dataclass(frozen=True, eq=False)
class _Pixels:
    """The flat indices of the pixels whose centres lie in the mesh, and their cells' nodes."""

    shape: tuple[int, int]
    inside: Ints
    nodes: Ints
    hats: Floats

    def image(self, values: Floats) -> Floats:
        image = np.full(self.shape, np.nan)
        image.flat[self.inside] = np.einsum("pi,pi->p", values[self.nodes], self.hats)
        return image


def write_geotiff(
    output: Path, result: Result, bands: Sequence[Band], pixel_size: float | None, crs: str | None
) -> None:
    """Write a north-up map that starts at the mesh's north-western corner."""
    name, points = printable(output), result.points
    if points.shape[1] != 2:
        raise InputError(
            f"{name}: a GeoTIFF needs a 2D result, and this one is {points.shape[1]}D; export a "
            ".vtu file"
        )
    with rasterio_for(f"{name}: writing a GeoTIFF") as rasterio:
        system = _chosen_crs(result, crs, name)
        size = _default_size(result) if pixel_size is None else pixel_size
        width, height = _counts(np.ptp(points, axis=0), size, len(bands), name)
        west, north = points[:, 0].min(), points[:, 1].max()
        pixels = _locate((points - [west, north]) / [size, -size], result.cells, width, height)
        if not len(pixels.inside):
            raise InputError(f"{name}: no pixel's centre lies in the mesh; lower the pixel size")
        profile = {"width": width, "height": height, "count": len(bands), "crs": system}
        profile["transform"] = rasterio.Affine(size, 0, west, 0, -size, north)
        # GDAL may only log a failed write, so it writes to memory and Python to the disk.
        with replacing(output) as partial, rasterio.MemoryFile() as memory:
            with memory.open("GTiff", dtype="float64", nodata=np.nan, **profile, **_LAYOUT) as data:
                for number, band in enumerate(bands, 1):
                    data.write(pixels.image(np.asarray(band.fields[band.index])), number)
                    data.set_band_description(number, band.name)
            with memory.open() as data:
                kept = data.crs
            memory.seek(0)
            with partial.open("wb") as file:
                shutil.copyfileobj(memory, file)
        remove_side_cars(output)
        if system and not (kept and is_same_crs(kept, system)):
            log.warning(
                "%s: a GeoTIFF cannot hold the coordinate system %s, so the map has %s; assign "
                "the system in your GIS program",
                *(name, quoted(system.to_string()), quoted(kept.to_string()) if kept else "none"),
            )


def _chosen_crs(result: Result, given: str | None, name: str) -> Any:
    known = [standard_crs(str(text)) for text in result.problem.get(CRS_KEY, [])]
    known = list(dict.fromkeys(known))
    if given is not None:
        system = parse_crs(str(given))
        if known and standard_crs(str(given)) not in known:
            log.warning(
                "%s: is labelled %s, though the problem's rasters are in %s; the coordinates "
                "are not reprojected",
                *(name, quoted(given), quoted(known[0])),
            )
        return system
    cause = "the problem's rasters disagree" if known else "no raster of the problem names one"
    if len(known) == 1:
        try:
            return parse_crs(known[0])
        except InputError:
            cause = f"that of the problem's rasters, {quoted(known[0])}, is unknown"
    log.warning("%s: gets no coordinate system, as %s; give one with --crs", name, cause)
    return None


def _default_size(result: Result) -> float:
    longest = np.ptp(result.points, axis=0).max()
    widths = np.sqrt(2 * measures(result.points, result.cells))
    size = np.quantile(widths, _SMALL_CELLS) / 2
    size = np.clip(size, longest / _MOST_PIXELS, longest / _FEWEST_PIXELS) * (1 + _ROUNDING)
    power = math.floor(math.log10(size))
    return max(step for digit in _ROUND_DIGITS if (step := float(f"{digit}e{power}")) <= size)


def _counts(extent: Floats, size: float, bands: int, name: str) -> tuple[int, int]:
    """Return the numbers of columns and rows of pixels that cover the mesh."""
    if not (is_number(size) and 0 < size < math.inf):
        raise InputError(f"{name}: the pixel size must be a number above 0, not {quoted(size)}")
    if bands > limits.MAP_BANDS:
        raise InputError(
            f"{name}: a GeoTIFF holds at most {limits.MAP_BANDS:,} bands, not {bands:,}; choose "
            "forcings with -f"
        )
    with np.errstate(over="ignore"):
        width, height = np.maximum(np.ceil(extent / size - _ROUNDING), 1)
        allowed = min(limits.MAP_PIXELS, limits.MAP_VALUES // bands)
        if width * height > allowed:
            raise InputError(
                f"{name}: would have {width:.6g} x {height:.6g} pixels, above the limit of "
                f"{allowed:,} for {counted(bands, 'band')}; raise the pixel size, or choose "
                "forcings with -f"
            )
    return int(width), int(height)


def _locate(points: Floats, cells: Ints, width: int, height: int) -> _Pixels:
    """Find the cell of each pixel's centre. `points` are in pixels from the map's corner."""
    triangles, found = Triangles(points[cells]), []
    edges = np.arange(width + 1.0), np.arange(height + 1.0)
    for owners, pixels in box_pixels(*pixel_boxes(triangles.corners, edges)):
        hats = triangles.hats(owners, pixels + 0.5)
        inside = hats.min(axis=1) >= -_ROUNDING
        found.append((pixels[inside] @ [1, width], cells[owners[inside]], hats[inside]))
    return _Pixels((height, width), *map(np.concatenate, zip(*found, strict=True)))
