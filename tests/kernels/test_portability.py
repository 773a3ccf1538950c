"""The kernels with another compiler, and with a BLAS whose integers have 64 bits."""

import ctypes
import platform
import shutil
import sys

import numpy as np
import pytest
from support import ROOT, run
from threadpoolctl import threadpool_info

from hsfem_mpi.cli import trials
from hsfem_mpi.errors import HsfemError
from hsfem_mpi.kernels import native as loader
from hsfem_mpi.kernels.native import connect_blas, native

CHECK = """
from hsfem_mpi.cli import trials
from hsfem_mpi.kernels.native import native
print(native()._name, trials._kernel_error(), trials.model_error(), sep="\\n")
"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("clang"), reason="needs clang")
def test_the_package_builds_and_runs_with_clang(tmp_path):
    pytest.importorskip("setuptools")
    shutil.copytree(
        ROOT / "hsfem_mpi", tmp_path / "hsfem_mpi", ignore=shutil.ignore_patterns("*.so")
    )
    shutil.copy(ROOT / "setup.py", tmp_path)
    command = [sys.executable, "setup.py", "build_ext", "--inplace"]
    run(command, cwd=tmp_path, env={"CC": "clang"})
    library, *errors = run([sys.executable, "-c", CHECK], cwd=tmp_path).stdout.splitlines()
    assert b"clang version" in (tmp_path / library).read_bytes()
    assert all(float(error) < 1e-10 for error in errors)


@pytest.mark.slow
@pytest.mark.skipif(
    platform.machine() != "x86_64" or platform.libc_ver()[0] != "glibc" or not shutil.which("nm"),
    reason="clones need x86-64 and glibc",
)
def test_the_loader_chooses_among_clones():
    symbols = [line.split()[-2:] for line in run(["nm", "-D", native()._name]).stdout.splitlines()]
    assert "sweep" in {name.removesuffix(".ifunc") for kind, name in symbols if kind == "i"}


def wide_routines():
    """The addresses of the routines in the OpenBLAS of NumPy's wheels, which is ILP64."""
    names = ("dgemm", "dgemv", "dpotrf", "dtrtri", "dgetrf", "dgetri")
    for blas in threadpool_info():
        library = ctypes.CDLL(blas["filepath"])
        for prefix in ("", "scipy_"):
            found = [getattr(library, f"{prefix}{name}_64_", None) for name in names]
            if all(found):
                return np.array([ctypes.cast(f, ctypes.c_void_p).value for f in found])
    return pytest.skip("needs a BLAS with 64-bit integers")


def test_a_blas_with_wide_integers_gives_the_right_answers():
    native().set_blas(wide_routines(), False)
    try:
        assert trials._kernel_error() < 1e-12
    finally:
        connect_blas(native(), tiles=True)


def test_a_library_from_older_sources_is_named(monkeypatch):
    monkeypatch.setitem(loader._ARGUMENTS, "newcomer", "n")
    with pytest.raises(HsfemError, match=r"out of date \(they lack newcomer\)"):
        native.__wrapped__()
