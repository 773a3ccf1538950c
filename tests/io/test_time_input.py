"""Dates, schedules and tables with times, against the same problem in plain numbers."""

import datetime as dt
from pathlib import Path

import numpy as np
import pytest
from support import FEW_SAMPLES, gap, tolerates

import hsfem_mpi as hs

STEPS = {"times": [0, 1.5], "values": [2.5, 0]}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rod(time=None, **tables):
    return {
        "mesh": {"cells": [8]},
        "coefficient": {"modes": [0.3]},
        "samples": {"count": 32},
        "equation": {"storage": 5},
        "boundary": {"left": {"value": 0, "vary": True}},
        "time": {"times": [1, 2, 3, 4], "start": "2027-01-01"} | (time or {}),
    } | tables


def steady_rod():
    return {name: table for name, table in rod().items() if name not in ("time", "equation")}


def heads(forcing, problem=None):
    return hs.direct(problem or rod(), {"f": forcing}).mean[0]


def well(rate):
    return {"point": [0.5], "rate": rate}


def left(value):
    return {"boundary": {"left": {"value": value}}}


def table(text, **keys):
    Path("t.csv").write_text(text, encoding="utf-8")
    return {"table": "t.csv"} | keys


@pytest.mark.parametrize(
    "moment",
    [
        "2027-01-02 12:00",
        "2.1.2027 12:00",
        "2027/1/2T12:00:00",
        "2027-01-02T14:00+02:00",
        dt.datetime(2027, 1, 2, 12),
        np.datetime64("2027-01-02T12:00", "ns"),
    ],
    ids=str,
)
def test_forms_of_a_date(moment):
    dated = STEPS | {"times": [dt.date(2027, 1, 1), moment]}
    assert gap(heads(well(dated)), heads(well(STEPS))) < 1e-12


@pytest.mark.parametrize(("unit", "time"), [("hour", 48), ("minute", 2880), ("year", 2 / 365.25)])
def test_dates_count_in_the_unit(unit, time):
    assert hs.direct(rod({"times": ["2027-01-03"], "unit": unit}), 1).times == pytest.approx([time])


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffDate;Q\n01.01.2027;2,5\n02.01.2027;\n02.01.2027 12:00;0\n",
        "time (d),Q\n0,2.5\n2027-01-02 12:00,0\n",
        "time,Q\n-9,7\n-3,2.5\n1.5,0\n50,9\n",
    ],
    ids=["European", "mixed", "beyond both ends"],
)
def test_a_schedule_from_a_table(text):
    assert gap(heads(well(table(text))), heads(well(STEPS))) < 1e-9


def test_a_workbook_with_date_cells():
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["date", "other", "Q"])
    book.active.append([dt.date(2027, 1, 1), 1, 2.5])
    book.active.append([dt.datetime(2027, 1, 2, 12), 1, 0])
    book.save("q.xlsx")
    assert gap(heads(well({"table": "q.xlsx", "column": "Q"})), heads(well(STEPS))) < 1e-12


@pytest.mark.slow
@tolerates(FEW_SAMPLES)
@pytest.mark.parametrize("keys", [{}, {"ramp": True}, {"period": 2}], ids=str)
def test_a_table_of_forcings_in_any_order(keys):
    text = "scenario,x,time,rate,left.value\na,.5,1.5,0,\nidle,,0,,\na,,1,,3\na,.5,0,2.5,1\n"
    found = hs.direct(rod(), {"f": table(text, **keys)})
    wanted = heads(well(STEPS | keys) | left({"times": [0, 1], "values": [1, 3]} | keys))
    assert list(found.forcings) == ["a", "idle"]
    assert gap(found.mean[0], wanted) < 1e-9
    assert not found.mean[1].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "plain"),
    [
        (lambda t: 1 + t, "1 + t"),
        (lambda x, t: x + t, "x + t"),
        (well(np.sin), well("sin(t)")),
        (left(lambda t: t), left({"times": [0, 4], "values": [0, 4], "ramp": True})),
        ({"formula": "x", "schedule": "t"}, "x*t"),
        (well({"times": [50, 51], "values": [1, 0], "period": 2}) | {"formula": 1}, 1),
        (
            well({"times": [0.1, 0.4], "values": [1, 1], "period": 0.3, "ramp": True}),
            well({"times": [0.1], "values": [1]}),
        ),
    ],
    ids=["t", "x and t", "ufunc", "boundary", "schedule", "late period", "rounded period"],
)
def test_equivalent_forcings(given, plain):
    assert gap(heads(given), heads(plain)) < 3e-4


