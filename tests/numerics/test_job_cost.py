"""The forecast of whether `direct` or a model is cheaper. Given costs stand in for the timings."""

import numpy as np
import pytest
from support import hsfem, write_problem

import hsfem_mpi as hs
from hsfem_mpi.offline.job_cost import DirectCost, ModelCost, compare

ROD = {"mesh": {"cells": [16]}, "coefficient": {"modes": ["x/2"]}, "samples": {"count": 512}}
IN_TIME = ROD | {"equation": {"storage": 1}, "time": {"times": [1, 2]}}
# A sample takes 10 s for one instant, and 1 s for each further one.
DIRECT = DirectCost(np.array([1, 64]), np.array([10.0, 73.0]), per_load=0.0)
MODEL = ModelCost(build=50_000, reading=100, set_up=900, per_instant=2)


def compared(tables, forcings, ranks=1):
    named = {f"f{place}": forcing for place, forcing in enumerate(forcings)}
    return compare(hs.load_problem(tables | {"forcings": named}), DIRECT, MODEL, ranks)


@pytest.mark.parametrize(("count", "cheaper"), [(3, "direct"), (100, "direct"), (101, "model")])
def test_the_model_is_cheaper_from_its_break_even_on(count, cheaper):
    found = compared(ROD, ["x"] * count, ranks=2)
    assert found["direct_seconds"] == pytest.approx(512 * (9 + count) / 2)
    assert found["model_seconds"] == pytest.approx((51_000 + (2 + 48) * count) / 2)
    # 512 (9 + F) = 51,000 + 50 F at F = 100.4.
    assert (found["forcings"], found["cheaper"], found["break_even_forcings"]) == (
        count,
        cheaper,
        101,
    )


def test_wells_pay_only_if_the_probes_foresee_them():
    wells = [{"point": [x]} for x in np.linspace(0.1, 0.9, 20)]
    assert compared(ROD, wells)["break_even_forcings"] is None
    assert compared(ROD, wells[:3])["break_even_forcings"] == 101
    assert compared(ROD | {"basis": {"sources": {}}}, wells)["break_even_forcings"] == 101


def test_in_time_only_loads_with_a_chain_pay():
    # Each forcing has two instants, and 512 (9 + 2 F) = 50,100 + 4 F at F = 44.6.
    assert compared(IN_TIME, ["x", "2*x"])["break_even_forcings"] == 45
    assert compared(IN_TIME | {"basis": {"include": False}}, ["x"])["break_even_forcings"] is None


@pytest.mark.parametrize("tables", [ROD, IN_TIME], ids=["steady", "in time"])
def test_a_plan_has_both_times_only_if_there_are_forcings(tables):
    without, one = hs.plan(tables), hs.plan(tables | {"forcings": {"even": 1}})
    assert without["cheaper"] is without["direct_seconds"] is without["model_seconds"] is None
    assert one["direct_seconds"] > 0
    assert one["model_seconds"] > one["seconds"]


@pytest.mark.slow
def test_the_dry_run_gives_its_advice_in_words(tmp_path):
    path = write_problem(tmp_path / "p.toml", ROD | {"forcings": {"even": 1}})
    printed = hsfem("build", path, "--dry-run", ranks=2).stdout
    assert printed.count("For this problem's 1 forcing, ") == 1
