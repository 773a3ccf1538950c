"""Leakage, parameters, boundary scenarios and wells, against closed forms and dense solves."""

from itertools import pairwise

import brute
import numpy as np
import pytest
from scipy.spatial import Delaunay
from scipy.special import k0
from support import FEW_SAMPLES, UNREFINED, assert_same_result, gap, small, tolerates

import hsfem_mpi as hs

GRID = {"rule": "smolyak", "order": 7}


def lognormal(median, sigma):
    return {"law": "lognormal", "median": median, "sigma": sigma}


def moments(sigma):
    """The mean and SD of exp(sigma omega)."""
    return np.exp(sigma**2 / 2), np.sqrt(np.exp(2 * sigma**2) - np.exp(sigma**2))


def disc(radius, rings, power=1, jitter=0.0):
    rng, points = np.random.default_rng(0), [np.zeros((1, 2))]
    for ring in range(1, rings + 1):
        angles = 2 * np.pi * (np.arange(6 * ring) + rng.random()) / (6 * ring)
        shifted = ring + jitter * rng.uniform(-1, 1, (6 * ring, 1)) * (ring < rings)
        points.append(
            (shifted / rings) ** power * np.column_stack([np.cos(angles), np.sin(angles)])
        )
    points = radius * np.concatenate(points)
    return {"points": points, "simplices": Delaunay(points).simplices}


