"""What the error codes of MUMPS mean. PETSc reports them all as a solve that diverged."""

from typing import Any

from hsfem_mpi.errors import HsfemError

# The number of the control that gives MUMPS more workspace than its analysis foresees.
EXTRA_ROOM_CONTROL = 14
# Its values in percent, in the order in which to try them. Pivoting in an indefinite matrix
# needs even the first.
EXTRA_ROOM = (60, 200, 600, 2000)

# Values of INFOG(1).
WORKSPACE_TOO_SMALL = (-8, -9, -11, -12, -14, -15, -17, -20)
_ALLOCATION_FAILED = (-5, -7, -13)
_OVER_THE_LIMIT = -19
_SINGULAR = (-6, -10)
_INDEX_OVERFLOW = -51

_SMALLER = 'use more ranks on more machines, or set parallel.solver = "iterative"'


def status(pc: Any) -> int:
    """Return INFOG(1), which is the same on all ranks, and negative if MUMPS failed in this PC."""
    if pc.getType() not in ("cholesky", "lu") or pc.getFactorSolverType() != "mumps":
        return 0
    factor = pc.getFactorMatrix()
    code = factor.getMumpsInfog(1)
    factor.destroy()
    return code


def failure(code: int, prefix: str, singular_fix: str) -> HsfemError:
    """Make the error that explains a negative INFOG(1)."""
    if code in _ALLOCATION_FAILED:
        cause, fix = "ran out of memory", _SMALLER
    elif code == _OVER_THE_LIMIT:
        cause, fix = "ran out of memory", f"raise -{prefix}mat_mumps_icntl_23, or {_SMALLER}"
    elif code in WORKSPACE_TOO_SMALL:
        cause = "ran out of working memory"
        fix = f"raise -{prefix}mat_mumps_icntl_14 or any limit in icntl_23, or {_SMALLER}"
    elif code == _INDEX_OVERFLOW:
        cause, fix = "found the matrix too large for its 32-bit indices", _SMALLER
    elif code in _SINGULAR:
        cause, fix = "found the matrix singular", singular_fix
    else:
        cause, fix = "failed", "its manual explains the code"
    return HsfemError(f"MUMPS {cause} in the {prefix[:-1]} solve (INFOG(1) = {code}); {fix}")
