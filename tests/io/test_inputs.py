"""No command or call writes over a file that it reads."""

import json
import logging
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import h5py
import meshio
import numpy as np
import pytest
from support import FEW_SAMPLES, hsfem, tolerates, write_problem

import hsfem_mpi as hs
from hsfem_mpi.cli import serial
from hsfem_mpi.cli.main import main
from hsfem_mpi.io.inputs import recording

ROD = {"mesh": {"cells": [4]}, "coefficient": {"modes": [0.5]}, "samples": {"count": 16}}
FIELDS = np.random.default_rng(0).uniform(1, 2, (64, 4))
SITE = {
    "mesh": {"file": "mesh.xdmf"},
    "coefficient": {"realisations": "fields.h5", "transform": "identity"},
    "forcings": {"rain": {"file": "rain.npy"}, "wells": {"table": "wells.csv"}},
    "quantities": {"middle": {"point": [0.5, 0.5]}},
}
READ = ["p.toml", "mesh.xdmf", "mesh.h5", "fields.h5", "rain.npy", "wells.csv"]
NAMED_BY_FORCINGS = ["more.toml", "snow.npy"]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    points = [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]]
    cells = np.array([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])
    meshio.write(folder / "mesh.xdmf", meshio.Mesh(np.array(points), [("triangle", cells)]))
    with h5py.File(folder / "fields.h5", "w") as file:
        file["a"] = FIELDS
    for name in ("rain", "snow"):
        np.save(folder / f"{name}.npy", np.arange(5.0))
    (folder / "wells.csv").write_text("name,x,y,rate\nw,0.5,0.4,1\n")
    (folder / "more.toml").write_text('snow = { file = "snow.npy" }\n')
    with pytest.warns(hs.AccuracyWarning, match=FEW_SAMPLES):
        hs.build(write_problem(folder / "p.toml", SITE), folder / "m.h5").solve(1, folder / "r.h5")
    return folder


