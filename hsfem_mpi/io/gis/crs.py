"""Coordinate reference systems, as EPSG codes or as WKT. They label data, and never move it."""

import re
from contextlib import suppress
from typing import Any

from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.io.gis.library import rasterio_for

_CODE = re.compile(r"(?:(EPSG|ESRI)\s*:\s*)?(\d{1,9})", re.IGNORECASE)
_WKT = re.compile(r"[A-Z_]+\s*\[.*\]", re.IGNORECASE | re.DOTALL)


def parse_crs(text: str) -> Any:
    """rasterio's CRS. GDAL's own parser is avoided, as it takes other text for a file or a URL."""
    with rasterio_for("a coordinate system") as rasterio, suppress(ValueError):
        if code := _CODE.fullmatch(text.strip()):
            return rasterio.crs.CRS.from_authority((code[1] or "EPSG").upper(), code[2])
        if _WKT.fullmatch(text.strip()):
            return rasterio.crs.CRS.from_wkt(text.strip())
    raise InputError(
        f"{quoted(text)} is no known coordinate system; give a code such as EPSG:32633, or WKT"
    )


def standard_crs(text: str) -> str:
    """The system's code where rasterio knows one, so that its spellings compare equal."""
    if text:
        with suppress(InputError):
            crs = parse_crs(text)
            with rasterio_for("a coordinate system"):
                code = crs.to_authority()
                return ":".join(code) if code else str(crs.to_wkt())
    return text


def is_geographic(text: str) -> bool:
    """Whether coordinates are degrees. Without rasterio, only WKT tells."""
    if text:
        with suppress(InputError):
            return bool(parse_crs(text).is_geographic)
    return text.lstrip().upper().startswith("GEOG")
