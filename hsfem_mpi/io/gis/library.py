"""rasterio, which is optional, and the settings under which it is used."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hsfem_mpi.errors import InputError

_SETTINGS = {
    # GDAL then neither looks for files beside the one that it opens, nor writes any.
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_PAM_ENABLED": "NO",
    "GDAL_GEOREF_SOURCES": "INTERNAL",
    # It then gives the corners of pixels even where a file gives their centres (pixel-is-point).
    "GTIFF_POINT_GEO_IGNORE": "NO",
    "GTIFF_IGNORE_READ_ERRORS": "NO",
}


@contextmanager
def rasterio_for(subject: str) -> Iterator[Any]:
    """Yield the module rasterio. If it is missing, the error's message starts with `subject`."""
    try:
        import rasterio
    except ImportError:
        raise InputError(
            f"{subject} needs rasterio; run `pip install rasterio`, or install the extra `gis`"
        ) from None
    with rasterio.Env(**_SETTINGS), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio
