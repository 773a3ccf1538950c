"""Against solutions that are known, and values that others have published."""

import numpy as np
import pytest
from scipy.stats import norm
from support import FEW_SAMPLES, UNREFINED, assert_same_result, gap, small, tolerates

import hsfem_mpi as hs

SIGMA = 0.4
# For a = exp(sigma omega), u = u0 exp(-sigma omega).
MEAN, STD = np.exp(SIGMA**2 / 2), np.sqrt(np.exp(2 * SIGMA**2) - np.exp(SIGMA**2))
LOGNORMAL = {"coefficient": {"modes": [SIGMA]}, "samples": {"rule": "smolyak", "order": 8}}


def direct(**tables):
    return hs.direct(hs.load_problem(tables))


@pytest.mark.parametrize(("dimension", "cells"), [(1, 8), (2, 8), (3, 6)])
def test_direct_converges_with_second_order(dimension, cells):
    axes = "xyz"[:dimension]
    shape = "*".join(f"sin(pi*{axis})" for axis in axes)
    # With a = (1 + x) exp(sigma omega), the solution is the product of sines over the exponential.
    slope = shape.replace("sin(pi*x)", "pi*cos(pi*x)")
    errors = []
    for count in (cells, 2 * cells, 4 * cells):
        result = direct(
            mesh={"cells": [count] * dimension},
            coefficient={"mean": "log(1 + x)", "modes": [SIGMA]},
            samples={"rule": "smolyak", "order": 5},
            forcings={"f": f"(1 + x)*{dimension}*pi^2*{shape} - {slope}"},
        )
        exact = np.sin(np.pi * result.points).prod(axis=1)
        errors.append([gap(result.mean[0], MEAN * exact), gap(result.std[0], STD * exact)])
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.15)


def test_line_has_two_integrals(tmp_path):
    omega = np.random.default_rng(0).uniform(-0.5, 0.5, (20, 3))
    np.save(tmp_path / "points.npy", omega)
    result = direct(
        mesh={"cells": [400]},
        coefficient={"modes": "cos(2*pi*k*x)", "count": 3, "law": "uniform"},
        samples={"file": tmp_path / "points.npy"},
        forcings={"f": 1},
    )
    x = (np.arange(40_000) + 0.5) / 40_000
    inverse = np.exp(-omega @ np.cos(2 * np.pi * np.outer([1, 2, 3], x)))
    flux = (inverse @ x / inverse.sum(axis=1))[:, None] - x
    u = np.cumsum(flux * inverse, axis=1)[:, 99::100] / len(x)
    assert gap(result.mean[0, 1:], u.mean(axis=0)) < 1e-4
    assert gap(result.std[0, 1:], u.std(axis=0)) < 2e-4


def test_quantiles_and_exceedance_of_a_lognormal(built):
    middle = {"point": [0.5], "quantiles": [0.1, 0.5, 0.9], "exceeds": [0.15]}
    quantities = {"middle": middle, "whole": {"integral": 1}, "average": {"mean": "everywhere"}}
    for samples in (LOGNORMAL["samples"], {"count": 4096}):
        source = LOGNORMAL | {"mesh": {"cells": [64]}, "samples": samples, "quantities": quantities}
        problem, model = built(source)
        for result in (model.solve(1, refine=False), hs.direct(problem, 1)):
            found = result.quantities["middle"]
            assert [*found.mean, *found.std] == pytest.approx([MEAN / 8, STD / 8], rel=3e-3)
            wanted = np.exp(SIGMA * norm.ppf([0.1, 0.5, 0.9])) / 8
            assert found.quantiles[0] == pytest.approx(wanted, rel=3e-3)
            assert found.exceedance[0, 0] == pytest.approx(norm.sf(np.log(1.2) / SIGMA), abs=2e-3)
            assert found.histogram.sum() == pytest.approx(0.998, abs=1e-3)
            shares = np.array([1 / 8, 1 / 12, 1 / 12])
            assert gap(result.covariance[0], np.outer(shares, shares) * STD**2) < 6e-3


@pytest.mark.parametrize("across", [True, False], ids=["in series", "in parallel"])
@pytest.mark.parametrize("cells", [[6, 6], [3, 3, 2]])
def test_layered_flow_cell(built, across, cells):
    axis = "x" if across else "y"
    problem, model = built(
        {
            "mesh": {"cells": cells},
            "coefficient": {"modes": f"0.5*(floor(3*{axis}) == k - 1)", "count": 3},
            "samples": {"count": 256},
            "boundary": {"left": {"value": 3}, "right": {"value": 1}, "elsewhere": {"flux": 0}},
            "forcings": {"none": 0},
            "quantities": {
                "out": {"flow": "right"},
                "in": {"flow": "left"},
                "top": {"flow": "top"},
            },
        }
    )
    a = np.exp(0.5 * problem.equation.samples.points(np.arange(256)))
    flow = 2 / (1 / a).mean(axis=1) if across else 2 * a.mean(axis=1)
    for result in (model.solve(refine=False), hs.direct(problem)):
        for name, sign in (("out", 1), ("in", -1), ("top", 0)):
            found = result.quantities[name]
            assert found.mean[0] == pytest.approx(sign * flow.mean(), rel=1e-9)
            assert found.std[0] == pytest.approx(abs(sign) * flow.std(), rel=1e-8)


@tolerates(FEW_SAMPLES)
def test_flows_balance_the_sources(built):
    sides = ("left", "right", "bottom", "top")
    problem, model = built(
        small(
            boundary={
                "left": {"value": "y"},
                "top": {"robin": 2, "ambient": "x"},
                "right": {"flux": 0.5},
            },
            forcings={"wells": {"formula": 2, "points": [[0.02, 0.5, 1], [0.6, 0.4, -0.25]]}},
            quantities={side: {"flow": side} for side in sides},
        )
    )
    exact, result = hs.direct(problem), model.solve(refine=False)
    assert exact.quantities["right"].mean[0] == pytest.approx(-0.5)
    assert abs(exact.covariance.sum()) < 1e-12
    for side in sides:
        assert result.quantities[side].mean == pytest.approx(exact.quantities[side].mean)
        assert result.quantities[side].std == pytest.approx(exact.quantities[side].std, rel=5e-3)
    assert sum(exact.quantities[side].mean[0] for side in sides) == pytest.approx(2.75)


def test_flux_robin_and_anisotropy_keep_a_linear_solution(built):
    # u = 1 + 2x + 3y and K grad u = (7, 4) for K = [[2, 1], [1, 2/3]].
    problem, model = built(
        {
            "mesh": {"cells": [5, 4], "bounds": [[0, 2], [0, 1]]},
            "coefficient": {"transform": "identity", "anisotropy": [[2, 1], [1, 2 / 3]]},
            "boundary": {
                "left": {"flux": -7},
                "right": {"robin": 4, "ambient": "1 + 2*x + 3*y + 7/4"},
                "bottom": {"flux": -4},
                "top": {"flux": 4},
            },
        }
    )
    for result in (model.solve(0, refine=False), hs.direct(problem, 0)):
        assert gap(result.mean[0], 1 + result.points @ [2, 3]) < 1e-12
        assert result.std.max() < 1e-12


@pytest.mark.slow
@tolerates(FEW_SAMPLES)
@pytest.mark.parametrize(("a", "length"), [(1e-12, 1), (1e6, 1), (1, 1e-12), (1, 1e6)])
@pytest.mark.parametrize("basis", [{}, {"size": 6, "probes": "white"}], ids=["default", "white"])
def test_scaling_only_scales_the_answer(built, a, length, basis):
    def solved(a, length):
        x, y = f"(x/{length})", f"(y/{length})"
        _, model = built(
            small(
                mesh={"cells": [9, 8], "bounds": [[0, length], [0, length]]},
                coefficient={"mean": f"log({a})", "modes": f"sin(k*{x} + {y})/3", "count": 4},
                basis=basis,
                forcings={"f": f"exp(-9*{x}^2)*{y}*{a / length**2}"},
                quantities={"mean": {"mean": "everywhere"}, "p": {"point": [length / 3] * 2}},
            )
        )
        return model.solve(refine=False)

    found, wanted = solved(a, length), solved(1, 1)
    assert_same_result(found, wanted)
    assert found.error_estimate == pytest.approx(wanted.error_estimate, rel=1e-3)


