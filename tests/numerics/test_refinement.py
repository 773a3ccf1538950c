"""Any forcing to a tolerance, against plain sampling."""

import logging

import numpy as np
import pytest
from support import COARSE_MESH, ROOT, UNREFINED, assert_same_result, gap, small, tolerates

import hsfem_mpi as hs
from hsfem_mpi.method.importance import SampleOrder

EXAMPLES = ROOT / "hsfem_mpi" / "examples"
ROUGH = {"field": {"covariance": "exponential", "length": 0.1, "std": 1, "count": 150}}
QUANTITIES = {
    "head": {"point": [0.41, 0.52], "exceeds": [0.3]},
    "whole": {"integral": "x"},
    "out": {"flow": "left"},
}
HARD = small(
    mesh={"cells": [12, 12]},
    coefficient={"modes": "sin(k*pi*x + k*k*y) / 4", "count": 12},
    samples={"count": 2048},
    basis={"size": 4, "probe_count": 15},
    boundary={"left": {"value": "2 + y/50"}, "elsewhere": {"value": 2}},
    quantities=QUANTITIES,
    forcings={},
)
SITES = {
    "gauss": (
        EXAMPLES / "gauss.toml",
        {"mesh.cells": [20, 20], "samples.rule": "sobol", "samples.count": 4096, "basis.size": 6},
    ),
    "sparse grid": (EXAMPLES / "gauss.toml", {"mesh.cells": [12, 12], "basis.size": 6}),
    "rough": (
        {"mesh": {"cells": [20, 20]}, "coefficient": ROUGH, "basis": {"size": 8}},
        {"samples.count": 4096},
    ),
    "aquifer": (EXAMPLES / "aquifer.toml", {"samples.count": 512, "basis.size": 6}),
}


def wells_anywhere(problem, count, rate=-2000):
    mesh, rng = problem.equation.space.mesh, np.random.default_rng(0)
    cells = rng.choice(len(mesh.cells), count, p=mesh.volumes / mesh.volumes.sum())
    shares = rng.dirichlet(np.ones(mesh.dimension + 1), count)
    points = np.einsum("wc,wcd->wd", shares, mesh.points[mesh.cells[cells]])
    return {f"w{k}": {"point": point, "rate": rate} for k, point in enumerate(points.tolist())}


def misses(problem, found, wanted):
    """For each forcing, the least tolerance that its answer meets."""
    space = problem.equation.space
    errors = [np.abs(found.std.max(axis=1) / wanted.std.max(axis=1) - 1) / 5]
    for ours, theirs in ((found.mean, wanted.mean), (found.std, wanted.std)):
        squares = (ours - theirs)[:, space.free] ** 2 @ space.mass
        errors.append(np.sqrt(squares / (theirs[:, space.free] ** 2 @ space.mass)))
    for name, quantity in wanted.quantities.items():
        errors.append(np.abs(found.quantities[name].mean / quantity.mean - 1))
        errors.append(np.abs(found.quantities[name].std / quantity.std - 1))
    return np.max(errors, axis=0)


@pytest.fixture(scope="module")
def hard(tmp_path_factory):
    problem = hs.load_problem(HARD)
    return problem, hs.build(problem, tmp_path_factory.mktemp("hard") / "m.h5")


@pytest.mark.slow
@tolerates(UNREFINED, COARSE_MESH)
@pytest.mark.parametrize("site", SITES)
def test_wells_anywhere_meet_the_default_tolerance(built, site):
    problem, model = built(*SITES[site])
    wells = wells_anywhere(problem, 100)
    found, wanted = model.solve(wells), hs.direct(problem, wells)
    assert np.count_nonzero(misses(problem, found, wanted) <= 0.02) >= 95
    assert np.count_nonzero(misses(problem, model.solve(wells, refine=False), wanted) <= 0.02) < 95
    if site in ("gauss", "rough"):
        assert 0 < np.median(found.exact_solves) < 4096 / 5


