"""Tables, workbooks and lists of forcings: no row is lost, and a refusal has its line and fix."""

import datetime
import re
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
from support import gap

import hsfem_mpi as hs
from hsfem_mpi.errors import suggestion

TWO_WELLS = {"A": {"point": [0.25, 0.5], "rate": -1.125}, "B": {"point": [0.75, 0.25], "rate": -2}}
ROWS = [["Well", "Easting", "Northing", "Q"], ["A", 0.25, 0.5, -1.125], ["B", 0.75, 0.25, -2]]
SQUARE = {"mesh": {"cells": [4, 4]}, "coefficient": {}}


@pytest.fixture(scope="module")
def solve():
    problem = hs.load_problem(SQUARE)
    return lambda forcings: hs.direct(problem, forcings)


@pytest.fixture
def text(tmp_path):
    def write(content):
        (tmp_path / "f.csv").write_text(content, encoding="utf-8")
        return tmp_path / "f.csv"

    return write


@pytest.fixture
def workbook(tmp_path):
    def write(stored=None, **sheets):
        """`stored` is the result that each formula is given, as openpyxl itself stores none."""
        book, path = openpyxl.Workbook(), tmp_path / "f.xlsx"
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(path)
        if stored is not None:
            with zipfile.ZipFile(path) as archive:
                members = {name: archive.read(name) for name in archive.namelist()}
            with zipfile.ZipFile(path, "w") as archive:
                for name, data in members.items():
                    archive.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % stored, data))
        return path

    return write


def assert_same(found, wanted):
    assert found.forcings == wanted.forcings
    assert gap(found.mean, wanted.mean) < 1e-12


@pytest.mark.parametrize(
    "header",
    [
        "Well,Easting,Northing,Q",
        "Well ID,X_m,Y_m,Q_m3d",
        "Borehole,UTM_E,UTM_N,Flow rate [m3/d]",
        "Case,X coord (m),Y coord (m),Pumping rate",
        "Wells of the north field,,,\nlabel,x/m,y/m,Power W",
        "# name,x,y,rate",
    ],
)
def test_usual_column_names(solve, text, warned, header):
    assert_same(solve(text(f"{header}\nA,0.25,0.5,-1.125\nB,0.75,0.25,-2\n")), solve(TWO_WELLS))
    assert not warned()


@pytest.mark.parametrize(
    "content",
    [
        "name,x,y,rate,region\nA,.25,.5,-1.125,North\nB,.75,.25,-2,South",
        "name,x,y,rate,Q,owner,function\nA,.25,.5,-1.125,7,c,supply\nB,.75,.25,-2,8,c,spare",
        "ID,Well,x,y,Q,Owner\n1,A,.25,.5,-1.125,me\n2,B,.75,.25,-2,me",
        "name,x,y,rate\nA,.25,.5,-1.125\nname,x,y,rate\n# checked, twice, by, me\nB,.75,.25,-2",
        "Scenario,Well,x,y,Q\nA,1,.25,.5,-1\nA,2,.25,.5,-0.125\nB,1,.75,.25,-2",
    ],
)
def test_other_columns_and_lines_change_nothing(solve, text, warned, content):
    assert_same(solve(text(content)), solve(TWO_WELLS))
    assert not warned()


@pytest.mark.parametrize(
    ("content", "names", "warning"),
    [
        (
            "name,x,y,rate\n#1 N,.2,.2,1\n#2a,.3,.3,1\nS,.5,.5,1",
            ["S"],
            r"2 whole rows \(lines 2, 3\)",
        ),
        ('name,x,y,rate\n"#2a",.3,.3,1\n// old,.2,.2,1', ["#2a"], r"1 whole row \(line 3\)"),
        ("x y rate\n# .2 .2 1\n.5 .5 1", ["f-1"], "line 2. as comments"),
        ("name,formula\n#2a,2*x\nb,y", ["b"], "line 2. as comments"),
        ("A,.2,.2,1\nname,x,y,rate\nS,.5,.5,1", ["S"], "line 1. above the header"),
        ('name,x,y,rate,note\nA,.2,.2,1,"big\nB,.5,.5,1,6"', ["A"], "line 3. inside a quoted"),
        ("#2a = x\n# b = 1\nc = y", ["c"], r"1 whole row \(line 1\)"),
        (f"#{'1.5 ' * 25}\n{'2.5 ' * 25}", ["f-1"], "line 1. as comments"),
        ("Well,Layout,x,y,Q\nA,1,.5,.5,1\nA,2,.5,.5,1", ["A"], "'Layout'.*'scenario'"),
        (f"{' '.join(sorted(f'n{k}' for k in range(25)))}\n{'2.5 ' * 25}", ["f-1"], "by position"),
        ("case,name,x,y,Q\n1,A,.5,.5,1", ["A"], "'case' is ignored"),
        ("well,x,y,pumping\nA,.5,.5,500", ["A"], "positive rate is a source"),
        ("name,formula,zone\na,x,clay", ["a"], "'zone' is ignored; call it 'region'"),
    ],
)
def test_nothing_is_skipped_in_silence(solve, text, warned, content, names, warning):
    assert solve(text(content)).forcings == names
    assert re.search(warning, warned())