def ifiss(mesh):
    j = "floor(-0.5 + sqrt(0.25 + 2*k))"
    first = f"(k - {j}*({j} + 1)/2)"
    modes = f"0.547/k^2 * cos(2*pi*{first}*x) * cos(2*pi*({j} - {first})*y)"
    coefficient = {"transform": "identity", "modes": modes, "count": 20, "law": "uniform"}
    return {
        "mesh": mesh,
        "coefficient": coefficient | {"range": [-1, 1]},
        "samples": {"count": 256},
        "basis": {"size": 4, "probe_count": 7},
        "quantities": {"q": {"integral": 1}},
    }


def through_the_field(result, weight=None):
    """The integral of the mean field, which checks the coupled solve and not the adjoint."""
    corners = result.points[result.cells]
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    inside = 1 if weight is None else weight(corners.mean(axis=1))
    return (areas * inside) @ result.mean[0][result.cells].mean(axis=1)


def energies(built, meshes):
    """sqrt(E[integral of u]) on each mesh."""
    found = []
    for mesh in meshes:
        result = built(ifiss(mesh))[1].solve(1, refine=False)
        found.append(np.sqrt(result.quantities["q"].mean[0]))
        assert np.sqrt(through_the_field(result)) == pytest.approx(found[-1], rel=2e-5)
    return found


@pytest.mark.slow
def test_stochastic_ifiss_square(built):
    coarse, fine = energies(built, [{"cells": [n, n]} for n in (32, 64)])
    assert 0 < 0.190117 - fine < fine - coarse
    assert fine + (fine - coarse) / 3 == pytest.approx(0.190117, abs=2e-5)


@pytest.mark.slow
def test_stochastic_ifiss_l_shape(built):
    def shape(count):
        box = hs.load_problem(small(mesh={"cells": [count] * 2, "bounds": [[-1, 1]] * 2}))
        mesh = box.equation.space.mesh
        return {"points": mesh.points, "simplices": mesh.cells[(mesh.centroids > 0).any(axis=1)]}

    coarse, fine = energies(built, [shape(48), shape(96)])
    # The corner lowers the order from 2 towards 4/3, which brackets the limit.
    assert fine + (fine - coarse) / 3 < 0.470149 < fine + (fine - coarse) / (2 ** (4 / 3) - 1)
    assert fine == pytest.approx(0.470149, rel=2e-3)


@pytest.mark.slow
def test_um_bridge_cookies(built):
    centres = [(x, y) for x in (0.2, 0.5, 0.8) for y in (0.2, 0.5, 0.8) if (x, y) != (0.5, 0.5)]
    core = "(abs(x-0.5) < 0.1) * (abs(y-0.5) < 0.1)"
    discs = [f"(x-{x})^2 + (y-{y})^2 < 0.13^2" for x, y in centres]
    _, model = built(
        {
            "mesh": {"cells": [80, 80]},
            "coefficient": {
                "transform": "identity",
                "modes": discs,
                "law": "uniform",
                "range": [-0.99, -0.2],
            },
            "samples": {"count": 256},
            "basis": {"size": 6, "probe_count": 15},
            "quantities": {"q": {"integral": core}},
        }
    )
    result = model.solve(f"100 * {core}", refine=False)
    assert result.quantities["q"].mean[0] == pytest.approx(0.0642024, rel=3e-3)
    field = through_the_field(result, lambda c: (np.abs(c - 0.5) < 0.1).all(axis=1))
    assert field == pytest.approx(0.0642024, rel=3e-3)


