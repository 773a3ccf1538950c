"""Arrays in HDF5 files, which NetCDF 4 and MATLAB 7.3 write too."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.errors import InputError, printable, quoted
from hsfem_mpi.io.conventions import (
    DEFAULT_FILLS,
    Attributes,
    Packing,
    auxiliary_names,
    axis_letter,
    coordinate_letter,
    described_crs,
    described_dimension,
    text_attribute,
)
from hsfem_mpi.io.hdf5 import open_hdf5, open_shared, reading
from hsfem_mpi.io.inputs import real_path
from hsfem_mpi.io.number_array import (
    Dimension,
    NumberArray,
    along,
    check_numbers,
    choose_dataset,
    runs,
)
from hsfem_mpi.parallel.collective import log

_NO_COORDINATES = "This is a netCDF dimension but not a netCDF variable"
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
# The search for blank rows looks at one value in this many last rows, and at this many whole rows.
_PROBED_ROWS, _CHECKED_ROWS = 2**16, 16
# Short rows are read in blocks of whole chunks, because each read opens the file and unpacks anew.
_BLOCK_VALUES = 2**17

_Opener = Callable[[], AbstractContextManager[h5py.Dataset]]


def open_hdf5_array(path: Path, dataset: str | None) -> NumberArray:
    """Open an array in a file. The file is closed between reads, so its owner can rewrite it."""
    name, real = printable(path), real_path(path)
    with open_hdf5(path) as file, reading(name):
        keys: list[str] = []
        file.visit(keys.append)
        # MATLAB keeps the contents of cell arrays in groups such as #refs#.
        items = {key: file[key] for key in keys if not str(key).startswith("#")}
        datasets = {key: item for key, item in items.items() if isinstance(item, h5py.Dataset)}
        if dataset and isinstance(file.get(dataset), h5py.Dataset):
            key = dataset
        else:
            numeric = [key for key, item in datasets.items() if _holds_numbers(item)]
            described = {n for key in numeric for n in auxiliary_names(datasets[key].attrs.get)}
            data = [key for key in numeric if _is_data(datasets[key], described)]
            key = choose_dataset(name, dataset, list(datasets), data, numeric)
        reopen = partial(_reopened, real, key)
        return dataset_array(file[key], f"{name}, dataset {quoted(key)}", reopen)


@contextmanager
def _reopened(path: Path, key: str) -> Iterator[h5py.Dataset]:
    with open_shared(path) as file:
        yield file[key]


def dataset_array(data: h5py.Dataset, name: str, reopen: _Opener | None = None) -> NumberArray:
    """Describe a dataset. Its values are read through `reopen`, or else through `data` itself."""
    with reading(name):
        matlab = "MATLAB_class" in data.attrs or "OCTAVE_NEW_FORMAT" in data.parent.attrs
        if not _is_dense_matlab(data):
            raise InputError(f"{name}: is empty, sparse or text; save a full array of numbers")
        check_numbers(data.shape, data.dtype, name)
        reader = _Reader(data, name, reopen)
        array = NumberArray(
            name,
            data.shape,
            reader.read,
            tuple(_dimension(data, axis, name) for axis in range(data.ndim)),
            _vectors_beside(data),
            blank_rows=reader.blank_rows,
            window=reader.window,
            crs=described_crs(data.attrs.get, partial(_attributes_beside, data)),
            marks=reader.packing.marks,
        )
    return _reversed(array) if matlab else array


def _reversed(array: NumberArray) -> NumberArray:
    """Reverse an array's axes, because MATLAB declares them to HDF5 in reverse order."""
    last = len(array.shape) - 1
    return replace(
        array,
        shape=array.shape[::-1],
        read=lambda axis, indices: array.read(last - axis, indices).T,
        dimensions=array.dimensions[::-1],
        from_matlab=True,
        blank_rows=lambda axis: array.blank_rows(last - axis),
        window=None,
    )


def _attributes_beside(data: h5py.Dataset, name: str) -> Attributes | None:
    item = data.parent.get(name)
    return None if item is None else item.attrs.get


