"""The Monte Carlo correction, against direct sampling."""

import numpy as np
import pytest
from support import FEW_SAMPLES, ROOT, UNREFINED, small, tolerates

import hsfem_mpi as hs

CRUDE = {"size": 2, "probes": "white", "probe_count": 8, "enrich": False, "adjoint_gb": 0}
QUANTITIES = {"p": {"point": [0.5, 0.5]}, "whole": {"integral": 1}}


def crude(built, samples, **basis):
    problem, model = built(small(samples=samples, basis=CRUDE | basis, quantities=QUANTITIES))
    p = hs.direct(problem, "tilt").quantities["p"]
    return model, p.mean[0] ** 2 + p.std[0] ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "samples", [{"count": 2048}, {"rule": "smolyak", "order": 6}], ids=["sobol", "grid"]
)
def test_interval_covers_the_truth(built, samples):
    model, truth = crude(built, samples)
    runs = [hs.correct(model, "p^2", "tilt", tolerance=0.5, seed=seed) for seed in range(200)]
    assert all(run["standard_error"] > 0 for run in runs)
    covered = np.mean([run["interval"][0] <= truth <= run["interval"][1] for run in runs])
    assert 0.9 <= covered <= 0.99
    values = [run["uncorrected"] + run["correction"] for run in runs]
    assert abs(np.mean(values) - truth) < 4 * np.std(values) / np.sqrt(len(runs))


def test_an_exact_quantity_needs_no_correction(built):
    model, truth = crude(built, {"count": 512}, adjoint_gb=1)
    found = hs.correct(model, "p^2", "tilt", tolerance=1e-6)
    assert (found["outcome"], found["value"]) == ("accepted", pytest.approx(truth, rel=1e-11))
    assert found["interval"][0] <= truth <= found["interval"][1]


def test_outcomes(built):
    model, truth = crude(built, {"count": 2048})
    loose, middle, tight, last = (
        hs.correct(model, "u(0.5, 0.5)^2", "tilt", tolerance=t, count=50)
        for t in (0.9, 0.03, 0.008, 1e-5)
    )
    assert (loose["outcome"], loose["value"], loose["counts"]) == (
        "accepted",
        loose["uncorrected"],
        [50],
    )
    assert middle["outcome"] == tight["outcome"] == "corrected"
    assert middle["value"] == middle["uncorrected"] + middle["correction"]
    assert tight["counts"][:2] == [50, 100]
    assert abs(tight["value"] - truth) < abs(tight["uncorrected"] - truth) / 3
    assert (last["outcome"], last["value"]) == ("exact", pytest.approx(truth, rel=1e-10))


@tolerates(UNREFINED)
@pytest.mark.parametrize("stored", [False, True])
def test_formula_and_callable_agree(built, stored):
    model, _ = crude(built, {"count": 256}, store_samples=stored)
    points = model.solve("tilt", refine=False).points
    node = np.abs(points - [1 / 3, 0.25]).sum(axis=1).argmin()
    by_formula = hs.correct(model, "exp(9*u(1/3, 0.25))", "tilt")
    by_function = hs.correct(model, lambda u: np.exp(9 * u[node]), "tilt")
    assert by_formula["interval"] == pytest.approx(by_function["interval"], rel=1e-10)
    twice, once = (
        hs.correct(model, g, "tilt", count=256)["value"] for g in ("integral(2)", "whole")
    )
    assert twice == pytest.approx(2 * once, rel=1e-10)


@tolerates(FEW_SAMPLES)
@pytest.mark.parametrize(
    ("g", "cause"),
    [
        ("u(2, 2)", "outside"),
        ("u(0.5)", "2 coordinates"),
        ("hole", "whole"),
        ("log(-p)", "not finite"),
        (None, "say what"),
    ],
)
def test_bad_goals_are_refused(built, g, cause):
    model, _ = crude(built, {"count": 16})
    with pytest.raises(hs.InputError, match=cause):
        hs.correct(model, g, "tilt")


@pytest.mark.slow
@tolerates("nodes miss basis.threshold")
def test_interval_covers_when_a_few_samples_hold_the_error(built):
    overrides = {"mesh.cells": [128], "basis.coarse.cells": [64], "samples.count": 8000}
    problem, model = built(ROOT / "hsfem_mpi" / "examples" / "correction.toml", overrides)
    middle = hs.direct(problem).quantities["middle"]
    intervals = np.array(
        [hs.correct(model, "middle^2", tolerance=0.5, seed=s)["interval"] for s in range(800)]
    )
    truth = middle.mean[0] ** 2 + middle.std[0] ** 2
    assert 0.92 <= np.mean((intervals[:, 0] <= truth) & (truth <= intervals[:, 1])) <= 0.98
