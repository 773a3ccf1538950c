"""The CF conventions of NetCDF: packed values, missing ones, and the names of dimensions."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.io.missing import Marks
from hsfem_mpi.io.number_array import Dimension

# Gives a variable's attribute by name, or None.
Attributes = Callable[[str], Any]

# What NetCDF stores where nothing was written. Bytes have no such value.
DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_UNBOUNDED = (-np.inf, np.inf)
_MARKS_OF_MISSING = ("_FillValue", "missing_value", "nodata", "NoData", "NODATA_value")
_USUAL_MAPPINGS = ("spatial_ref", "crs")
_CRS_ATTRIBUTES = ("crs_wkt", "spatial_ref", "epsg_code", "esri_pe_string", "crs")
_PLACE = r"(c|s|i|v|f|g|\d|m|km|dim|idx|index|pos|mid|grid|axis|coord\w*|cent\w+|cells?|nodes?)?"
_LETTERS = {
    "x": rf"(n|i|dim|grid|cell|node|coord|utm)?x{_PLACE}|r?lon|longitude|east(ing)?|westeast",
    "y": rf"(n|i|dim|grid|cell|node|coord|utm)?y{_PLACE}|r?lat|latitude|north(ing)?|southnorth",
    "z": rf"(n|i|dim|grid|cell|node|coord)?z{_PLACE}|depth|height|elevation|altitude|bottomtop",
    "r": r"n?(run|reali[sz]ation|real|member|ens|ensemble|ensemblemember|sample|draw|sim|simulation"
    r"|scenario|forcing|case|time)s?",
    "n": r"n?(node|cell|element|vertex|vertice|variable)s?",
}


def axis_letter(name: str) -> str:
    """Return the letter for a dimension's name: x, y or z, r for rows, n for a list, or ""."""
    plain = re.sub(r"[\s_-]", "", name.rpartition("/")[2][:100].casefold())
    return next((letter for letter, names in _LETTERS.items() if re.fullmatch(names, plain)), "")


def coordinate_letter(name: str, shape: tuple[int, ...]) -> str:
    """The axis of space that a vector is named after, if any."""
    letter = axis_letter(name)
    is_vector = sum(size > 1 for size in shape) == 1
    return letter if is_vector and letter in ("x", "y", "z") else ""


def text_attribute(attributes: Attributes, name: str) -> str:
    value = attributes(name)
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return value.strip() if isinstance(value, str) else ""


def auxiliary_names(attributes: Attributes) -> list[str]:
    """Return the variables that only describe this variable, such as its coordinates."""
    keys = ("bounds", "coordinates", "grid_mapping", "ancillary_variables")
    return [name for key in keys for name in text_attribute(attributes, key).split()]


def described_crs(attributes: Attributes, beside: Callable[[str], Attributes | None]) -> str:
    """A variable's coordinate reference system. `beside` gives another variable's attributes."""
    mapping = text_attribute(attributes, "grid_mapping").partition(":")[0]
    holders = [*map(beside, [mapping] if mapping else _USUAL_MAPPINGS), attributes]
    texts = (text_attribute(holder, key) for holder in holders if holder for key in _CRS_ATTRIBUTES)
    return next(filter(None, texts), "")


def described_dimension(
    name: str, coordinates: Floats | None, attributes: Attributes, bounds: Floats | None = None
) -> Dimension:
    axis = text_attribute(attributes, "axis").casefold()
    standard = text_attribute(attributes, "standard_name").removeprefix("projection_")
    if axis not in ("x", "y", "z"):
        axis = axis_letter(standard)
    positive, units = (text_attribute(attributes, key).casefold() for key in ("positive", "units"))
    return Dimension(name, coordinates, axis, positive, units, bounds)


