"""`calibrate` as a user meets it, and the other commands on its posterior."""

import json
import logging

import h5py
import numpy as np
import pytest
from support import (
    COARSE_MESH,
    FEW_SAMPLES,
    assert_same_result,
    gap,
    hsfem,
    tolerates,
    write_problem,
)

import hsfem_mpi as hs

pytestmark = tolerates(FEW_SAMPLES, COARSE_MESH)

HEADS = "Well,Easting (m),Northing (m),Head (m),error\nA,0.3,0.5,1.62,0.02\nB,0.7,0.4,1.3,\n"
SITE = {
    "mesh": {"cells": [6, 6]},
    "parameters": {"rain": {"law": "normal", "mean": 4, "std": 1}},
    "coefficient": {"field": {"covariance": "exponential", "length": 0.5, "std": 0.6, "keep": 1}},
    "boundary": {"left": {"value": 1.5}, "right": {"value": 0.5}, "elsewhere": {"flux": 0}},
    "samples": {"count": 64},
    "forcings": {
        "now": {"modes": [1], "variables": ["rain"]},
        "plan": {"add": "now", "point": [0.5, 0.5], "rate": -0.3},
    },
    "quantities": {"farm": {"point": [0.5, 0.7]}, "river": {"flow": "right"}},
    "observations": {"table": "heads.csv", "forcing": "now", "error": 0.03},
}


@pytest.fixture
def site(tmp_path):
    """site(heads, **tables) writes a problem file beside its heads."""

    def write(heads=HEADS, **tables):
        (tmp_path / "heads.csv").write_text(heads)
        return write_problem(tmp_path / "site.toml", SITE | tables)

    return write


def samples_of(path):
    with h5py.File(path) as file:
        return file["samples"][()]


@pytest.mark.slow
def test_the_command_reports_draws_and_stores(site, tmp_path):
    path, stored = site(), tmp_path / "post.h5"
    text = hsfem("calibrate", path, "-o", stored).stdout
    assert "The 64 chains have settled" in text and "\nA " in text and "\nrain " in text
    assert (tmp_path / "post.png").stat().st_size > 10_000
    info = json.loads(hsfem("info", stored, "--json").stdout)
    assert (info["kind"], info["observations"], info["samples"]) == ("posterior", ["A", "B"], 64)
    assert not list(tmp_path.glob("*.checkpoint*"))
    done = hsfem("run", path, "-o", tmp_path / "out", "--set", "samples.posterior=post.h5")
    assert "conditioning" not in done.stderr and "errors of a posterior" in done.stdout
    assert_same_result(hs.load_result(tmp_path / "out" / "result.h5"), hs.direct(path), 0.02)
    hsfem("direct", path, "-o", stored, "--set", "samples.posterior=post.h5", status=2)


@pytest.mark.slow
@pytest.mark.parametrize("keep", [1, 0.9])
def test_every_call_works_on_the_posterior(site, tmp_path, caplog, keep):
    path, cut = site(), {"coefficient.field.keep": keep}
    report = hs.calibrate(hs.load_problem(path, cut), tmp_path / "post.h5")
    problem = hs.load_problem(path, cut | {"samples.posterior": "post.h5"})
    at_a = hs.load_problem(path, cut | {"quantities.farm.point": [0.3, 0.5]})
    fit, found = report["observations"][0], hs.direct(at_a).quantities["farm"]
    assert (found.mean[0], found.std[0]) == pytest.approx(
        (fit["posterior"]["mean"], fit["posterior"]["std"])
    )
    assert fit["posterior"]["std"] < 0.03 < fit["prior"]["std"] / 3

    exact = hs.direct(problem)
    with hs.build(problem, tmp_path / "m.h5") as model:
        assert_same_result(model.solve(), exact, 0.02)
        assert_same_result(model.solve("x*y"), hs.direct(problem, "x*y"), 0.02)
        assert gap(model.realisations("plan").mean(axis=0), exact.mean[1]) < 1e-9
        assert hs.validate(model, "x")["forcings"][0]["error"] < 0.02
    farm = hs.quantity_samples(problem)["farm"]
    assert gap(farm.mean(axis=1), exact.quantities["farm"].mean) < 1e-9
    assert hs.capture_map(problem, "farm", -1, "0").mean.shape == (1, 49)
    assert hs.spectrum(problem, count=3).shape == (3,)
    assert hs.plan(problem)["fits"]
    assert "mesh" in hs.estimate_errors(problem)["not_estimated"]
    with pytest.raises(hs.InputError, match="independent inputs"):
        hs.sensitivity(problem)


