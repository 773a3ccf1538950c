"""A model that is too large for its hosts is refused, not left to the kernel's killer."""

import sys
from pathlib import Path

import numpy as np
import pytest
from support import hsfem, run, small

import hsfem_mpi as hs
from hsfem_mpi.online.footprint import estimate_bytes, model_bytes


@pytest.fixture
def model(built):
    return built(small())[1]


def as_slurm_limit(size):
    return str(size / 2**20)


def test_the_count_is_that_of_the_arrays(model):
    stored, solver = model.stage.stored, model.stage.steady_solver(1)
    reduced = solver.reduced
    arrays = reduced.covariances.matrices, reduced.functions, reduced.means, reduced.matrix.values
    assert model_bytes(stored, stored.sizes, 1) == sum(array.nbytes for array in arrays)
    assert estimate_bytes(stored, 1) == solver._estimators[0].snapshots.nbytes


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_a_model_too_large_for_the_host_is_refused(model, ranks, tmp_path):
    stored, output = model.stage.stored, tmp_path / "r.h5"
    limit = {"SLURM_MEM_PER_NODE": as_slurm_limit(0.9 * model_bytes(stored, stored.sizes, 1))}
    done = hsfem("solve", stored.path, "-o", output, ranks=ranks, status=2, env=limit)
    assert "the model needs about" in done.stderr
    assert not output.exists()


def test_without_room_for_the_estimate_the_advice_works(model, monkeypatch):
    stored, wanted = model.stage.stored, model.solve("1", estimate=False)
    room = model_bytes(stored, stored.sizes, 1) + estimate_bytes(stored, 1) / 2
    monkeypatch.setenv("SLURM_MEM_PER_NODE", as_slurm_limit(room))
    with hs.load_model(stored.path) as tight:
        with pytest.raises(hs.InputError, match="estimate=False"):
            tight.solve("1")
        np.testing.assert_allclose(tight.solve("1", estimate=False).std, wanted.std, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux")
def test_a_freed_array_goes_back_to_the_system_once_petsc_is_loaded():
    script = """
import mmap, pathlib, numpy
from hsfem_mpi.parallel.runtime import load_petsc
load_petsc()
def resident():
    return int(pathlib.Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
array = numpy.ones(2**24)
size, held = array.nbytes, resident()
del array
print((held - resident()) / size)
"""
    assert float(run([sys.executable, "-c", script]).stdout) > 0.9
