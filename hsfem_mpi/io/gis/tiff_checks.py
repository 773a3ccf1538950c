"""Checks that a TIFF is whole, and the handling of the files that GIS programs keep beside it."""

import html
import math
import os
import re
import struct
from pathlib import Path
from typing import BinaryIO

from hsfem_mpi.errors import InputError, printable
from hsfem_mpi.io.text import open_file
from hsfem_mpi.parallel.collective import log

_CLASSIC, _BIG = (b"II*\0", b"MM\0*"), (b"II+\0", b"MM\0+")
TIFF_SIGNATURES = _CLASSIC + _BIG
# The bytes in one value, by a tag's type. Other types have one.
_TYPE_BYTES = {3: 2, 8: 2, 4: 4, 9: 4, 11: 4, 13: 4, 5: 8, 10: 8, 12: 8, 16: 8, 17: 8, 18: 8}
# An image, its mask and their overviews take far fewer.
_MOST_DIRECTORIES = 256
_SIDE_CAR_BYTES = 2**26
_SIDE_CARS = ("ovr", "aux.xml", "aux", "msk", "msk.ovr", "ovr.aux.xml", "msk.aux.xml")
EMBED = "put everything into one file with gdal_translate IN.tif OUT.tif"


def is_tiff(path: Path) -> bool:
    with open_file(path) as file:
        head = file.read(4)
    return head in TIFF_SIGNATURES


def check_whole(path: Path) -> None:
    """Refuse a TIFF that is cut short. GDAL would read it without its no-data, scale or mask."""
    with open_file(path) as file:
        try:
            is_whole = _tags_fit(file, os.fstat(file.fileno()).st_size)
        except struct.error:
            is_whole = False
    if not is_whole:
        raise InputError(
            f"{printable(path)}: is not a whole GeoTIFF file (it is cut short); restore it or "
            "save it again"
        )


def _tags_fit(file: BinaryIO, size: int) -> bool:
    head = file.read(4)
    order = "<" if head.startswith(b"II") else ">"
    counter, pointer = ("Q", "Q") if head in _BIG else ("H", "I")

    def read(layout: str) -> tuple[int, ...]:
        return struct.unpack(order + layout, file.read(struct.calcsize(order + layout)))

    inline = struct.calcsize(order + pointer)
    file.seek(inline)
    for _ in range(_MOST_DIRECTORIES):
        (directory,) = read(pointer)
        if not 0 < directory < size:
            return directory == 0
        file.seek(directory)
        for _ in range(*read(counter)):
            _, kind, count, offset = read(f"HH{pointer}{pointer}")
            length = count * _TYPE_BYTES.get(kind, 1)
            if length > inline and offset + length > size:
                return False
    return True


def check_side_cars(path: Path, own: dict[str, list[float | None]]) -> None:
    """Refuse a TIFF whose values or place a file beside it would change.

    `own` holds the TIFF's numbers by their names in GDAL's .aux.xml.
    """
    mask = path.with_name(f"{path.name}.msk")
    if os.path.isfile(mask):
        raise InputError(
            f"{printable(path)}: its mask is in {printable(mask.name)}, which is not read; "
            f"{EMBED} --config GDAL_TIFF_INTERNAL_MASK YES"
        )
    text = _notes(path)
    for key, numbers in own.items():
        for given in re.findall(rf"<{key}(?:\s[^<>]*)?>([^<]*)<", text):
            if not all(_is_among(word, numbers) for word in given.split(",")):
                raise InputError(
                    f"{printable(path)}: {printable(path.name)}.aux.xml gives it another {key}, "
                    f"and is not read; {EMBED}"
                )


def crs_beside(path: Path) -> str:
    """Return the coordinate system in a TIFF's .aux.xml, which overrides the TIFF's own in GDAL."""
    found = re.search(r"<SRS(?:\s[^<>]*)?>([^<]*)<", _notes(path))
    return html.unescape(found[1]).strip() if found else ""


def remove_side_cars(path: Path) -> None:
    """Remove the pyramids, mask and statistics that GIS programs keep beside a TIFF.

    They describe the file that had this name before, and GDAL would show them for the new one.
    """
    for ending in _SIDE_CARS:
        for spelling in (ending, ending.upper()):
            stale = path.with_name(f"{path.name}.{spelling}")
            try:
                if os.path.lexists(stale):
                    stale.unlink()
            except OSError as error:
                log.warning(
                    "%s: belongs to the map that was replaced, and cannot be removed (%s); delete "
                    "it, or GIS programs will show the old map's values",
                    *(printable(stale), error.strerror),
                )


def _notes(path: Path) -> str:
    notes = path.with_name(f"{path.name}.aux.xml")
    if not os.path.isfile(notes):
        return ""
    with open_file(notes, _SIDE_CAR_BYTES) as file:
        return file.read().decode(errors="replace")


def _is_among(word: str, numbers: list[float | None]) -> bool:
    try:
        given = float(word)
    except ValueError:
        return False
    return math.isnan(given) or any(n is not None and math.isclose(given, n) for n in numbers)
