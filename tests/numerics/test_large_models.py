"""What large models do: covariances as factors, and superposition before the local bases.

The tests treat small models as large ones, so that dense solutions can check them.
"""

import logging

import brute
import h5py
import numpy as np
import pytest
from support import COARSE_MESH, FEW_SAMPLES, UNREFINED, assert_same_result, gap, tolerates

import hsfem_mpi as hs
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.sample_solver import SampleSolver
from hsfem_mpi.method.node_covariances import WholeCovariances, factored
from hsfem_mpi.offline import large_models
from hsfem_mpi.online.steady_solver import SteadySolver
from hsfem_mpi.online.superposition import SuperpositionSolver
from hsfem_mpi.parallel.runtime import load_mpi

pytestmark = tolerates(FEW_SAMPLES, UNREFINED, COARSE_MESH)

PLATE = {
    "mesh": {"cells": [14, 13]},
    "coefficient": {"modes": "(sin(k*pi*x) + cos((9-k)*pi*y)) / 4", "count": 8},
    "samples": {"count": 256},
    "forcings": {"own": "exp(-30*((x-0.3)^2 + (y-0.6)^2))"},
    "quantities": {"centre": {"point": [0.5, 0.5]}, "out": {"flow": "left"}},
}
SMOOTH = {"ramp": "1 + 2*x", "product": "x*y", "growth": "exp(x - y)"}
ROUGH = {"well": {"point": [0.31, 0.72]}, "wave": "sin(6*pi*x)*sin(5*pi*y)"}
HEATERS = {
    "mesh": {"cells": [10, 10]},
    "coefficient": {"field": {"covariance": "exponential", "length": 0.4, "std": 0.4, "count": 30}},
    "equation": {"storage": 1},
    "time": {"times": [0.02, 0.1, 0.5]},
    "samples": {"count": 96},
    "basis": {"include": True},
    "forcings": {f"h{k}": f"100 * ({k / 6} < x < {(k + 1) / 6}) * (y < 0.3)" for k in range(6)},
}


@pytest.fixture
def large(tmp_path, monkeypatch):
    """large(problem, overrides) builds the problem's model as a large one."""

    def build(source, overrides=None):
        with monkeypatch.context() as patch:
            patch.setattr(large_models, "_LARGE", 0)
            problem = hs.load_problem(source, overrides)
            return problem, hs.build(
                problem, tmp_path / f"large-{len(list(tmp_path.iterdir()))}.h5"
            )

    return build


def errors(found, wanted):
    found, wanted = (np.reshape(a, (-1, np.shape(a)[-1])) for a in (found, wanted))
    return np.linalg.norm(found - wanted, axis=1) / np.linalg.norm(wanted, axis=1)


@pytest.mark.parametrize("seed", range(4))
def test_factors_leave_the_allowed_rest_and_keep_some_columns_whole(seed):
    rng, nodes, count = np.random.default_rng(seed), 9, 20
    units = 10.0 ** rng.uniform(-60, 60, count)
    y = rng.normal(size=(nodes, count, 60)) * 0.6 ** np.arange(60)
    y[3] = 0
    matrices = y @ y.transpose(0, 2, 1) * np.outer(units, units)
    sizes, weights = rng.integers(4, size=nodes) * y.any(axis=(1, 2)), rng.uniform(1, 2, nodes)
    values, vectors = np.linalg.eigh(y @ y.transpose(0, 2, 1))
    bases = [(vectors[i] / np.sqrt(np.abs(values[i]) + 1e-300)).T[::-1] for i in range(nodes)]
    functions = np.array([row for i in range(nodes) for row in bases[i][: sizes[i]]]) / units
    comm, start = load_mpi().COMM_SELF, np.append(0, np.cumsum(sizes + 1))
    found = factored(
        comm, matrices, functions, sizes, weights, 1 / weights, units, slice(18, 20), 1e-3, True
    )

    assert found.ranks.max() < 14 and found.ranks[3] == 0
    rows = np.split(found.rows.astype(float), np.cumsum(found.ranks)[:-1])
    rests = y @ y.transpose(0, 2, 1) - [f.T @ f for f in rows]
    traces = np.einsum("ics,ics->i", y, y)
    assert (np.einsum("icc->i", rests) <= 1.001e-3 * traces).all()
    assert np.abs(rests[:, 18:]).max() < 1e-6 * traces.max()
    summed = found.rest / np.outer(units, units)
    assert gap(summed[:18, :18], np.tensordot(weights, rests, 1)[:18, :18]) < 1e-6
    assert gap(found.whole, np.tensordot(1 / weights, matrices, 1)) < 1e-12
    whole = WholeCovariances(matrices)
    alpha, c = rng.normal(size=(count, 8)) / units[:, None], rng.normal(size=(start[-1], 8))
    ours, wanted = (kind.variances(start, functions, alpha, c) for kind in (found, whole))
    assert gap(ours, wanted) < 2e-3
    assert gap(weights @ ours, weights @ wanted) < 1e-4
    projections = (kind.projections(start, functions) / units for kind in (found, whole))
    assert gap(*projections) < 1e-12


