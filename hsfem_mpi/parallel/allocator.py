"""Making the C library give freed arrays back to the system.

Debian's PETSc links SuperLU_DIST, which as it loads tells glibc never to do so. A build would
then hold the arrays of all its steps at once.
"""

import ctypes
import os
from contextlib import suppress
from pathlib import Path

# The parameters of mallopt(3).
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4
# Where glibc's own thresholds settle in a program with large arrays, and its own limit.
_USUAL = {_MMAP_THRESHOLD: 32 * 2**20, _TRIM_THRESHOLD: 64 * 2**20, _MMAP_MAX: 65536}


def restore_allocator() -> None:
    """Restore glibc's defaults, unless the user has set a variable MALLOC_MMAP_*."""
    if any(name.startswith("MALLOC_MMAP_") for name in os.environ):
        return
    with suppress(OSError, AttributeError):
        if b"libsuperlu_dist" in Path("/proc/self/maps").read_bytes():
            for parameter, value in _USUAL.items():
                ctypes.CDLL(None).mallopt(parameter, value)
