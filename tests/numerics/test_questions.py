"""Capture maps and the quantities on all samples, against one solve for each case."""

import json

import numpy as np
import pytest
from support import COARSE_GRID, FEW_SAMPLES, gap, hsfem, small, tolerates, write_problem

import hsfem_mpi as hs

SOURCE = small(
    boundary={"left": {"value": 2, "vary": True}, "right": {"value": 1}, "elsewhere": {"flux": 0}},
    quantities={
        "hot": {"max": "top"},
        "river": {"flow": "right", "exceeds": [0.5, 1]},
        "farm": {"point": [0.5, 0.4], "exceeds": [1.3]},
    },
)
BASES = {
    "none": None,
    "scenario": {"formula": "x", "boundary": {"left": {"value": 3}}},
    "random": {"formula": 1, "modes": ["y"]},
    "shared": {"formula": 1, "modes": ["y"], "variables": [1]},
}


@pytest.mark.slow
@tolerates(FEW_SAMPLES, COARSE_GRID)
@pytest.mark.parametrize("samples", [{"count": 128}, {"rule": "smolyak", "order": 3}], ids=str)
@pytest.mark.parametrize("base", BASES)
def test_a_capture_map_is_a_well_at_each_node(built, base, samples):
    quantities = {k: v for k, v in SOURCE["quantities"].items() if k != "hot" or base != "random"}
    problem, model = built(SOURCE | {"samples": samples, "quantities": quantities})
    given = BASES[base] and {base: BASES[base]}
    points = hs.direct(problem, 0).points
    wells = [(BASES[base] or {}) | {"point": list(point), "rate": -0.7} for point in points]
    wanted = hs.direct(problem, wells).quantities
    for name in "river", "farm":
        for source in model, problem:
            found = hs.capture_map(source, name, -0.7, given)
            assert gap(found.mean[0], wanted[name].mean) < 1e-10
            assert gap(found.std[0], wanted[name].std) < 1e-8
            assert np.abs(found.exceedance[0] - wanted[name].exceedance.T).max() < 1e-3
            assert 0 < found.sampling_error[0] < 0.3


@pytest.mark.slow
def test_the_capture_command(tmp_path):
    write_problem(tmp_path / "p.toml", SOURCE)
    hs.build(tmp_path / "p.toml", tmp_path / "m.h5")
    words = ["--quantity", "river", "--rate", "-1e0", "-o", tmp_path / "c.h5"]
    data = json.loads(hsfem("capture", tmp_path / "m.h5", *words, "--json", ranks=2).stdout)
    stored = hs.load_result(tmp_path / "c.h5")
    assert [m["statistic"] for m in data["maps"]] == ["mean", "SD", "P(> 0.5)", "P(> 1)"]
    assert (data["maps"][0]["least"], data["maps"][0]["least_at"][0]) == (stored.mean.min(), 1)
    assert stored.mean.max() - stored.mean.min() == pytest.approx(1)
    refused = hsfem("capture", tmp_path / "m.h5", *words[:-1], tmp_path / "m.h5", status=2)
    assert "m.h5" in refused.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("hot", -1), "has no capture map"),
        (("rivr", -1), "'river'"),
        (("farm", float("nan")), "rate: must be a number"),
        (("farm", -1, [1, 2]), "takes one forcing"),
    ],
)
def test_bad_capture_maps_are_refused(arguments, cause):
    with pytest.raises(hs.InputError, match=cause):
        hs.capture_map(SOURCE, *arguments)


@tolerates(FEW_SAMPLES)
@pytest.mark.parametrize("basis", [{}, {"adjoint_gb": 0}, {"store_samples": False}], ids=str)
def test_quantities_on_all_samples(built, basis):
    problem, model = built(SOURCE | {"basis": basis})
    forcings = ["1 + x", BASES["scenario"], {"point": [0.5, 0.4], "rate": 2, "radius": 0.01}]
    exact, wanted = hs.quantity_samples(problem, forcings), hs.direct(problem, forcings).quantities
    found = hs.quantity_samples(model, forcings)
    assert list(found) == list(exact) == ["hot", "river", "farm"]
    for name, values in exact.items():
        assert (
            pytest.approx(wanted[name].quantiles)
            == np.quantile(values, [0.05, 0.5, 0.95], axis=1).T
        )
        errors = np.sqrt(((found[name] - values) ** 2).mean(axis=1))
        is_exact = name != "hot" and "adjoint_gb" not in basis
        assert (errors <= (1e-10 if is_exact else 0.02) * values.std(axis=1) + 1e-12).all()


def test_a_sparse_grid_gives_equally_likely_values():
    rod = {"mesh": {"cells": [4]}, "coefficient": {"modes": [0.3]}}
    rod |= {"samples": {"rule": "smolyak", "order": 6}, "quantities": {"q": {"point": [0.5]}}}
    assert np.log(hs.quantity_samples(rod, 8)["q"]).std() == pytest.approx(0.3, rel=0.01)
