"""Problems in time, against closed forms and each sample's matrix exponential."""

import brute
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.spatial import Delaunay
from support import COARSE_GRID, FEW_SAMPLES, UNREFINED, gap, small, tolerates
from test_site_terms import lognormal

import hsfem_mpi as hs


def in_time(times, initial=0, **tables):
    source = small(basis={}, equation={"storage": "1 + x"}, samples={"count": 64})
    return source | {"time": {"times": times, "initial": initial}} | tables


def radial_mesh():
    """Rings from 1 m to 30 km, with cells about as wide as they are long."""
    radii, angles = np.geomspace(1, 30000, 80), 2 * np.pi * np.arange(48) / 48
    places = (radii[:, None] * np.exp(1j * (angles + np.arange(80)[:, None] * np.pi / 48))).ravel()
    points = np.vstack([[0, 0], np.column_stack([places.real, places.imag])])
    return {"points": points, "simplices": Delaunay(points).simplices}


def pumping_test(times, **equation):
    return {
        "mesh": radial_mesh(),
        "coefficient": {"mean": "log(460)"},
        "equation": {"storage": 1.8e-4} | equation,
        "time": {"times": list(times)},
        "quantities": {"30": {"point": [30, 0]}, "90": {"point": [0, 90]}, "in": {"point": [0, 0]}},
        "forcings": {
            "test": {"point": [0, 0], "radius": 0.2, "rate": {"times": [0, 1], "values": [-788, 0]}}
        },
    }


@pytest.mark.slow
@pytest.mark.parametrize("reaction", [0, 0.003], ids=["Theis", "Hantush"])
def test_a_pumping_test_over_five_decades(tmp_path, reaction):
    times = np.array([1e-3, 1e-2, 0.1, 1, 1.001, 1.1, 10])
    source = pumping_test(times, reaction=reaction)

    def drawdown(r, t):
        u, leak = r * r * 1.8e-4 / (4 * 460 * t), r * r * reaction / (4 * 460)
        well = quad(lambda y: np.exp(-np.exp(y) - leak * np.exp(-y)), np.log(u), 5, limit=200)[0]
        return 788 / (4 * np.pi * 460) * well

    for result in hs.direct(source), hs.build(source, tmp_path / "m.h5").solve():
        assert result.times == pytest.approx(times)
        for name, r in ("30", 30), ("90", 90), ("in", 0.2):
            wanted = [drawdown(r, t) - (drawdown(r, t - 1) if t > 1 else 0) for t in times]
            assert gap(-result.quantities[name].mean[0], wanted) < 0.004
            assert -result.quantities[name].mean[0, :4] == pytest.approx(wanted[:4], rel=0.02)


def test_theis_agrees_with_anaflow():
    anaflow = pytest.importorskip("anaflow")
    times = np.geomspace(0.003, 1, 6)
    wanted = anaflow.theis(times, np.array([30, 90]), 1.8e-4, 460, rate=-788)
    found = hs.direct(pumping_test(times), fields=False).quantities
    assert np.transpose([found["30"].mean[0], found["90"].mean[0]]) == pytest.approx(wanted, 0.01)


@tolerates(COARSE_GRID)
def test_a_slab_cools_by_its_series(built):
    # It starts at 100, and one face is held at 20. The diffusivity is lognormal.
    times = np.array([0, 1e-3, 0.01, 0.1, 1])
    source = {
        "mesh": {"cells": [400]},
        "coefficient": {"modes": [0.3]},
        "equation": {"storage": 2},
        "time": {"times": list(times), "initial": 100},
        "boundary": {"left": {"value": 20}, "right": {"flux": 0}},
        "samples": {"rule": "smolyak", "order": 6},
        "quantities": {"face": {"flow": "left"}, "hot": {"max": "everywhere"}},
    }
    problem, model = built(source)
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    a, k = np.exp(0.3 * nodes)[:, None, None], np.pi * (np.arange(300) + 0.5)
    decay = np.exp(-a / 2 * k**2 * times[1:, None])
    for result in hs.direct(problem, 0), model.solve(0):
        u = 20 + 160 * (decay / k) @ np.sin(np.outer(k, result.points))
        mean, std = brute.statistics(u.reshape(20, -1), weights / weights.sum())
        assert np.abs(result.mean[0, 1:].ravel() - mean).max() < 0.03
        assert gap(result.std[0, 1:].ravel(), std) < 2e-3
        assert result.mean[0, 0, 1:] == pytest.approx(100)
        assert 20 <= result.mean[0].min() <= result.mean[0].max() < 100.02
        flow = brute.statistics(160 * a[:, 0] * decay.sum(axis=2), weights / weights.sum())[0]
        assert result.quantities["face"].mean[0, 1:] == pytest.approx(flow, rel=3e-3)
        assert result.quantities["hot"].mean[0, 4] == pytest.approx(result.mean[0, 4, -1])


