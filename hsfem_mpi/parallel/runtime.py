"""Starting MPI and PETSc, and saying what is wrong when they do not start."""

import glob
import importlib.util
import os
import sys
from collections.abc import Sequence
from functools import cache
from typing import Any

from hsfem_mpi.errors import HsfemError, quoted

Comm = Any  # an mpi4py communicator

_INSTALL = "run scripts/install, or see docs/install.md; `hsfem doctor` says more"
_DEBIAN_PETSC = "/usr/lib/petscdir/petsc*/*-real/lib/python3/dist-packages"
_petsc_options: list[str] = []


def _stated(names: Sequence[str]) -> int | None:
    values = (os.environ.get(name, "") for name in names)
    return next((int(text) for text in values if text.isdecimal()), None)


def launcher_size() -> int | None:
    """How many processes mpiexec or srun says it started."""
    return _stated(("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"))


def launcher_rank() -> int:
    """Which of them this is, before MPI has started."""
    return _stated(("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")) or 0


@cache
def load_mpi() -> Any:
    """The module mpi4py.MPI, initialised."""
    if launcher_size() is None and "PMIX_RANK" not in os.environ:
        # A lone process needs no daemon, whose start is slow and may look for ssh.
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise HsfemError(f"MPI does not load ({quoted(error, 160)}); {_INSTALL}") from None
    return MPI


def started_world() -> Comm | None:
    """MPI's world, if MPI is running."""
    mpi = sys.modules.get("mpi4py.MPI")
    return None if mpi is None else mpi.COMM_WORLD


def pass_to_petsc(options: Sequence[str]) -> None:
    """Give PETSc these options when it starts."""
    _petsc_options[:] = options


@cache
def load_petsc() -> Any:
    """The module petsc4py.PETSc, initialised."""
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
    return PETSc


def checked_world(comm: Comm | None) -> Comm:
    """The world, once MPI and PETSc are known to agree on it. `comm` is the caller's, if any."""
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