def _is_dense_matlab(data: h5py.Dataset) -> bool:
    """Tell whether a dataset is a full array, and not MATLAB's text, sparse or empty array."""
    kind = text_attribute(data.attrs.get, "MATLAB_class")
    odd = "MATLAB_empty" in data.attrs or "MATLAB_sparse" in data.parent.attrs
    return not odd and (not kind or kind.startswith(_MATLAB_NUMBERS))


def _is_bare_dimension(data: h5py.Dataset) -> bool:
    return text_attribute(data.attrs.get, "NAME").startswith(_NO_COORDINATES)


def _holds_numbers(data: h5py.Dataset) -> bool:
    numeric = bool(data.shape) and data.dtype.kind in "biufc"
    return numeric and _is_dense_matlab(data) and not _is_bare_dimension(data)


def _is_data(data: h5py.Dataset, described: set[str]) -> bool:
    """Tell whether a dataset holds data, and not coordinates, their bounds or a single number."""
    own = data.name.rpartition("/")[2]
    is_coordinate = data.is_scale or coordinate_letter(own, data.shape) or own in described
    return data.size > 1 and not is_coordinate


def _coordinates(data: h5py.Dataset) -> Floats | None:
    if not _holds_numbers(data) or data.dtype.kind == "c" or not data.id.get_storage_size():
        return None
    return Packing.of(data.attrs.get, data.dtype, data.name, False).unpack(data[()].ravel())


def _dimension(data: h5py.Dataset, axis: int, where: str) -> Dimension:
    if "DIMENSION_LIST" not in data.attrs and "DIMENSION_LABELS" not in data.attrs:
        return Dimension()
    label = data.dims[axis].label
    if not len(data.dims[axis]):
        return Dimension(label)
    scale = data.dims[axis][0]
    names = (label, (scale.name or "").rpartition("/")[2], text_attribute(scale.attrs.get, "NAME"))
    name = next(filter(axis_letter, names), label or names[1])
    size = data.shape[axis]
    if data.maxshape[axis] is None and scale.ndim == 1 and len(scale) > size:
        log.warning(
            "%s: has %d rows along %s, and the other %d were never written",
            *(where, size, quoted(name), len(scale) - size),
        )
    coordinates = _coordinates(scale) if scale.shape == (size,) else None
    return described_dimension(name, coordinates, scale.attrs.get, _bounds(scale, size))


def _bounds(scale: h5py.Dataset, size: int) -> Floats | None:
    name = text_attribute(scale.attrs.get, "bounds")
    ends = scale.parent.get(name) if name and scale.name else None
    if not (isinstance(ends, h5py.Dataset) and ends.shape == (size, 2)):
        return None
    values = _coordinates(ends)
    return None if values is None else values.reshape(size, 2)


def _vectors_beside(data: h5py.Dataset) -> dict[str, Floats]:
    vectors = {}
    for key in data.parent:
        item = data.parent.get(key) if axis_letter(str(key)) else None
        if isinstance(item, h5py.Dataset) and item.size in data.shape and item != data:
            letter = coordinate_letter(key, item.shape)
            if letter and (values := _coordinates(item)) is not None:
                vectors[letter] = values
    return vectors