def dense_system(result, omega):
    """For each sample, the stiffness matrix; and the lumped mass of 1 + x."""
    points, cells = result.points, result.cells
    x, y = points[cells].mean(axis=1).T
    modes = np.array([np.sin(k * np.pi * x) + np.cos((5 - k) * np.pi * y) for k in range(1, 5)]) / 4
    mass = np.zeros(len(points))
    for cell in cells:
        mass[cell] += (1 + np.eye(3)) @ (1 + points[cell, 0]) / 12 / len(cells)
    return [brute.stiffness(points, cells, a) for a in np.exp(omega @ modes)], mass


@tolerates(FEW_SAMPLES)
def test_each_sample_is_its_matrix_exponential(tmp_path):
    omega, times = np.random.default_rng(0).normal(size=(12, 4)), [0.002, 0.05, 0.101, 0.3, 2]
    steps = {"times": [0, 0.1, 0.25], "values": [3, -1, 0.5]}
    stage = {"boundary": {"left": {"value": {"times": [0.1], "values": [2]}}}}
    source = in_time(times, "x*y", samples={"file": omega})
    source["boundary"] = {"left": {"value": 1, "vary": True}, "elsewhere": {"flux": 0}}
    source["forcings"] = {"f": {"point": [1 / 3, 0.5], "rate": steps} | stage}
    source["quantities"] = {"p": {"point": [1, 1], "exceeds": [0.9, 0.5]}}
    exact, model = hs.direct(source), hs.build(source, tmp_path / "m.h5")
    points, (matrices, mass) = exact.points, dense_system(exact, omega)
    free, well = points[:, 0] > 0, np.isclose(points, [1 / 3, 0.5]).all(axis=1)
    u = np.empty((len(omega), len(times), free.sum()))
    for sample, matrix in zip(u, matrices, strict=True):
        state, now, inner = points[free].prod(axis=1), 0, matrix[np.ix_(free, free)]
        for end in sorted([0.1, 0.25, *times]):
            rate, value = (3, 1) if now < 0.1 else (-1 if now < 0.25 else 0.5, 2)
            steady = value + np.linalg.solve(inner, rate * well[free])
            state = steady + expm(-(end - now) * inner / mass[free, None]) @ (state - steady)
            now = end
            if end in times:
                sample[times.index(end)] = state
    passed = u[:, :, -1, None] > [0.9, 0.5]
    for result in exact, model.solve():
        assert gap(result.mean[0][:, free], u.mean(axis=0)) < 1e-4
        assert gap(result.std[0][:, free], u.std(axis=0)) < 3e-4
        assert result.mean[0, :, 0] == pytest.approx([1, 1, 2, 2, 2])
        assert result.quantities["p"].exceedance_ever[0] == pytest.approx(passed.any(1).mean(0))
        assert result.quantities["p"].exceedance_always[0] == pytest.approx(passed.all(1).mean(0))
    assert gap(hs.quantity_samples(model)["p"][0], u[:, :, -1].T) < 1e-4
    tight = hs.direct(hs.load_problem(source, {"time.tolerance": 1e-8}))
    assert gap(tight.mean[0][:, free], u.mean(axis=0)) < 1e-8


@pytest.mark.parametrize(
    ("forcing", "density"),
    [
        (
            "sin(2*pi*t) * x + (t > 0.33) * y",
            lambda x, y, t: np.sin(2 * np.pi * t) * x + (t > 0.33) * y,
        ),
        ("exp(-4*(x - t)^2)", lambda x, y, t: np.exp(-4 * (x - t) ** 2)),
        (lambda x, y, t: x * np.cos(9 * t), lambda x, y, t: x * np.cos(9 * t)),
        (
            {"formula": "x", "schedule": {"times": [0.2, 0.5], "values": [0, 3], "ramp": True}},
            lambda x, y, t: x * np.interp(t, [0.2, 0.5], [0, 3]),
        ),
        (
            {"formula": {"times": [0, 0.1], "values": [1, 0], "period": 0.3}},
            lambda x, y, t: (t % 0.3 < 0.1) + 0 * x,
        ),
    ],
    ids=["products", "moving", "function", "ramp", "cycle"],
)
def test_forcings_that_change_against_an_ode_solver(forcing, density):
    omega, times = np.array([[0.5, -1, 1, 0.2]]), [0.3, 0.34, 0.7, 1]
    source = in_time(times, samples={"file": omega}, boundary={"elsewhere": {"flux": 0}})
    result = hs.direct(source, {"f": forcing})
    (matrix,), mass = dense_system(result, omega)
    hats = (1 + 3 * np.eye(3)) / 6
    x, y = (hats @ result.points[result.cells]).transpose(2, 0, 1)

    def slope(t, u):
        load = np.bincount(result.cells.ravel(), (density(x, y, t) @ hats).ravel()) / x.size
        return (load - matrix @ u) / mass

    found = solve_ivp(slope, (0, 1), 0 * mass, t_eval=times, rtol=1e-7, atol=1e-9)
    assert gap(result.mean[0], found.y.T) < 2e-4


