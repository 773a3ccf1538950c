"""Borehole tables whose titles mislead. The first cell has a = 4, so u(10) = 10 / 4."""

import math

import pytest

import hsfem_mpi as hs

LOG10, LN = math.log10(4), math.log(4)


@pytest.fixture
def problem(tmp_path):
    def make(text, **keys):
        (tmp_path / "logs.txt").write_text(text + "\n")
        data = {"file": tmp_path / "logs.txt", **keys}
        field = {"covariance": "exponential", "length": 30, "keep": 1, "data": data}
        return {
            "mesh": {"cells": [10], "bounds": [[0, 100]]},
            "coefficient": {"field": field},
            "samples": {"count": 2},
            "boundary": {"left": {"value": 0}, "right": {"flux": 1}},
            "forcings": {"none": 0},
            "quantities": {"head": {"point": [10]}},
        }

    return make


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        *((f"x,{title}\n5,{LOG10}", {}) for title in ("K (log10 m/d)", "log10(K)", "K_log10")),
        *((f"x,{title}\n5,{LN}", {}) for title in ("lnK", "ln(K) [m/d]", "value (ln)")),
        (f"x,logK\n5,{LN}", {"logarithm": "ln"}),
        (f"x,K\n5,{LOG10}", {"logarithm": "log10"}),
        (f"x,log10K,K\n5,{LOG10},4.0e0", {}),
        ("x,K (well log)\n5,4", {"logarithm": "none"}),
        ("x,K (1e-5 m/s)\n5,8", {"scale": 0.5}),
        ("name,x,zone,parval1,k\npp0,5,1,4.0,1\npp1,65,1,2.5,1", {}),
        ("i,j,k,x,hk\n0,0,0,5,4", {}),
        ("i,j,x,K\n0,0,5,4.00\n0,6,65,2.5", {}),
        ("x,k,Kx\n5,1,4", {"column": "kx"}),
        ("x,row,K\n5,1,4\n65,2,3", {"column": "K"}),
        ("x,value,error\n5,4,0\n35,0,0\n65,2,0.1", {"missing": 0}),
        ("x,value\n5,4\n35,5\n65,2", {"missing": 5}),
        ("x,value,error\n5,4,0\n-9999,3,0\n65,2,-9999", {"missing": -9999}),
        ("x,K\n5,4\n45,-9999\n65,1e30", {"missing": [-9999, 1e30]}),
        ("pp_0 5.0 0.5 1 4.0\npp_1 65.0 0.5 1 2.5", {}),
        (
            "Site\n3\nXlocation\nPor, in %\nPrimary\n5 12 4\n65 11 -999",
            {"column": "primary", "missing": -999},
        ),
    ],
)
def test_the_measured_value_is_found(problem, warned, text, keys):
    head = hs.direct(problem(text, **keys)).quantities["head"]
    assert head.mean.item() == pytest.approx(2.5)
    assert not warned()


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("x,K (log m/d)\n5,0.6", {}, 'logarithm = "log10"'),
        ("x,Klog\n5,0.6", {"column": "Klog"}, 'logarithm = "log10"'),
        ("x,Kln\n5,0.6", {"column": "Kln"}, 'logarithm = "log10"'),
        ("x,K (-log10 m/s)\n5,0.6", {}, "base or sign"),
        ("i,j,k,x,Kx\n0,0,1,5,4", {}, "'k' seems to count layers.*column = "),
        ("x,K,transmissivity\n5,4.5,40", {}, "both 'K' and 'transmissivity'.*column = "),
        ("x,K\n5,4", {"column": "T"}, "data.column: .*has no column 'T'"),
        ("x,K\n5,4\n65,9999", {}, "line 3: holds 9999.*`missing = 9999`"),
        ("x,log10K\n5,0.6\n65,-999", {}, "line 3: holds -999.*`missing = -999`"),
        ("x,K,error\n5,4,0.1\n65,3,1e30", {}, r"line 3: holds 1e\+30"),
        ("x,K\n5,-9999", {"missing": -9999}, "every row has a missing value"),
        ("x,log10K\n5,500", {}, "line 2: a number is beyond"),
        ("a 5 0 1 4\nb 65 0 1 -1", {}, "line 2: the value must be above 0"),
        ("Site\n2\nx\nK\n5 4.5\n65 -1", {}, "line 6: the value must be above 0"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_key(problem, text, keys, message):
    with pytest.raises(hs.InputError, match=message):
        hs.load_problem(problem(text, **keys))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,k,Kx\n5,1,4.5\n65,2,2.5", "may count layers and 'Kx' holds numbers too"),
        ("x,row,K\n5,1,4\n65,2,3", "'K' is taken for the values"),
        ("x,k\n5,1\n65,1", "may count layers"),
        ("x,k,parval1\n5,0,4\n65,1,2.5", "names several layers"),
        ("x,K (1e-5 m/s)\n5,4", "power of ten"),
        ("x (km),K\n0.005,4", "the mesh is taken to be in km"),
        ("x,K,error (%)\n5,4,1", "the unit of the column 'error (%)' is ignored"),
        ("x,log10K,error\n5,0.6,0.1", "2.303 times"),
    ],
)
def test_a_title_that_is_not_followed_draws_a_warning(problem, warned, text, message):
    hs.load_problem(problem(text))
    assert message in warned()


@pytest.mark.parametrize("title", ["K (m/s)", "K [m s-1]", "K_m_s"])
def test_a_unit_of_time_must_be_the_problems(problem, warned, title):
    for unit, is_warned in [("day", True), ("second", False)]:
        timed = {"equation": {"storage": 1}, "time": {"times": [1e4], "unit": unit}}
        hs.load_problem(problem(f"x,{title}\n5,4") | timed)
        assert ("is per second, but the problem's times are in days" in warned()) == is_warned


@pytest.mark.parametrize(("title", "value"), [("log10_T", LOG10), ("T (m2/d)", 4)])
def test_an_unknown_title_is_suggested_as_the_column(title, value, problem):
    text = f"Borehole,x,error,{title}\n1,5,0,{value}"
    with pytest.raises(hs.InputError) as refusal:
        hs.load_problem(problem(text))
    assert str(refusal.value).endswith(f'column = "{title}" }}')
    head = hs.direct(problem(text, column=title)).quantities["head"]
    assert head.mean[0] == pytest.approx(2.5)
