"""No input file stays open, and a file that changes after it was loaded is not read again."""

import gc
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import hsfem_mpi as hs
from hsfem_mpi.io.arrays import open_array


def save(path, rows):
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["a"] = rows
    elif path.suffix == ".nc":
        with scipy.io.netcdf_file(path, "w") as file:
            for name, size in zip(("run", "cell"), rows.shape, strict=True):
                file.createDimension(name, size)
            file.createVariable("a", "d", ("run", "cell"))[:] = rows
    elif path.suffix == ".mat":
        scipy.io.savemat(path, {"a": rows})
    else:
        {".npy": np.save, ".npz": np.savez, ".txt": np.savetxt}[path.suffix](path, rows)


def rod(path, cells=4):
    """Under a unit flux, the end of the rod has u = 1 / a."""
    return {
        "mesh": {"cells": [cells]},
        "coefficient": {"realisations": path, "transform": "identity"},
        "boundary": {"left": {"value": 0}, "right": {"flux": 1}},
        "forcings": {"none": 0},
        "quantities": {"end": {"point": [1]}},
    }


def is_open(path):
    links = [os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()]
    return str(path) in links or str(path) in Path("/proc/self/maps").read_text()


@pytest.fixture
def without_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="needs Linux's /proc")
@pytest.mark.parametrize("suffix", [".h5", ".nc", ".mat", ".npy", ".npz", ".txt"])
def test_the_owner_can_rewrite_an_input_between_runs(suffix, tmp_path, without_collector):
    path, kept = tmp_path.resolve() / f"a{suffix}", []
    for value in (2.0, 4.0):
        save(path, np.full((3, 4), value))
        kept.append(hs.load_problem(rod(path)))
        assert hs.direct(kept[-1]).quantities["end"].mean.item() == pytest.approx(1 / value)
        assert not is_open(path)
    with pytest.raises(hs.InputError, match="the mesh has 8 nodes") as refusal:
        hs.load_problem(rod(path, cells=7))
    assert refusal.value and not is_open(path)


@pytest.mark.parametrize("suffix", [".h5", ".nc", ".npy", ".txt"])
def test_a_file_that_changed_after_loading_is_refused(suffix, tmp_path):
    path = tmp_path / f"a{suffix}"
    save(path, np.full((3, 4), 2.0))
    os.utime(path, (1e9, 1e9))  # the clock of a file system may tick slowly
    problem = hs.load_problem(rod(path))
    save(path, np.full((3, 4), 4.0))
    with pytest.raises(hs.InputError, match="changed while in use"):
        hs.direct(problem)


@pytest.mark.parametrize("chunks", [None, (7, 500)])
@pytest.mark.parametrize("axis", [0, 1])
def test_rows_are_the_same_in_any_order_though_they_are_read_in_blocks(tmp_path, chunks, axis):
    values = np.random.default_rng(0).normal(size=(300, 1000))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=values, chunks=chunks)
    rows = open_array(tmp_path / "a.h5").rows(axis)
    for chosen in ([0], [299], [130], [131], [125, 126], [5, 290], [1]):
        assert np.array_equal(rows.take(chosen), np.moveaxis(values, axis, 0)[chosen])
