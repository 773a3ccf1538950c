"""Slips in the files of a well field: each draws one message that names its fix."""

from pathlib import Path

import pytest
from rod import rod, stored, table

import hsfem_mpi as hs

PLACES = {"a": [0.5], "b": [0.25]}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(forcing, last=3):
    hs.load_problem(rod({"f": forcing}, last))


def record(times, last_value=2):
    rows = [f"{time},2" for time in times[:-1]]
    return "\n".join(["time,a", *rows, f"{times[-1]},{last_value}"])


@pytest.mark.parametrize("is_wide", [True, False])
@pytest.mark.parametrize(
    ("x", "size", "said"),
    [
        ("x", "Diameter (m)", "'Diameter (m)' is ignored"),
        ("x", "Casing diam", "is ignored"),
        ("x", "Radius (mm)", "'Radius (mm)' is not converted"),
        ("x (m)", "radius_ft", "is not converted"),
        ("x", "Radius (m)", ""),
        ("x", "Radius (ft)", ""),
        ("x (mm)", "Radius (mm)", ""),
        ("x", "Radius of influence", ""),
    ],
)
def test_the_size_of_a_well(x, size, said, is_wide, warned):
    Path("w.csv").write_text(f"name,{x},{size},rate\na,0.5,0.01,1\n")
    load(table("time,a\n0,1\n", places="w.csv") if is_wide else {"table": "w.csv"})
    found = warned()
    assert said in found and bool(found) == bool(said)


@pytest.mark.parametrize(
    ("unit", "scale", "warns"), [("gpm", -1, True), ("gpm", -5.45, False), ("m3/d", -1, False)]
)
def test_a_change_of_sign_converts_no_unit(unit, scale, warns, warned):
    load(table(f"time,a ({unit})\n0,1\n", places={"a": [0.5]}, scale=scale))
    assert ("changes only the sign" in warned()) == warns


@pytest.mark.parametrize("is_wide", [True, False])
@pytest.mark.parametrize(
    ("text", "keys", "warns"),
    [
        (record(range(10)), {}, True),
        (record([0, 1, 2, 3, 5, 6, 7, 8, 9]), {}, True),
        (record(range(10), 0), {}, False),
        (record(range(10)), {"period": 10}, False),
        (record([*range(10), 100]), {}, False),
        (record(range(0, 100, 10)), {}, False),
        (record([0, 1, 2]), {}, False),
        (record([0, 1, 3, 7, 12, 20, 21]), {}, False),
    ],
    ids=range(8),
)
def test_a_regular_record_that_ends_early(text, keys, warns, is_wide, warned):
    given = table(text, **keys)
    load(given | {"places": {"a": [0.5]}} if is_wide else {"point": [0.5], "rate": given}, 100)
    found = warned()
    assert bool(found) == warns
    assert ("ends at time 9 (2025-06-10), and its last value, 2, holds" in found) == warns


def test_a_late_start_names_the_file_and_the_dates():
    problem = rod({"f": 0}) | {"boundary": {"left": {"value": table("date,h\n2025-06-02,1\n")}}}
    cause = r"time 0 \(2025-06-01\).*t\.csv is at time 1 \(2025-06-02\); add a value"
    with pytest.raises(hs.InputError, match=cause):
        hs.load_problem(problem)


def test_columns_are_listed_with_their_legend():
    text = (
        "#  TS parameter Description\n#  11   00060   Discharge, cfs\n#  12   00065   Gage height\n"
        "datetime\t11_00060\t12_00065\n20d\t14n\t14n\n2025-06-01\t600\t5\n2025-06-02\t610\t6\n"
    )
    cause = "\"11_00060\" for 'Discharge, cfs', or column = \"12_00065\" for 'Gage height'"
    with pytest.raises(hs.InputError, match=cause):
        load({"point": [0.5], "rate": table(text)})


def test_a_mark_draws_one_warning(warned):
    assert stored(table("time,a,b\n0,1,1\n1,-9999,1\n", places=PLACES)) == pytest.approx(6, 1e-4)
    (said,) = warned().splitlines()
    assert "missing = -9999" in said
    load(table("time,a,b\n0,1,1\n1,-9999,1\n2,,1\n", places=PLACES))
    assert "line 4: the column 'a' has no value in 1 row" in warned()


def test_all_words_are_named_at_once():
    text = "time,a,b\n0,1,1\n1,Ice,1\n1.5,Eqp,1\n2,1,Ssn\n2.5,1,1\n"
    with pytest.raises(hs.InputError, match=r'missing = \[-1, "Ice", "Eqp", "Ssn"\]'):
        load(table(text, places=PLACES, missing=-1))
    load(table(text, places=PLACES, missing=[-1, "Ice", "Eqp", "Ssn"]))
