"""`hsfem errors`, and what `run` says of the same errors."""

import json

import numpy as np
import pytest
from support import FEW_SAMPLES, hsfem, small, tolerates, write_problem

import hsfem_mpi as hs

PARTS = ["reduction", "sampling", "mesh", "field"]
# u(1) is the mean of 1/a, whose expectation under the whole field is exp(1/2).
ROD = {
    "mesh": {"cells": [200]},
    "coefficient": {"field": {"covariance": "exponential", "length": 0.05, "std": 1, "keep": 0.8}},
    "samples": {"count": 4096},
    "basis": {"size": 2, "probe_count": 7},
    "boundary": {"left": {"value": 0}, "right": {"flux": 1}},
    "forcings": {"none": 0},
    "quantities": {"end": {"point": [1]}},
}


@pytest.mark.slow
def test_the_dropped_variance_is_named_by_errors_and_by_run(tmp_path):
    problem = write_problem(tmp_path / "p.toml", ROD)
    done = hsfem("run", problem, "-o", tmp_path, "--json")
    ran = json.loads(done.stdout)
    missing = 1 - ran["forcings"][0]["quantities"]["end"]["mean"] / np.exp(0.5)
    assert "warning: these answers are off by the field error" in done.stderr
    for budget in (ran["errors"], json.loads(hsfem("errors", problem, "--json", ranks=2).stdout)):
        (forcing,) = budget["forcings"]
        assert list(forcing) == ["name", "mean", "std", "quantities"]
        parts = forcing["quantities"]["end"]["mean"]
        assert list(parts) == list(forcing["std"]) == PARTS
        assert parts["field"] == pytest.approx(missing, rel=0.3)
        assert max(parts["reduction"], parts["sampling"], parts["mesh"]) < missing / 5
        assert budget["largest"]["error"] == "field"
        assert "field.keep" in budget["largest"]["fix"]


@pytest.mark.slow
@tolerates(FEW_SAMPLES)
def test_a_value_at_a_point_source_says_that_it_has_no_limit(tmp_path):
    quantities = {"at": {"point": [0.5, 0.5]}, "near": {"point": [0.25, 0.5]}}
    source = small(forcings={"well": {"point": [0.5, 0.5]}}, quantities=quantities)
    text = hsfem("errors", write_problem(tmp_path / "p.toml", source)).stdout
    assert "'at' is a value at a point source of 'well': it has no limit" in text
    assert "'near' is" not in text
    found = hs.estimate_errors(source)["forcings"][0]["quantities"]
    assert found["at"]["mean"]["mesh"] is None
    assert found["near"]["mean"]["mesh"] > 0
    assert found["near"]["mean"]["field"] is None


@pytest.mark.slow
def test_the_reduction_error_is_that_of_a_model_or_else_of_the_tolerance(built):
    source = small(samples={"count": 512}, basis={"size": 1, "probe_count": 3, "include": False})
    true = hs.validate(built(source)[1], "bump")["forcings"][0]["std_error"]
    loose, tight = (hs.estimate_errors(source, "bump", tolerance=t) for t in (1, true / 10))
    assert true / 2 < loose["forcings"][0]["std"]["reduction"] < 2.5 * true
    assert 0 < tight["forcings"][0]["std"]["reduction"] <= true / 10
