"""The two ways in which a block of right-hand sides goes through a PETSc KSP."""

import re
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.errors import HsfemError, InputError, quoted
from hsfem_mpi.linalg import mumps
from hsfem_mpi.linalg.options import given_options, has_options, without_matrix_views
from hsfem_mpi.parallel.collective import allreduce_sum
from hsfem_mpi.parallel.runtime import Comm, load_petsc

# Writes the result for its first argument into its second. Both are rows x width.
BlockMap = Callable[[Floats, Floats], None]

TOLERANCE = 1e-12
_MOST_ITERATIONS = 2000
# A solve that does not look at its residual is refused above this one.
_WORST_RESIDUAL = 1e-5
# PETSC_ERR_MEM
_NO_MEMORY = 55
_FACTORS = ("cholesky", "lu")
_EXACT_FACTOR = "an exact factorisation"


def has_package(name: str) -> bool:
    return bool(load_petsc().Sys.hasExternalPackage(name))


class _Kernel:
    """One of our array functions, as a PETSc matrix or preconditioner.

    It holds the function only during a solve: Python cannot collect a cycle through PETSc.
    """

    operator: Any = None
    width = 1

    def __init__(self, description: str) -> None:
        self._description = description

    def view(self, _: Any, viewer: Any) -> None:
        if viewer.getType() == "ascii":
            viewer.printfASCII(f"  hsfem: {self._description}\n")

    @contextmanager
    def running(self, operator: BlockMap | None, width: int) -> Iterator[None]:
        self.operator, self.width = operator, width
        try:
            yield
        finally:
            self.operator = None

    def apply(self, _: Any, x: Any, y: Any) -> None:
        shape = (x.getLocalSize() // self.width, self.width)
        self.operator(x.getArray(readonly=True).reshape(shape), y.getArray().reshape(shape))

    mult = apply


def _fix(prefix: str) -> str:
    if has_options(prefix):
        return f"change the -{prefix} options"
    return "lower the coefficient's variance or contrast, or avoid a sparse grid"


@contextmanager
def explained(prefix: str) -> Iterator[None]:
    """Turn PETSc's error trace into one line."""
    try:
        yield
    except load_petsc().Error as error:
        # A newer petsc4py wraps what one of our kernels raised.
        if error.__cause__ and not isinstance(error.__cause__, type(error)):
            raise error.__cause__ from None
        if code := re.search(r"INFOG\(1\) ?= ?(-\d+)", str(error)):
            raise mumps.failure(int(code[1]), prefix, _fix(prefix)) from None
        if error.ierr == _NO_MEMORY:
            raise HsfemError(
                f"PETSc ran out of memory in the {prefix[:-1]} solve; use more ranks on more "
                "machines, or a smaller problem"
            ) from None
        cause = quoted(str(error).splitlines()[-1].split("] ", 1)[-1], 160)
        if given_options(prefix):
            raise InputError(f"PETSc refuses the -{prefix} options: {cause}") from None
        raise HsfemError(f"PETSc failed in the {prefix[:-1]} solve: {cause}") from None


def _check_mumps(pc: Any, prefix: str) -> None:
    if (code := mumps.status(pc)) < 0:
        raise mumps.failure(code, prefix, _fix(prefix))


def _check_reason(ksp: Any, prefix: str) -> None:
    code = ksp.getConvergedReason()
    if code < 0:
        names = vars(load_petsc().KSP.ConvergedReason)
        reason = next((name for name, value in names.items() if value == code), code)
        raise HsfemError(
            f"the {prefix[:-1]} solve diverged ({reason} after {ksp.getIterationNumber()} "
            f"iterations of {ksp.getType()}); {_fix(prefix)}"
        )


class StackedKsp:
    """A KSP on kron(A, I): a row-major block is one vector, which kernels take without a copy.

    It supports PETSc's viewers and monitors, which call the preconditioner `name`.
    """

    def __init__(
        self, comm: Comm, prefix: str, method: str = "preonly", name: str = _EXACT_FACTOR
    ) -> None:
        self._comm, self._prefix, self._method = comm, prefix, method
        self._matrix = _Kernel("the matrix, applied to a block of right-hand sides")
        self._preconditioner = _Kernel(name)
        self._by_size: dict[int, Any] = {}

    def solve(
        self,
        precondition: BlockMap,
        loads: Floats,
        out: Floats,
        multiply: BlockMap | None = None,
        tolerance: float = TOLERANCE,
    ) -> int:
        """Solve into `out`, and return the number of iterations. All ranks must call it.

        `multiply` applies the matrix. Only iterations and monitors need it.
        """
        ksp, b, x = made = self._by_size.get(loads.size) or self._create(loads.size)
        ksp.setTolerances(rtol=tolerance, max_it=_MOST_ITERATIONS)
        # Lent and taken back, because a KSP holds on to its last vectors.
        b.placeArray(loads.reshape(-1))
        x.placeArray(out.reshape(-1))
        try:
            with (
                explained(self._prefix),
                self._preconditioner.running(precondition, loads.shape[1]),
                self._matrix.running(multiply, loads.shape[1]),
            ):
                ksp.solve(b, x)
            _check_reason(ksp, self._prefix)
            return ksp.getIterationNumber()
        finally:
            b.resetArray()
            x.resetArray()
            if not self._by_size:
                for item in made:
                    item.destroy()

    def _create(self, size: int) -> Any:
        petsc, comm = load_petsc(), self._comm
        if comm.allreduce(size) > np.iinfo(petsc.IntType).max:
            raise HsfemError("the system is too large for a PETSc with 32-bit indices")
        matrix = petsc.Mat().createPython(((size, None), (size, None)), self._matrix, comm=comm)
        matrix.setUp()
        ksp = petsc.KSP().create(comm)
        ksp.setOperators(matrix)
        ksp.setType(self._method)
        pc = ksp.getPC()
        pc.setType("python")
        pc.setPythonContext(self._preconditioner)
        pc.destroy()
        matrix.destroy()
        ksp.setOptionsPrefix(self._prefix)
        if given_options(self._prefix) and not has_options(self._prefix):
            try:
                with explained(self._prefix), without_matrix_views(self._prefix):
                    ksp.setFromOptions()
            except HsfemError:
                ksp.destroy()
                raise
        vectors = (
            petsc.Vec().createWithArray(np.empty(size), (size, None), comm=comm) for _ in "bx"
        )
        made = (ksp, *vectors)
        # PETSc crashes on a Python object that outlives Python. Only a serial one can be
        # destroyed whenever its owner goes, so only those are kept.
        if comm.size == 1 and self._method == "preonly":
            self._by_size[size] = made
            for item in made:
                weakref.finalize(self, item.destroy)
        return made


def aij(comm: Comm, rows: sparse.csr_array) -> Any:
    """Assemble a distributed square matrix from each rank's rows. All ranks must call it."""
    petsc = load_petsc()
    if max(rows.shape[1], *comm.allgather(rows.nnz)) > np.iinfo(petsc.IntType).max:
        raise HsfemError("the matrix is too large for a PETSc with 32-bit indices; use more ranks")
    arrays = rows.indptr.astype(petsc.IntType), rows.indices.astype(petsc.IntType), rows.data
    return petsc.Mat().createAIJ((rows.shape, rows.shape), csr=arrays, comm=comm)


class PlainKsp:
    """A KSP on an assembled matrix, which the user's options can change freely.

    `default` is a PETSc preconditioner's name, "mumps", or "python" for one of our exact kernels.
    All ranks must call each method.
    """

    def __init__(self, comm: Comm, prefix: str, default: str, krylov: str) -> None:
        self._comm, self._prefix = comm, prefix
        self._mumps = default == "mumps"
        if comm.size > 1:
            # Frees the factors of distributed solvers that Python has collected.
            load_petsc().garbage_cleanup(comm)
        self._ksp = ksp = load_petsc().KSP().create(comm)
        self._pc = pc = ksp.getPC()
        self._kernel = _Kernel(_EXACT_FACTOR)
        if comm.size == 1:
            weakref.finalize(self, pc.destroy)
            weakref.finalize(self, ksp.destroy)
        with explained(self._prefix):
            ksp.setOptionsPrefix(prefix)
            options = load_petsc().Options(prefix)
            chosen = options.getString("pc_type", "")
            pc.setType(chosen or ("cholesky" if self._mumps else default))
            self.uses_kernel = default == "python" and not chosen
            if self.uses_kernel:
                pc.setPythonContext(self._kernel)
            if self._mumps and pc.getType() in _FACTORS:
                pc.setFactorSolverType("mumps")
                self._mumps = options.getString("pc_factor_mat_solver_type", "mumps") == "mumps"
            exact = pc.getType() in (*_FACTORS, "python", "redundant", "svd")
            ksp.setType("preonly" if exact else krylov)
            ksp.setTolerances(rtol=TOLERANCE)
            ksp.setFromOptions()
        self.iterations = 0

    def __str__(self) -> str:
        return f"PETSc {self._ksp.getType()} with {self._pc.getType()}"

    def take(self, matrix: Any) -> None:
        """Factor or precondition this symmetric matrix, which now belongs to the KSP."""
        petsc = load_petsc()
        # PETSc's pivot tests are absolute, so it sees a matrix of norm 1.
        self._scale = 1.0 if self.uses_kernel else matrix.norm(petsc.NormType.INFINITY)
        matrix.scale(1 / self._scale)
        matrix.setOption(petsc.Mat.Option.SYMMETRIC, True)
        matrix.setOptionsPrefix(self._prefix)
        with explained(self._prefix):
            matrix.viewFromOptions("-mat_view")
            for room in mumps.EXTRA_ROOM:
                self._set_up(matrix, room)
                if not self._mumps or mumps.status(self._pc) not in mumps.WORKSPACE_TOO_SMALL:
                    break
        matrix.destroy()
        _check_mumps(self._pc, self._prefix)

    def _set_up(self, matrix: Any, mumps_room: int) -> None:
        self._pc.reset()
        self._ksp.setOperators(matrix)
        if self._mumps and self._pc.getType() in _FACTORS:
            self._pc.setFactorSetUpSolverType()
            factor = self._pc.getFactorMatrix()
            factor.setMumpsIcntl(mumps.EXTRA_ROOM_CONTROL, mumps_room)
            factor.destroy()
        self._ksp.setUp()
        self._pc.setUp()

    def solve(self, loads: Floats, kernel: BlockMap | None = None) -> Floats:
        """Take this rank's rows of the loads, and return its rows of the solutions."""
        sizes = allreduce_sum(self._comm, np.abs(loads).sum(axis=0))
        used, result = np.flatnonzero(sizes), np.zeros(loads.shape)
        block = np.asfortranarray(loads[:, used] / sizes[used])
        direct = self._ksp.getType() == "preonly"
        at_once = direct and self._pc.getType() in _FACTORS and len(used) > 1
        matrix = self._ksp.getOperators()[0]
        x, b = matrix.createVecs()
        with explained(self._prefix), self._kernel.running(kernel, 1):
            # Only a solve of one column reports that column's failure.
            for column in range(1 if at_once else len(used)):
                b.array[:] = block[:, column]
                self._ksp.solve(b, x)
                _check_mumps(self._pc, self._prefix)
                _check_reason(self._ksp, self._prefix)
                self.iterations = self._ksp.getIterationNumber()
                result[:, used[column]] = x.array_r
                if column == 0 and (direct or self._ksp.getNormType() == 0):
                    self._check_residual(matrix, b, x)
            if at_once:
                # MUMPS gathers the columns on one rank, so more ranks take fewer at a time.
                for part in chunks(len(used), max(8, 64 // self._comm.size)):
                    result[:, used[part]] = self._apply_factor(block[:, part])
                    _check_mumps(self._pc, self._prefix)
        for item in (x, b, matrix):
            item.destroy()
        return result * (sizes / self._scale)

    def _check_residual(self, matrix: Any, b: Any, x: Any) -> None:
        residual = b.duplicate()
        matrix.mult(x, residual)
        residual.axpy(-1, b)
        share = residual.norm() / b.norm()
        residual.destroy()
        if not share < _WORST_RESIDUAL:
            raise HsfemError(
                f"the {self._prefix[:-1]} solve by {self} did not converge (relative residual "
                f"{share:.1e}); {_fix(self._prefix)}"
            )

    def _apply_factor(self, block: Floats) -> Floats:
        size = ((len(block), None), (None, block.shape[1]))
        b, x = (load_petsc().Mat().createDense(size, comm=self._comm) for _ in range(2))
        for dense in (b, x):
            dense.setUp()
            dense.assemble()
        if len(block):
            b.getDenseArray()[:] = block
        self._pc.matApply(b, x)
        result = x.getDenseArray().copy() if len(block) else block
        b.destroy()
        x.destroy()
        return result

    def close(self) -> None:
        self._pc.destroy()
        self._ksp.destroy()
