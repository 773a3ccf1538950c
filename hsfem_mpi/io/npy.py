"""NumPy's .npy files, read only as rows are needed."""

import math
import tokenize
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Array, Ints, chunks
from hsfem_mpi.errors import InputError, printable
from hsfem_mpi.io.number_array import NumberArray, along, check_numbers, runs, with_blank_end
from hsfem_mpi.io.text import open_file

_WINDOW_BYTES = 16 * 2**20


def open_npy(path: Path) -> NumberArray:
    name, layout = printable(path), np.lib.format
    with open_file(path) as file:
        try:
            old = layout.read_magic(file) == (1, 0)
            read_header = layout.read_array_header_1_0 if old else layout.read_array_header_2_0
            shape, fortran, dtype = read_header(file)
        except (ValueError, TypeError, SyntaxError, tokenize.TokenError):
            raise InputError(f"{name}: is not a .npy file; write it with numpy.save") from None
        start, size = file.tell(), file.seek(0, 2)
    check_numbers(shape, dtype, name)
    if size != start + math.prod(shape) * dtype.itemsize:
        raise InputError(
            f"{name}: its size does not match its shape {shape}, so it is cut short or holds "
            "several arrays; write it again with one call of numpy.save"
        )
    stored = shape[::-1] if fortran else shape
    stride = math.prod(stored[1:]) * dtype.itemsize

    # Plain reads and short-lived maps, because the pages of a lasting map count as resident memory.
    def read_stored(axis: int, indices: Ints) -> Array:
        values = np.empty((*stored[:axis], len(indices), *stored[axis + 1 :]), dtype)
        with open_file(path) as file:
            if file.seek(0, 2) != size:
                raise InputError(f"{name}: the file changed while in use; run again")
            if axis == 0:
                row = 0
                for run in runs(indices):
                    block = values[row : row + run.stop - run.start].reshape(-1)
                    file.seek(start + run.start * stride)
                    if file.readinto(block.view(np.uint8)) != block.nbytes:  # type: ignore[attr-defined]
                        raise InputError(f"{name}: the file changed while in use; run again")
                    row += run.stop - run.start
            else:
                for part in chunks(stored[0], _WINDOW_BYTES // stride):
                    extent = (part.stop - part.start, *stored[1:])
                    window = np.memmap(file, dtype, "r", start + part.start * stride, extent)
                    values[part] = window[along(axis, indices)]
        return values

    def read(axis: int, indices: Ints) -> Array:
        if fortran:
            return read_stored(len(shape) - 1 - axis, indices).T
        return read_stored(axis, indices)

    return with_blank_end(NumberArray(name, shape, read))
