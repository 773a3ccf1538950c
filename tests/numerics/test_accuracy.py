"""What the product promises about its errors."""

import logging
import warnings

import numpy as np
import pytest
from support import ROOT, UNREFINED, assert_same_result, gap, small, tolerates

import hsfem_mpi as hs

EXAMPLES = ROOT / "hsfem_mpi" / "examples"
MEDIUM = small(mesh={"cells": [16, 16]}, samples={"count": 512})


def errors(model, forcings=None):
    return np.array([row["error"] for row in hs.validate(model, forcings)["forcings"]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "paper"),
    [
        ("line", 26.2, 1.83e-2),
        ("gauss", 16.5, 4.46e-2),
        ("jump", 15.2, 3.3e-2),
        ("m36", 17.6, 0.104),
    ],
)
def test_a_tenth_of_the_papers_error(built, name, size, paper):
    _, model = built(EXAMPLES / f"{name}.toml")
    found = hs.validate(model)
    assert found["k_mean"] <= size
    assert found["forcings"][0]["error"] <= paper / 10


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 2e-4])
def test_tolerance_is_verified_on_the_true_error(built, tolerance):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problem, model = built(MEDIUM | {"basis": {"tolerance": tolerance}})
    assert model.info["held_out_error"] <= tolerance
    assert errors(model, "tilt")[0] <= tolerance

    from hsfem_mpi.fem.loads import Forcing, LoadTerm
    from hsfem_mpi.method.probes import make_probes

    space = problem.equation.space
    loads = np.zeros((8, len(space.mesh.points)))
    loads[:, space.free] = make_probes(space, problem.basis, model.info["probes"], seed=0).tests.T
    held_out = [Forcing(str(k), (LoadTerm(load.copy),)) for k, load in enumerate(loads)]
    assert errors(model, held_out).max() == pytest.approx(model.info["held_out_error"], rel=1e-3)


def test_an_unmet_tolerance_is_told_with_its_fix(built):
    with pytest.warns(hs.AccuracyWarning, match="not met.*raise basis.probe_count"):
        _, model = built(MEDIUM | {"basis": {"tolerance": 1e-4, "probe_count": 5}})
    with pytest.warns(hs.AccuracyWarning, match="when this model was built"):
        model.solve(estimate=False)


def test_a_hard_forcing_is_warned_of_and_exact_once_included(built):
    source = MEDIUM | {"forcings": {"well": {"point": [0.3, 0.4]}, "tilt": "1 + x"}}
    source["coefficient"] = {"modes": "sin(k*pi*x + k*k*y) / 4", "count": 12}
    _, model = built(source)
    with pytest.warns(hs.AccuracyWarning, match="1 of 2 forcings.*'well'.*basis.include"):
        assert model.solve(refine=False).error_estimate[0] > 0.05
    assert model.solve(estimate=False).error_estimate is None
    problem, model = built(source, {"basis.include": ["well"]})
    assert errors(model, "well")[0] < 1e-6
    assert_same_result(model.solve("well", refine=False), hs.direct(problem, "well"))


@pytest.mark.slow
def test_a_family_of_sources_helps_its_members(built):
    rng = np.random.default_rng(0)
    wells = [{"point": point} for point in rng.uniform(0.15, 0.4, (8, 2)).tolist()]
    sources = {"where": "(abs(x - 0.28) < 0.15) * (abs(y - 0.28) < 0.15)", "count": 16}
    plain, fitted = (built(MEDIUM, more)[1] for more in ({}, {"basis.sources": sources}))
    assert errors(fitted, wells).mean() < errors(plain, wells).mean() / 2


@pytest.mark.slow
@tolerates(UNREFINED)
@pytest.mark.parametrize("name", ["line", "gauss", "m36"])
def test_estimate_is_within_a_factor_of_two(built, name):
    from mixed import mixed_forcings

    cells = [64] if name == "line" else [16, 16]
    overrides = {
        "mesh.cells": cells,
        "samples.rule": "sobol",
        "samples.count": 1024,
        "basis.size": 8,
    }
    _, model = built(EXAMPLES / f"{name}.toml", overrides)
    forcings = mixed_forcings(len(cells), 100)
    ratios = model.solve(forcings, refine=False).error_estimate / errors(model, forcings)
    assert np.count_nonzero((ratios > 0.5) & (ratios < 2)) >= 95


@pytest.mark.slow
def test_sampling_error_matches_the_scatter_of_seeds(built):
    runs = [
        built(small(samples={"rule": "mc", "count": 256, "seed": s}))[1].solve("tilt", refine=False)
        for s in range(12)
    ]
    truth = hs.direct(hs.load_problem(small(samples={"count": 16384})), "tilt").std
    true = np.sqrt(np.mean([((run.std - truth) ** 2).sum() for run in runs]) / (truth**2).sum())
    assert np.mean([run.sampling_error for run in runs]) == pytest.approx(true, rel=0.4)


