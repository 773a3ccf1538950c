"""Files of named arrays that can only be read whole: MATLAB's up to version 7, and .npz."""

import math
import warnings
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Array
from hsfem_mpi.errors import InputError, printable, quoted
from hsfem_mpi.io.conventions import coordinate_letter
from hsfem_mpi.io.libraries import check_unpacked_size, damage_reported
from hsfem_mpi.io.number_array import NumberArray, choose_dataset, in_memory, with_blank_end
from hsfem_mpi.io.text import open_file

Shapes = Mapping[str, tuple[int, ...]]

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint", "sparse")


def open_mat(path: Path, dataset: str | None) -> NumberArray:
    from scipy import io, sparse

    with open_file(path) as file, damage_reported(path, "MATLAB"), warnings.catch_warnings():
        # SciPy only warns of a variable that it cannot read.
        warnings.filterwarnings("error", module=r"scipy\.io")
        listed = io.whosmat(file)
        shapes = {key: shape for key, shape, kind in listed if kind.startswith(_MATLAB_NUMBERS)}
        others = {key: kind for key, _, kind in listed if key not in shapes}
        wanted = next(iter(others), "") if dataset is None and not shapes else dataset or ""
        if (outer := wanted.replace("/", ".").partition(".")[0]) in others:
            raise InputError(
                f"{printable(path)}: {quoted(outer)} is of class {printable(others[outer])}; "
                "save the array of numbers as a variable of its own"
            )

        def load(key: str) -> Array:
            values = io.loadmat(file, variable_names=[key])[key]
            return values.toarray() if sparse.issparse(values) else values

        return replace(_chosen(path, dataset, shapes, load), from_matlab=True)


def open_npz(path: Path, dataset: str | None) -> NumberArray:
    layout = np.lib.format
    with open_file(path) as file, damage_reported(path, ".npz"), zipfile.ZipFile(file) as archive:
        check_unpacked_size(archive, path)
        shapes = {}
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as stream:
                old = layout.read_magic(stream) == (1, 0)
                read_header = layout.read_array_header_1_0 if old else layout.read_array_header_2_0
                shape, _, dtype = read_header(stream)
            if dtype.kind in "biufc":
                shapes[member.removesuffix(".npy")] = shape

        def load(key: str) -> Array:
            with archive.open(f"{key}.npy") as stream:
                return layout.read_array(stream, allow_pickle=False)

        return _chosen(path, dataset, shapes, load)


def _chosen(
    path: Path, dataset: str | None, shapes: Shapes, load: Callable[[str], Array]
) -> NumberArray:
    letters = {key: coordinate_letter(key, shape) for key, shape in shapes.items()}
    data = [key for key, shape in shapes.items() if math.prod(shape) > 1 and not letters[key]]
    key = choose_dataset(printable(path), dataset, list(shapes), data, list(shapes))
    vectors = {
        letter: load(own).real.astype(float).ravel()
        for own, letter in letters.items()
        if letter and own != key
    }
    array = in_memory(load(key), f"{printable(path)}, dataset {quoted(key)}")
    return with_blank_end(replace(array, vectors=vectors))
