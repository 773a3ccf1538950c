"""Opening an array of numbers, from a file of any format or from a Python object."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.errors import InputError, printable, quoted
from hsfem_mpi.io.archives import open_mat, open_npz
from hsfem_mpi.io.ascii_grids import open_ascii_grid, starts_ascii_grid
from hsfem_mpi.io.conventions import Packing, described_crs, described_dimension
from hsfem_mpi.io.gis.tiff_checks import TIFF_SIGNATURES
from hsfem_mpi.io.netcdf import open_netcdf
from hsfem_mpi.io.npy import open_npy
from hsfem_mpi.io.number_array import (
    Dimension,
    NumberArray,
    RowArray,
    along,
    check_numbers,
    in_memory,
)
from hsfem_mpi.io.text import open_file
from hsfem_mpi.io.text_arrays import TextArray, holds_numbers
from hsfem_mpi.io.versions import FileVersion
from hsfem_mpi.io.workbooks import Sheet, is_workbook, read_sheet, refuse_sheet

# HDF5's signature may follow a block of the writer's own, as MATLAB's 512 bytes.
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)
_SUFFIXES = {".h5": "hdf5", ".hdf5": "hdf5", ".npy": "npy", ".npz": "npz"}
_OTHER_FORMATS = {b"\x0e\x03\x13\x01": "HDF4", b"GRIB": "GRIB"}


def array_format(path: Path) -> str | None:
    """Return the format of a file that can only be an array, or None for text and workbooks.

    The content decides. The ending counts only where the content is not recognised.
    """
    with open_file(path) as file:
        head = file.read(_HDF5_OFFSETS[-1] + 4)
    if any(head.startswith(b"\x89HDF", offset) for offset in _HDF5_OFFSETS):
        return "hdf5"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return "netcdf"
    # Version 4 has no signature, and `save -ascii` writes text.
    if b"\0" in head and (head.startswith(b"MATLAB ") or path.suffix.lower() == ".mat"):
        return "mat"
    if starts_ascii_grid(head):
        return "ascii grid"
    if head.startswith(TIFF_SIGNATURES):
        raise InputError(
            f'{printable(path)}: is a TIFF file, which gives one function as {{ raster = "..." }}. '
            "To use its bands as realisations, modes or forcings, convert it to NetCDF"
        )
    if head[:4] in _OTHER_FORMATS and b"\0" in head:
        raise InputError(
            f"{printable(path)}: is a {_OTHER_FORMATS[head[:4]]} file; convert it to NetCDF, "
            "for example with gdal_translate -of netCDF"
        )
    return _SUFFIXES.get(path.suffix.lower())


def open_array(path: Path, dataset: str | None = None, sheet: str | None = None) -> NumberArray:
    """Open the array in a file of any format. The file does not stay open."""
    version, kind = FileVersion(path), array_format(path)
    workbook = kind is None and is_workbook(path)
    if not workbook:
        refuse_sheet(path, sheet)
    if kind == "hdf5":
        from hsfem_mpi.io.hdf5_arrays import open_hdf5_array

        return _of_version(open_hdf5_array(path, dataset), version)
    if kind == "netcdf":
        return _of_version(open_netcdf(path, dataset), version)
    if kind in ("mat", "npz"):
        return open_mat(path, dataset) if kind == "mat" else open_npz(path, dataset)
    refuse_dataset(path, dataset)
    if kind == "npy":
        return _of_version(open_npy(path), version)
    if kind == "ascii grid":
        return open_ascii_grid(path)
    return text_array(read_sheet(path, sheet, holds_numbers) if workbook else path)


def _of_version(array: NumberArray, version: FileVersion) -> NumberArray:
    """Return an array that refuses to read from its file once the file has changed."""

    def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            with version.unchanged():
                return function(*arguments)

        return call

    window = guarded(array.window) if array.window else None
    return replace(array, read=guarded(array.read), window=window)


def refuse_dataset(path: Path, dataset: str | None) -> None:
    if dataset is not None:
        raise InputError(
            f"{printable(path)}: only HDF5, NetCDF, MATLAB and .npz files have datasets; "
            f"leave out {quoted(dataset)}, or name a workbook's with `sheet`"
        )


def text_array(source: Path | Sheet) -> NumberArray:
    table = TextArray(source)

    @cache
    def whole() -> Floats:
        return table.read(np.arange(table.count))

    def read(axis: int, indices: Ints) -> Array:
        values = whole()[:, indices] if axis else table.read(indices)
        return values if table.width > 1 else values[:, 0]

    shape = (table.count, table.width) if table.width > 1 else (table.count,)
    array = NumberArray(table.name, shape, read)
    return array if isinstance(source, Sheet) else _of_version(array, FileVersion(source))


def is_array(value: object) -> bool:
    return hasattr(value, "shape") and not isinstance(value, np.generic)


def user_array(data: Any, name: str) -> NumberArray:
    """Describe a caller's array, and count any file that holds it among the inputs."""
    holder = getattr(getattr(data, "file", data), "filename", None)
    if isinstance(holder, str | Path) and Path(holder).is_file():
        with open_file(Path(holder)):
            pass
    return given_array(data, name)