@pytest.mark.slow
def test_a_posterior_belongs_to_its_problem(site, tmp_path):
    path, stored = site(), {"samples.posterior": "post.h5"}
    hs.calibrate(path, tmp_path / "post.h5")
    changes = {
        "coefficient.field.std": (0.7, "coefficient"),
        "observations.error": (0.1, "observations differ"),
        "boundary.left.value": (1.6, "boundary conditions"),
        "samples.count": (128, "holds 64"),
    }
    for key, (value, words) in changes.items():
        with pytest.raises(hs.InputError, match=words):
            hs.direct(hs.load_problem(path, stored | {key: value}))
    # A forecast may have other conditions, and then lists no observations.
    forecast = {name: table for name, table in SITE.items() if name != "observations"}
    forecast["samples"] = {"posterior": str(tmp_path / "post.h5")}
    wanted = hs.direct(hs.load_problem(path, stored))
    assert_same_result(hs.direct(forecast), wanted)
    higher = hs.direct(hs.load_problem(forecast, {"boundary.left.value": 1.6}))
    assert (higher.quantities["farm"].mean > wanted.quantities["farm"].mean).all()


@pytest.mark.slow
def test_the_samples_are_the_same_on_any_ranks_and_after_a_stop(site, tmp_path):
    path = site(samples={"count": 20})
    hs.calibrate(path, tmp_path / "one.h5")
    for first, second in ((1, 2), (2, 3), (3, 1)):
        output = tmp_path / f"{first}.h5"
        hsfem("calibrate", path, "-o", output, "--time-limit", 0, ranks=first, status=75)
        assert not output.exists()
        assert "resuming" in hsfem("calibrate", path, "-o", output, ranks=second).stderr
        assert gap(samples_of(output), samples_of(tmp_path / "one.h5")) < 1e-6


def test_a_checkpoint_of_another_problem_is_refused(site, tmp_path):
    path, output = site(samples={"count": 16}), tmp_path / "post.h5"
    with pytest.raises(hs.Stopped):
        hs.calibrate(path, output, time_limit=0)
    for key, value in {"samples.seed": 1, "observations.error": 0.1}.items():
        with pytest.raises(hs.InputError, match="another problem"):
            hs.calibrate(hs.load_problem(path, {key: value}), output)


@pytest.mark.slow
@tolerates("have not settled")
@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("C,0.02,0.5,0.2,0.3", r"'C' .* contradict the prior"),
        ("C,0.3,0.5,1.9,0.02", r"'C' .* contradict the other"),
    ],
)
def test_contradictions_are_named(site, row, words):
    with pytest.warns(hs.AccuracyWarning, match=words):
        hs.calibrate(site(HEADS + row, samples={"count": 32}))


def test_chains_that_have_not_settled_say_so_on_every_use(site, tmp_path):
    path = site(samples={"count": 16})
    with pytest.warns(hs.AccuracyWarning, match="have not settled after 1 move"):
        report = hs.calibrate(
            hs.load_problem(path, {"observations.max_moves": 1}), tmp_path / "p.h5"
        )
    assert not report["settled"]
    with pytest.warns(hs.AccuracyWarning, match="was calibrated: the chains have not settled"):
        hs.direct(hs.load_problem(path, {"samples.posterior": "p.h5"}))


def test_rows_may_name_quantities_and_forcings(site, caplog):
    heads = "name;x;y;quantity;value;forcing\nA;0,3;0,5;;1,6;\nQ;;;river;3,1;plan\nB;0,7;0,4;;;\n"
    with caplog.at_level(logging.INFO, "hsfem"):
        found = hs.load_problem(site(heads)).observations
    assert "1 row without a value left out" in caplog.text
    assert found.names == ["A (now)", "Q (plan)"]
    assert (found.values.tolist(), found.errors.tolist()) == ([1.6, 3.1], [0.03, 0.03])
    assert [found.quantities[place].name for place in found.places] == ["(0.3, 0.5)", "river"]


def test_dates_and_units_of_time(site):
    time = {"times": [1, 10], "start": "2026-03-01", "initial": 1}
    tables = {"equation": {"storage": 1}, "time": time}
    for title, first, second, keys in (
        ("timestamp", "2026-03-02 12:00", "2026-03-04", {}),
        ("date", "02/03/26 12", "04/03/26 00", {"observations.date_format": "%d/%m/%y %H"}),
        ("time (h)", 36, 72, {"observations.time_unit": "hour"}),
        ("time (days since 2026-03-02)", 0.5, 2, {}),
    ):
        heads = f"x,y,value,{title}\n0.3,0.5,1,{second}\n0.3,0.5,1,{first}\n"
        found = hs.load_problem(site(heads, **tables), keys).observations
        assert [name.partition("t = ")[2] for name in found.names] == ["3)", "1.5)"]
    with pytest.raises(hs.InputError, match=r"line 2: time 20 .* lies outside"):
        hs.load_problem(site("x,y,value,time\n0.3,0.5,1,20\n", **tables))