@pytest.fixture
def site(original, tmp_path, monkeypatch):
    shutil.copytree(original, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def assert_refused(call):
    before = contents()
    with pytest.raises(hs.InputError, match="also an input"):
        call()
    assert contents() == before


@pytest.fixture
def command(monkeypatch):
    """Runs a command in this process, and raises its error."""

    def reraise(error, *_, **__):
        raise error

    monkeypatch.setattr("hsfem_mpi.cli.main.start_logging", lambda: logging.getLogger("test"))
    monkeypatch.setattr("hsfem_mpi.cli.main._report", reraise)
    return lambda words: main(words.split())


def aliases(name):
    Path(f"soft-{name}").symlink_to(name)
    os.link(name, f"hard-{name}")
    Path("here").symlink_to(".")
    return [name, f"soft-{name}", f"hard-{name}", f"here/{name}", f"new/../{name}"]


@pytest.mark.parametrize("name", READ)
def test_no_name_of_a_problem_s_file_can_be_an_output(site, name):
    problem = hs.load_problem("p.toml")
    for output in [*aliases(name), site / name]:
        assert_refused(lambda: hs.build(problem, output))  # noqa: B023
        assert_refused(lambda: hs.direct(problem, output=output))  # noqa: B023


@pytest.mark.parametrize("name", ["m.h5", *NAMED_BY_FORCINGS])
def test_solve_spares_the_model_and_what_the_forcings_name(site, command, name):
    model = hs.load_model("m.h5")
    for output in aliases(name):
        assert_refused(lambda: model.solve(Path("more.toml"), output))  # noqa: B023
    assert_refused(lambda: command(f"solve m.h5 --forcings more.toml --part 1/1 -o {name}"))


@pytest.mark.parametrize("name", NAMED_BY_FORCINGS)
def test_direct_spares_what_the_forcings_name(site, name):
    assert_refused(lambda: hs.direct("p.toml", Path("more.toml"), name))


def test_sample_points_and_overridden_files_count(site):
    np.save("omega.npy", np.linspace(-1, 1, 16)[:, None])
    problem = hs.load_problem(ROD, {"samples": {"file": "omega.npy"}})
    assert_refused(lambda: hs.build(problem, "omega.npy"))


@pytest.mark.parametrize(
    "suffix",
    [
        *("checkpoint", "lock", "partial", "checkpoint.lock", "checkpoint.partial"),
        "0123abcd-7-0123abcd.partial",
    ],
)
def test_side_files_count(site, suffix):
    name = f"new.h5.{suffix}"
    write_problem(name, ROD)
    assert_refused(lambda: hs.build(name, "new.h5"))


@pytest.mark.parametrize("output", ["model.h5", "result.h5", "result.png", "result.png.lock"])
@pytest.mark.parametrize("name", ["fields.h5", "snow.npy"])
def test_run_refuses_before_it_builds(site, command, output, name):
    Path("out").mkdir()
    os.link(name, f"out/{output}")
    assert_refused(lambda: command("run p.toml --forcings more.toml -o out"))


def test_run_refuses_a_result_that_leads_to_its_model(site, command):
    Path("out").mkdir()
    Path("out/result.h5").symlink_to("model.h5")
    assert_refused(lambda: command("run p.toml -o out"))


def test_views_spare_the_result(site):
    result = hs.load_result("r.h5")
    for view, output in ((hs.plot, "r.png"), (hs.export, "r.csv"), (hs.export, "r.vtu")):
        os.link("r.h5", output)
        for source in (result, "r.h5", output):
            assert_refused(lambda: view(source, output))  # noqa: B023


def test_arrays_that_live_in_a_file_count(site):
    np.save("a.npy", FIELDS)
    mapped = np.asarray(np.load("a.npy", mmap_mode="r"))[:32]
    with h5py.File("fields.h5") as file:
        for array, name in ((mapped, "a.npy"), (file["a"], "fields.h5")):
            problem = {
                "mesh": {"cells": [4]},
                "coefficient": {"realisations": array, "transform": "exp"},
            }
            assert_refused(lambda: hs.build(problem, name))  # noqa: B023
    assert_refused(lambda: hs.load_model("m.h5").solve(hs.load_result("r.h5").mean, "r.h5"))


@tolerates(FEW_SAMPLES)
def test_a_change_of_folder_hides_nothing(site, monkeypatch):
    problem, model = hs.load_problem("p.toml"), hs.load_model("m.h5")
    Path("inner").mkdir()
    monkeypatch.chdir("inner")
    assert_refused(lambda: hs.build(problem, "../fields.h5"))
    assert_refused(lambda: model.solve(1, "../m.h5"))
    assert model.solve(1, "m.h5").forcings == ["1"]


@tolerates(FEW_SAMPLES)
def test_what_another_call_read_can_be_replaced(site):
    old = hs.load_result("r.h5")
    new = hs.load_model("m.h5").solve(2, "r.h5")
    np.testing.assert_allclose(new.mean[0], 2 * old.mean[0])
    hs.load_problem("p.toml")
    assert hs.build(ROD, "fields.h5").info["samples"] == 16


@pytest.mark.slow
def test_two_ranks_refuse_with_one_message(site):
    before = contents()
    done = hsfem("build", "p.toml", "-o", "fields.h5", ranks=2, status=2)
    assert done.stderr.count("fields.h5: is also an input") == 1
    assert contents() == before


def test_example_leaves_its_own_files_alone(tmp_path, monkeypatch, command, capsys):
    source = Path(shutil.copy(serial._EXAMPLES / "demo.toml", tmp_path))
    monkeypatch.setattr(serial, "_EXAMPLES", tmp_path)
    inode = source.stat().st_ino
    command(f"example demo -o {tmp_path} --json")
    assert json.loads(capsys.readouterr().out)["files"] == [str(source)]
    assert source.stat().st_ino == inode


def test_the_source_of_a_labelled_array_counts(tmp_path):
    like_xarray = SimpleNamespace(shape=(2,), encoding={"source": str(tmp_path / "a.nc")})
    with recording({"rain": [1, like_xarray]}) as inputs:
        assert inputs == {tmp_path.resolve() / "a.nc"}