SITE = {
    "parameters": {"h": lognormal(2, 0.3)},
    "equation": {"storage": "1 + x", "reaction": "2*(y > 0.5)", "ambient": 101},
    "boundary": {
        "left": {"value": "100 + y", "vary": True},
        "right": {"robin": "h", "ambient": 99},
        "elsewhere": {"flux": 0.5},
    },
    "quantities": {
        part: {"flow": part} for part in ("left", "right", "top", "bottom", "everywhere")
    }
    | {"stored": {"integral": "1 + x"}},
}


@tolerates(FEW_SAMPLES)
def test_the_steady_limit_and_a_steady_start(tmp_path):
    steady = small(samples={"count": 64}, **SITE)
    steady["equation"] = {key: value for key, value in SITE["equation"].items() if key != "storage"}
    late = {"boundary": {"right": {"ambient": 103}}, "formula": 2}
    before, after = (hs.direct(steady, {"f": forcing}) for forcing in ("x", late))
    change = {"boundary": {"right": {"ambient": {"times": [1], "values": [103]}}}}
    source = in_time([0, 1, 60], "steady", **SITE)
    source["forcings"] = {"f": change | {"formula": "x*(t < 1) + 2*(t >= 1)"}}
    for result in hs.direct(source), hs.build(source, tmp_path / "m.h5").solve():
        for step, wanted, error in (0, before, 1e-9), (1, before, 1e-9), (2, after, 3e-4):
            assert np.abs(result.mean[0, step] - wanted.mean[0]).max() < error
            assert gap(result.std[0, step], wanted.std[0]) < 10 * error
            for name, quantity in wanted.quantities.items():
                assert result.quantities[name].mean[0, step] == pytest.approx(
                    quantity.mean[0], 10 * error
                )


def test_storage_flows_and_sources_balance(tmp_path):
    step, middles = 2e-3, np.array([0.1, 0.4, 0.9])
    source = in_time(
        list(np.sort(np.concatenate([middles - step, middles, middles + step]))), 100, **SITE
    )
    source["time"]["tolerance"] = 1e-7
    source["boundary"] = SITE["boundary"] | {"left": {"value": "100 + y*sin(3*t)"}}
    ramp = {"times": [0, 1], "values": [0, -4], "ramp": True}
    source["forcings"] = {
        "f": {"point": [0.6, 0.3], "rate": ramp, "boundary": {"top": {"flux": "t*x"}}}
    }
    for holder in source, hs.build(source, tmp_path / "m.h5"):
        values = {name: found[0] for name, found in hs.quantity_samples(holder).items()}
        stored = values.pop("stored")
        rise = (stored[2::3] - stored[::3]) / (2 * step)
        assert np.abs(rise + sum(values.values())[1::3] + 4 * middles[:, None]).max() < 2e-3
        assert values["top"][1::3, 0] == pytest.approx(-middles / 2)


def schedules(count, wells, seed=0):
    rng, starts = np.random.default_rng(seed), list(np.arange(20) / 20)
    parts = {
        f"{k}-{j}": {"point": well, "rate": {"times": starts, "values": list(rng.random(20))}}
        for k in range(count)
        for j, well in enumerate(wells)
    }
    return parts | {str(k): {"add": [f"{k}-{j}" for j in range(len(wells))]} for k in range(count)}


def errors(found, wanted):
    pairs = (found.mean, wanted.mean), (found.std, wanted.std)
    return np.array([np.linalg.norm(a - b, axis=2) / np.linalg.norm(b, axis=2) for a, b in pairs])


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    source = in_time([0.1, 0.3, 0.6, 1], mesh={"cells": [14, 14]}, samples={"count": 1024})
    source["quantities"] = {"p": {"point": [0.5, 0.4], "exceeds": [0.1]}, "out": {"flow": "left"}}
    source["forcings"] = {"a": {"point": [0.3, 0.3]}, "b": {"point": [0.7, 0.6]}}
    return source, hs.build(source, tmp_path_factory.mktemp("time") / "m.h5")