@pytest.mark.parametrize(
    ("heads", "tables", "words"),
    [
        ("x,y,depth\n0.3,0.5,1\n", {}, "needs the column 'value'"),
        ("x,y,drawdown\n0.3,0.5,1\n", {}, "the head at rest less u"),
        ("x,y,level,temperature\n0.3,0.5,1,9\n", {}, "both .* could hold"),
        ("x,y,head (m),error (cm)\n0.3,0.5,1,2\n", {}, "one unit"),
        ("x,y,head,error %\n0.3,0.5,1,2\n", {}, "one unit|call the column"),
        ("x,y,head,sigma\n0.3,0.5,1,2\n", {}, "call the column 'sigma' 'error'"),
        ("x,value\n0.3,1\n", {}, "needs the column 'y'"),
        ("x,y,value\n3,0.5,1\n", {}, "line 2: .*outside"),
        ("x,y,value\n0.3,0.5,dry\n", {}, "line 2"),
        ("x,y,value\n0.3,0.5,1\n0.4,0.5,-9999\n", {}, "line 3: holds -9999"),
        ("x,y,value,error\n0.3,0.5,1,0\n", {}, "error above 0"),
        ("quantity,value\nrivr,1\n", {}, "did you mean 'river'"),
        ("x,y,value,forcing\n0.3,0.5,1,plna\n", {}, "did you mean 'plan'"),
        (HEADS, {"observations": {"table": "heads.csv", "error": 1}}, "say which one"),
        (
            HEADS,
            {"observations": {"table": "heads.csv", "forcing": "now"}},
            "line 3: needs an error",
        ),
        (HEADS, {"forcings": {"now": {"modes": [1]}}}, "random factors of its own"),
        (HEADS, {"samples": {"rule": "smolyak", "order": 2}}, "draws its own samples"),
        (HEADS, {"samples": {"count": 4}}, "at least 16"),
        (
            HEADS,
            {"parameters": {}, "coefficient": {}, "forcings": {"now": 1}},
            "nothing .* uncertain",
        ),
    ],
)
def test_bad_observations_are_refused(site, heads, tables, words):
    with pytest.raises(hs.InputError, match=words):
        hs.load_problem(site(heads, **tables))


def test_a_problem_may_name_the_posterior_that_it_will_write(site, tmp_path):
    path = site(samples={"count": 16, "posterior": "post.h5"})
    with pytest.raises(hs.InputError, match=r"post\.h5"):
        hs.direct(path)
    hs.calibrate(path, tmp_path / "post.h5")
    assert hs.direct(path).problem["samples"]["count"] == 16
    swapped = {"other": SITE["parameters"]["rain"]}
    forecast = SITE | {
        "parameters": swapped,
        "forcings": {"now": {"modes": [1], "variables": ["other"]}},
    }
    del forecast["observations"]
    with pytest.raises(hs.InputError, match="other names"):
        hs.direct(forecast | {"samples": {"posterior": str(tmp_path / "post.h5")}})


def test_a_build_with_a_time_limit_needs_stored_samples(site, tmp_path):
    with pytest.raises(hs.InputError, match="hsfem calibrate"):
        hs.build(site(), tmp_path / "m.h5", time_limit=100)


def test_an_observation_in_a_well_without_a_radius_is_doubted(site, caplog):
    hs.load_problem(site("x,y,value,scenario\n0.5,0.5,1,plan\n"))
    assert "the calibration depends on the size of the cells" in caplog.text


@pytest.mark.slow
def test_chains_that_creep_have_not_settled(site):
    heads = "x,y,value\n0.3,0.5,1.6\n0.3,0.5,1.6\n0.7,0.4,1.3\n"
    tiny = {"observations.error": 1e-10, "observations.max_moves": 12, "samples.count": 16}
    with pytest.warns(hs.AccuracyWarning, match="have not settled"):
        hs.calibrate(hs.load_problem(site(heads), tiny))


def test_there_must_be_observations():
    with pytest.raises(hs.InputError, match=r"add \[observations\]"):
        hs.calibrate({"mesh": {"cells": [4]}, "coefficient": {"modes": [np.pi]}})