@dataclass(frozen=True, eq=False)
class Packing:
    """The rule that turns stored numbers into values: value = stored * scale + offset.

    Some stored numbers mark a missing value, and so does any number outside the valid range.
    """

    scale: float
    offset: float
    unsigned: bool
    missing: Array  # stored numbers
    valid_stored: tuple[float, float]
    valid_values: tuple[float, float]

    @classmethod
    def of(cls, attributes: Attributes, dtype: np.dtype[Any], name: str, netcdf: bool) -> "Packing":
        def numbers(key: str, count: int | None = None) -> Array:
            return _numbers(attributes(key), count, f"{name}: its attribute {key}")

        unsigned = dtype.kind == "i" and text_attribute(attributes, "_Unsigned").lower() == "true"
        marks = [numbers(key) for key in _MARKS_OF_MISSING]
        code = f"{dtype.kind}{dtype.itemsize}"
        if code in DEFAULT_FILLS and (dtype.kind == "f" or (netcdf and not len(marks[0]))):
            marks.append(np.array([DEFAULT_FILLS[code]]))
        missing = np.concatenate([_as_stored(mark, dtype) for mark in marks])
        scale, offset = numbers("scale_factor", 1), numbers("add_offset", 1)
        if not (np.isfinite(scale).all() and scale.all() and np.isfinite(offset).all()):
            raise InputError(f"{name}: its scale_factor or add_offset is not usable; correct it")

        stored, unpacked = list(_UNBOUNDED), list(_UNBOUNDED)
        bounds = [*enumerate(numbers("valid_range", 2))]
        bounds += [(0, low) for low in numbers("valid_min", 1)]
        bounds += [(1, high) for high in numbers("valid_max", 1)]
        for side, bound in bounds:
            if dtype.kind == "f":
                stored[side] = float(_as_stored(np.array([bound]), dtype)[0])
            elif bound.dtype.kind == "f" and len(scale) + len(offset):
                # A range in another type than the packed numbers is one of the values. Packing
                # rounds, so the extremes may pass it by up to a step.
                unpacked[side] = float(bound) + (2 * side - 1) * abs(float(scale.sum()))
            else:
                stored[side] = int(bound) % 256**dtype.itemsize if unsigned else float(bound)
        return cls(
            float(scale.prod()),
            float(offset.sum()),
            unsigned,
            missing,
            (stored[0], stored[1]),
            (unpacked[0], unpacked[1]),
        )

    @property
    def marks(self) -> Marks:
        return Marks(scale=self.scale, offset=self.offset)

    def unpack(self, stored: Array) -> Floats:
        gaps = np.isin(stored, self.missing)
        if self.unsigned:
            stored = stored.astype(f"u{stored.dtype.itemsize}")
        values = stored.astype(np.float64)
        if self.valid_stored != _UNBOUNDED:
            gaps |= (values < self.valid_stored[0]) | (values > self.valid_stored[1])
        if (self.scale, self.offset) != (1, 0):
            with np.errstate(over="ignore"):
                values = values * self.scale + self.offset
        if self.valid_values != _UNBOUNDED:
            gaps |= (values < self.valid_values[0]) | (values > self.valid_values[1])
        values[gaps] = np.nan
        return values


def _numbers(value: Any, count: int | None, what: str) -> Array:
    """Return an attribute's numbers, which some writers give as text. It may have none."""
    if value is None:
        return np.empty(0)
    found = np.ravel(value)
    try:
        found = found if found.dtype.kind in "iuf" else found.astype(float)
    except (ValueError, TypeError):
        if count is None:
            # A word such as "none" marks no number.
            return np.empty(0)
        found = np.empty(0)
    if count not in (None, len(found)):
        wanted = "one number" if count == 1 else "two numbers"
        raise InputError(f"{what} is {quoted(value)}; make it {wanted}")
    return found


def _as_stored(marks: Array, dtype: np.dtype[Any]) -> Array:
    """Convert the marks to the data's own type. In single precision, 1e20 is another number."""
    with np.errstate(all="ignore"):
        stored = marks.astype(dtype)
    return stored if dtype.kind == "f" else stored[stored == marks]
