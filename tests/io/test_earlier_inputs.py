"""No output replaces a file that an earlier command read to make the model or the result."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import FEW_SAMPLES, hsfem, tolerates, write_problem

import hsfem_mpi as hs

pytestmark = tolerates(FEW_SAMPLES)

PROBLEM = {
    "mesh": {"cells": [4]},
    "coefficient": {"modes": [0.1]},
    "samples": {"file": "omega.npy"},
    "forcings": {"wells": {"table": "wells.csv"}},
    "quantities": {"middle": {"point": [0.5]}},
}
BUILD_INPUTS = ["p.toml", "omega.npy", "wells.csv"]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    np.save(folder / "omega.npy", np.linspace(-1, 1, 64)[:, None])
    (folder / "wells.csv").write_text("name,x,rate\nw,0.5,1\n")
    (folder / "more.csv").write_text("name,x,rate\nv,0.25,1\n")
    with hs.build(write_problem(folder / "p.toml", PROBLEM), folder / "out/m.h5") as model:
        model.solve(folder / "more.csv", folder / "out/r.h5")
    hs.direct(folder / "p.toml", output=folder / "out/d.h5")
    return folder


@pytest.fixture(autouse=True)
def site(original, tmp_path, monkeypatch):
    """Every test works in a copy, as after moving the whole folder."""
    monkeypatch.chdir(shutil.copytree(original, tmp_path / "site"))


def assert_spared(name, call, *arguments, **options):
    before = Path(name).read_bytes()
    with pytest.raises(hs.InputError, match="also an input"):
        call(*arguments, **options)
    assert Path(name).read_bytes() == before


@pytest.mark.parametrize("name", BUILD_INPUTS)
def test_a_model_spares_what_its_build_read(name):
    with hs.load_model("out/m.h5") as model:
        assert_spared(name, model.solve, 1, name)
        assert_spared(name, hs.capture_map, model, "middle", -1, output=name)


@pytest.mark.parametrize(
    ("result", "name"), [("r", "wells.csv"), ("r", "more.csv"), ("d", "wells.csv")]
)
def test_an_export_spares_what_its_result_was_made_from(result, name):
    Path("out/m.h5").unlink()
    assert_spared(name, hs.export, f"out/{result}.h5", name)


@pytest.mark.parametrize("name", [*BUILD_INPUTS, "out/m.h5"])
def test_a_picture_spares_them_under_another_name(name):
    Path("link.png").hardlink_to(name)
    assert_spared(name, hs.plot, "out/r.h5", "link.png")


def test_a_result_in_memory_spares_them():
    with hs.load_model("out/m.h5") as model:
        results = [model.solve(1), hs.direct("p.toml"), hs.direct("p.toml", 1)["1"]]
    for result in results:
        assert_spared("wells.csv", hs.export, result, "wells.csv")


def test_a_result_that_was_moved_alone_spares_them(original):
    table = original / "wells.csv"
    assert_spared(table, hs.export, shutil.copy("out/r.h5", "../elsewhere.h5"), table)


def test_files_of_earlier_releases_spare_what_their_problem_names():
    for name in ("out/m.h5", "out/r.h5"):
        with h5py.File(name, "r+") as file:
            del file.attrs["inputs"]
    assert_spared("wells.csv", hs.export, "out/r.h5", "wells.csv")
    with hs.load_model("out/m.h5") as model:
        assert_spared("omega.npy", model.solve, 1, "omega.npy")


def test_earlier_outputs_can_be_replaced():
    for _ in range(2):
        hs.export("out/r.h5", "table.csv")
    # Two results that feed each other in turn, as in a fixed-point iteration.
    with hs.load_model("out/m.h5") as model:
        first = model.solve(1, "a.h5")
        second = model.solve(first.mean, "b.h5")
        assert model.solve(second.mean, "a.h5").mean[0].max() < second.mean[0].max()


@pytest.mark.slow
def test_the_commands_refuse_too():
    for words, ranks in ((("export", "out/r.h5"), None), (("solve", "out/m.h5"), 2)):
        done = hsfem(*words, "-o", "wells.csv", ranks=ranks, status=2)
        assert done.stderr.count("wells.csv: is also an input") == 1
    assert Path("wells.csv").read_text() == "name,x,rate\nw,0.5,1\n"
