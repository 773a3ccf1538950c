"""The commands on problems in time."""

import csv
import shutil
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
from support import FEW_SAMPLES, assert_same_result, gap, tolerates, write_problem

import hsfem_mpi as hs
from hsfem_mpi.cli.main import main
from hsfem_mpi.parallel.collective import log

ROD = {
    "mesh": {"cells": [8]},
    "coefficient": {"modes": ["x/2"]},
    "samples": {"count": 32},
    "equation": {"storage": 5},
    "time": {"times": [0, 1, 2, 4], "start": "2027-01-01"},
    "forcings": {"w": {"point": [0.5], "rate": {"times": [0, 2], "values": [1, 0]}}},
    "quantities": {"q": {"point": [0.4], "exceeds": [0.1]}},
}


def command(line):
    """In this process, whose logging stays as it was."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(log, "handlers", [])
        patch.setattr(log, "propagate", log.propagate)
        level = log.level
        try:
            return main(line.split())
        finally:
            log.setLevel(level)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("time")
    write_problem(folder / "rod.toml", ROD)
    write_problem(folder / "bare.toml", {k: v for k, v in ROD.items() if k != "quantities"})
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert command("run rod.toml -o .") == 0
    return folder


@pytest.fixture(autouse=True)
def _in_a_copy(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(finished, tmp_path / "copy"))


def test_run_agrees_with_direct_and_exports_each_time():
    assert_same_result(hs.load_result("result.h5"), hs.direct(ROD))
    assert command("export result.h5 -o all.pvd") == 0
    steps = ElementTree.parse("all.pvd").findall(".//DataSet")
    assert [float(step.get("timestep")) for step in steps] == [0, 1, 2, 4]
    assert all(Path(step.get("file")).exists() for step in steps)


def test_a_date_picks_its_time(capsys):
    for time in "2027-01-03", "2":
        assert command(f"export result.h5 --time {time} -o {time}.csv") == 0
    assert Path("2027-01-03.csv").read_text() == Path("2.csv").read_text()
    assert command("plot result.h5 --time 2027-01-07 -o late.png") == 2
    assert "the nearest is 2027-01-05" in capsys.readouterr().err


def test_a_capture_map_is_for_steady_problems(capsys):
    for source in "model.h5", "rod.toml":
        assert command(f"capture {source} --quantity q --rate 1 -o c.h5") == 2
        assert "steady" in capsys.readouterr().err


def test_other_times_and_schedules_reach_the_table():
    Path("plan.csv").write_text("x,date,rate\n0.5,2027-01-03,0\n0.5,2027-01-02,3\n")
    asked = "--forcings plan.csv --times 1.5,2027-01-04 --no-fields"
    assert command(f"solve model.h5 {asked} -o r.h5") == command("export r.h5 -o r.csv") == 0
    rows = list(csv.DictReader(Path("r.csv").read_text(encoding="utf-8-sig").splitlines()))
    plan = {"point": [0.5], "rate": {"times": [1, 2], "values": [3, 0]}}
    wanted = hs.direct(ROD | {"time": {"times": [1.5, 3]}}, [plan]).quantities["q"]
    assert [row["date"] for row in rows] == ["2027-01-02T12:00:00", "2027-01-04T00:00:00"]
    assert gap([float(row["mean"]) for row in rows], wanted.mean[0]) < 1e-3


def test_a_new_formula_in_t():
    assert command("solve model.h5 -f x*sin(t) -o r.h5") == 0
    assert gap(hs.load_result("r.h5").mean, hs.direct(ROD, "x*sin(t)").mean) < 1e-3


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve model.h5 --times 9 -o r.h5", "outside the range"),
        ("solve model.h5 --times 0.5 -o r.h5", "outside the range"),
        ("solve model.h5 --times 2,1 -o r.h5", "must rise"),
        ("direct bare.toml --no-fields -o r.h5", "would be empty"),
        ("spectrum rod.toml", "steady problems only"),
        ("run rod.toml -o out", "the disk has"),
        ("solve model.h5 -o r.h5", "the disk has"),
        ("direct rod.toml -o r.h5", "the disk has"),
    ],
)
def test_bad_input_leaves_nothing(monkeypatch, capfd, line, cause):
    if "disk" in cause:
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
    before = set(Path().rglob("*"))
    assert command(line) == 2
    assert cause in capfd.readouterr().err
    assert set(Path().rglob("*")) == before


@pytest.mark.slow
def test_a_stopped_build_resumes():
    source, model, stops = ROD | {"samples": {"count": 1024}}, None, 0
    while model is None:
        try:
            model = hs.build(source, "m.h5", time_limit=0)
        except hs.Stopped:
            stops += 1
    assert stops
    assert_same_result(model.solve(), hs.direct(source))


@pytest.mark.slow
@tolerates(FEW_SAMPLES)
def test_a_power_cycle_on_a_layered_block():
    # Heat enters the left face, and the storage is 1,000 times as large in the right half.
    cycle = {"times": [0, 0.25], "values": [4, 0], "period": 1}
    times, storage = np.array([0.25, 1, 5.1, 20.25, 21]), "where(x < 0.5, 1, 1000)"
    source = {
        "mesh": {"cells": [6, 3, 3]},
        "coefficient": {"modes": ["x/2", "y*z"]},
        "samples": {"count": 64},
        "equation": {"storage": storage},
        "time": {"times": list(times), "initial": 20, "tolerance": 1e-6},
        "boundary": {"left": {"flux": cycle}, "right": {"robin": 1e-6}, "elsewhere": {"flux": 0}},
        "quantities": {"hot": {"max": "everywhere"}, "heat": {"integral": storage}},
    }
    found = hs.build(source, "m.h5").solve(0)
    wanted = hs.direct(source, 0)
    assert gap(found.mean - 20, wanted.mean - 20) < 1e-3
    assert gap(found.std, wanted.std) < 1e-3
    assert gap(found.quantities["hot"].std, wanted.quantities["hot"].std) < 0.02
    supplied = np.floor(times) + 4 * np.minimum(times % 1, 0.25)
    assert found.quantities["heat"].mean[0] - 20 * 500.5 == pytest.approx(supplied, abs=0.005)