def test_random_forcings_have_closed_forms(built):
    forcings = {
        "independent": {
            "formula": 1,
            "modes": [1, 2],
            "law": ["normal", {"law": "uniform", "range": [0, 1]}],
        },
        "own": {"formula": 1, "modes": [1], "variables": [1]},
        "plain": 1,
    }
    quantities = {"p": {"point": [0.5]}, "i": {"integral": 1}}
    problem, model = built(
        LOGNORMAL | {"mesh": {"cells": [8]}, "forcings": forcings, "quantities": quantities}
    )
    square = np.exp(2 * SIGMA**2)
    means = np.array([2, 1 - SIGMA, 1]) * MEAN
    stds = np.sqrt(np.array([4 + 1 + 4 / 12, 1 + (1 - 2 * SIGMA) ** 2, 1]) * square - means**2)
    for result in (model.solve(refine=False), hs.direct(problem)):
        assert result.mean[:, 4] == pytest.approx(means / 8, rel=1e-6)
        assert result.std[:, 4] == pytest.approx(stds / 8, rel=1e-6)
        assert result.quantities["p"].std == pytest.approx(stds / 8, rel=1e-6)
        assert result.quantities["i"].std == pytest.approx(stds * 63 / 64 / 12, rel=1e-6)
    assert max(row["error"] for row in hs.validate(model)["forcings"]) < 1e-6


@tolerates(UNREFINED)
def test_polynomial_basis_is_polynomial_chaos(built):
    # For a = 1 + omega/2, Galerkin on degree p is the Gauss rule of p + 1 points.
    coefficient = {"transform": "identity", "modes": [0.5], "law": "uniform", "range": [-1, 1]}
    for degree in (0, 1, 3):
        source = {
            "mesh": {"cells": [4]},
            "coefficient": coefficient,
            "basis": {"polynomial": degree},
        }
        result = built(source | {"samples": {"rule": "smolyak", "order": 6}})[1].solve(
            1, refine=False
        )
        nodes, weights = np.polynomial.legendre.leggauss(degree + 1)
        values = 1 / (8 + 4 * nodes)
        mean = weights @ values / 2
        assert result.mean[0, 2] == pytest.approx(mean, rel=1e-12)
        assert result.std[0, 2] == pytest.approx(
            np.sqrt(weights @ (values - mean) ** 2 / 2), abs=1e-12
        )


@pytest.mark.parametrize("contrast", [1e9, 1e30])
def test_a_floating_conductor_of_any_contrast(contrast):
    result = direct(
        mesh={"cells": [9, 4]},
        coefficient={"mean": f"log({contrast}) * (1/3 < x < 2/3)"},
        boundary={"left": {"value": 1}, "right": {"robin": 3}, "elsewhere": {"flux": 0}},
        forcings={"none": 0},
    )
    x = result.points[:, 0]
    inside = np.clip(x - 1 / 3, 0, 1 / 3)
    resistance = x - inside + inside / contrast
    assert gap(result.mean[0], 1 - resistance / (resistance.max() + 1 / 3)) < 1e-13


def test_a_contrast_past_the_digits_of_a_large_3d_factor_is_refused():
    with pytest.raises(hs.HsfemError, match="singular in double precision"):
        coefficient = {"mean": "40 * (hypot(x - 0.5, hypot(y - 0.5, z - 0.5)) < 0.3)"}
        direct(mesh={"cells": [20] * 3}, coefficient=coefficient, forcings={"one": 1})


@pytest.mark.slow
@pytest.mark.parametrize("datum", [0, 1000, -1e7])
@pytest.mark.parametrize("outlet", [{"value": 0}, {"robin": 1e-2, "ambient": 0}])
def test_flows_keep_their_digits_far_from_zero(built, datum, outlet):
    key = "value" if "value" in outlet else "ambient"
    problem, model = built(
        {
            "mesh": {"cells": [20, 4], "bounds": [[0, 100], [0, 10]]},
            "coefficient": {"mean": "log(where(x < 50, 1e-3, 1e-10))"},
            "boundary": {
                "left": {"value": datum + 1},
                "right": outlet | {key: datum},
                "elsewhere": {"flux": 0},
            },
            "quantities": {
                "in": {"flow": "left"},
                "out": {"flow": "right"},
                "u": {"point": [75, 5]},
            },
        }
    )
    for result in (hs.direct(problem, 0), model.solve(0)):
        assert result.quantities["in"].mean == pytest.approx(-2e-11, rel=1e-4, abs=0)
        assert result.quantities["out"].mean == pytest.approx(2e-11, rel=1e-4, abs=0)
        assert result.quantities["u"].mean - datum == pytest.approx(0.5, rel=1e-6)
        assert result.mean.max() == pytest.approx(datum + 1, rel=1e-12)
