"""What GDAL would pass over in silence: tags that were cut off, and files beside a TIFF."""

import math
import os
import re
import struct
from pathlib import Path
from typing import BinaryIO

from hsfem_mpi.errors import InputError, printable
from hsfem_mpi.io.text import open_file

_CLASSIC, _BIG = (b"II*\0", b"MM\0*"), (b"II+\0", b"MM\0+")
TIFF_SIGNATURES = _CLASSIC + _BIG
# The bytes in one value, by a tag's type. Other types have one.
_TYPE_BYTES = {3: 2, 8: 2, 4: 4, 9: 4, 11: 4, 13: 4, 5: 8, 10: 8, 12: 8, 16: 8, 17: 8, 18: 8}
# An image, its mask and their overviews take far fewer.
_MOST_DIRECTORIES = 256
_SIDE_CAR_BYTES = 2**26
EMBED = "write one file that holds it all, with gdal_translate IN.tif OUT.tif"


def is_tiff(path: Path) -> bool:
    with open_file(path) as file:
        head = file.read(4)
    return head in TIFF_SIGNATURES


def check_whole(path: Path) -> None:
    """A lost tag may be the no-data value or the scale, and a lost directory the mask."""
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
    mask, notes = (path.with_name(f"{path.name}.{suffix}") for suffix in ("msk", "aux.xml"))
    if os.path.isfile(mask):
        raise InputError(
            f"{printable(path)}: its mask is in {printable(mask.name)}, which is not read; "
            f"{EMBED} --config GDAL_TIFF_INTERNAL_MASK YES"
        )
    if not os.path.isfile(notes):
        return
    with open_file(notes, _SIDE_CAR_BYTES) as file:
        text = file.read().decode(errors="replace")
    for key, numbers in own.items():
        for given in re.findall(rf"<{key}(?:\s[^<>]*)?>([^<]*)<", text):
            if not all(_is_among(word, numbers) for word in given.split(",")):
                raise InputError(
                    f"{printable(path)}: {printable(notes.name)} gives it another {key}, and is "
                    f"not read; {EMBED}"
                )


def _is_among(word: str, numbers: list[float | None]) -> bool:
    try:
        given = float(word)
    except ValueError:
        return False
    return math.isnan(given) or any(n is not None and math.isclose(given, n) for n in numbers)