def test_factors_give_the_answers_of_whole_covariances(large, tmp_path):
    problem, model = large(PLATE)
    with hs.build(problem, tmp_path / "whole.h5") as whole:
        found, wanted = (m.solve(SMOOTH | ROUGH, refine=False) for m in (model, whole))
    assert gap(found.mean, wanted.mean) < 1e-10
    assert errors(found.std, wanted.std).max() < 5e-4
    assert gap(found.error_estimate, wanted.error_estimate) < 1e-4
    assert_same_result(model.solve(), hs.direct(problem))
    with h5py.File(model.stage.stored.path) as file:
        assert "basis/covariance" not in file and file["factors/rows"].dtype == np.float32


def test_superposition_is_the_galerkin_solution_in_its_trial_space(large):
    source = PLATE | {"mesh": {"cells": [20]}, "forcings": {}, "quantities": {}}
    source["coefficient"] = {"modes": "sin(k*x + k*k)/2", "count": 5}
    problem, model = large(source | {"basis": {"probe_count": 4, "size": 2}})
    equation, stored = problem.equation, model.stage.stored
    space, a = equation.space, equation.system.values(equation.samples.points(np.arange(256)))
    inner = np.ix_(space.free, space.free)
    matrices = np.array([brute.stiffness(space.points, space.cells, row)[inner] for row in a.T])
    y = np.linalg.solve(matrices, stored.snapshots.probes[None])
    trial = np.concatenate([np.tile(np.eye(19), (256, 1, 1)), y], axis=2)
    batch = Batch.of(model.stage.forcings("sin(9*x)"))
    load = batch.loads[space.free, 0]
    stiffness = np.mean(trial.transpose(0, 2, 1) @ matrices @ trial, axis=0)
    u_h = trial @ np.linalg.solve(stiffness, trial.mean(axis=0).T @ load)

    solver = model.stage.solver(1, 1, SuperpositionSolver)
    found = solver.solve(batch)
    assert gap(found.mean[:, 0], u_h.mean(axis=0)) < 1e-7
    assert gap(np.sqrt(found.variance[:, 0]), u_h.std(axis=0)) < 1e-3
    u = np.linalg.solve(matrices, np.tile(load, (256, 1))[..., None])[..., 0]
    true = np.sqrt(np.mean((u - u_h) ** 2) / u.var(axis=0).mean())
    assert 0.7 < solver._errors(batch, found).realisations[0] / true < 1.4


@pytest.mark.parametrize("samples", [64, 768])
def test_smooth_forcings_take_no_sample_and_no_coupled_solve(large, monkeypatch, samples):
    problem, model = large(PLATE, {"samples.count": samples})
    wanted = hs.direct(problem, SMOOTH)
    monkeypatch.delattr(SampleSolver, "solve")
    found = model.solve(SMOOTH)
    assert [kind for kind, _ in model.stage.solvers] == [SuperpositionSolver]
    assert (errors(found.std, wanted.std) < found.error_estimate).all()
    assert found.error_estimate.max() < 0.01
    assert errors(found.mean, wanted.mean).max() < 1e-3
    for name, quantity in wanted.quantities.items():
        assert gap(found.quantities[name].std, quantity.std) < 1e-9


@pytest.mark.parametrize("to_file", [False, True])
def test_each_forcing_goes_as_far_as_it_needs(large, caplog, tmp_path, to_file):
    problem, model = large(PLATE)
    forcings = {
        "ramp": "1 + 2*x",
        "well": ROUGH["well"],
        "noisy": {"formula": 1, "modes": ["x"]},
        "wave": "sin(3*pi*x)*sin(2*pi*y)",
        "shared": {"formula": 1, "modes": ["x"], "variables": [1]},
        "none": 0,
    }
    with caplog.at_level(logging.INFO, "hsfem"):
        found = model.solve(forcings, tmp_path / "r.h5" if to_file else None)
    assert "3 of 6 forcings need the local bases" in caplog.text
    assert found.exact_solves[1] > 0 and not found.exact_solves[[0, 2, 4, 5]].any()
    wanted = hs.direct(problem, forcings)
    assert errors(found.std[:5], wanted.std[:5]).max() < 0.02
    assert not np.any(found.std[5])
    for row, name in enumerate(forcings):
        alone = model.solve({name: forcings[name]})
        np.testing.assert_allclose(alone.std[0], found.std[row], rtol=1e-6, atol=1e-12)
        np.testing.assert_allclose(alone.error_estimate[0], found.error_estimate[row], rtol=1e-5)