def given_array(data: Any, name: str) -> NumberArray:
    """Describe an array of NumPy, h5py, xarray, netCDF4, pandas or SciPy, without a copy."""
    import h5py

    if isinstance(data, h5py.Dataset):
        from hsfem_mpi.io.hdf5_arrays import dataset_array

        return dataset_array(data, name)
    if hasattr(data, "dims") and hasattr(data, "coords"):
        return _labelled_array(data, name)
    if hasattr(data, "dimensions") and hasattr(data, "ncattrs"):
        return _netcdf_variable(data, name)
    values = np.asanyarray(data.toarray() if sparse.issparse(data) else data)
    if values.dtype.kind == "O" and not any(isinstance(item, str) for item in values.flat):
        with suppress(ValueError, TypeError, OverflowError):
            values = values.astype(float)
    return in_memory(values, name)


def _labelled_array(data: Any, name: str) -> NumberArray:
    """Describe an xarray DataArray.

    xarray leaves the packing among the attributes only if it has not applied the packing.
    """
    check_numbers(data.shape, data.dtype, name)
    unpacked = "scale_factor" in data.encoding or "add_offset" in data.encoding
    attributes = {} if unpacked else data.attrs
    packing = Packing.of(lambda key: attributes.get(key), data.dtype, name, netcdf=False)
    dimensions = tuple(
        described_dimension(str(own), _coordinates(data[own]), data[own].attrs.get)
        if own in data.coords
        else Dimension(str(own))
        for own in data.dims
    )

    def window(chosen: tuple[Any, ...]) -> Array:
        return packing.unpack(np.asarray(data[chosen]))

    def read(axis: int, indices: Ints) -> Array:
        return window(along(axis, indices))

    beside = {own: coordinate.attrs.get for own, coordinate in data.coords.items()}
    crs = described_crs({**data.encoding, **data.attrs}.get, beside.get)
    marks = packing.marks
    if unpacked:
        marks = Packing.of(data.encoding.get, data.dtype, name, netcdf=False).marks
    return NumberArray(name, data.shape, read, dimensions, window=window, crs=crs, marks=marks)


def _netcdf_variable(data: Any, name: str) -> NumberArray:
    """Describe a variable of the library netCDF4, which unpacks and masks the values itself."""
    beside = data.group().variables
    dimensions = tuple(
        described_dimension(own, _coordinates(beside[own][:]), vars(beside[own]).get)
        if own in beside and beside[own].dimensions == (own,)
        else Dimension(own)
        for own in data.dimensions
    )
    return replace(in_memory(np.asanyarray(data[...]), name), dimensions=dimensions)


def _coordinates(given: Any) -> Floats | None:
    values = np.asarray(given)
    return values.astype(float) if values.dtype.kind in "iuf" else None


def open_rows(path: Path, dataset: str | None = None) -> RowArray:
    """The rows along the first axis of a file's array."""
    return open_array(path, dataset).rows()


def array_rows(data: Any, name: str) -> RowArray:
    """The rows along the first axis of an array in Python."""
    return given_array(data, name).rows()
