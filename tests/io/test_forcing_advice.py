"""Forcings that are easily misunderstood, and whether the advice about them works."""

import re

import numpy as np
import pytest
from support import gap

import hsfem_mpi as hs
from hsfem_mpi.config.keys import parse_setting

AQUIFER = {
    "mesh": {"cells": [4, 4]},
    "coefficient": {},
    "boundary": {"left": {"value": 20}, "top": {"flux": 1}, "elsewhere": {"flux": 0}},
    "forcings": {"existing": 1, "proposal": {"add": "existing", "point": [0.8, 0.5], "rate": -2}},
}
IN_TIME = {
    "equation": {"storage": 1, "reaction": 1, "ambient": 18},
    "time": {"times": [0.1], "initial": 19, "tolerance": 1e-7},
}


@pytest.mark.parametrize("problem", [AQUIFER, AQUIFER | IN_TIME], ids=["steady", "in time"])
@pytest.mark.parametrize("given", ["proposal - existing", {"add": {"proposal": 1, "existing": -1}}])
def test_a_difference_of_forcings_names_the_way_to_a_drawdown(problem, given, warned):
    existing, proposal, _ = hs.direct(problem, ["existing", "proposal", given]).mean
    settings = dict(map(parse_setting, re.findall(r"--set (\S+)", warned())))
    found = hs.direct(hs.load_problem(problem, settings), [given]).mean[0]
    assert gap(found, proposal - existing) < 1e-5
    assert not warned()


def test_other_sums_draw_no_warning(warned):
    hs.direct(AQUIFER, ["2*proposal - existing", "-existing", "proposal + existing"])
    assert not warned()


@pytest.mark.parametrize(("shift", "scale"), [(-0.3, 1), (0.004, 1), (-40, 1.5)])
def test_a_stage_in_single_precision_may_be_shifted_and_scaled(shift, scale):
    stage = np.linspace(116.92, 115.33, 25, dtype="f4")
    low = (scale * stage + shift).astype("f4")

    def problem(values):
        return AQUIFER | {"boundary": {"left": {"value": values, "vary": True}}}

    found = hs.direct(problem(stage), {"f": {"boundary": {"left": {"value": low}}}})
    assert np.abs(found.mean - hs.direct(problem(low), 0).mean).max() < 1e-4
    low[low.size // 2 :] += 0.01
    with pytest.raises(hs.InputError, match="shifted and scaled"):
        hs.direct(problem(stage), {"f": {"boundary": {"left": {"value": low}}}})


def test_a_point_may_be_an_array():
    wanted = hs.direct(AQUIFER, {"point": [0.8, 0.5], "rate": 2}).mean
    assert gap(hs.direct(AQUIFER, {"point": np.array([0.8, 0.5]), "rate": 2}).mean, wanted) == 0
    assert gap(hs.direct(AQUIFER, {"points": np.array([[0.8, 0.5, 2]])}).mean, wanted) == 0
    assert list(hs.direct(AQUIFER, {"point": np.ones(25)}).forcings) == ["point"]


def test_the_key_of_a_table_is_answered_with_its_names(tmp_path):
    (tmp_path / "w.csv").write_text("Well,x,y,Q\nW1,0.5,0.5,-1\n")
    with pytest.raises(hs.InputError, match=r"named by its rows.*'W1'"):
        hs.direct(AQUIFER | {"forcings": {"record": {"table": tmp_path / "w.csv"}}}, "record")


@pytest.mark.parametrize(
    ("law", "coefficient", "cause"),
    [
        ({"law": "lognormal", "median": 1, "sigma": 0.2}, {}, "'rain' is lognormal"),
        (
            {"law": "normal", "mean": 1, "std": 0.2},
            {"realisations": np.ones((8, 32)), "transform": "exp"},
            "comes from",
        ),
    ],
)
def test_a_parameter_that_a_forcing_cannot_use(law, coefficient, cause):
    problem = AQUIFER | {"parameters": {"rain": law}, "coefficient": coefficient}
    with pytest.raises(hs.InputError, match=cause):
        hs.direct(problem | {"forcings": {"f": {"modes": [1], "variables": ["rain"]}}})


def test_a_problem_that_its_boundary_drives_needs_no_forcing():
    rod = {"mesh": {"cells": [4]}, "coefficient": {}}
    result = hs.direct(rod | {"boundary": {"left": {"value": 8}, "right": {"value": 0}}})
    assert list(result.forcings) == ["no sources"]
    assert gap(result.mean[0], 8 * (1 - result.points[:, 0])) < 1e-12
    with pytest.raises(hs.InputError, match="there is no forcing"):
        hs.direct(rod)
