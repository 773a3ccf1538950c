"""Builds that take fewer probes: for few samples, and for forcings that are known."""

import json
import logging

import numpy as np
import pytest
from mpi4py import MPI
from support import gap, hsfem, tolerates, write_problem

import hsfem_mpi as hs
from hsfem_mpi.method.principal_loads import combined_loads, principal_weights
from hsfem_mpi.offline.tailoring import built_for, tailored

PLATE = {
    "mesh": {"cells": [12, 12]},
    "coefficient": {"modes": "(sin(k*pi*x) + cos((7-k)*pi*y)) / 6", "count": 6},
    "samples": {"count": 256},
    "quantities": {"centre": {"point": [0.5, 0.5]}},
}
UNSEEN = {"wave": "sin(5*pi*x)*cos(3*y)", "well": {"point": [0.3, 0.6]}}
# Combinations of five shapes that the slow cosines do not span, with strengths far apart.
SHAPES = ["1", "sin(9*x*y)", "(x < 0.25)", "exp(-40*((x-0.7)^2 + (y-0.2)^2))", "sin(6*pi*y)"]
WEIGHTS = np.random.default_rng(0).normal(size=(70, 5)) * np.logspace(-6, 6, 70)[:, None]
MIXES = {
    f"mix-{row}": " ".join(f"{w:+e}*{shape}" for w, shape in zip(weights, SHAPES, strict=True))
    for row, weights in enumerate(WEIGHTS)
}
WELLS = {
    f"well-{row}": {"point": point.tolist()}
    for row, point in enumerate(np.random.default_rng(1).uniform(0.1, 0.9, (70, 2)))
}


def worst_error(found, wanted):
    return max(
        np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(found, wanted, strict=True)
    )


@pytest.mark.parametrize("samples", [{}, {"count": 64}])
def test_nothing_random_takes_one_probe(tmp_path, samples):
    rod = {"mesh": {"cells": [16]}, "coefficient": {}, "samples": samples}
    with hs.build(rod, tmp_path / "m.h5") as model:
        assert model.info["probes"] == model.info["problem"]["basis"]["probe_count"] == 1
        result = model.solve(8)
    x = np.linspace(0, 1, 17)
    assert gap(result.mean[0], 4 * x * (1 - x)) < 1e-12
    assert not result.std.any()


@tolerates("sampl")
@pytest.mark.parametrize(("count", "probes"), [(1, 1), (2, 7), (8, 15), (17, 39)])
def test_few_samples_take_few_probes_and_meet_the_tolerance(tmp_path, count, probes):
    problem = hs.load_problem(PLATE | {"samples": {"count": count}})
    with hs.build(problem, tmp_path / "m.h5") as model:
        assert model.info["probes"] == probes
        found, wanted = model.solve(UNSEEN | {"even": 1}), hs.direct(problem, UNSEEN | {"even": 1})
    assert worst_error(found.mean, wanted.mean) < 0.02
    assert count == 1 or worst_error(found.std, wanted.std) < 0.02


def test_a_kept_checkpoint_of_one_sample_grows_into_a_general_model(tmp_path):
    path = tmp_path / "m.h5"
    hs.build(PLATE | {"samples": {"count": 1}}, path, keep_checkpoint=True).close()
    with hs.build(PLATE, path) as model:
        assert model.info["probes"] == 39


def test_principal_loads_are_those_of_a_dense_svd():
    equation = hs.load_problem({"mesh": {"cells": [40]}, "coefficient": {}}).equation
    space, x = equation.space, np.linspace(0, 1, 41)
    bumps = [10.0 ** (100 * c) * np.exp(-((x - c) ** 2) / 0.01) for c in np.linspace(-0.2, 1, 50)]
    loads = [load.copy for load in [*bumps, 0 * x]]
    values = equation.system.at(np.zeros((1, 0)))[:][:, 0]
    weights = principal_weights(MPI.COMM_SELF, equation.system.operator, values, loads, 0.01)
    found = np.array([load()[space.free] for load in combined_loads(loads, weights)]).T

    matrix = 2 * np.eye(39) - np.eye(39, k=1) - np.eye(39, k=-1)
    solutions = np.linalg.solve(matrix, np.array(bumps).T[1:-1])
    left, sizes, _ = np.linalg.svd(solutions / np.linalg.norm(solutions, axis=0))
    count = next(k for k in range(39) if np.sqrt((sizes[k:] ** 2).sum() / 50) <= 0.01)
    assert found.shape[1] == count
    ours = np.linalg.solve(matrix, found)
    cosines = (ours * left[:, :count]).sum(axis=0) / np.linalg.norm(ours, axis=0)
    np.testing.assert_allclose(np.abs(cosines), 1, atol=1e-8)