@pytest.mark.slow
def test_a_formula_of_short_pulses():
    year = rod({"times": [100.02, 200.02, 300.02]})
    wanted = heads(well({"times": [0, 0.02], "values": [1, 0], "period": 1}), year)
    assert gap(heads(well("where(mod(t, 1) < 0.02, 1, 0)"), year), wanted) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "plain"),
    [
        ("2*rising - rain", "2*t - x"),
        ({"formula": 1, "schedule": "t", "add": "rain"}, "t + x"),
        ({"formula": 1, "schedule": "t", "add": "rising"}, "2*t"),
        ({"schedule": "t", "add": "rain"}, "t*x"),
    ],
    ids=str,
)
def test_sums_of_forcings(given, plain):
    assert gap(heads(given, rod(forcings={"rain": "x", "rising": "t"})), heads(plain)) < 3e-4


@pytest.mark.slow
@tolerates(FEW_SAMPLES)
@pytest.mark.parametrize("own", ["1 + t", {"times": [0, 4], "values": [1, 5], "ramp": True}])
def test_boundary_data_are_the_problems_until_a_scenario_starts(built, own):
    problem, model = built(rod(**left(own)))
    scenario = {"f": left({"times": [2.5], "values": [7]})}
    wanted = heads(left({"times": [0, 2.5, 2.5], "values": [1, 3.5, 7], "ramp": True}))
    for result in hs.direct(problem, scenario), model.solve(scenario):
        assert gap(result.mean[0], wanted) < 1e-3


def test_a_steady_start_takes_the_step_at_time_0():
    found = heads(well(STEPS | {"times": [0, 3]}), rod({"times": [0, 1, 3], "initial": "steady"}))
    assert gap(found, [heads(well(2.5), steady_rod())] * 3) < 1e-9


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,time,rate\n.5,0,1\n.5,0,2\n", "line 3.*must rise"),
        ("x,date,rate\n.5,,1\n.5,2027-01-03,0\n", "line 2: the time is empty"),
        ("x,date,rate\n.5,46388,1\n", "is no date"),
        ("x,date,rate\n.5,03/04/2027,1\n", "no date"),
        ("x,time (h),rate\n.5,0,1\n.5,48,0\n", "is in hours"),
        ("x,time,rate,radius\n.5,0,1,0.01\n.5,2,0,\n", "line 3.*another radius"),
    ],
)
def test_a_bad_table_is_refused(text, cause):
    with pytest.raises(hs.InputError, match=cause):
        heads(table(text))


@pytest.mark.parametrize(("problem", "title"), [(rod(), "day"), (steady_rod(), "time")])
def test_times_are_not_ignored_in_silence(monkeypatch, problem, title):
    said = []
    monkeypatch.setattr(
        "hsfem_mpi.config.forcings.table_columns.log.warning",
        lambda text, *parts: said.append(text % parts),
    )
    heads(table(f"scenario,x,{title},rate\na,.5,0,1\na,.5,2,0\n"), problem)
    assert any(f"'{title}' is ignored" in text for text in said)


@pytest.mark.parametrize(
    ("problem", "forcing", "cause"),
    [
        (rod(equation={}), 1, "storage.*is missing"),
        (rod(equation={"storage": "x - 0.5"}), 1, "above 0"),
        (steady_rod() | {"equation": {"storage": 1}}, 1, r"\[time\]"),
        (steady_rod(), "t", r"needs a \[time\]"),
        (rod({"times": [2, 1]}), 1, "must rise"),
        (rod({"times": ["2026-12-31", 1]}), 1, "before time 0"),
        (rod({"times": {"first": 1, "last": 4, "count": 1}}), 1, "at least 2"),
        (rod() | {"time": {"times": ["2027-01-03"]}}, 1, "needs time.start"),
        (rod(), left(1) | {"schedule": "t"}, "no load to multiply"),
        (rod(forcings={"high": left(1)}), {"add": "high", "schedule": "t"}, "boundary data"),
    ],
)
def test_a_bad_problem_is_refused(problem, forcing, cause):
    with pytest.raises(hs.InputError, match=cause):
        heads(forcing, problem)