@pytest.mark.slow
def test_known_wells_are_exact_under_any_schedule(field):
    source, model = field
    given = schedules(2, [[0.3, 0.3], [0.7, 0.6]])
    found, wanted = model.solve(given), hs.direct(source, given)
    assert not found.exact_solves.any()
    assert errors(found, wanted).max() < 1e-6
    assert (np.abs(np.log(found.sampling_error / wanted.sampling_error)) < np.log(4)).all()
    quick = model.solve(given, fields=False)
    assert quick.mean.shape == (6, 4, 0)
    assert quick.quantities["p"].quantiles == pytest.approx(wanted.quantities["p"].quantiles)


@pytest.mark.slow
def test_other_times_need_no_build(field):
    source, model = field
    given, times = schedules(1, [[0.3, 0.3]]), [0.12, 0.2501, 0.77]
    wanted = hs.direct(hs.load_problem(source, {"time.times": times}), given)
    found = model.solve(given, times=times)
    assert errors(found, wanted)[:, :, ::2].max() < 1e-3
    # The second comes so soon after a change that the model's shifts do not resolve it.
    assert errors(found, wanted).max() < 0.02
    assert gap(found.quantities["out"].std, wanted.quantities["out"].std) < 0.02


@pytest.mark.slow
@tolerates(UNREFINED)
def test_new_loads_go_through_the_local_bases(field):
    source, model = field
    given = schedules(1, [[0.5, 0.7], [0.2, 0.55]]) | {"smooth": "(1 + x*y) * cos(3*t)"}
    wanted, rough, found = (
        hs.direct(source, given),
        model.solve(given, refine=False),
        model.solve(given),
    )
    assert errors(rough, wanted)[:, -1].max() < 2e-3
    assert errors(rough, wanted).max() < 0.1
    assert (errors(rough, wanted)[1] < 2 * rough.error_estimate).all()
    assert errors(found, wanted).max() < 0.02
    assert not found.exact_solves[-1, 0]
    for name, quantity in wanted.quantities.items():
        assert rough.quantities[name].quantiles == pytest.approx(quantity.quantiles, abs=1e-9)
    true = hs.validate(model, "1 + x*y")["forcings"]
    assert [row["name"] for row in true][-1] == "1 + x*y at t = 1"
    assert max(row["error"] for row in true) < 0.02


@pytest.mark.slow
@tolerates(FEW_SAMPLES)
@pytest.mark.parametrize(
    "basis", [{"adjoint_gb": 0}, {"store_samples": True, "adjoint_gb": 0}, {}], ids=str
)
def test_quantities_without_adjoints(tmp_path, basis):
    quantities = {"hot": {"max": "everywhere"}, "p": {"point": [0.5, 0.4], "exceeds": [0.04]}}
    source = in_time([0.05, 0.5], basis=basis, quantities=quantities)
    given = ["tilt", "2 + sin(x + y)", {"formula": 1, "modes": ["x"], "variables": [1]}]
    model, wanted = hs.build(source, tmp_path / "m.h5"), hs.direct(source, given)
    for found in (
        model.solve(given),
        model.solve(given, refine=False),
        model.solve(given, fields=False),
    ):
        for name, quantity in wanted.quantities.items():
            assert found.quantities[name].std == pytest.approx(quantity.std, rel=0.02)
            assert found.quantities[name].exceedance_ever == pytest.approx(
                quantity.exceedance_ever, abs=0.02
            )


@pytest.mark.slow
@tolerates(FEW_SAMPLES)
def test_the_errors_in_time():
    source = in_time([0.02, 0.2], quantities={"p": {"point": [0.5, 0.5]}})
    found = hs.estimate_errors(source, "1 + x*t")["forcings"][0]["quantities"]["p"]["mean"]
    ours, limit = (
        hs.direct(source | {"mesh": {"cells": cells}}, "1 + x*t").quantities["p"].mean[0]
        for cells in ([9, 8], [54, 48])
    )
    assert 0.5 < found["mesh"] / (np.linalg.norm(ours - limit) / np.linalg.norm(limit)) < 2
    assert 0 < found["sampling"] < 0.05
    names = [f["name"] for f in hs.sensitivity(source, "1", samples=64)["forcings"]]
    assert names == ["1 at t = 0.02", "1 at t = 0.2"]
