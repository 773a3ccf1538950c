"""Sums of forcings, boundary data in tables, named points, and their refusals."""

import logging

import numpy as np
import pytest
from support import FEW_SAMPLES, ROOT, assert_same_result, gap, small, tolerates

import hsfem_mpi as hs

STAGE = {"boundary": {"left": {"value": 3}}}
SOURCE = small(
    samples={"count": 8},
    parameters={"h": {"law": "lognormal", "median": 1, "sigma": 0.2}},
    boundary={
        "left": {"value": 1, "vary": True},
        "right": {"value": 0},
        "top": {"robin": "h"},
        "elsewhere": {"flux": 0},
    },
    forcings={"rain": "1 + x", "farm": {"point": [0.3, 0.6], "rate": -1}, "flood": STAGE},
    quantities={"level": {"point": [0.3, 0.6]}},
)
# Two squares, with named points, and a river on the line between them.
MESH = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n7\n0 1 "W1"\n0 2 "W2"\n1 3 "river"\n1 4 "west"\n1 5 "east"\n2 6 "clay"\n2 7 "sand"
$EndPhysicalNames
$Nodes\n6\n1 0 0 0\n2 1 0 0\n3 2 0 0\n4 0 1 0\n5 1 1 0\n6 2 1 0\n$EndNodes
$Elements\n9\n1 15 2 1 1 2\n2 15 2 2 2 6\n3 1 2 3 3 2 5\n4 1 2 4 4 1 4\n5 1 2 5 5 3 6
6 2 2 6 6 1 2 5\n7 2 2 6 6 1 5 4\n8 2 2 7 7 2 3 6\n9 2 2 7 7 2 6 5\n$EndElements
"""


def same(found, wanted):
    assert_same_result(hs.direct(SOURCE, found), hs.direct(SOURCE, wanted), 1e-11)


@tolerates(FEW_SAMPLES)
@pytest.mark.parametrize(
    "entry",
    [
        "rain + 2*farm",
        "(4*farm + 2*rain) / 2",
        "`farm` + `rain` + farm",
        {"add": {"rain": 1, "farm": 2}},
        {"add": ["farm", "rain", "farm"]},
        {"point": [0.3, 0.6], "rate": -2, "add": "rain"},
    ],
    ids=str,
)
def test_sums_and_multiples(entry):
    same({"f": entry}, {"f": {"formula": "1 + x", "point": [0.3, 0.6], "rate": -2}})


@tolerates(FEW_SAMPLES)
def test_a_table_on_top_of_other_forcings(tmp_path):
    (tmp_path / "w.csv").write_text("Well,x,y,Q,radius\nA,0.3,0.6,1,0.01\nB,0.7,0.2,2,\n")
    entry = {"table": tmp_path / "w.csv", "scale": -1, "add": "rain", "prefix": "wet "}
    wanted = {
        "wet A": {"point": [0.3, 0.6], "rate": -1, "radius": 0.01, "formula": "1 + x"} | STAGE,
        "wet B": {"point": [0.7, 0.2], "rate": -2, "formula": "1 + x"} | STAGE,
    }
    same({"wells": entry | STAGE}, wanted)
    same({"wells": entry | {"add": ["rain", "flood"]}}, wanted)
    assert hs.direct(SOURCE, {"w": entry}).sources.tolist() == [
        [0, 0.3, 0.6, -1],
        [1, 0.7, 0.2, -2],
    ]


@tolerates(FEW_SAMPLES)
def test_named_forcings_stay_exact_beside_a_long_table(tmp_path):
    rows = np.random.default_rng(0).random((20, 90))
    forcings = {"rain": "x*y > 0.3", "many": {"table": rows}}
    model = hs.build(SOURCE | {"forcings": forcings, "basis": {}}, tmp_path / "m.h5")
    assert model.solve("-2*rain", refine=False).error_estimate < 1e-7


@tolerates(FEW_SAMPLES)
@pytest.mark.parametrize(
    "text",
    [
        "name,left.value,top.ambient,bottom.flux\na,3,,0.5\nb,,-1,\n",
        "Scenario;LEFT.Value (m);top.ambient [°C];bottom.flux\na;3,0;;0,5\nb;1;-1;0\n",
        "name,x,y,rate,left.value,top.ambient,bottom.flux\na,,,,3,,\na,,,,3,,1/2\nb,0,0,0,,-1,\n",
    ],
)
def test_boundary_data_in_a_table(tmp_path, text):
    (tmp_path / "s.csv").write_text(text)
    a = {"boundary": {"left": {"value": 3}, "bottom": {"flux": 0.5}}}
    same(tmp_path / "s.csv", {"a": a, "b": {"boundary": {"top": {"ambient": -1}}}})


@tolerates(FEW_SAMPLES)
def test_a_column_that_looks_like_boundary_data_draws_a_warning(tmp_path, caplog):
    (tmp_path / "s.csv").write_text("name,formula,left stage\na,1,3\n")
    with caplog.at_level(logging.WARNING, "hsfem"):
        same(tmp_path / "s.csv", {"a": 1})
    assert "'left stage' is ignored" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,lefft.value\na,3\n", "line 2.*'left'"),
        ("name,left.value\na,3\na,4\n", "line 3.*changed twice"),
        ("name;top.ambient;bottom.flux\na;1,5;2*x\nb;2,5;1.000\n", "line 3"),
        ("name,left.flux\na,3\n", "line 2.*takes value"),
        ("name,x,y,rate,radius\na,0.5,0.5,1,-1\n", "line 2.*radius"),
    ],
)
def test_bad_tables_are_refused(tmp_path, text, cause):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(hs.InputError, match=cause):
        hs.direct(SOURCE, tmp_path / "s.csv")


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"boundary": {"right": {"value": 1}}}, "right.value.*vary = true"),
        ({"boundary": {"left": {"value": "y"}}}, "can only be a constant"),
        ({"boundary": {"top": {"ambient": "x"}}}, "can only be a constant"),
        ({"boundary": {"left": {"flux": 1}}}, "never another kind"),
        ({"boundary": {"top": {"robin": 1}}}, "part of the operator"),
        ({"boundary": {"lfet": {"value": 1}}}, "'left'"),
        ({"boundary": {"bottom": {"flux": 1}, "elsewhere": {"flux": 2}}}, "changed twice"),
        ({"equation": {"ambient": 1}}, "without equation.reaction"),
        ({"add": "rian"}, "'rain'"),
        ("min(rain, 5)", "sum of multiples"),
        ({"point": [0.3, 0.6], "radius": 0.5}, "reaches the boundary"),
        ("2*flood", "boundary data of its own"),
        ("rain*farm", "sum of multiples"),
        ("rain + 1", "sum of multiples"),
        ({"point": "W1"}, "no point 'W1'"),
        ({"formula": 1, "radius": 1}, "without point"),
        ({"modes": [1], "variables": ["h"]}, "normal or uniform"),
    ],
    ids=str,
)
def test_bad_forcings_are_refused(entry, cause):
    with pytest.raises(hs.InputError, match=cause):
        hs.direct(SOURCE, {"f": entry})


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"parameters": {"h": {"law": "normal", "mean": 1, "std": 1}}}, r"parameters\.h: is -"),
        ({"parameters": {"h": {"law": "lognormal", "mean": 1, "sigma": 1}}}, "median and sigma"),
        ({"parameters": {"x": {"law": "uniform", "range": [1, 2]}}}, "no formula uses"),
        ({"coefficient": {"factor": "h^2"}}, "one parameter times"),
        ({"coefficient": {"factor": "g"}}, "'g'"),
        ({"coefficient": {"factor": "x - 0.5"}}, "above 0"),
        ({"equation": {"reaction": -1}}, "not be negative"),
        ({"equation": {"ambient": 1}}, "without reaction"),
        ({"quantities": {"q": {"max": "lid"}}}, "no region 'lid'"),
        ({"quantities": {"q": {"max": "top"}}, "forcings": {"f": {"modes": [1]}}}, "parameters"),
        (
            {"quantities": {"q": {"point": [0.01, 0.5]}}}
            | {"forcings": {"f": {"point": [0.01, 0.5], "radius": 0.001}}},
            "cell at the boundary",
        ),
    ],
    ids=str,
)
def test_bad_problems_are_refused(tables, cause):
    with pytest.raises(hs.InputError, match=cause):
        hs.direct(SOURCE | tables)


@tolerates(FEW_SAMPLES)
def test_an_entry_replaces_the_boundary_data_that_it_adds():
    high = {"boundary": {"left": {"value": 5}}}
    same({"f": {"add": ["flood", "rain"]} | high}, {"f": {"formula": "1 + x"} | high})
    sums = {"a": {"add": ["flood", "rain"]}, "b": {"add": ["flood", "farm"]}, "c": "a + b"}
    same(sums, sums | {"c": {"add": ["rain", "farm"]} | STAGE})


def test_a_shared_random_forcing_is_one_variable(tmp_path):
    source = {"mesh": {"cells": [4]}, "coefficient": {}, "quantities": {"q": {"point": [0.5]}}}
    source["forcings"] = {
        "rain": {"modes": [8], "law": "uniform", "range": [0, 2]},
        "site": {"add": "rain", "point": [0.25]},
    }
    sums = ["site - rain", "site + rain", "rain"]
    for result in hs.direct(source, sums), hs.build(source, tmp_path / "m.h5").solve(sums):
        q = result.quantities["q"]
        assert q.std == pytest.approx(np.array([0, 2, 1]) / 3**0.5, abs=1e-12)
        # The coefficient is fixed, and yet the forcing's own variable has its quantiles.
        assert q.quantiles[2] == pytest.approx([0.1, 1, 1.9], abs=0.04)


@tolerates(FEW_SAMPLES)
def test_a_gauge_on_the_wall_reads_the_well():
    quantities = {str(x): {"point": [x, 0.5]} for x in (0.5, 0.503, 0.497)}
    well = {"point": [0.5, 0.5], "radius": 0.003}
    found = hs.direct(SOURCE | {"quantities": quantities}, well).quantities
    assert [q.mean[0] for q in found.values()] == pytest.approx([found["0.5"].mean[0]] * 3, 0.01)


def test_a_scenario_that_undoes_the_data_has_no_error():
    boundary = {"left": {"value": 1003, "vary": True}, "right": {"value": 1000}}
    source = small(
        boundary=boundary | {"elsewhere": {"flux": 0}}, quantities={"q": {"flow": "left"}}
    )
    level = {"level": {"boundary": {"left": {"value": 1000}}}}
    errors = hs.estimate_errors(source, level)["forcings"][0]["quantities"]["q"]
    assert not any(size for parts in errors.values() for size in parts.values())


def test_a_forcing_shares_a_parameter():
    source = {
        "mesh": {"cells": [4]},
        "parameters": {"power": {"law": "uniform", "range": [0, 16]}},
        "coefficient": {},
        "forcings": {"f": {"modes": [1], "variables": ["power"]}},
        "quantities": {"hot": {"max": "everywhere"}},
    }
    hot = hs.direct(source).quantities["hot"]
    assert (hot.mean[0], hot.std[0]) == pytest.approx((1, 3**-0.5), rel=1e-3)


@pytest.fixture
def squares(tmp_path):
    (tmp_path / "m.msh").write_text(MESH)
    boundary = {"west": {"value": 0}, "elsewhere": {"flux": 0}}
    return {"mesh": {"file": tmp_path / "m.msh"}, "coefficient": {}, "boundary": boundary}


def test_named_points(squares, tmp_path):
    squares["quantities"] = {"named": {"point": "W2"}, "placed": {"point": [2, 1]}}
    (tmp_path / "w.csv").write_text("name,point,rate\nf,W1,2\nf,w2,-1\n")
    wanted = hs.direct(squares, {"f": {"points": [[1, 0, 2], [2, 1, -1]]}})
    assert wanted.quantities["named"].mean == wanted.quantities["placed"].mean != 0
    for given in tmp_path / "w.csv", {"f": {"points": {"W1": 2, "W2": -1}}}:
        assert gap(hs.direct(squares, given).mean, wanted.mean) < 1e-14


@pytest.mark.slow
def test_materials_and_a_river_on_an_inner_line(squares, built):
    # Clay conducts 2 k along x. The river's bed is in series with it, and the sand is still.
    squares["parameters"] = {"k": {"law": "uniform", "range": [1, 2]}}
    squares["coefficient"] = {
        "factor": {"regions": {"clay": "k", "elsewhere": 7}},
        "anisotropy": {"regions": {"clay": [2, 9], "sand": 1}},
    }
    squares["boundary"]["river"] = {"robin": 3, "ambient": 1}
    squares["quantities"] = {"bed": {"flow": "river"}, "sand": {"mean": "sand"}}
    problem, model = built(squares)
    stages = {"own": 0, "high": {"boundary": {"river": {"ambient": 4}}}}
    head = np.array([1, 4]) * 1.5 * np.log(7 / 5)
    for result in hs.direct(problem, stages), model.solve(stages):
        assert result.quantities["sand"].mean == pytest.approx(head, rel=1e-5)
        assert result.quantities["bed"].mean == pytest.approx(3 * (head - [1, 4]), rel=1e-5)


def test_leakage_by_region(squares):
    squares["equation"] = {"reaction": {"regions": {"sand": 2, "elsewhere": 0}}, "ambient": 5}
    squares["quantities"] = {"leak": {"flow": "sand"}, "west": {"flow": "west"}}
    squares["quantities"]["sand"] = {"mean": "sand"}
    found = hs.direct(squares, [1, {"formula": 1, "equation": {"ambient": 7}}]).quantities
    assert found["leak"].mean == pytest.approx(2 * (found["sand"].mean - [5, 7]))
    assert found["leak"].mean + found["west"].mean == pytest.approx(2)


def test_a_model_of_format_1_says_what_it_lacks():
    path = ROOT / "tests" / "fixtures" / "v1" / "model.h5"
    with pytest.raises(hs.InputError, match="build it again"):
        hs.load_model(path).solve({"f": STAGE})