def test_negative_variance_is_reported_and_not_clipped(built):
    overrides = {"mesh.cells": [12, 12], "samples.order": 2, "basis.size": 3}
    problem, model = built(EXAMPLES / "jump-printed.toml", overrides)
    for solve in (lambda: hs.direct(problem), model.solve):
        with pytest.warns(hs.AccuracyWarning) as caught:
            assert np.isnan(solve().std).any()
        assert any(
            "negative variance" in str(w.message) and "sobol" in str(w.message) for w in caught
        )


@pytest.mark.parametrize("finder", ["svd", "gram-schmidt"])
def test_threshold_doubles_the_probes_up_to_the_cap(built, caplog, finder):
    basis = {
        "threshold": 1e-4,
        "finder": finder,
        "probes": "white",
        "probe_count": 4,
        "enrich": False,
    }
    with caplog.at_level(logging.INFO, "hsfem"):
        _, model = built(small(basis=basis))
    assert model.info["probes"] in (16, 32, 64)
    assert "starting again with 8 probes" in caplog.text
    with pytest.warns(hs.AccuracyWarning, match="miss basis.threshold with 6 probes"):
        _, capped = built(small(basis=basis | {"max_probe_count": 6}))
    assert capped.info["k_max"] == 6
    assert errors(model)[0] < errors(capped)[0] / 3


def test_printed_fourier_modes_are_not_orthonormal():
    from hsfem_mpi.method.probes import fourier_factors

    free_ends = {"left": {"robin": 1}, "right": {"flux": 0}}
    space = hs.load_problem(
        {"mesh": {"cells": [32]}, "coefficient": {}, "boundary": free_ends}
    ).equation.space
    for printed, norm in ((False, 1), (True, 2)):
        (modes,) = fourier_factors(space, printed, 5)
        assert gap(modes.T * space.mass @ modes, np.diag([1] + [norm] * 10)) < 1e-12


@pytest.mark.slow
def test_a_finer_coarse_mesh_gives_a_smaller_error(built):
    found = [
        errors(built(MEDIUM, {"basis.size": 12, "basis.enrich": False} | more)[1])[0]
        for more in (
            {"basis.coarse.cells": [4, 4]},
            {"basis.coarse.cells": [8, 8]},
            {"basis.coarse.cells": [16, 16]},
            {},
        )
    ]
    assert found[0] > found[1] > found[2] == pytest.approx(found[3], rel=1e-6)


def test_realisations_from_storage_solves_and_interpolation(built):
    source = small(samples={"rule": "smolyak", "order": 5}, boundary={"left": {"value": "y"}})
    problem, model = built(source)
    stored = built(source, {"basis.store_samples": True})[1]
    picked = np.array([7, 0, 100])
    wanted = model.realisations("tilt", picked, refine=False)
    omega = problem.equation.samples.points(picked)
    assert gap(stored.realisations("tilt", picked, refine=False), wanted) < 1e-10
    assert gap(model.realisations("tilt", at=omega, refine=False), wanted) < 1e-10
    assert gap(stored.realisations("tilt", at=omega, interpolate=True, refine=False), wanted) < 1e-8
    between = [[0.3, -0.5, 0.2, 0.8]]
    assert (
        gap(
            model.realisations("tilt", at=between, interpolate=True, refine=False),
            model.realisations("tilt", at=between, refine=False),
        )
        < 2e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 3])
def test_iterations_grow_by_less_than_half_when_h_halves(built, dimension):
    counts = []
    for cells in (24, 48) if dimension == 2 else (10, 20):
        source = small(mesh={"cells": [cells] * dimension}, samples={"count": 64})
        _, model = built(source, {"basis.probe_count": 7, "basis.size": 4})
        iterative = hs.load_model(model.stage.stored.path, parallel={"solver": "iterative"})
        assert_same_result(iterative.solve(estimate=False), model.solve(estimate=False))
        counts.append(iterative.stage.solver(1, 1).coupled.iterations)
    assert 1 < counts[1] < 1.5 * counts[0]


def test_too_little_memory_for_the_factor_picks_the_iterative_solver(built, caplog):
    _, model = built(MEDIUM)
    with caplog.at_level(logging.INFO, "hsfem"):
        found = hs.load_model(model.stage.stored.path, parallel={"memory_gb": 0.001}).solve(
            refine=False
        )
    assert "solved by iterative cg" in caplog.text
    assert_same_result(found, model.solve(refine=False))


def test_a_few_outliers_that_make_the_answer_are_warned_of(built):
    _, model = built(small(coefficient={"modes": [4]}))
    with pytest.warns(hs.AccuracyWarning, match="sampling error.*samples.count"):
        model.solve(refine=False)