class _Reader:
    """A reader of a dataset's values, which tells them from storage that was never written."""

    def __init__(self, data: h5py.Dataset, name: str, reopen: _Opener | None) -> None:
        self._opened: _Opener = reopen or (lambda: nullcontext(data))
        self._name = name
        self._block_values = _BLOCK_VALUES if reopen else 0
        self._last: tuple[tuple[int, int], Array] | None = None
        self._shape, self._chunks = data.shape, data.chunks
        default = DEFAULT_FILLS.get(f"{data.dtype.kind}{data.dtype.itemsize}")
        netcdf = "_NCProperties" in data.file.attrs or data.fillvalue == default
        self.packing = Packing.of(data.attrs.get, data.dtype, name, netcdf)
        self._written = _written_chunks(data)

    def read(self, axis: int, indices: Ints) -> Array:
        self._check_written(axis, indices)
        step = self._chunks[axis] if self._chunks else 1
        row_values = math.prod(self._shape) // self._shape[axis]
        size = self._block_values // (row_values * step) * step
        if size > 1 and indices[0] // size == indices[-1] // size:
            start = int(indices[0]) // size * size
            return self.packing.unpack(self._block(axis, start, size).take(indices - start, axis))
        with reading(self._name), self._opened() as data:
            # HDF5 reads slices far faster than lists of indices.
            parts = [data[along(axis, run)] for run in runs(indices)]
        return self.packing.unpack(np.concatenate(parts, axis))

    def _block(self, axis: int, start: int, size: int) -> Array:
        last = self._last
        if last is None or last[0] != (axis, start):
            with reading(self._name), self._opened() as data:
                last = self._last = (axis, start), data[along(axis, slice(start, start + size))]
        return last[1]

    def window(self, chosen: tuple[slice, ...]) -> Array:
        """Read a slice of each axis. Chunks that were never written are missing."""
        with reading(self._name), self._opened() as data:
            values = self.packing.unpack(data[chosen])
        if self._written is None:
            return values
        sizes = self._chunks or self._shape
        is_written = np.zeros(_chunk_counts(self._shape, sizes), dtype=bool)
        is_written[tuple(self._written.T)] = True
        pairs = zip(chosen, sizes, strict=True)
        chunks = [np.arange(part.start, part.stop) // size for part, size in pairs]
        return np.where(is_written[np.ix_(*chunks)], values, np.nan)

    def blank_rows(self, axis: int) -> list[int]:
        """List rows that hold only the fill value. HDF5 keeps no record of writes in a chunk."""
        if (self._chunks and self._chunks[axis] == 1) or self._written is not None:
            return []
        with reading(self._name), self._opened() as data:
            fill = np.array([data.fillvalue])
            if np.isnan(self.packing.unpack(fill)).all():
                return []
            first = max(data.shape[axis] - _PROBED_ROWS, 0)
            line = [size // 2 for size in data.shape]
            line[axis] = slice(first, None)
            suspects = first + np.flatnonzero(data[tuple(line)] == fill)

            def is_blank(row: int) -> bool:
                return bool((data[along(axis, slice(row, row + 1))] == fill).all())

            if len(suspects) == data.shape[axis] - first and is_blank(0):
                return []
            # A first row of zeros is a usual baseline.
            return [row for row in suspects[-_CHECKED_ROWS:].tolist() if row and is_blank(row)]

    def _check_written(self, axis: int, indices: Ints) -> None:
        if self._written is None:
            return
        if not len(self._written):
            raise InputError(f"{self._name}: was created but never written; make the file again")
        layers, counts = np.unique(self._written[:, axis], return_counts=True)
        grid = _chunk_counts(self._shape, self._chunks)
        full = layers[counts == math.prod(grid) // grid[axis]]
        holes = indices[~np.isin(indices // self._chunks[axis], full)]
        if len(holes):
            raise InputError(
                f"{self._name}: row {holes[0] + 1} of {self._shape[axis]} was never written, "
                "in whole or in part; write every value, or keep only the finished rows"
            )


def _chunk_counts(shape: tuple[int, ...], chunks: tuple[int, ...]) -> list[int]:
    return [-(-size // chunk) for size, chunk in zip(shape, chunks, strict=True)]


def _written_chunks(data: h5py.Dataset) -> Ints | None:
    """Return the place of each stored chunk (count x axes), or None if all are stored."""
    storage, offsets = data.id, []
    if data.chunks is None:
        is_whole = data.is_virtual or storage.get_storage_size()
        return None if is_whole else np.empty((0, data.ndim), dtype=np.int64)
    count = storage.get_num_chunks()
    if count >= math.prod(_chunk_counts(data.shape, data.chunks)):
        return None
    if hasattr(storage, "chunk_iter"):
        storage.chunk_iter(lambda chunk: offsets.append(chunk.chunk_offset))
    else:
        offsets = [storage.get_chunk_info(k).chunk_offset for k in range(count)]
    return np.array(offsets, dtype=np.int64).reshape(-1, data.ndim) // data.chunks