def test_leaky_radial_flow():
    # De Glee: s = Q K0(r / B) / (2 pi T), with B = sqrt(T / c). Both are uncertain.
    distances = [30, 100, 250]
    result = hs.direct(
        {
            "mesh": disc(2000, 48, power=2),
            "parameters": {"T1": lognormal(200, 0.3), "c": lognormal(0.01, 0.3)},
            "coefficient": {"factor": "T1"},
            "equation": {"reaction": "c", "ambient": 50},
            "boundary": {"elsewhere": {"flux": 0}},
            "samples": {"rule": "smolyak", "order": 4},
            "quantities": {str(r): {"point": [r, 0]} for r in distances}
            | {"leak": {"flow": "everywhere"}},
        },
        {"well": {"point": [0, 0], "rate": -800}},
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    first, second = np.exp(0.3 * np.array(np.meshgrid(nodes, nodes))).reshape(2, -1)
    weights, conductance = np.outer(weights, weights).ravel() / (2 * np.pi), 200 * first
    for r in distances:
        drawdown = 800 * k0(r * np.sqrt(0.01 * second / conductance)) / (2 * np.pi * conductance)
        mean, std = brute.statistics(drawdown, weights)
        assert 50 - result.quantities[str(r)].mean == pytest.approx(mean, rel=0.01)
        assert result.quantities[str(r)].std == pytest.approx(std, rel=0.01)
    assert result.quantities["leak"].mean == pytest.approx(-800, rel=1e-10)


@pytest.mark.parametrize(
    ("mesh", "point"),
    [
        (disc(500, 8), [0, 0]),
        (disc(500, 20, jitter=0.3), [3, -7]),
        (disc(500, 30, power=3), [0, 0]),
    ],
    ids=["coarse", "rough and off the nodes", "finer than the well"],
)
def test_thiems_level_in_a_well(built, mesh, point):
    source = {"mesh": mesh, "coefficient": {"mean": "log(300)", "modes": [0.4]}, "samples": GRID}
    source["quantities"] = {"level": {"point": point}}
    problem, model = built(source)
    wells = {str(r): {"point": point, "rate": -1000, "radius": r} for r in (0.1, 0.5)}
    level = 1000 / (2 * np.pi * 300) * np.log(500 / np.array([0.1, 0.5]))
    for result in hs.direct(problem, wells), model.solve(wells, refine=False):
        assert -result.quantities["level"].mean == pytest.approx(level * moments(0.4)[0], rel=0.003)
        assert result.quantities["level"].std == pytest.approx(level * moments(0.4)[1], rel=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("anisotropy", [[1, 1], [6, 1], [1, 1, 1], [4, 4, 1]], ids=str)
def test_the_level_in_a_well_does_not_depend_on_the_mesh(anisotropy):
    point, levels = [0.51, 0.47, 0.52][: len(anisotropy)], []
    for cells in (10, 21):
        source = {
            "mesh": {"cells": [cells] * len(point)},
            "coefficient": {"anisotropy": anisotropy},
        }
        source["quantities"] = {"level": {"point": point}}
        wells = [{"point": point, "radius": 0.01}, {"point": point}]
        levels.append(hs.direct(source, wells).quantities["level"].mean)
    with_radius, without = np.divide(*levels) - 1
    assert abs(with_radius) < 0.005 < 0.05 < abs(without)
    if anisotropy == [1, 1, 1]:
        # A sphere at the centre of a grounded cube: (1 / r - 1.7476) / (4 pi), by images.
        assert levels[1][0] == pytest.approx((100 - 1.7476) / (4 * np.pi), rel=0.002)


def test_a_wall_of_uncertain_materials_with_uncertain_convection(built):
    # The hot face is q (L / k + 1 / h) above the air.
    source = {
        "mesh": {"cells": [10]},
        "parameters": {"k": lognormal(2, 0.3), "h": lognormal(5, 0.5)},
        "coefficient": {"factor": "k * where(x < 0.5, 1, 3)"},
        "boundary": {"left": {"flux": 10}, "right": {"robin": "h", "ambient": 20}},
        "samples": GRID,
        "quantities": {"hot": {"max": "everywhere"}, "cold": {"min": "everywhere"}}
        | {"face": {"mean": "right"}, "air": {"flow": "right"}, "in": {"flow": "left"}},
    }
    problem, model = built(source)
    cases = {"own": 0, "more": {"boundary": {"left": {"flux": 30}, "right": {"ambient": 25}}}}
    flux, air = np.array([10, 30]), np.array([20, 25])
    (wall, wall_std), (film, film_std) = np.divide(moments(0.3), 3), np.divide(moments(0.5), 5)
    for result in hs.direct(problem, cases), model.solve(cases, tolerance=1e-4):
        found = result.quantities
        assert found["hot"].mean == pytest.approx(air + flux * (wall + film), rel=1e-4)
        assert found["hot"].std == pytest.approx(flux * np.hypot(wall_std, film_std), rel=1e-4)
        assert found["cold"].std == pytest.approx(flux * film_std, rel=1e-4)
        assert found["face"].mean == pytest.approx(air + flux * film, rel=1e-6)
        assert found["air"].mean == pytest.approx(flux) == -found["in"].mean
        assert found["air"].std == pytest.approx(0, abs=1e-6)


def site(**tables):
    """Every new term at once."""
    source = small(
        parameters={"k": lognormal(1, 0.3), "h": lognormal(2, 0.4)}
        | {"c": {"law": "uniform", "range": [1, 5]}},
        equation={"reaction": "c * (y > 0.5)", "ambient": "100 + x"},
        boundary={
            "left": {"value": "100 + y", "vary": True},
            "bottom": {"value": 101, "vary": True},
            "right": {"robin": "h * (1 + y)", "ambient": 99},
            "elsewhere": {"flux": 0.5},
        },
        quantities={"hot": {"max": "everywhere", "exceeds": [101.5]}, "p": {"point": [0.4, 0.6]}}
        | {part: {"flow": part} for part in ("left", "bottom", "right", "top", "everywhere")}
        | {"face": {"mean": "left"}, "low": {"min": "right"}},
    )
    source["coefficient"]["factor"] = "k"
    return source | tables


CHANGES = {
    "stage": {"boundary": {"left": {"value": 103}}},
    "rise": {"boundary": {"left": {"value": "102 + y"}, "bottom": {"value": 100}}},
    "air": {"boundary": {"right": {"ambient": 105}}},
    "power": {"boundary": {"top": {"flux": "8*x"}}},
    "lake": {"equation": {"ambient": 98}},
}


def as_own_problem(source, change):
    boundary = dict(source["boundary"])
    for name, data in change.get("boundary", {}).items():
        boundary[name] = boundary.get(name, {}) | data
    return source | {
        "boundary": boundary,
        "equation": source["equation"] | change.get("equation", {}),
    }


@pytest.mark.slow
@tolerates(UNREFINED, FEW_SAMPLES)
@pytest.mark.parametrize(
    "basis",
    [{}, {"adjoint_gb": 0}, {"coarse": {"cells": [6, 6]}, "size": 8}, {"polynomial": 1}],
    ids=str,
)
def test_a_scenario_is_the_problem_with_those_data(built, basis):
    source = site(basis=basis)
    problem, model = built(source)
    forcings = {name: change | {"formula": "3*x"} for name, change in CHANGES.items()}
    exact = hs.direct(problem, forcings)
    for row, (name, change) in enumerate(CHANGES.items()):
        wanted = hs.direct(as_own_problem(source, change), {name: "3*x"})
        assert np.abs(exact.mean[row] - wanted.mean[0]).max() < 1e-10
        assert gap(exact.std[row], wanted.std[0]) < 1e-9
        for key, quantity in wanted.quantities.items():
            assert exact.quantities[key].quantiles[row] == pytest.approx(quantity.quantiles[0])
    flows = [
        exact.quantities[part].mean for part in ("left", "bottom", "right", "top", "everywhere")
    ]
    assert np.sum(flows, axis=0) == pytest.approx(1.5)
    found = model.solve(forcings)
    assert np.abs(found.mean - exact.mean).max() < 0.02
    assert gap(found.std, exact.std) < 0.1
    rough = model.solve(forcings, refine=False)
    for key, quantity in exact.quantities.items():
        assert found.quantities[key].mean == pytest.approx(quantity.mean, abs=0.02)
        assert found.quantities[key].std == pytest.approx(quantity.std, 0.02, 1e-7)
        assert rough.quantities[key].mean == pytest.approx(quantity.mean, abs=0.3)


@pytest.mark.slow
@tolerates(FEW_SAMPLES)
def test_scenarios_that_vary_are_exact_and_stored(tmp_path):
    cases = {name: CHANGES[name] for name in ("stage", "rise", "air", "lake")}
    source = site(forcings=CHANGES | {"both": {"add": ["stage", "power"], "point": [0.3, 0.3]}})
    del source["quantities"]["top"]  # which is not random
    source["quantities"]["face"] = {"mean": "right"}
    hs.build(source | {"basis": {}}, tmp_path / "m.h5").close()
    model = hs.load_model(tmp_path / "m.h5")
    for given in None, {"new": {"boundary": {"left": {"value": -7}}}} | cases:
        found = model.solve(given)
        assert not found.exact_solves.any()
        assert_same_result(found, hs.direct(source, given), 1e-7)
    assert model.solve("both").sources.tolist() == [[0, 0.3, 0.3, 1]]
    fields = model.realisations("stage")
    assert fields.max(axis=1).std() == pytest.approx(
        model.solve("stage").quantities["hot"].std[0], abs=1e-9
    )
    assert fields.mean(axis=0) == pytest.approx(model.solve("stage").mean[0])
    assert hs.correct(model, lambda u: u[0], "stage")["value"] == pytest.approx(102)


def test_random_terms_against_a_dense_assembly():
    omega = np.random.default_rng(0).normal(0, 0.5, (6, 3))
    source = {
        "mesh": {"cells": [5, 4]},
        "parameters": {name: lognormal(1, 1) for name in ("k", "c", "h")},
        "coefficient": {"factor": "k * (1 + x)"},
        "equation": {"reaction": "2*c", "ambient": 3},
        "boundary": {"left": {"robin": "h", "ambient": -1}, "elsewhere": {"flux": 0}},
        "samples": {"file": omega},
    }
    result = hs.direct(source, 0)
    points, cells = result.points, result.cells
    mass, edge = np.zeros((2, len(points), len(points)))
    for cell in cells:
        mass[cell, cell] += 1 / 3 / len(cells)
    left = np.flatnonzero(points[:, 0] == 0)
    left = left[np.argsort(points[left, 1])]
    for pair in pairwise(left):
        edge[pair, pair] += 1 / 2 / 4
    stiffness = brute.stiffness(points, cells, 1 + points[cells, 0].mean(axis=1))
    u = [
        np.linalg.solve(k * stiffness + 2 * c * mass + h * edge, (6 * c * mass - h * edge).sum(1))
        for k, c, h in np.exp(omega)
    ]
    assert gap(result.mean[0], np.mean(u, axis=0)) < 1e-12
    assert gap(result.std[0], np.std(u, axis=0)) < 1e-11


def test_parameters_beside_realisations(built):
    source = {
        "mesh": {"cells": [4]},
        "parameters": {"k": lognormal(1, 0.4)},
        "coefficient": {"transform": "identity", "realisations": np.ones((1056, 4)), "factor": "k"},
    }
    problem, model = built(source)
    for result in hs.direct(problem, 8), model.solve(8):
        assert (result.mean[0, 2], result.std[0, 2]) == pytest.approx(moments(0.4), rel=0.01)


@pytest.mark.slow
@tolerates(FEW_SAMPLES)
def test_the_mesh_error_of_a_site():
    source, forcings = site(), {"power": CHANGES["power"]}
    found = hs.estimate_errors(source, forcings)["forcings"][0]["quantities"]["right"]["mean"]
    ours, limit = (
        hs.direct(source | {"mesh": {"cells": cells}}, forcings).quantities["right"].mean[0]
        for cells in ([9, 8], [72, 64])
    )
    assert 0.5 < found["mesh"] / abs(ours / limit - 1) < 2


@pytest.mark.slow
@tolerates(FEW_SAMPLES)
def test_a_well_with_a_radius_has_a_mesh_error():
    source = small(quantities={"level": {"point": [0.4, 0.6]}, "low": {"min": "everywhere"}})
    well = {"point": [0.4, 0.6], "rate": -1}
    wells = {"with": well | {"radius": 0.002}, "without": well}
    given, bare = (f["quantities"] for f in hs.estimate_errors(source, wells)["forcings"])
    assert given["level"]["mean"]["mesh"] < 0.03
    assert bare["level"]["mean"]["mesh"] is given["low"]["mean"]["mesh"] is None
