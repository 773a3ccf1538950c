import itertools

import pytest
import support  # noqa: F401  (saves the environment before any test starts MPI)

import hsfem_mpi


@pytest.fixture
def built(tmp_path):
    """built(problem, overrides) gives the loaded problem and its model."""
    numbers = itertools.count()

    def build(source, overrides=None):
        problem = hsfem_mpi.load_problem(source, overrides)
        return problem, hsfem_mpi.build(problem, tmp_path / f"model-{next(numbers)}.h5")

    return build
