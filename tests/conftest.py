import itertools

import pytest
import support  # noqa: F401  (saves the environment before any test starts MPI)

import hsfem_mpi


@pytest.fixture
def built(tmp_path):
    """built(problem, overrides) gives the loaded problem and its model.

    The problem's own forcings stay out of the probes unless asked for, so that they test the bases.
    """
    numbers = itertools.count()

    def build(source, overrides=None):
        overrides = overrides or {}
        basis = source.get("basis", {}) if isinstance(source, dict) else {}
        if not ({"include", "polynomial"} & set(basis) or "basis.polynomial" in overrides):
            overrides = {"basis.include": False} | overrides
        problem = hsfem_mpi.load_problem(source, overrides)
        return problem, hsfem_mpi.build(problem, tmp_path / f"model-{next(numbers)}.h5")

    return build