@pytest.mark.parametrize(
    ("content", "forcings"),
    [
        ("scenario 1 = 1 + x\nscenario 2 = 2*x", {"scenario 1": "1 + x", "scenario 2": "2*x"}),
        ("high rate = 3\nname = x\nformula A=y", {"high rate": 3, "name": "x", "formula A": "y"}),
        ("x\ny\nx - y\nmax(x, y, 1)", ["x", "y", "x - y", "max(x, y, 1)"]),
        (
            "Case (a), wet: x >= 0.5\nf(x,y) = x == y",
            {"Case (a), wet": "x >= 0.5", "f(x,y)": "x == y"},
        ),
        (
            '"#1 = max(x, y)",,\n"a b" = "x" # why\n// note\nc = 1;',
            {"#1": "max(x, y)", "a b": "x", "c": 1},
        ),
        ("# name, formula\n# x, y, rate\na = x\nb = 1 -2 -3", {"a": "x", "b": -4}),
        ("Expression\nx\n2", {"f-1": "x", "f-2": 2}),
    ],
)
def test_good_lists(solve, text, content, forcings):
    assert_same(solve(text(content)), solve(forcings))


def test_a_column_of_nodal_values_is_one_forcing(solve, text):
    wanted = solve({"f-1": "x"})
    assert_same(solve(text("\n".join(map(str, wanted.points[:, 0])))), wanted)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("name,x,y,rate\nA,.5,.5,1\n\nB,2.5,.5,1", r"line 4: the point \(2.5, 0.5\) lies outside"),
        ("name,x,y,rate\nA,500,900,1", "line 2: .* coordinate system"),
        ("Title\nname,lon,lat,Q\nA,.5,.5,1", "line 2: .*if 'lon' is it, call it 'x'"),
        ("name,x,y,raet\nA,.5,.5,1", "line 1: .*if 'raet' is it, call it 'rate'"),
        ("name,x,y,Q,Flow\nA,.5,.5,1,2", "line 1: both 'Q' and 'Flow'"),
        ("name,region,rate\nA,west,1", "line 1: .*call its column 'formula'"),
        ("\nBrunnen,Ost,Nord,Menge\nA,.5,.5,1", "line 2: .*header such as name,x,y,rate"),
        ("0.5,0.5,1\n0.2,0.2,1", "line 1: .*header such as name,x,y,rate"),
        ("name,x,y,rate\n-,m,m,m3/d\nA,.5,.5,1", "line 2, .*row of units"),
        ("name,x,y,rate\nA,.5,.5,5 l/s", "line 2, column 'rate'.*without a unit"),
        ("name;x;y;rate\nA;0,5;0,5;01. Mai", "line 2, column 'rate'.*date"),
        ("name,x,y,rate\nA,,,", "line 2: give coordinates and a rate"),
        (f"name,x,y,rate\n{'A' * 300},.5,.5,1", "line 2: the name"),
        ("a = x\nb = y\na = 1", "line 3: two forcings are named 'a', here and on line 1"),
        ("rate 1 = x\nrate 2 = 2x", r"line 2: .*'2\*x'"),
        ("A,0.5,0.5,x", "line 1: .*needs a header"),
        ("Some loads\nx", "line 1: .*title or a note"),
    ],
)
def test_a_refusal_has_its_line_and_fix(solve, text, content, cause):
    with pytest.raises(hs.InputError, match=rf"f\.csv, {cause}"):
        solve(text(content))