def test_a_tighter_tolerance_takes_more_solves_up_to_all(hard):
    problem, model = hard
    wells = wells_anywhere(problem, 12, rate=1)
    wanted, counts = hs.direct(problem, wells), []
    for tolerance in (0.06, 0.02, 1e-4):
        found = model.solve(wells, tolerance=tolerance)
        assert misses(problem, found, wanted).max() <= tolerance
        assert found.reduction_error.max() <= tolerance
        counts.append(found.exact_solves.mean())
    assert 0 < counts[0] < counts[1] < counts[2] == 2048
    assert_same_result(found, wanted, 1e-9)


def test_an_answer_does_not_depend_on_its_company(hard, tmp_path):
    problem, model = hard
    forcings = {"tilt": "1 + x"} | wells_anywhere(problem, 40, rate=1)
    together = model.solve(forcings, tmp_path / "r.h5")
    assert together.exact_solves[0] == 0
    assert len(set(together.exact_solves)) > 2
    for row in (0, 7, 40):
        alone = model.solve({"f": list(forcings.values())[row]})
        assert alone.exact_solves[0] == together.exact_solves[row]
        assert gap(alone.std[0], together.std[row]) < 1e-8


@pytest.mark.slow
@tolerates(COARSE_MESH)
def test_a_well_under_recharge_keeps_its_peak(built):
    source = {"mesh": {"cells": [24, 24]}, "coefficient": ROUGH, "samples": {"count": 512}}
    problem, model = built(source, {"coefficient.field.std": 1.4, "basis.size": 12})
    forcing = {"f": {"formula": 1, "point": [0.5, 0.5], "rate": -0.04}}
    wanted = hs.direct(problem, forcing).std.max()
    assert model.solve(forcing).std.max() == pytest.approx(wanted, rel=0.1)
    with pytest.warns(hs.AccuracyWarning, match="worst in the peak SD for 'f'"):
        assert model.solve(forcing, refine=False).std.max() < 0.9 * wanted


@pytest.mark.slow
def test_random_rates_are_refined(hard):
    problem, model = hard
    well = {"point": [0.3, 0.6]}
    forcings = {
        "free": {"formula": 1, "modes": [well, "x"], "law": "uniform", "range": [-1, 3]},
        "shared": {"modes": [well], "variables": [2]},
    }
    found = model.solve(forcings)
    assert 0 < found.exact_solves[0] < found.exact_solves[1] == 2048
    assert misses(problem, found, hs.direct(problem, forcings)).max() <= 0.02


@pytest.mark.slow
def test_the_log_gives_the_cost_and_the_build_that_avoids_it(hard, caplog):
    problem, model = hard
    rng = np.random.default_rng(0)
    clustered = [{"point": point} for point in rng.uniform(0.3, 0.5, (70, 2)).tolist()]
    for forcings, advice in (
        (clustered[:2], "basis.include would spare"),
        (clustered, 'basis.sources = { where = "0.25 <= x <= 0.5 and 0.25 <= y <= 0.5" }'),
        (wells_anywhere(problem, 70), "no build spares that"),
    ):
        with caplog.at_level(logging.INFO, "hsfem"):
            found = model.solve(forcings)
        average = found.exact_solves[found.exact_solves > 0].mean()
        assert f"solved {average:.0f} of the 2048 samples" in caplog.messages[-1]
        assert advice in caplog.messages[-1]


@pytest.mark.parametrize("memory", [None, 0.002])
def test_quantities_are_exact_for_any_load(hard, memory):
    problem, model = hard
    model = hs.load_model(model.stage.stored.path, parallel={"memory_gb": memory})
    noise = np.random.default_rng(0).normal(size=169)
    for forcings in ({"at the head": {"point": [0.41, 0.52]}}, {"noise": noise, "none": 0}):
        found, wanted = model.solve(forcings, estimate=False), hs.direct(problem, forcings)
        for name, quantity in wanted.quantities.items():
            for part in ("mean", "std", "quantiles", "std_interval"):
                assert gap(getattr(found.quantities[name], part), getattr(quantity, part)) < 1e-9


