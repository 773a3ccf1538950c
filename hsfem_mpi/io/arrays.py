"""Large arrays of numbers, a row per realisation or forcing, read only as rows are needed."""

import math
import tokenize
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Array, Floats, Ints, chunks
from hsfem_mpi.errors import InputError, printable, quoted, suggestion
from hsfem_mpi.io.text import open_file
from hsfem_mpi.io.text_arrays import TextArray

_REAL_KINDS = "biuf"
_WINDOW_BYTES = 16 * 2**20


@dataclass(frozen=True, eq=False)
class RowArray:
    """An array seen as rows. `fetch` reads the rows at rising, distinct indices."""

    name: str
    count: int
    trailing_shape: tuple[int, ...]
    fetch: Callable[[Ints], Array]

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


def open_rows(path: Path, dataset: str | None = None) -> RowArray:
    """Open a .npy file, a dataset of an HDF5 file or a text table. The content tells which."""
    name = printable(path)
    with open_file(path) as file:
        head = file.read(520)
    # MATLAB puts a block of 512 bytes before the signature.
    if b"\x89HDF" in (head[:4], head[512:516]) or path.suffix.lower() in (".h5", ".hdf5"):
        return _hdf5_rows(path, dataset)
    if dataset is not None:
        raise InputError(f"{name}: only HDF5 files have datasets; leave out {quoted(dataset)}")
    if head.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        return _npy_rows(path)
    if path.suffix.lower() == ".npz":
        raise InputError(f"{name}: is an archive of arrays; save the one array with numpy.save")
    table = TextArray(path)
    return RowArray(name, table.count, (table.width,) if table.width > 1 else (), table.read)


def array_rows(data: Any, name: str) -> RowArray:
    """The rows of a NumPy array or an h5py dataset, which is not copied."""
    _check(data.shape, data.dtype, name)
    if isinstance(data, np.ndarray):
        if np.ma.is_masked(data):
            raise InputError(f"{name}: has masked values; fill them in")
        return RowArray(name, len(data), data.shape[1:], np.asarray(data).__getitem__)

    from hsfem_mpi.io.hdf5 import reading

    def fetch(indices: Ints) -> Array:
        # HDF5 reads slices far faster than lists of indices.
        with reading(name):
            return np.concatenate([data[run] for run in _runs(indices)])

    return RowArray(name, data.shape[0], data.shape[1:], fetch)


def _check(shape: tuple[int, ...] | None, dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind not in _REAL_KINDS:
        kinds = {"c": "complex numbers", "O": "Python objects or text", "S": "text", "U": "text"}
        held = kinds.get(dtype.kind, f"values of type {quoted(dtype)}")
        raise InputError(f"{name}: holds {held}; save an array of real numbers")
    if not shape or min(shape) < 1:
        raise InputError(f"{name}: has shape {shape}; save an array with at least one row")
    if math.prod(shape[1:]) > limits.ROW_VALUES:
        raise InputError(
            f"{name}: has shape {shape}, above the limit of {limits.ROW_VALUES:,} values in a row"
        )


def _runs(indices: Ints) -> list[slice]:
    """Rising indices as slices of consecutive ones."""
    breaks = np.flatnonzero(np.diff(indices) != 1)
    firsts, lasts = indices[np.r_[0, breaks + 1]], indices[np.r_[breaks, -1]]
    return [slice(int(first), int(last) + 1) for first, last in zip(firsts, lasts, strict=True)]


def _hdf5_rows(path: Path, dataset: str | None) -> RowArray:
    import h5py

    from hsfem_mpi.io.hdf5 import open_hdf5, reading

    name, file = printable(path), open_hdf5(path)
    with reading(name):
        keys: list[str] = []
        file.visit(keys.append)
        datasets = [key for key in keys if isinstance(file[key], h5py.Dataset)]
        if dataset is None:
            found = [k for k in datasets if file[k].shape and file[k].dtype.kind in "biufc"]
            if not found:
                raise InputError(f"{name}: holds no array of numbers; check the file")
            if len(found) > 1:
                listed = ", ".join(map(quoted, found[:8]))
                raise InputError(f"{name}: holds several arrays ({listed}); name the dataset")
        elif dataset and isinstance(file.get(dataset), h5py.Dataset):
            found = [dataset]
        else:
            found = [k for k in datasets if k.casefold() == dataset.strip(" /").casefold()]
            if len(found) != 1:
                hint = suggestion(dataset, datasets)
                raise InputError(f"{name}: has no dataset {quoted(dataset)}; {hint}")
        return array_rows(file[found[0]], f"{name}, dataset {quoted(found[0])}")


def _npy_rows(path: Path) -> RowArray:
    name, layout = printable(path), np.lib.format
    with open_file(path) as file:
        try:
            old = layout.read_magic(file) == (1, 0)
            read_header = layout.read_array_header_1_0 if old else layout.read_array_header_2_0
            shape, fortran, dtype = read_header(file)
        except (ValueError, TypeError, SyntaxError, tokenize.TokenError):
            raise InputError(f"{name}: is not a .npy file; write it with numpy.save") from None
        start, size = file.tell(), file.seek(0, 2)
    _check(shape, dtype, name)
    count, width = shape[0], math.prod(shape[1:])
    if size != start + count * width * dtype.itemsize:
        raise InputError(
            f"{name}: its size does not match its shape {shape}, so it is cut short or holds "
            "several arrays; write it again with one call of numpy.save"
        )

    # Plain reads, because the pages of a lasting memory map count as resident memory.
    def fetch_rows(indices: Ints) -> Array:
        values, row = np.empty((len(indices), width), dtype), 0
        with open_file(path) as file:
            for run in _runs(indices):
                block = values[row : row + run.stop - run.start]
                file.seek(start + run.start * width * dtype.itemsize)
                if file.readinto(block.view(np.uint8)) != block.nbytes:  # type: ignore[attr-defined]
                    raise InputError(f"{name}: the file changed while in use; run again")
                row += len(block)
        return values

    def fetch_columns(indices: Ints) -> Array:
        values, stride = np.empty((width, len(indices)), dtype), count * dtype.itemsize
        with open_file(path) as file:
            for part in chunks(width, _WINDOW_BYTES // stride):
                extent = (part.stop - part.start, count)
                window = np.memmap(file, dtype, "r", start + part.start * stride, extent)
                values[part] = window[:, indices]
        return values.reshape(*shape[:0:-1], len(indices)).T

    return RowArray(name, count, shape[1:], fetch_columns if fortran else fetch_rows)
