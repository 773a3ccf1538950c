"""Facts about the processor and the loaded libraries, for `hsfem doctor` to judge."""

import ctypes
import os
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
from scipy.linalg.blas import dgemm
from threadpoolctl import threadpool_limits


def cpu_flags() -> set[str]:
    """The instruction sets of an x86 processor under Linux; elsewhere none."""
    try:
        with Path("/proc/cpuinfo").open() as file:
            return next((set(line.split()) for line in file if line.startswith("flags")), set())
    except OSError:
        return set()


def dgemm_rate(size: int = 512, repeats: int = 5) -> float:
    """Gflop/s of SciPy's matrix product on one thread, as a rank runs it."""
    matrix = np.ones((size, size), order="F")
    seconds = []
    with threadpool_limits(1, user_api="blas"):
        for _ in range(repeats):
            start = time.perf_counter()
            dgemm(1.0, matrix, matrix)
            seconds.append(time.perf_counter() - start)
    return 2e-9 * size**3 / min(seconds)


def linked_mpi(extension: str) -> str | None:
    """How the MPI behind a compiled module describes itself; None for PETSc's serial stand-in."""
    # A look-up through a library's handle also searches the libraries that it links to.
    library = ctypes.CDLL(extension)
    if hasattr(library, "Petsc_MPI_Init"):
        return None
    if not hasattr(library, "MPI_Get_library_version"):
        return "an unknown MPI"
    text = ctypes.create_string_buffer(2**16)
    library.MPI_Get_library_version(text, ctypes.byref(ctypes.c_int()))
    return text.value.decode(errors="replace")


def mpiexec_version() -> str | None:
    """What the mpiexec on PATH says of itself; None if there is none."""
    program = shutil.which("mpiexec")
    if program is None:
        return None
    # Open MPI's launcher will not start from within a rank, which it knows by these variables.
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_", "PMI_"))}
    try:
        reply = subprocess.run(
            [program, "--version"],
            env=clean,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=10,
        )
    except (OSError, subprocess.TimeoutExpired):
        return "no version"
    return (reply.stdout + reply.stderr).decode(errors="replace").strip() or "no version"
