"""Starting MPI and PETSc, and saying what is wrong when they do not start."""

import glob
import importlib.util
import os
import sys
from collections.abc import Sequence
from functools import cache
from typing import Any

from hsfem_mpi.errors import HsfemError, install_fix, quoted
from hsfem_mpi.parallel.allocator import restore_allocator
from hsfem_mpi.parallel.launcher import launcher_size, outside_idle_step

Comm = Any  # an mpi4py communicator

_PACKAGES = (
    "install mpi4py and a real, double-precision petsc4py on one MPI: on Debian, apt's "
    "python3-mpi4py, python3-petsc4py and python3-petsc4py-real, in a --system-site-packages venv"
)
_INSTALL = f"{install_fix(_PACKAGES)}; `hsfem doctor` says more"
_DEBIAN_PETSC = "/usr/lib/petscdir/petsc*/*-real/lib/python3/dist-packages"
_TRANSPORT = "OMPI_MCA_pml"
_petsc_options: list[str] = []


@cache
def load_mpi() -> Any:
    """Import and initialise mpi4py.MPI."""
    with outside_idle_step():
        is_alone = launcher_size() is None and "PMIX_RANK" not in os.environ
        if is_alone:
            # A lone process needs no daemon, whose start is slow and may look for ssh.
            os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
        # Nor need it spend a quarter of a second on looking for fast networks.
        if is_ours := is_alone and _TRANSPORT not in os.environ:
            os.environ[_TRANSPORT] = "ob1"
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError, OSError) as error:
            raise HsfemError(f"MPI does not load ({quoted(error, 160)}); {_INSTALL}") from None
        finally:
            if is_ours:
                del os.environ[_TRANSPORT]  # A job that this process starts chooses its own.
    return MPI


def started_world() -> Comm | None:
    """Return MPI's world, or None if MPI has not been started."""
    mpi = sys.modules.get("mpi4py.MPI")
    return None if mpi is None else mpi.COMM_WORLD


def pass_to_petsc(options: Sequence[str]) -> None:
    """Give PETSc these options when it starts."""
    _petsc_options[:] = options


@cache
def load_petsc() -> Any:
    """Import and initialise petsc4py.PETSc."""
    load_mpi()
    if importlib.util.find_spec("petsc4py") is None:
        sys.path += sorted(glob.glob(_DEBIAN_PETSC))[-1:]
    try:
        import petsc4py

        petsc4py.init(["hsfem", "-no_signal_handler", *_petsc_options])
        from petsc4py import PETSc
    except (ImportError, RuntimeError, OSError, ValueError) as error:
        cause = quoted(error, 160)
        if "numpy" in str(error).lower():
            raise HsfemError(
                f"petsc4py was built for another NumPy ({cause}); "
                "with Debian's petsc4py, run: pip install 'numpy<2'"
            ) from None
        raise HsfemError(f"PETSc does not load ({cause}); {_INSTALL}") from None
    restore_allocator()
    return PETSc


def checked_world(comm: Comm | None) -> Comm:
    """Check that MPI and PETSc agree, and return the world. `comm` is the caller's, if any."""
    world, petsc = load_mpi().COMM_WORLD, load_petsc()
    started = launcher_size()
    if comm is None and world.size == 1 and started not in (None, 1):
        raise HsfemError(
            f"the launcher started {started} processes, but each is rank 0 of 1; use the mpiexec "
            "of the MPI that mpi4py is linked to, or srun --mpi=pmix"
        )
    if world.size > 1 and petsc.COMM_WORLD.size == 1:
        raise HsfemError(f"PETSc is serial or uses another MPI than mpi4py; {_INSTALL}")
    if petsc.ScalarType.__name__ != "float64":
        raise HsfemError(f"PETSc is not built for real numbers in double precision; {_INSTALL}")
    return world
