"""Arrays that stay in their file until they are used."""

from collections.abc import Iterator
from functools import partialmethod
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from hsfem_mpi.arrays import Array, Floats, chunks
from hsfem_mpi.errors import printable
from hsfem_mpi.io.hdf5 import reading
from hsfem_mpi.io.inputs import real_path

_VALUES_AT_ONCE = 2**22


def _is_place(index: Any) -> bool:
    return isinstance(index, int | np.integer) and not isinstance(index, bool)


class StoredArray(NDArrayOperatorsMixin):
    """A read-only array with a row for each forcing.

    Indexing reads only the rows asked for, and a reduction within rows, such as `max(axis=1)`,
    reads a few at a time. All else that an array can do reads it whole.
    """

    def __init__(
        self, path: Path, dataset: h5py.Dataset, selection: list[int | range] | None = None
    ) -> None:
        """`selection` has, for each axis of the dataset, a run of places or one fixed place."""
        self._path, self._dataset = path, dataset
        self._selection: list[int | range] = selection or [range(n) for n in dataset.shape]
        self._spans = {k: r for k, r in enumerate(self._selection) if isinstance(r, range)}
        self.filename = real_path(path)  # as a memory map has
        self.shape: tuple[int, ...] = tuple(map(len, self._spans.values()))
        self.dtype, self.ndim, self.size = dataset.dtype, len(self.shape), prod(self.shape)

    def section(self, axis: int, place: int) -> "StoredArray":
        """Select one place of an axis, such as one time, without reading anything."""
        stored_axis, span = list(self._spans.items())[axis]
        selection = list(self._selection)
        selection[stored_axis] = span[place]
        return StoredArray(self._path, self._dataset, selection)

    def as_row(self) -> "StoredArray":
        """Give a section of the first axis that axis back, with length 1."""
        row, *rest = self._selection
        assert not isinstance(row, range)
        return StoredArray(self._path, self._dataset, [range(row, row + 1), *rest])

    def __repr__(self) -> str:
        return f"<{self.dtype} array of shape {self.shape}, stored in {printable(self._path)}>"

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Floats]:
        return (self[row] for row in range(len(self)))

    def _read(self, rows: int | slice | Array) -> Floats:
        index: list[Any] = list(self._selection)
        for axis, span in self._spans.items():
            index[axis] = slice(span.start, span.stop)
        first_axis, span = next(iter(self._spans.items()))
        if isinstance(rows, slice):
            index[first_axis] = slice(span[rows].start, span[rows].stop)
        else:
            index[first_axis] = span.start + rows
        with reading(self._path):
            return self._dataset[tuple(index)]

    def __getitem__(self, index: Any) -> Floats:
        first, *rest = index if isinstance(index, tuple) and index else (index,)
        is_plain = all(_is_place(part) or isinstance(part, slice) for part in (first, *rest))
        if self.ndim > 2 and is_plain and rest and _is_place(rest[0]):
            # One time of a row is read without the others.
            return self.section(1, rest[0])[(first, *rest[1:])]
        if self.ndim > 2 and is_plain and rest and _is_place(first):
            # Some times of a row are read without the others.
            return self.section(0, first)[tuple(rest)]
        if _is_place(first):
            return self._read(range(len(self))[first])[None][(0, *rest)]
        if isinstance(first, slice) and all(isinstance(part, int | slice) for part in rest):
            rows = np.arange(len(self))[first]
            pieces = [
                self._rows(rows[part])[(slice(None), *rest)] for part in self._runs(len(rows))
            ]
            return np.concatenate([piece.copy() for piece in pieces])
        if isinstance(first, slice):
            return self._rows(np.arange(len(self))[first])[(slice(None), *rest)]
        if isinstance(first, list | np.ndarray) and np.ndim(first) == 1:
            rows = np.arange(len(self))[first]
            return self._rows(rows)[(np.arange(len(rows)), *rest)]
        return np.asarray(self)[index]

    def _rows(self, rows: Array) -> Floats:
        """Read rows in any order. HDF5 needs rising indices, and reads a slice far faster."""
        distinct, places = np.unique(rows, return_inverse=True)
        if not len(distinct):
            return self._read(slice(0))
        if distinct[-1] - distinct[0] < len(distinct):
            return self._read(slice(distinct[0], distinct[-1] + 1))[places]
        return self._read(distinct)[places]

    def _runs(self, count: int) -> list[slice]:
        row = max(1, int(np.prod(self.shape[1:])))
        return list(chunks(count, _VALUES_AT_ONCE // row)) or [slice(0)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self._read(slice(None)), dtype=dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(target, StoredArray) for target in options.get("out", ())):
            raise TypeError("a stored result is read-only; take a copy first")
        arrays = [np.asarray(item) if isinstance(item, StoredArray) else item for item in inputs]
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"an array has no attribute {name!r}")
        array = np.asarray(self)
        # Methods that work in place would change only this copy.
        array.flags.writeable = False
        return getattr(array, name)

    def _reduce(self, name: str, axis: Any = None, *more: Any, **options: Any) -> Any:
        plain = not more and all(value is None for value in options.values())
        if not (plain and isinstance(axis, int) and axis not in (0, -self.ndim)):
            return getattr(np.asarray(self), name)(axis, *more, **options)
        if (
            self.ndim > 2
            and axis in (-1, self.ndim - 1)
            and self.size > _VALUES_AT_ONCE * len(self)
        ):
            # Even one row is too large, as a forcing's fields at all times can be.
            return np.stack([getattr(self.section(0, row), name)(-1) for row in range(len(self))])
        return np.concatenate(
            [getattr(self._read(run), name)(axis) for run in self._runs(len(self))]
        )

    max = partialmethod(_reduce, "max")
    min = partialmethod(_reduce, "min")
    argmax = partialmethod(_reduce, "argmax")
    argmin = partialmethod(_reduce, "argmin")
    sum = partialmethod(_reduce, "sum")
    mean = partialmethod(_reduce, "mean")
