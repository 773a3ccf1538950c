"""Builds the C kernels and adds the job scripts. All else is described in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_py import build_py

KERNELS = Path("hsfem_mpi/kernels")


class BuildWithJobs(build_py):
    """Copies jobs/ into the built package, where `hsfem jobs` finds it."""

    def run(self):
        super().run()
        self.copy_tree("jobs", str(Path(self.build_lib, "hsfem_mpi", "jobs")))


setup(
    cmdclass={"build_py": BuildWithJobs},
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