@pytest.mark.slow
def test_many_forcings_are_answered_by_their_principal_loads(tmp_path, caplog):
    problem = hs.load_problem(PLATE | {"forcings": MIXES})
    with caplog.at_level(logging.INFO), hs.build(problem, tmp_path / "m.h5") as model:
        assert model.info["probes"] == 12
        assert "tolerance" not in model.info["problem"]["basis"]
        own, unseen = model.solve(), model.solve(UNSEEN)
    assert "fitting the model to 70 known forcings" in caplog.text
    assert not own.exact_solves.any()
    assert worst_error(own.std, hs.direct(problem).std) < 1e-6
    assert worst_error(unseen.std, hs.direct(problem, UNSEEN).std) < 0.02


@pytest.mark.parametrize(
    "tables",
    [
        {"basis": {"tolerance": 0.01}},
        {"basis": {"size": 6}},
        {"basis": {"probe_count": 39}},
        {"basis": {"include": False}},
        {"basis": {"adjoint_gb": 0}},
        {"quantities": {"top": {"max": "everywhere"}}},
        {"samples": {"rule": "smolyak", "order": 3}},
        {"forcings": WELLS},
        {"forcings": dict(list(MIXES.items())[:20])},
    ],
)
def test_other_problems_keep_their_general_model(tables):
    basis = tailored(hs.load_problem(PLATE | {"forcings": MIXES} | tables)).basis
    assert (basis.probe_count, basis.included) == (39, [])


def test_a_bad_coefficient_is_named_before_the_loads_are_solved():
    coefficient = {"transform": "identity", "mean": -1, "modes": [0.1]}
    with pytest.raises(hs.InputError, match="must be positive"):
        hs.plan(PLATE | {"forcings": MIXES, "coefficient": coefficient})


@pytest.mark.slow
@pytest.mark.parametrize(
    "forcings",
    [MIXES, {"even": 1}, {f"wave-{k}": f"sin({k}*x + y)" for k in range(1, 11)}],
    ids=["many", "few", "hardly any ordinary probes"],
)
def test_a_fitted_build_resumes(tmp_path, forcings):
    problem = hs.load_problem(PLATE | {"forcings": forcings})
    problem = built_for(problem, problem.equation.forcings)
    with pytest.raises(hs.Stopped):
        hs.build(problem, tmp_path / "m.h5", time_limit=0)
    with (
        hs.build(problem, tmp_path / "m.h5") as resumed,
        hs.build(problem, tmp_path / "w.h5") as whole,
    ):
        assert resumed.info["probes"] == 12
        found, wanted = (model.solve(UNSEEN, estimate=False) for model in (resumed, whole))
    assert gap(found.std, wanted.std) < 1e-7


@pytest.mark.slow
def test_a_general_checkpoint_resumes_as_it_was_begun(tmp_path):
    problem = hs.load_problem(PLATE | {"forcings": MIXES})
    with pytest.raises(hs.Stopped):
        hs.build(problem, tmp_path / "m.h5", time_limit=0, keep_checkpoint=True)
    with hs.build(problem, tmp_path / "m.h5") as model:
        assert (model.info["probes"], model.info["tolerance"]) == (39, 0.01)


@pytest.mark.slow
def test_the_fitted_model_is_the_same_on_two_ranks(tmp_path):
    path = write_problem(tmp_path / "p.toml", PLATE | {"forcings": MIXES})
    hsfem("build", path, "-o", tmp_path / "two.h5", ranks=2)
    with hs.build(path, tmp_path / "one.h5") as one, hs.load_model(tmp_path / "two.h5") as two:
        found, wanted = (model.solve(UNSEEN, estimate=False) for model in (one, two))
    assert worst_error(found.std, wanted.std) < 1e-6


@pytest.mark.slow
def test_run_fits_its_model_to_the_forcings_that_it_is_given(tmp_path):
    path = write_problem(tmp_path / "p.toml", PLATE | {"forcings": {"even": 1}})
    done = hsfem("run", path, "-o", tmp_path, "-f", UNSEEN["wave"], "--no-errors")
    assert "for a general model" in done.stderr
    assert json.loads(hsfem("info", tmp_path / "model.h5", "--json").stdout)["probes"] == 12
    wanted = hs.direct(path, UNSEEN["wave"])
    assert gap(hs.load_result(tmp_path / "result.h5").std[0], wanted.std[0]) < 1e-6


@pytest.mark.slow
@tolerates("sampl")
def test_a_default_build_that_would_not_fit_takes_fewer_probes(tmp_path, caplog):
    source = PLATE | {"mesh": {"cells": [100, 100]}, "samples": {"count": 128}}
    roomy, tight = hs.load_problem(source), {"parallel.memory_gb": 0.45}
    with pytest.raises(hs.InputError, match="memory"):
        hs.build(hs.load_problem(source, tight | {"basis.tolerance": 0.01}), tmp_path / "m.h5")
    with caplog.at_level(logging.INFO), pytest.raises(hs.Stopped):
        hs.build(hs.load_problem(source, tight), tmp_path / "m.h5", time_limit=0)
    assert "would not fit in memory" in caplog.text
    # With more memory, the build still resumes as it was begun.
    with hs.build(roomy, tmp_path / "m.h5") as model:
        assert model.info["probes"] < 39 and model.info["problem"]["basis"]["size"] == 6
        assert worst_error(model.solve(1).std, hs.direct(roomy, 1).std) < 0.02
