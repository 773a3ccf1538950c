"""Tables of many wells in time: which rows are one well, and one column for each well."""

from pathlib import Path

import numpy as np
import pytest
from rod import rod, stored, stored_by_name, table
from support import gap

import hsfem_mpi as hs


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def about(value):
    return pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize(
    ("rows", "wanted", "said"),
    [
        ("a,shallow,.3,0,-10\na,deep,.3,2,-30", -100, ""),
        ("a,W 1,.3,0,-1\na,w1,.3,1,0", -1, ""),
        ("a,W1,.3,0,-1\na,W1,.30000000000000004,1,0", -1, ""),
        ("a,W1,.3,0,-1\na,W1,.6,0,-2\na,W1,.3,1,0\na,W1,.6,2,0", -5, ""),
        ("a,W1,.3,1,0\na,W1,.3,0,-1\na,W1,.3,1,0", -1, ""),
        ("a,W1,.3333,0,-1\na,W1,.33333,1,0", -1, "place of its first row"),
        ("North,W1,.3,0,-1\nnorth,W1,.3,1,0", -1, "read as one scenario"),
        ("base.,W1,.3,0,-1\nbase,W1,.3,1,0", -1, "read as one scenario"),
        ("a,W1,.3,0,-1\na,W-1,.3,1,0", -4, "does not stop the well"),
        ("a,,.3333,0,-1\na,,.33333,1,0", -4, "read as two wells"),
        ("a,W1,.3,0,-1\na,W1,.3,1,NA\na,W1,.3,2,0", -2, "the rate before holds on"),
        ("a,W1,.3,0,-1\na,W1,.3,1,-9999\na,W1,.3,2,0", -2, "marks a missing value"),
    ],
)
def test_which_rows_are_one_well(rows, wanted, said, warned):
    assert stored(table(f"scenario,well,x,time,rate\n{rows}\n"), 4) == about(wanted)
    assert said in (text := warned()) and bool(text) == bool(said)


def test_numbers_of_rows_are_no_names_of_wells(warned):
    assert stored(table("scenario,ID,x,time,rate\na,1,.3,0,-1\na,2,.3,1,0\n")) == about(-1)
    assert "call that column 'well'" in warned()


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("a,W1,.3,0,-1\na,W1,.6,1,0", "line 3: the well 'W1' lies at .* on line 2"),
        (",,m,d,m3/d\na,W1,.3,0,-1", "line 2, .*row of units"),
        ("a,W1,.3,0,-1\na,,.3,1,0", "line 3: the column 'well' is empty"),
        ("a,W1,.3,0,-1\n#N/A,W1,.3,1,0", "line 3: .*spreadsheet's error"),
    ],
)
def test_a_well_in_doubt_is_refused(rows, cause):
    with pytest.raises(hs.InputError, match=cause):
        stored(table(f"scenario,well,x,time,rate\n{rows}\n"))


@pytest.mark.parametrize(
    "text",
    [
        "name,x,Date,Hour,rate\na,.5,2025-06-01,0,2\na,.5,2025-06-02,12,0\n",
        "name,x,Valid from,rate\na,.5,1 Jun 2025,2\na,.5,2 Jun 2025 12:00,0\n",
        ",name,x,rate\n2025-06-01,a,.5,2\n2025-06-02 12:00,a,.5,0\n",
        "name\tx\tdatetime\trate\n5s\t8n\t20d\t8n\na\t.5\t2025-06-01\t2\na\t.5\t2025-06-02T12\t0\n",
    ],
)
def test_times_are_read_as_in_any_series(text, warned):
    assert stored(table(text)) == about(3)
    assert not warned()


def test_a_date_that_is_a_remark_starts_nothing(warned):
    text = "name,x,drilled,rate\na,.5,2025-06-02,2\n"
    assert stored(table(text)) == about(6)
    assert "'drilled' is ignored" in warned()
    assert stored(table(text, time_column="drilled")) == about(4)


@pytest.mark.parametrize(
    "text", ["name,x,rate\na,.5,-9999\n", "name,formula\na,1e30\n", "name,left.flux\na,-9999\n"]
)
def test_a_mark_in_a_table_without_times_is_refused(text):
    with pytest.raises(hs.InputError, match=r"line 2: .*marks a missing value.*missing = \[\]"):
        stored(table(text))
    assert abs(stored(table(text, missing=[]))) > 9999


def test_scenarios_without_times_that_differ_in_case_stay_two(warned):
    found = stored_by_name(rod({"f": table("name,x,rate\nK,.5,1\nk,.5,2\n")}))
    assert found == {"K": about(3), "k": about(6)}
    assert "read as two scenarios" in warned()


