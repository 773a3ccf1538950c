"""Builds the C kernels. The rest of the package's description is in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup

KERNELS = Path("hsfem_mpi/kernels")

setup(
    ext_modules=[
        # A plain shared library, loaded with ctypes: it needs no Python or NumPy headers.
        Extension(
            "hsfem_mpi.kernels._native",
            sources=sorted(map(str, KERNELS.glob("*.c"))),
            depends=sorted(map(str, KERNELS.glob("*.h"))),
            extra_compile_args=["-O3", "-std=gnu11", "-ffp-contract=fast", "-fno-math-errno"],
            libraries=["m"],
            py_limited_api=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
