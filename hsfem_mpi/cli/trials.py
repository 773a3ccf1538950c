"""Small computations with known answers, for `hsfem doctor`. Each returns its relative error."""

import logging
import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import sparse

import hsfem_mpi as hsfem
from hsfem_mpi.arrays import Floats, even_split
from hsfem_mpi.errors import HsfemError
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.kernels.frontal import Frontal
from hsfem_mpi.kernels.pattern import Pattern
from hsfem_mpi.kernels.symbolic import SymbolicFactor
from hsfem_mpi.linalg.ksp import PlainKsp, aij, has_package
from hsfem_mpi.parallel.collective import allreduce_max
from hsfem_mpi.parallel.runtime import Comm, load_mpi

# Large enough for the kernels to call LAPACK.
_ORDER = 40
# Python may take long to start from a cluster's shared disks.
_TIMEOUT_SECONDS = 300


def _gap(found: Floats, wanted: Floats) -> float:
    return float(np.abs(found - wanted).max() / np.abs(wanted).max())


def _kernel_error() -> float:
    """Compare products, and a positive and a negative definite block solve, with NumPy's."""
    root, wanted = np.random.default_rng(0).standard_normal((2, _ORDER, _ORDER))
    errors = [_gap(matmul(root, b), root @ b) for b in (wanted, wanted.T, wanted[:, :1])]
    single = Pattern(np.array([0, 1]), np.array([0]))
    kernel = Frontal(SymbolicFactor.of(single), np.array([_ORDER]))
    for sign in (1, -1):
        matrix = sign * (root @ root.T + _ORDER * np.eye(_ORDER))
        factors, found = np.empty((1, kernel.size)), np.empty_like(wanted)
        kernel.factor(matrix.reshape(1, -1), factors)
        kernel.solve(factors[0], matrix @ wanted, found)
        errors.append(_gap(found, wanted))
    return float(np.max(errors))


def kernel_error() -> float:
    """Try the C kernels in a new process, since a build for another processor or BLAS may crash."""
    done = subprocess.run(
        [sys.executable, "-P", "-m", __name__],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=_TIMEOUT_SECONDS,
    )
    if done.returncode < 0:
        raise HsfemError(f"they crash ({signal.strsignal(-done.returncode)})")
    if done.returncode:
        raise HsfemError(done.stderr.strip().rpartition("\n")[2])
    return float(done.stdout.split()[-1])


def model_error() -> float:
    """Build, store and ask a model of a rod with a = exp(w/2), on this rank alone.

    A point source gives Green's function divided by a. The elements and one basis function for
    each node represent that exactly.
    """
    x, source, omega = np.linspace(0, 1, 17), 0.25, np.linspace(-1, 1, 32)
    green = np.minimum(x, source) * (1 - np.maximum(x, source))
    rod = {
        "mesh": {"cells": [len(x) - 1]},
        "coefficient": {"modes": [0.5]},
        "samples": {"file": omega[:, None]},
        # With few probes, the answer depends on the coupled solve.
        "basis": {"size": 1, "probe_count": 3},
    }
    log = logging.getLogger("hsfem")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", hsfem.AccuracyWarning)
            problem = hsfem.load_problem(rod, comm=load_mpi().COMM_SELF)
            with hsfem.build(problem, Path(folder, "rod.h5")) as model:
                result = model.solve({"well": {"point": [source]}}, estimate=False)
    finally:
        log.setLevel(level)
    factor = np.exp(-omega / 2)
    found = np.array([result.mean[0], result.std[0]])
    return _gap(found, np.outer([factor.mean(), factor.std()], green))


def distributed_error(comm: Comm) -> float:
    """Solve a tridiagonal system that is spread over all ranks, by PETSc.

    All ranks must call it.
    """
    order = _ORDER * comm.size
    mine = slice(*even_split(order, comm.size)[comm.rank : comm.rank + 2])
    rows = sparse.csr_array(sparse.diags([-1.0, 4.0, -1.0], [-1, 0, 1], (order, order)))[mine]
    wanted = np.linspace(1, 2, order)[:, None]
    ksp = PlainKsp(comm, "doctor_", "mumps" if has_package("mumps") else "jacobi", "cg")
    try:
        ksp.take(aij(comm, rows))
        return allreduce_max(comm, _gap(ksp.solve(rows @ wanted), wanted[mine]))
    finally:
        ksp.close()


if __name__ == "__main__":
    try:
        print(_kernel_error())
    except HsfemError as error:
        sys.exit(str(error))
