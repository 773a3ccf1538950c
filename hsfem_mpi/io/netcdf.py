"""Variables of classic NetCDF files, read through SciPy only as rows are needed."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.errors import InputError, printable, quoted
from hsfem_mpi.io.conventions import (
    Attributes,
    Packing,
    auxiliary_names,
    coordinate_letter,
    described_crs,
    described_dimension,
    text_attribute,
)
from hsfem_mpi.io.libraries import damage_reported
from hsfem_mpi.io.number_array import (
    Dimension,
    NumberArray,
    along,
    check_numbers,
    choose_dataset,
    with_blank_end,
)
from hsfem_mpi.io.text import open_file

# NetCDF fills bytes with this, though it is a valid value too.
_BYTE_FILL = -127
_READERS_OWN = ("mode", "variables", "dimensions", "filename", "fp", "close", "flush")


def open_netcdf(path: Path, dataset: str | None) -> NumberArray:
    with _variables(path) as variables:
        numeric = [key for key, item in variables.items() if item.shape and item.typecode() != "c"]
        described = {n for key in numeric for n in auxiliary_names(_attributes(variables[key]))}
        data = [key for key in numeric if key not in described and _is_data(key, variables[key])]
        key = choose_dataset(printable(path), dataset, list(variables), data, numeric)
        name, variable = f"{printable(path)}, dataset {quoted(key)}", variables[key]
        shape, dtype = variable.data.shape, variable.data.dtype
        check_numbers(shape, dtype, name)
        packing = Packing.of(_attributes(variable), dtype, name, netcdf=True)
        dimensions = tuple(_dimension(own, variables) for own in variable.dimensions)
        vectors = {
            letter: Packing.of(_attributes(item), item.data.dtype, name, True).unpack(item.data)
            for own, item in variables.items()
            if own in numeric and own != key and (letter := coordinate_letter(own, item.shape))
        }
        beside = {own: _attributes(item) for own, item in variables.items()}
        crs = described_crs(beside[key], beside.get)

    def window(chosen: tuple[Any, ...]) -> Array:
        with _variables(path) as variables:
            return packing.unpack(variables[key].data[chosen])

    def read(axis: int, indices: Ints) -> Array:
        return window(along(axis, indices))

    unwritten = np.array([_BYTE_FILL if dtype.itemsize == 1 else 0], dtype)
    array = NumberArray(
        name, shape, read, dimensions, vectors, window=window, crs=crs, marks=packing.marks
    )
    return with_blank_end(array, packing.unpack(unwritten)[0])


@contextmanager
def _variables(path: Path) -> Iterator[dict[str, Any]]:
    """Yield a file's variables.

    The file is mapped anew each time, because mapped pages count as resident memory.
    """
    from scipy.io import netcdf_file

    class Reader(netcdf_file):
        def __setattr__(self, key: str, value: Any) -> None:
            # SciPy keeps the file's attributes among its own, which they must not replace.
            if not (key in _READERS_OWN and isinstance(value, bytes | np.ndarray | np.generic)):
                super().__setattr__(key, value)

    with open_file(path) as file, damage_reported(path, "NetCDF"), warnings.catch_warnings():
        if file.read(4) == b"CDF\x05":
            raise InputError(
                f"{printable(path)}: is in NetCDF's CDF-5 format; convert it with nccopy -k nc4"
            )
        file.seek(0)
        # SciPy warns while a variable is still referred to. Its map then goes with the variable.
        warnings.filterwarnings("ignore", "Cannot close a netcdf_file", RuntimeWarning)
        with Reader(file, mmap=True) as content:
            yield content.variables


def _attributes(variable: Any) -> Attributes:
    return lambda name: getattr(variable, name, None)


def _is_data(key: str, variable: Any) -> bool:
    is_coordinate = variable.dimensions == (key,) or coordinate_letter(key, variable.shape)
    return variable.data.size > 1 and not is_coordinate


def _dimension(name: str, variables: dict[str, Any]) -> Dimension:
    variable = variables.get(name)
    if variable is None or variable.dimensions != (name,) or variable.typecode() == "c":
        return Dimension(name)
    ends, bounds = variables.get(text_attribute(_attributes(variable), "bounds")), None
    if ends is not None and ends.data.shape == (len(variable.data), 2) and ends.typecode() != "c":
        bounds = _unpacked(ends, name)
    return described_dimension(name, _unpacked(variable, name), _attributes(variable), bounds)


def _unpacked(variable: Any, name: str) -> Floats:
    packing = Packing.of(_attributes(variable), variable.data.dtype, quoted(name), netcdf=True)
    return packing.unpack(variable.data)
