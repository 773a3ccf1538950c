"""Coordinate reference systems, as EPSG codes or as WKT. They label data, and never move it."""

import re
import uuid
from contextlib import suppress
from typing import Any

from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.io.gis.library import rasterio_for

_CODE = re.compile(r"(?:(EPSG|ESRI)\s*:\s*)?(\d{1,9})", re.IGNORECASE)
_WKT = re.compile(r"[A-Z_]+\s*\[.*\]", re.IGNORECASE | re.DOTALL)
# The older form of a .prj file, with lines such as "Projection UTM" and "Zone 33".
_ARCINFO = re.compile(r"\s*Projection\s+\w", re.IGNORECASE)
_GEOGRAPHIC = re.compile(r"\s*(Projection\s+)?GEOG", re.IGNORECASE)
_ONE_PIXEL = b"ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n0\n"


def parse_crs(text: str) -> Any:
    """Return rasterio's CRS. GDAL's general parser would take some text for a file or a URL."""
    with rasterio_for("a coordinate system") as rasterio, suppress(ValueError):
        if code := _CODE.fullmatch(text.strip()):
            return rasterio.crs.CRS.from_authority((code[1] or "EPSG").upper(), code[2])
        if _WKT.fullmatch(text.strip()):
            return rasterio.crs.CRS.from_wkt(text.strip())
        if _ARCINFO.match(text) and (crs := _from_arcinfo(rasterio, text)):
            return crs
    raise InputError(
        f"{quoted(text)} is no known coordinate system; give a code such as EPSG:32633, or WKT"
    )


def _from_arcinfo(rasterio: Any, text: str) -> Any:
    """Read ArcInfo's form of a coordinate system.

    GDAL reads this form only from a file beside a grid, so both files are made in memory.
    """
    folder = uuid.uuid4().hex
    with (
        rasterio.MemoryFile(text.strip().encode(), dirname=folder, filename="grid.prj"),
        rasterio.MemoryFile(_ONE_PIXEL, dirname=folder, filename="grid.asc") as grid,
        grid.open(driver="AAIGrid") as data,
    ):
        return data.crs if data.crs and (data.crs.is_projected or data.crs.is_geographic) else None


def is_same_crs(first: Any, second: Any) -> bool:
    """Tell whether two of rasterio's systems place points alike, whatever their names."""
    return bool(first == second or (first.to_dict() and first.to_dict() == second.to_dict()))


def metres_per_unit(text: str) -> float | None:
    """Return the length of a projected system's unit, or None if the system has no such unit."""
    try:
        crs = parse_crs(text)
    except InputError:
        # Without rasterio, the usual unit is assumed unless the text names another.
        is_other = not text or is_geographic(text) or re.search("foot|feet", text, re.IGNORECASE)
        return None if is_other else 1.0
    return float(crs.linear_units_factor[1]) if crs.is_projected else None


def standard_crs(text: str) -> str:
    """Return the system's code if rasterio knows one, so that two spellings compare equal."""
    if text:
        with suppress(InputError):
            crs = parse_crs(text)
            with rasterio_for("a coordinate system"):
                code = crs.to_authority()
                return ":".join(code) if code else str(crs.to_wkt())
    return text


def is_geographic(text: str) -> bool:
    """Tell whether coordinates are degrees. Without rasterio, a bare code counts as projected."""
    if text:
        with suppress(InputError):
            return bool(parse_crs(text).is_geographic)
    return _GEOGRAPHIC.match(text) is not None
