"""Arrays in HDF5 files, which NetCDF 4 and MATLAB 7.3 write too."""

import math
from dataclasses import replace
from functools import cached_property, partial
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
from hsfem_mpi.io.hdf5 import open_hdf5, reading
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


def open_hdf5_array(path: Path, dataset: str | None) -> NumberArray:
    name, file = printable(path), open_hdf5(path)
    with reading(name):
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
        return dataset_array(file[key], f"{name}, dataset {quoted(key)}")


def dataset_array(data: h5py.Dataset, name: str) -> NumberArray:
    with reading(name):
        matlab = "MATLAB_class" in data.attrs or "OCTAVE_NEW_FORMAT" in data.parent.attrs
        if not _is_dense_matlab(data):
            raise InputError(f"{name}: is empty, sparse or text; save a full array of numbers")
        check_numbers(data.shape, data.dtype, name)
        reader = _Reader(data, name)
        array = NumberArray(
            name,
            data.shape,
            reader.read,
            tuple(_dimension(data, axis, name) for axis in range(data.ndim)),
            _vectors_beside(data),
            blank_rows=reader.blank_rows,
            window=reader.window,
            crs=described_crs(data.attrs.get, partial(_attributes_beside, data)),
        )
    return _reversed(array) if matlab else array


def _reversed(array: NumberArray) -> NumberArray:
    """MATLAB stores its columns first, and declares the axes to HDF5 in reverse."""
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
    """False for what MATLAB stores as numbers, but are none. True for other writers."""
    kind = text_attribute(data.attrs.get, "MATLAB_class")
    odd = "MATLAB_empty" in data.attrs or "MATLAB_sparse" in data.parent.attrs
    return not odd and (not kind or kind.startswith(_MATLAB_NUMBERS))


def _is_bare_dimension(data: h5py.Dataset) -> bool:
    return text_attribute(data.attrs.get, "NAME").startswith(_NO_COORDINATES)


def _holds_numbers(data: h5py.Dataset) -> bool:
    numeric = bool(data.shape) and data.dtype.kind in "biufc"
    return numeric and _is_dense_matlab(data) and not _is_bare_dimension(data)


def _is_data(data: h5py.Dataset, described: set[str]) -> bool:
    """Not a coordinate, the bounds of one, or a single number."""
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
    """Reads a dataset's values, and tells them from storage that nothing was written to."""

    def __init__(self, data: h5py.Dataset, name: str) -> None:
        self._data, self._name = data, name
        default = DEFAULT_FILLS.get(f"{data.dtype.kind}{data.dtype.itemsize}")
        netcdf = "_NCProperties" in data.file.attrs or data.fillvalue == default
        self._packing = Packing.of(data.attrs.get, data.dtype, name, netcdf)

    def read(self, axis: int, indices: Ints) -> Array:
        with reading(self._name):
            self._check_written(axis, indices)
            # HDF5 reads slices far faster than lists of indices.
            parts = [self._data[along(axis, run)] for run in runs(indices)]
        return self._packing.unpack(np.concatenate(parts, axis))

    def window(self, chosen: tuple[slice, ...]) -> Array:
        """Chunks that were never written are missing, whatever the fill value."""
        with reading(self._name):
            values = self._packing.unpack(self._data[chosen])
            if self._is_whole:
                return values
            if self._data.chunks is None:
                return np.full_like(values, np.nan)
            written = np.zeros(self._chunk_counts, dtype=bool)
            written[tuple(self._written_chunks.T)] = True
            sizes = zip(chosen, self._data.chunks, strict=True)
            chunks = [np.arange(part.start, part.stop) // size for part, size in sizes]
        return np.where(written[np.ix_(*chunks)], values, np.nan)

    def blank_rows(self, axis: int) -> list[int]:
        """HDF5 keeps no record of writes inside a chunk, or inside a dataset without chunks."""
        data = self._data
        with reading(self._name):
            if (data.chunks and data.chunks[axis] == 1) or not self._is_whole:
                return []
            fill = np.array([data.fillvalue])
            if np.isnan(self._packing.unpack(fill)).all():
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

    @cached_property
    def _chunk_counts(self) -> list[int]:
        extents = zip(self._data.shape, self._data.chunks, strict=True)
        return [-(-size // chunk) for size, chunk in extents]

    @cached_property
    def _is_whole(self) -> bool:
        data = self._data
        if data.chunks is None:
            return bool(data.is_virtual or data.id.get_storage_size())
        return bool(data.id.get_num_chunks() >= math.prod(self._chunk_counts))

    @cached_property
    def _written_chunks(self) -> Ints:
        """The position of each stored chunk, counted in chunks: count x axes."""
        storage, offsets = self._data.id, []
        if hasattr(storage, "chunk_iter"):
            storage.chunk_iter(lambda chunk: offsets.append(chunk.chunk_offset))
        else:
            count = storage.get_num_chunks()
            offsets = [storage.get_chunk_info(k).chunk_offset for k in range(count)]
        return np.array(offsets, dtype=np.int64).reshape(-1, self._data.ndim) // self._data.chunks

    def _check_written(self, axis: int, indices: Ints) -> None:
        if self._is_whole:
            return
        if self._data.chunks is None or not len(self._written_chunks):
            raise InputError(f"{self._name}: was created but never written; make the file again")
        layers, counts = np.unique(self._written_chunks[:, axis], return_counts=True)
        full = layers[counts == math.prod(self._chunk_counts) // self._chunk_counts[axis]]
        holes = indices[~np.isin(indices // self._data.chunks[axis], full)]
        if len(holes):
            raise InputError(
                f"{self._name}: row {holes[0] + 1} of {self._data.shape[axis]} was never written, "
                "in whole or in part; write every value, or keep only the finished rows"
            )
