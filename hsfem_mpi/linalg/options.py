"""The user's PETSc options for one of our prefixes. Some change a solver, and some only view it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hsfem_mpi.parallel.runtime import load_petsc

# MUMPS's first four controls choose what it prints.
_LOOKS = re.compile(
    r"(^|_)(view|monitor|converged_reason|converged_rate)(_|$)"
    r"|^ksp_(plot|compute)_(eigen|singular)|^mat_mumps_icntl_[1-4]$"
)
_MATRIX_VIEWS = ("mat_view", "ksp_view_mat", "ksp_view_pmat")
# These need no matrix, not even for a product.
_LOOKS_AT_SOLVER = re.compile(r"ksp_view(_pre|_rhs|_solution)?|pc_view|ksp_converged_reason\w*")


def given_options(prefix: str) -> list[str]:
    """List the options that have this prefix, without it, and in lower case as PETSc reads them."""
    names = map(str.lower, load_petsc().Options().getAll())
    return [name.removeprefix(prefix) for name in names if name.startswith(prefix)]


def has_options(prefix: str) -> bool:
    """Say whether the user has set an option with this prefix that may change the solver."""
    return any(not _LOOKS.search(name) for name in given_options(prefix))


def needs_matrix(prefix: str) -> bool:
    """Say whether some option, such as a monitor, needs the matrix as well as its factor."""
    return any(not _LOOKS_AT_SOLVER.fullmatch(name) for name in given_options(prefix))


def matrix_views(prefix: str) -> list[str]:
    """List the given options that show the entries of the matrix."""
    return [name for name in given_options(prefix) if name in _MATRIX_VIEWS]


@contextmanager
def without_matrix_views(prefix: str) -> Iterator[None]:
    """Hide the matrix's viewers from a KSP with no entries, which would overwrite their output."""
    options: Any = load_petsc().Options(prefix)
    hidden = {name: options.getString(name, "") for name in matrix_views(prefix)}
    for name in hidden:
        options.delValue(name)
    try:
        yield
    finally:
        for name, value in hidden.items():
            options.setValue(name, value or None)