@pytest.mark.parametrize("places", [{"North": [0.2], "south": [0.7]}, "places.csv"])
def test_one_column_for_each_well(places, warned):
    Path("places.csv").write_text("Well,Easting\nsouth,0.7\nNorth,0.2\n")
    text = ",north (m3/d),South\n2025-06-02,0,4\n2025-06-01,2,1\n"
    one = {"point": [0.2], "rate": {"times": [0, 1], "values": [-2, 0]}}
    both = {"point": [0.7], "rate": {"times": [0, 1], "values": [-1, -4]}, "add": "one"}
    forcings = {"wide": table(text, places=places, scale=-1), "one": one, "both": both}
    mean = hs.direct(rod(forcings, times=[0.01, 1.01])).mean
    assert gap(mean[0], mean[2]) < 1e-9
    assert not warned()


def test_scenarios_and_boundary_data_beside_columns_of_wells():
    text = "scenario,time,W1,left.flux\na,0,1,2\nb,0,5,\na,1,0,\n"
    found = stored_by_name(rod({"f": table(text, places={"W1": [0.5]})}))
    assert found == {"a": about(7), "b": about(15)}


def test_no_well_is_dropped_in_silence(warned):
    text = "date,W1,W2\n2025-06-01,1,2\n"
    with pytest.raises(hs.InputError, match='places = "wells'):
        stored(table(text))
    assert stored(table(text, places={"W1": [0.5], "W3": [0.5]})) == about(3)
    assert "no place for 'W2'" in (said := warned()) and "no column for 'w3'" in said


def chip(forcing):
    import meshio

    points = np.column_stack([np.linspace(0, 1, 5), np.zeros((5, 2))])
    cells = [("line", [[0, 1], [1, 2], [2, 3], [3, 4]])]
    tags = {key: [[1, 2, 2, 2]] for key in ("gmsh:physical", "gmsh:geometrical")}
    mesh = meshio.Mesh(points, cells, cell_data=tags, field_data={"core": [1, 1], "cache": [2, 1]})
    meshio.write("chip.msh", mesh, "gmsh22", binary=False)
    return stored_by_name(rod({"f": forcing}, 4) | {"mesh": {"file": "chip.msh"}})["f"]


def test_a_trace_of_powers_without_times():
    trace = "core\tcache\n8\t1\n0\t3\n"
    with pytest.raises(hs.InputError, match='amount = "total"'):
        chip(table(trace))
    with pytest.raises(hs.InputError, match="step = "):
        chip(table(trace, amount="total"))
    assert chip(table(trace, amount="total", step=0.5, period=1)) == about(24)
    assert chip(table(trace, amount="density", step=2)) == about(16 * 0.25 + 8 * 0.75)


def test_spellings_of_a_region_are_one_region():
    assert chip(table("region,time,formula\ncore,0,4\nCore,1,8\n1,2,0\n")) == about(3)


@pytest.mark.parametrize("step", [1, -1])
def test_each_well_and_scenario_has_its_own_repeated_hour(step):
    rates = [("01:00", 0), ("02:00", 24), ("02:00", 240), ("03:00", 0)][::step]
    rows = [
        f"{owner},2025-10-26 {clock},{rate}\n"
        for clock, rate in rates
        for owner in ("a,A,.3", "a,B,.3", "b,A,.3")
    ]
    plans = table("scenario,well,x,time,rate\n" + "".join(rows), zone="Europe/Berlin")
    result = hs.direct(rod({"f": plans}, times=[3], start="2025-10-25 00:00Z"))
    (heat,) = result.quantities.values()
    assert heat.mean.ravel() == about([22, 11])


@pytest.mark.parametrize(
    ("titles", "one", "other", "wanted", "said"),
    [
        ("pump", "P1", "P2", 5, "differ in 'pump'"),
        ("layer", "1", "2", 5, "differ in 'layer'"),
        ("well,aquifer", "A,upper", "A,lower", 5, "differ in 'aquifer'"),
        ("name,well", "Smith,A", "Smith,B", 7, ""),
        ("status", "low", "high", 5, ""),
    ],
)
def test_two_sources_at_one_place(titles, one, other, wanted, said, warned):
    text = f"scenario,{titles},x,time,rate\na,{one},.5,0,1\na,{other},.5,1,2\n"
    assert stored(table(text)) == about(wanted)
    assert said in (text := warned()) and bool(text) == bool(said)
