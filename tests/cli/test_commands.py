"""The commands as users call them."""

import csv
import json
import os
import pty
import subprocess
import sys

import h5py
import numpy as np
import pytest
from support import ENVIRONMENT, HSFEM, gap, hsfem, run, small, write_problem

import hsfem_mpi as hs

pytestmark = pytest.mark.slow

NAME = "=wéll <1> $a_b$"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A finished `run` on two ranks, whose problem file is gone."""
    folder = tmp_path_factory.mktemp("dossier été")
    source = small(quantities={"centre": {"point": [0.5, 0.5], "exceeds": [0.03]}})
    source["forcings"][NAME] = {"point": [0.5, 0.4], "rate": 2}
    problem = write_problem(folder / "my problem.toml", source)
    done = hsfem("run", problem, "-o", folder, "--set", "basis.size=6.5", ranks=2)
    (folder / "run.txt").write_text(done.stdout)
    (folder / "run.log").write_text(done.stderr)
    hsfem("direct", problem, "-o", folder / "direct.h5")
    problem.unlink()
    return folder


def answer(*words, **options):
    return json.loads(hsfem(*words, "--json", **options).stdout)


def test_run_leaves_its_files_and_speaks_once(folder):
    assert {path.suffix for path in folder.iterdir()} == {".h5", ".png", ".txt", ".log"}
    assert (folder / "result.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "run.txt").read_text().count("peak SD") == 1
    log = (folder / "run.log").read_text()
    assert log.count("samples 128/128") == 1
    assert "\r" not in log


@pytest.mark.parametrize("name", ["result.h5", "direct.h5"])
def test_result_layout(folder, name):
    with h5py.File(folder / name) as file:
        assert file["mesh/points"].shape == (90, 2)
        assert file["mesh/cells"].shape == (144, 3)
        assert list(file["forcings"].asstr()) == ["tilt", "bump", NAME]
        assert file["mean"].shape == file["std"].shape == (3, 90)
        assert file["quantities/centre/mean"].shape == file["quantities/centre/std"].shape == (3,)
        assert ("error_estimate" in file) == (name == "result.h5")
        assert (file.attrs["format_version"], file.attrs["program_version"]) == (1, hs.__version__)
    assert hs.load_result(folder / name).problem["samples"] == {
        "count": 128,
        "rule": "sobol",
        "seed": 0,
    }


def test_solve_takes_formulas_names_files_and_parts(folder, tmp_path):
    (tmp_path / "f.csv").write_text("name,formula\na,1+x-2*y\nb,2\nc,3\n")
    words = ["-f", "-x", "-f", "tilt", "--forcings", tmp_path / "f.csv", "-o", tmp_path / "r.h5"]
    data = answer("solve", folder / "model.h5", *words)
    assert [row["name"] for row in data["forcings"]] == ["-x", "tilt", "a", "b", "c"]
    result = hs.load_result(tmp_path / "r.h5")
    assert gap(result.std[1], result.std[2]) < 1e-12
    assert [row["error_estimate"] for row in data["forcings"]] == result.error_estimate.tolist()
    part = answer("solve", folder / "model.h5", *words, "--part", "2/2", "--no-estimate")
    assert [(row["name"], row["error_estimate"]) for row in part["forcings"]] == [
        (n, None) for n in "abc"
    ]


def test_studies_print_json(folder):
    model = folder / "model.h5"
    data = answer("validate", model, "-f", "1", ranks=2)
    assert list(data) == ["k_mean", "k_max", "forcings"]
    assert list(data["forcings"][0]) == ["name", "error", "kl_error", "mean_error", "std_error"]
    assert data["k_mean"] == pytest.approx(6.5, abs=0.05)
    corrected = answer("correct", model, "-f", "tilt", "--count", "128")
    exact = hs.load_result(folder / "direct.h5").quantities["centre"].mean[0]
    assert corrected["value"] == pytest.approx(exact, rel=1e-10)
    values = answer("spectrum", model, "--point", "0.5", "0.5", "--count", "6")["singular_values"]
    assert values == sorted(values, reverse=True)
    assert len(values) == 6


def test_studies_print_text(folder):
    assert "E_KL" in hsfem("validate", folder / "model.h5").stdout
    assert "not the mesh error" in hsfem("correct", folder / "model.h5", "-f", "1").stdout
    assert "held out error" in hsfem("info", folder / "model.h5").stdout


def test_info_plot_and_export(folder, tmp_path):
    assert answer("info", folder / "model.h5", ranks=2)["problem"]["basis"]["size"] == 6.5
    assert answer("info", folder / "result.h5")["forcings"][2] == NAME
    hsfem(
        "plot", folder / "result.h5", "-f", NAME, "--quantity", "centre", "-o", tmp_path / "q.svg"
    )
    hsfem("export", folder / "result.h5", "-o", tmp_path / "q.csv")
    assert "<svg" in (tmp_path / "q.svg").read_text()
    rows = list(csv.DictReader((tmp_path / "q.csv").read_text("utf-8-sig").splitlines()))
    wanted = hs.load_result(folder / "result.h5").quantities["centre"].std
    assert [float(row["std"]) for row in rows] == pytest.approx(wanted)


def test_every_example_loads_wherever_it_is_saved(tmp_path):
    names = answer("example")["examples"]
    assert {"demo", "line", "correction", "gauss", "jump", "m36", "aquifer", "heat"} <= set(names)
    for name in names:
        (tmp_path / "p.toml").write_text(hsfem("example", name).stdout)
        assert hs.load_problem(tmp_path / "p.toml").equation.forcings
    files = answer("example", "aquifer", "-o", tmp_path / "copy")["files"]
    assert len(files) == 3


def test_dry_run_writes_nothing_and_foresees_the_files(tmp_path):
    problem = write_problem(tmp_path / "p.toml", small(mesh={"cells": [32, 32]}))
    one = answer("build", problem, "-o", tmp_path / "m.h5", "--dry-run")
    assert list(tmp_path.iterdir()) == [problem]
    many = hs.plan(hs.load_problem(problem), 8)
    assert many["memory_per_rank_bytes"] < one["memory_per_rank_bytes"]
    assert one["seconds"] > 0
    hs.build(hs.load_problem(problem), tmp_path / "m.h5", keep_checkpoint=True)
    for key, name in (("model_bytes", "m.h5"), ("checkpoint_bytes", "m.h5.checkpoint")):
        assert one[key] == pytest.approx((tmp_path / name).stat().st_size, rel=0.3)


def test_help_starts_no_mpi_and_doctor_is_content():
    done = run([sys.executable, "-X", "importtime", *HSFEM[1:], "--help"])
    assert "build" in done.stdout
    assert "mpi4py" not in done.stderr
    assert "petsc" not in done.stderr
    topics = {
        finding["topic"]: finding["ok"]
        for finding in answer("doctor", ranks=2, status=None)["findings"]
    }
    assert topics["MPI"] and topics["PETSc"] and topics["kernels"]


def test_a_terminal_gets_a_bar(folder):
    ours, theirs = pty.openpty()
    subprocess.run(
        [*HSFEM, "solve", folder / "model.h5"],
        stdout=subprocess.DEVNULL,
        stderr=theirs,
        env=ENVIRONMENT,
        timeout=60,
        check=True,
    )
    assert b"\rhsfem: [########" in os.read(ours, 10_000)


def test_python_takes_callables_and_arrays(built):
    _, by_formula = built(small(boundary={"left": {"value": "y"}}))
    source = small(
        coefficient={
            "modes": lambda x, y, k: (np.sin(k * np.pi * x) + np.cos((5 - k) * np.pi * y)) / 4,
            "count": 4,
        },
        boundary={"left": {"value": lambda x, y: y}},
        forcings={"tilt": lambda x, y: 1 + x - 2 * y},
    )
    _, model = built(source)
    wanted = by_formula.solve("tilt")
    nodal = 1 + wanted.points @ [1, -2]
    for forcings in (None, nodal, [nodal], nodal[None], {"f": nodal}, "1 + x - 2*y"):
        assert gap(model.solve(forcings).std, wanted.std) < 1e-7


def test_covariance_is_printed_and_exported(tmp_path):
    quantities = {"a": {"point": [0.3, 0.5]}, "b": {"integral": 1}}
    problem = write_problem(tmp_path / "p.toml", small(quantities=quantities))
    assert "covariance for tilt" in hsfem("direct", problem, "-o", tmp_path / "r.h5").stdout
    hs.export(tmp_path / "r.h5", tmp_path / "q.csv")
    first, second = list(csv.DictReader((tmp_path / "q.csv").read_text().splitlines()))[:2]
    assert float(first["covariance: a"]) == pytest.approx(float(first["std"]) ** 2)
    assert float(first["covariance: b"]) == pytest.approx(float(second["covariance: a"]))


def test_a_scenario_number_is_a_name_and_not_a_constant(built):
    result = built(small(forcings={"2": 6}))[1].solve(["2", "(2)"])
    assert gap(result.mean[0], 3 * result.mean[1]) < 1e-9
