"""A band of a GeoTIFF, read through rasterio a window at a time."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import InputError, printable, quoted
from hsfem_mpi.io.gis.crs import is_geographic, standard_crs
from hsfem_mpi.io.gis.library import rasterio_for
from hsfem_mpi.io.gis.raster import Raster, WindowReader
from hsfem_mpi.io.gis.tiff_checks import EMBED, check_side_cars, check_whole, crs_beside
from hsfem_mpi.io.inputs import real_path
from hsfem_mpi.io.libraries import damage_reported
from hsfem_mpi.io.missing import Marks
from hsfem_mpi.io.versions import FileVersion

# How many bands a message lists.
_LISTED = 8


def open_geotiff(path: Path, band: int | str | None) -> Raster:
    """Open one band of a GeoTIFF. `band` is a number from 1, or the band's description."""
    name, real = printable(path), real_path(path)
    version = FileVersion(path)
    check_whole(path)
    with _dataset(real) as data, damage_reported(path, "GeoTIFF"):
        index, transform = _band_index(data, band, name), data.transform
        if data.count > 1:
            name += f", band {index}"
        if transform.is_identity or transform.is_degenerate or not np.isfinite(transform[:6]).all():
            raise InputError(
                f"{name}: does not say where its pixels lie. If a world file places it, {EMBED}. "
                "If control points place it, use gdalwarp"
            )
        if "complex" in data.dtypes[index - 1]:
            raise InputError(f"{name}: holds complex numbers; save a band of real ones")
        scale, offset = data.scales[index - 1], data.offsets[index - 1]
        if not (scale and np.isfinite([scale, offset]).all()):
            raise InputError(f"{name}: its scale or offset is not usable; correct it")
        own = {"NoDataValue": data.nodatavals, "Scale": data.scales, "Offset": data.offsets}
        check_side_cars(path, own | {"GeoTransform": transform[:6]})
        crs = standard_crs(crs_beside(path) or (data.crs.to_wkt() if data.crs else ""))
        shape, nodata = (data.width, data.height), data.nodatavals[index - 1]
        alphas = _alpha_bands(data)

    @contextmanager
    def reader() -> Iterator[WindowReader]:
        with version.unchanged(), _dataset(real) as data:

            def read(slices: tuple[slice, ...]) -> Floats:
                window = tuple((part.start, part.stop) for part in reversed(slices))
                with damage_reported(path, "GeoTIFF"):
                    stored = data.read(index, window=window)
                    gaps = data.read_masks(index, window=window) == 0
                    # GDAL's mask follows just one of: a stored mask, no-data, an alpha band.
                    for alpha in set(alphas) - {index}:
                        gaps |= data.read(alpha, window=window) == 0
                if nodata is not None:
                    gaps |= stored == nodata
                return np.where(gaps, np.nan, stored.astype(float) * scale + offset).T

            yield read

    matrix = np.reshape(transform[:6], (2, 3))
    edges = tuple(np.arange(size + 1.0) for size in shape)
    centres = tuple(line[:-1] + 0.5 for line in edges)
    frame = np.linalg.inv(matrix[:, :2])
    marks = Marks(scale=scale, offset=offset)
    return Raster(name, matrix[:, 2], frame, edges, centres, reader, crs, is_geographic(crs), marks)


@contextmanager
def _dataset(path: Path) -> Iterator[Any]:
    """Open a TIFF. `path` must be absolute, or GDAL could take it for a URL or a driver."""
    with rasterio_for(f"{printable(path)}: reading a GeoTIFF") as rasterio, ExitStack() as stack:
        if str(path).startswith("/vsi"):
            raise InputError(f"{printable(path)}: GDAL takes this for no local file; move it")
        with damage_reported(path, "GeoTIFF"):
            data = stack.enter_context(rasterio.open(path, driver="GTiff"))
        yield data


def _alpha_bands(data: Any) -> list[int]:
    return [index for index, kind in enumerate(data.colorinterp, 1) if kind.name == "alpha"]


def _band_index(data: Any, band: int | str | None, name: str) -> int:
    labels = dict(enumerate(data.descriptions, 1))
    if band is None:
        found = sorted(set(labels) - set(_alpha_bands(data)))
    elif isinstance(band, int):
        found = [band] if band in labels else []
    else:
        wanted = band.strip().casefold()
        found = [k for k, label in labels.items() if label and label.strip().casefold() == wanted]
    if len(found) == 1:
        return found[0]
    listed = [f"{k} ({quoted(label)})" if label else str(k) for k, label in labels.items()]
    choices = ", ".join(listed[:_LISTED]) + (f", ... {len(listed)}" if listed[_LISTED:] else "")
    cause = "has several bands" if found else f"has no band {quoted(band)}"
    raise InputError(f"{name}: {cause}; set `band` to one of {choices}")