def test_a_workbook_equals_its_table(solve, workbook, warned):
    shifted = [["Survey", datetime.date(2024, 5, 1)], [], *([None, *row] for row in ROWS)]
    for rows in (ROWS, shifted):
        assert_same(solve(workbook(wells=rows)), solve(TWO_WELLS))
    assert not warned()
    assert_same(solve(workbook(notes=[["Made by me"]], wells=ROWS)), solve(TWO_WELLS))
    assert "read the sheet 'wells' and not 'notes'" in warned()
    assert_same(solve(workbook(-2, s=[*ROWS[:2], ["B", 0.75, 0.25, "=-1-1"]])), solve(TWO_WELLS))


def test_a_workbook_holds_names_lists_and_arrays(solve, workbook):
    names = ["#2a", datetime.date(2024, 5, 1), 7, 'the "big" one']
    found = solve(workbook(s=[ROWS[0], *([name, 0.5, 0.5, 1] for name in names)]))
    assert found.forcings == ["#2a", "2024-05-01", "7", 'the "big" one']
    assert_same(solve(workbook(s=[["a = max(x, y)"], ["2"]])), solve({"a": "max(x, y)", "2": 2}))
    grid = np.add.outer(np.arange(5) / 4, np.ones(5)).tolist()
    entry = {"file": workbook(other=[[1]], k=grid), "sheet": "K", "axes": "xy"}
    assert_same(solve({"f": entry}), solve({"f": "1 + x"}))


@pytest.mark.parametrize(
    ("cell", "stored", "cause"),
    [
        ("=1+1", None, "cell D2: its formula has no stored result"),
        ("=1+1", 0, "cell D2: its formula has no stored result"),
        (datetime.date(2024, 5, 1), None, "line 2, column 'Q'.*date"),
        ("#DIV/0!", None, "line 2, column 'Q'.*missing"),
        (True, None, "line 2, column 'Q'"),
    ],
)
def test_a_cell_without_a_number_is_refused(solve, workbook, cell, stored, cause):
    with pytest.raises(hs.InputError, match=f"sheet 's', {cause}"):
        solve(workbook(stored, s=[ROWS[0], ["A", 0.5, 0.5, cell]]))


def test_one_of_several_sheets_must_be_named(solve, workbook):
    path = workbook(old=ROWS[:2], new=ROWS)
    assert_same(solve({"f": {"table": path, "sheet": "New"}}), solve(TWO_WELLS))
    for entry, cause in [
        ({}, "several sheets.*sheet = "),
        ({"sheet": "nwe"}, "did you mean 'new'"),
    ]:
        with pytest.raises(hs.InputError, match=cause):
            solve({"f": {"table": path} | entry})


def test_a_cut_workbook_and_a_missing_library_are_named(solve, workbook, monkeypatch):
    path = workbook(s=ROWS)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(hs.InputError, match=r"not a whole \.xlsx"):
        solve(path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(hs.InputError, match="pip install openpyxl"):
        solve(path)


@pytest.mark.parametrize(
    ("key", "value", "hint"),
    [
        ("coefficient.field.variance", 1, "did you mean 'std'. It is the square root"),
        ("coefficient.field.varience", 1, "did you mean 'std'"),
        ("coefficient.field.covarience", 1, "did you mean 'covariance'"),
        ("coefficient.field.len_scale", 1, "did you mean 'length'"),
        ("coefficient.field.covariance", "squared-exponential", "did you mean 'gaussian'"),
        ("coefficient.variance", 1, "field, did you mean 'std'"),
        ("coefficient.transform", "log", "did you mean 'exp'"),
        ("samples.rule", "Monte Carlo", "did you mean 'mc'"),
        ("samples.tolerance", 1, r"belongs in \[basis\]"),
        ("boundary.left.dirichlet", 1, "did you mean 'value'"),
        ("boundary.west.value", 1, "did you mean 'left'"),
        ("quantities.q.flux", "left", "did you mean 'flow'"),
    ],
)
def test_suggestions_go_by_meaning(key, value, hint):
    with pytest.raises(hs.InputError, match=hint):
        hs.load_problem(SQUARE, {key: value})


def test_a_meaning_is_offered_only_where_it_fits():
    assert suggestion("variance", ["covariance", "length"]) == "did you mean 'covariance'?"