@pytest.mark.parametrize("tolerance", [0.02, 0.003, 1e-4])
def test_the_tolerance_holds_for_a_weak_well_in_a_smooth_forcing(large, tolerance):
    rough = {"field": {"covariance": "exponential", "length": 0.15, "std": 1.2, "keep": 1}}
    problem, model = large(PLATE | {"coefficient": rough, "forcings": {"even": 1}})
    rates = np.logspace(-4, 0, 24).tolist()
    points = np.random.default_rng(0).uniform(0.1, 0.9, (24, 2)).tolist()
    forcings = {"even": 1} | {
        f"well-{k}": {"add": "even", "point": points[k], "rate": rates[k]} for k in range(24)
    }
    found, wanted = model.solve(forcings, tolerance=tolerance), hs.direct(problem, forcings)
    assert errors(found.std, wanted.std).max() < tolerance
    assert errors(found.mean, wanted.mean).max() < tolerance
    assert (
        np.abs(found.std - wanted.std).max(axis=1) < 5 * tolerance * wanted.std.max(axis=1)
    ).all()


def test_a_refined_answer_reports_the_error_of_the_factors(large, monkeypatch):
    model = large(PLATE, {"samples.count": 2048})[1]
    monkeypatch.setattr(SteadySolver, "_factor_errors", lambda *_: np.array([0.0]))
    without = model.solve(ROUGH["well"], tolerance=0.03)
    monkeypatch.setattr(SteadySolver, "_factor_errors", lambda *_: np.array([0.0149]))
    found = model.solve(ROUGH["well"], tolerance=0.03)
    assert 0 < without.exact_solves[0] <= found.exact_solves[0] < 2048
    assert without.reduction_error[0] < 0.0149 < found.reduction_error[0] < 0.03


def test_a_build_for_high_accuracy_keeps_it(large):
    source = PLATE | {"coefficient": {"modes": ["sin(3*x)/2", "cos(2*y)/2"]}}
    problem, model = large(source | {"basis": {"tolerance": 2e-4}})
    assert errors(model.solve(SMOOTH).std, hs.direct(problem, SMOOTH).std).max() < 2e-4


@pytest.mark.parametrize(
    "tables",
    [
        {"quantities": {"top": {"max": "everywhere"}}},
        {"basis": {"adjoint_gb": 0}},
        {"basis": {"enrich": False, "size": 8}},
        {"samples": {"count": 40}},
    ],
)
def test_other_models_start_from_their_local_bases(large, tables):
    problem, model = large(PLATE | tables)
    assert errors(model.solve(SMOOTH).std, hs.direct(problem, SMOOTH).std).max() < 0.02
    assert [kind for kind, _ in model.stage.solvers] == [SteadySolver]


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_single_precision_holds_in_any_units(large, scale):
    wanted = large(PLATE)[1].solve(SMOOTH | ROUGH)
    found = large(PLATE, {"coefficient.mean": np.log(scale)})[1].solve(SMOOTH | ROUGH)
    assert gap(scale * found.std, wanted.std) < 1e-4
    assert gap(found.error_estimate, wanted.error_estimate) < 1e-3


def test_in_time_a_few_own_loads_stay_exact(large, tmp_path):
    problem, model = large(HEATERS)
    with hs.build(problem, tmp_path / "whole.h5") as whole:
        assert errors(model.solve().std, whole.solve().std).max() < 1e-6


def test_in_time_many_own_loads_report_what_the_factors_leave(large, monkeypatch, tmp_path):
    monkeypatch.setattr(large_models, "_OWN_BYTES", 0)
    problem, model = large(HEATERS)
    pulse = {"pulse": f"{HEATERS['forcings']['h2']} * (t < 0.05)", "h4": "h4"}
    found, wanted = model.solve(pulse), hs.direct(problem, pulse)
    error = errors(found.std, wanted.std)
    assert not found.exact_solves.any()
    assert 1e-5 < error.max() < 3e-3 and (error < 2 * found.reduction_error.ravel()).all()
    assert errors(model.solve(pulse, tolerance=1e-5).std, wanted.std).max() < 1e-5
    new = {"new": "exp(-20*((x-0.6)^2 + (y-0.6)^2))"}
    with hs.build(problem, tmp_path / "whole.h5") as whole:
        ours, theirs = (m.solve(new, refine=False) for m in (model, whole))
    assert errors(ours.mean, theirs.mean).max() < 1e-7
    assert errors(ours.std, theirs.std).max() < 5e-3


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("factors/ranks", lambda old: old + 1),
        ("factors/ranks", lambda old: old * 0),
        ("factors/rows", lambda old: old[:, :-1]),
        ("factors/rows", lambda old: old * np.nan),
        ("factors/units", lambda old: old * 0),
        ("superposition/duals", lambda old: old[:, :0]),
        ("superposition/values", lambda old: old[1:]),
        ("superposition/gain", None),
        ("space/order", lambda old: old * 0),
    ],
)
def test_a_damaged_model_is_refused(large, name, edit):
    model = large(PLATE, {"samples.count": 64})[1]
    path = model.stage.stored.path
    model.close()
    with h5py.File(path, "r+") as file:
        old = file[name][()]
        del file[name]
        if edit:
            file[name] = edit(old)
    with pytest.raises(hs.InputError, match="damaged"):
        hs.load_model(path).solve()
