"""Calling the C kernels, which are compiled at install time and use SciPy's BLAS."""

import ctypes
import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.errors import HsfemError, install_fix, quoted

LANES = 8
_COMPILE = install_fix("install the package again with pip")

# Arguments: n an integer, and contiguous arrays of D doubles, F singles, L int64 and I int32.
# P is an address.
_ARGUMENTS = {
    "set_blas": "Ln",
    "batch_multiply": "nnnn PL PL D",
    "block_multiply": "nLLLL LD nn DD",
    "block_sweep": "nLLLL LD LDD nn DD",
    "block_project": "nLLLL LD LLLD L DD",
    "join_patches": "nLLDD L LL",
    "expand": "nnnn LDDD D",
    "add_variances": "nnn LDDD D DD",
    "add_squares": "nnn LF LDD DD",
    "add_moments": "nnLL nLLn LDD nn PLLnD DPD",
    "assign_slots": "nnLL LLL",
    "centre_sums": "nnn DDD",
    "fletcher32": "nPL",
    "add_comparison": "nnnn LDDD DPnn DDDDD nLD DD",
    "add_powers": "nn DDDDD",
    "add_distances": "nnn DD PPL D",
    "trace_rows": "nLL LLL LLL",
    "postorder": "nLL LL",
    "factor_lanes": "nLIL LI nLLI I DD nD",
    "sweep_lanes": "nL LI D nDD",
    "factor_by_sums": "nLLL LII LI DDDD",
    "sweep": "nL LI D nDD",
    "factor_fronts": "nLLLL LL LLLL DDDDD LLL",
    "solve_fronts": "nLLL D nDD",
}


class _Pointer:
    """An argument type for ctypes, several times quicker than NumPy's ndpointer."""

    def __init__(self, dtype: type) -> None:
        self._dtype: Any = np.dtype(dtype)

    def from_param(self, array: Array) -> ctypes.c_void_p:
        if array.dtype != self._dtype or not array.flags.c_contiguous:
            raise TypeError(f"a kernel needs a contiguous array of {self._dtype}")
        return ctypes.c_void_p(array.ctypes.data)


_TYPES = {
    "n": ctypes.c_int64,
    "P": ctypes.c_void_p,
    "D": _Pointer(np.float64),
    "F": _Pointer(np.float32),
    "L": _Pointer(np.int64),
    "I": _Pointer(np.int32),
}


@cache
def native() -> Any:
    """Load the library, and declare the argument types of its functions."""
    try:
        library = ctypes.CDLL(str(next(Path(__file__).parent.glob("_native*.so"))))
    except StopIteration:
        raise HsfemError(f"the C kernels are not compiled; {_COMPILE}") from None
    except OSError as error:
        raise HsfemError(f"the C kernels do not load ({quoted(error, 300)}); {_COMPILE}") from None
    for name, letters in _ARGUMENTS.items():
        # clang 14 to 16 export a CLONED function only under the second name.
        function = getattr(library, name, None) or getattr(library, f"{name}.ifunc", None)
        if function is None:
            raise HsfemError(f"the C kernels are out of date (they lack {name}); {_COMPILE}")
        setattr(library, name, function)
        function.argtypes = [_TYPES[letter] for letter in letters.replace(" ", "")]
        function.restype = ctypes.c_double if name.startswith("factor") else None
    connect_blas(library, tiles=True)
    return library


def connect_blas(library: Any, tiles: bool, is_narrow: bool = False) -> None:
    """Give the kernels SciPy's BLAS and LAPACK routines.

    With `tiles`, the kernels may use their own code for products. `is_narrow` picks the code for
    processors without AVX-512.
    """
    from scipy.linalg import cython_blas, cython_lapack

    capsules = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    names = ("dgemm", "dgemv", "dpotrf", "dtrtri", "dgetrf", "dgetri")
    routines = np.array([_address(capsules[name]) for name in names], dtype=np.int64)
    library.set_blas(routines, 2 if is_narrow else int(tiles))


def _address(capsule: object) -> int:
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    label = name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    # The label is the routine's signature. See blas_int in native.h.
    if sys.byteorder == "big" and b" int *" not in label:
        raise HsfemError("on this processor the kernels need a SciPy whose BLAS is not ILP64")
    return pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, label)


def aligned(*shape: int) -> Floats:
    """Allocate zeros that start on a cache line, so that no vector load straddles two lines."""
    size = int(np.prod(shape))
    spare = np.zeros(size + LANES)
    first = -spare.ctypes.data // 8 % LANES
    return spare[first : first + size].reshape(shape)


def padded(count: int) -> int:
    """Round `count` up to a multiple of LANES."""
    return -(-count // LANES) * LANES
