"""An array of numbers from any source, with what its file says about its axes."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.errors import InputError, quoted, suggestion
from hsfem_mpi.io.missing import Marks

# How many of a file's arrays a message lists.
_LISTED = 8


@dataclass(frozen=True, eq=False)
class RowArray:
    """An array seen as rows. `fetch` reads the rows at rising, distinct indices."""

    name: str
    count: int
    trailing_shape: tuple[int, ...]
    fetch: Callable[[Ints], Array]
    marks: Marks = field(default_factory=Marks)

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, math.prod(self.trailing_shape)

    def take(self, indices: Ints) -> Floats:
        """The rows at these indices, in any order and with repeats, each flattened in C order."""
        indices = np.asarray(indices, dtype=np.int64)
        if not len(indices):
            return np.empty((0, self.shape[1]))
        distinct, places = np.unique(indices, return_inverse=True)
        if distinct[0] < 0 or distinct[-1] >= self.count:
            raise IndexError(f"{self.name} has rows 0 to {self.count - 1} only")
        values = self.fetch(distinct).reshape(len(distinct), -1)
        return np.ascontiguousarray(values[places], dtype=np.float64)


@dataclass(frozen=True, eq=False)
class Dimension:
    """A named axis. `axis`, `positive` and `units` are CF attributes of its coordinates."""

    name: str = ""
    coordinates: Floats | None = None
    axis: str = ""
    positive: str = ""
    units: str = ""
    # The two ends of each pixel, where the file gives them: size x 2.
    bounds: Floats | None = None
    # Whether the coordinates give only a direction, because the file has none.
    is_assumed: bool = False

    @property
    def is_depth(self) -> bool:
        return self.positive == "down" or self.name.casefold() == "depth"

    @property
    def in_degrees(self) -> bool:
        if self.units:
            return self.units.startswith("degree")
        return self.name.casefold() in ("lon", "lat", "longitude", "latitude")


@dataclass(frozen=True, eq=False)
class NumberArray:
    """An array in the shape that its writer saw. Values are unpacked, and missing ones are NaN."""

    name: str
    shape: tuple[int, ...]
    # As `numpy.take`, for an axis and rising, distinct indices.
    read: Callable[[int, Ints], Array]
    dimensions: tuple[Dimension, ...] = ()
    # Vectors beside the array that are named like coordinates, by "x", "y" and "z".
    vectors: Mapping[str, Floats] = field(default_factory=dict)
    from_matlab: bool = False
    # The rows along an axis that hold only what unwritten storage would hold.
    blank_rows: Callable[[int], list[int]] = lambda axis: []
    # Reads a slice of each axis.
    window: Callable[[tuple[slice, ...]], Array] | None = None
    # The coordinate reference system, as the file spells it.
    crs: str = ""
    # `rows` removes the marks that the user has declared. `read` and `window` do not.
    marks: Marks = field(default_factory=Marks)

    def rows(self, axis: int | None = 0) -> RowArray:
        """Return the rows along an axis. Without an axis, the whole array is one row."""

        def fetch(indices: Ints) -> Array:
            if axis is None:
                return self.marks.removed(self.read(0, np.arange(self.shape[0]))[None])
            return self.marks.removed(np.moveaxis(self.read(axis, indices), axis, 0))

        if axis is None:
            return RowArray(self.name, 1, self.shape, fetch, self.marks)
        others = self.shape[:axis] + self.shape[axis + 1 :]
        return RowArray(self.name, self.shape[axis], others, fetch, self.marks)


def in_memory(values: Array, name: str) -> NumberArray:
    """Describe a NumPy array without copying it. Masked values are missing."""
    check_numbers(values.shape, values.dtype, name)
    data, mask = np.asarray(values), np.ma.getmask(values)

    def window(chosen: tuple[Any, ...]) -> Array:
        if mask is np.ma.nomask:
            return data[chosen]
        return np.where(np.asarray(mask)[chosen], np.nan, data[chosen])

    def read(axis: int, indices: Ints) -> Array:
        return window(along(axis, indices))

    return NumberArray(name, data.shape, read, window=window)


def with_blank_end(array: NumberArray, fill: float = 0.0) -> NumberArray:
    """Return the array with a check for last rows that were never written.

    A writer that stops early leaves its last rows as it allocated them. One blank row may be meant,
    so the check asks for two.
    """

    def is_blank(axis: int, row: int) -> bool:
        return bool((array.read(axis, np.array([row])) == fill).all())

    def blank_rows(axis: int) -> list[int]:
        last = [array.shape[axis] - 2, array.shape[axis] - 1]
        return last if all(is_blank(axis, row) for row in last) and not is_blank(axis, 0) else []

    return replace(array, blank_rows=blank_rows)


def check_numbers(shape: tuple[int, ...] | None, dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind not in "biuf":
        kinds = {"c": "complex numbers", "O": "Python objects or text", "S": "text", "U": "text"}
        held = kinds.get(dtype.kind, f"values of type {quoted(dtype)}")
        raise InputError(f"{name}: holds {held}; save an array of real numbers")
    if not shape or min(shape) < 1:
        raise InputError(f"{name}: has shape {shape}; save an array with at least one row")
    if math.prod(shape[1:]) > limits.ROW_VALUES:
        raise InputError(
            f"{name}: has shape {shape}, above the limit of {limits.ROW_VALUES:,} values in a row"
        )


def along(axis: int, chosen: Ints | slice) -> tuple[Any, ...]:
    """The index that chooses on one axis, and keeps the others whole."""
    return (*[slice(None)] * axis, chosen)


def runs(indices: Ints) -> list[slice]:
    """Return rising indices as slices, each of which covers consecutive indices."""
    breaks = np.flatnonzero(np.diff(indices) != 1)
    firsts, lasts = indices[np.r_[0, breaks + 1]], indices[np.r_[breaks, -1]]
    return [slice(int(first), int(last) + 1) for first, last in zip(firsts, lasts, strict=True)]


def choose_dataset(
    name: str, wanted: str | None, known: Sequence[str], *likely: Sequence[str]
) -> str:
    """Return the name of the array to read from a file.

    If the user names none, the first list of `likely` that is not empty must hold one name.
    """
    if wanted is not None:
        plain = wanted.strip(" /")
        found = [key for key in known if key == plain] or [
            key for key in known if key.casefold() == plain.casefold()
        ]
        if len(found) != 1:
            hint = suggestion(wanted, known)
            raise InputError(f"{name}: has no dataset {quoted(wanted)}; {hint}")
        return found[0]
    found = list(next(filter(None, likely), []))
    if not found:
        raise InputError(f"{name}: holds no array of numbers; check the file")
    if len(found) > 1:
        listed = ", ".join(map(quoted, found[:_LISTED]))
        raise InputError(f"{name}: holds several arrays ({listed}); name the dataset")
    return found[0]