@pytest.mark.slow
def test_quantities_beyond_the_disk_budget_are_refined(built):
    each = 8 * 2048 * (11**2 + 1) / 1e9
    order = {"quantities": {name: QUANTITIES[name] for name in ("out", "head")}}
    problem, model = built(HARD | order, {"basis.adjoint_gb": 1.5 * each})
    assert model.info["exact_quantities"] == ["out"]
    forcings = {"tilt": "1 + x", "well": {"point": [0.41, 0.52]}}
    found = model.solve(forcings)
    assert found.exact_solves.tolist() == [0, 2048]
    assert misses(problem, found, hs.direct(problem, forcings)).max() <= 0.02
    with pytest.warns(hs.AccuracyWarning, match="worst in the quantity 'head' for 'near'"):
        model.solve({"near": "sin(40*x) * cos(31*y) * 30"}, refine=False)


def test_a_few_own_forcings_are_exact_and_know_their_sampling_error(tmp_path):
    forcings = {"well": {"point": [0.3, 0.4]}, "none": 0, "wave": "sin(9*x*y)"}
    problem = hs.load_problem(HARD | {"forcings": forcings}, {"samples.count": 512})
    found, wanted = hs.build(problem, tmp_path / "m.h5").solve(), hs.direct(problem)
    assert not found.exact_solves.any()
    assert_same_result(found, wanted, 1e-5)
    assert found.sampling_error == pytest.approx(wanted.sampling_error, rel=1e-6)


@pytest.mark.slow
def test_forcings_may_change_before_a_build_resumes(tmp_path):
    with pytest.raises(hs.Stopped):
        hs.build(HARD | {"forcings": {"a": {"point": [0.3, 0.4]}}}, tmp_path / "m.h5", time_limit=0)
    problem = hs.load_problem(HARD | {"forcings": {"b": {"point": [0.7, 0.4]}, "c": "x"}})
    found = hs.build(problem, tmp_path / "m.h5").solve()
    assert misses(problem, found, hs.direct(problem)).max() <= 0.02


def test_realisations_with_none_held_back_are_refined(built):
    logs = np.random.default_rng(0).normal(0, 0.5, (300, 9, 8))
    coefficient = {"transform": "exp", "realisations": logs}
    problem, model = built(small(coefficient=coefficient, samples={"count": 300}))
    found = model.solve()
    assert found.error_estimate is None
    assert misses(problem, found, hs.direct(problem)).max() <= 0.02


@pytest.mark.slow
@pytest.mark.parametrize("adjoint_gb", [0, 1])
def test_the_last_realisations_need_not_stand_for_the_rest(built, adjoint_gb):
    rng = np.random.default_rng(0)
    x, y = np.meshgrid(*[(np.arange(16) + 0.5) / 16] * 2, indexing="ij")
    modes = [np.sin(k * np.pi * x + k * k * y) / 4 for k in range(1, 13)]
    logs = np.tensordot(rng.normal(size=(1024, 12)), modes, 1)
    logs[-64:] += 4.6
    coefficient = {"transform": "exp", "realisations": {"file": logs, "axes": "xy"}}
    source = {"mesh": {"cells": [16, 16]}, "coefficient": coefficient}
    source |= {"basis": {"adjoint_gb": adjoint_gb}, "quantities": {"p": {"point": [0.5, 0.5]}}}
    problem, model = built(source)
    wells = [{"point": [k / 16, 0.5]} for k in range(1, 16)]
    assert misses(problem, model.solve(wells), hs.direct(problem, wells)).max() <= 0.02


@pytest.mark.parametrize("tolerance", [0, -1, "tight", float("nan")])
def test_a_bad_tolerance_is_refused(hard, tolerance):
    with pytest.raises(hs.InputError, match="tolerance: must be a number above 0"):
        hard[1].solve(1, tolerance=tolerance)


@pytest.mark.parametrize("seed", range(5))
def test_the_design_takes_each_sample_once_and_averages_rightly(seed):
    sizes = np.random.default_rng(seed).lognormal(0, 0.6, 4096)
    design = SampleOrder.of(sizes, 1024)
    assert sorted([*design.certain, *design.drawn]) == list(range(4096))
    values, weights = sizes**2, design.weights[:512]
    rest = (4096 - len(design.certain)) * weights @ values[design.drawn[:512]] / weights.sum()
    assert values[design.certain].sum() + rest == pytest.approx(values.sum(), rel=0.02)
