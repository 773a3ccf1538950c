"""A formula's features that are thinner than a cell are integrated, or draw a warning."""

from math import gamma

import numpy as np
import pytest
from numpy import pi

import hsfem_mpi as hs
from hsfem_mpi.config.functions import thin

R2 = "((x - 0.513)^2 + (y - 0.207)^2)"
BOX = "(0.5 < x < 0.51) * (0.5 < y < 0.51)"
LAYER = "(0.502 < x < 0.503)"


def plate(cells=(10, 10), **tables):
    return {
        "mesh": {"cells": list(cells)},
        "coefficient": {},
        "boundary": {"left": {"value": 0}, "elsewhere": {"flux": 0}},
        "quantities": {"out": {"flow": "left"}, "end": {"mean": "right"}},
    } | tables


def outflow(problem, forcing):
    return hs.direct(problem, forcing).quantities["out"].mean[0]


@pytest.mark.parametrize(
    ("formula", "integral", "tolerance"),
    [
        (f"1 + 1e4 * {BOX}", 2, 1e-10),
        ("where(x > 0.52 and x < 0.520001, y, 0)", 0.5e-6, 1e-8),
        ("abs(x + y - 0.73) < 1e-5", 2 * 0.73e-5, 1e-8),
        ("(x - 0.53)^2 < 1e-10", 2e-5, 1e-8),
        ("x % 0.03 < 1e-4", 34e-4, 1e-8),
        ("floor(x * 100) == 51", 1e-2, 1e-8),
        ("max(0, 1 - abs(x - 0.53) / 1e-4)", 1e-4, 1e-8),
        (f"{R2} < 1e-10", pi * 1e-10, 0.01),
        (f"max({R2} < 1e-4, hypot(x - 0.7, y - 0.7) < 0.01)", 2 * pi * 1e-4, 0.01),
        (f"abs(sqrt({R2}) - 0.1) < 1e-4", 4 * pi * 1e-5, 0.01),
        ("0.3 + sin(3 * x) / 4 < y < 0.3001 + sin(3 * x) / 4", 1e-4, 0.01),
        (f"exp(-{R2} / 1e-7)", pi * 1e-7, 0.01),
        (f"2^(-{R2} / 1e-7)", pi * 1e-7 / np.log(2), 0.01),
        (f"exp(-sqrt({R2}) / 1e-4)", 2 * pi * 1e-8, 0.01),
        (f"1 / (1 + {R2} / 1e-8)^2", pi * 1e-8, 0.02),
        ("exp(-(1 - x) / 1e-5)", 1e-5, 0.01),
        ("1 / cosh((x - 0.53) / 1e-4)^2", 2e-4, 0.01),
        ("tanh((x - 0.52) / 1e-5) - tanh((x - 0.521) / 1e-5)", 2e-3, 0.01),
        ("hypot(x - 0.537, y - 0.512) < 1e-3", pi * 1e-6, 0.01),
        (f"1 - sqrt({R2}) / 1e-4 > 0", pi * 1e-8, 0.01),
        ("sin(40 * pi * x) > 0.99", np.arccos(0.99) / pi, 1e-8),
        ("2 * cos(20 * pi * (x - 0.02)) < -1.99", np.arccos(0.995) / pi, 1e-8),
        ("exp(-((x - 0.537) / 0.002)^8)", 0.004 * gamma(9 / 8), 0.01),
        (f"exp(-({R2} / 1e-6)^3)", pi * 1e-6 * gamma(4 / 3), 0.02),
        ("sin(pi * x)^100000", np.sqrt(2 / (pi * 1e5)), 0.01),
    ],
)
def test_a_source_gives_all_its_power(formula, integral, tolerance, caplog):
    assert outflow(plate(), formula) == pytest.approx(integral, rel=tolerance, abs=0)
    assert not caplog.text


@pytest.mark.parametrize(
    ("cells", "formula", "integral"),
    [
        ([5], LAYER, 1e-3),
        ([3, 3, 3], f"{BOX} * (z > 0.999)", 1e-7),
        ([3, 3, 3], f"{R2} < 1e-3", pi * 1e-3),
        pytest.param(
            [3, 3, 3], f"{R2} + (z - 0.4)^2 < 1e-4", 4 / 3 * pi * 1e-6, marks=pytest.mark.slow
        ),
        ([3, 3, 3], f"exp(-({R2} + (z - 0.4)^2) / 1e-4)", pi**1.5 * 1e-6),
    ],
)
def test_other_dimensions(cells, formula, integral):
    assert outflow(plate(cells), formula) == pytest.approx(integral, rel=0.02, abs=0)


def test_a_source_acts_at_its_own_place():
    found = hs.direct(plate(), f"1e3 * {LAYER}").quantities["end"].mean
    assert found == pytest.approx(0.5025, rel=1e-10)


def test_a_flux_and_a_weight():
    problem = plate(quantities={"out": {"flow": "left"}, "band": {"integral": f"1e3 * {LAYER}"}})
    problem["boundary"]["right"] = {"flux": "1e3 * (0.502 < y < 0.503)"}
    found = hs.direct(problem, 0).quantities
    assert (found["out"].mean[0], found["band"].mean[0]) == pytest.approx((1, 0.5025), rel=1e-4)


def test_storage_and_a_heater_in_time():
    problem = plate(
        equation={"storage": f"1 + 3e3 * {LAYER}"},
        time={"times": [100]},
        boundary={"elsewhere": {"flux": 0}},
        quantities={"level": {"mean": "everywhere"}},
    )
    found = hs.direct(problem, f"1e4 * {BOX} * (t < 2)").quantities["level"].mean
    assert found == pytest.approx(2 / 4, rel=1e-3)


@pytest.mark.parametrize(
    "tables",
    [
        {"coefficient": {"factor": f"where({LAYER}, 1e-6, 1)"}},
        {"coefficient": {"factor": f"where({LAYER}, 1e-6, 1 + 9 * (x > 0.5))"}},
        {"coefficient": {"factor": "where(0.533 < x < 0.534, 1e-6, 1)"}},
        {"coefficient": {"mean": "x - 9 * exp(-(x - 0.51)^2 / 1e-6)"}},
        {"equation": {"reaction": f"1e3 * {LAYER}", "ambient": 1}},
        {"boundary": {"top": {"robin": f"1 + 1e3 * {LAYER}", "ambient": 1}}},
    ],
)
def test_a_thin_property_draws_a_warning_with_its_place(tables, caplog):
    hs.load_problem(plate(**tables))
    assert caplog.text.count("thinner than the cells near (0.5") == 1


@pytest.mark.slow
def test_a_moving_heater_and_endless_stripes_draw_warnings(caplog):
    problem = plate([4], equation={"storage": 1}, time={"times": [1]})
    hs.direct(problem, "abs(x - 0.55 - t / 100) < 1e-3")
    hs.direct(plate([4, 4]), "sin(1e4 * x * y) > 0.5")
    assert caplog.text.count("thinner than the cells") == 2


def sealed(**tables):
    level = {"level": {"mean": "everywhere"}}
    return plate(boundary={"elsewhere": {"flux": 0}}, quantities=level, **tables)


def level(problem, forcing=0):
    return hs.direct(problem, forcing).quantities["level"].mean.ravel()[0]


@pytest.mark.parametrize(("ends", "total"), [((0.51, 0.59), 8), ((0.5, 0.6), 10), ((0, 0.52), 52)])
def test_an_ambient_value_and_an_initial_state_keep_their_total(ends, total, caplog):
    strip, wanted = "100 * ({} < x < {})".format(*ends), pytest.approx(total, rel=1e-4)
    assert level(sealed(equation={"reaction": 1, "ambient": strip})) == wanted
    assert level(sealed(equation={"storage": 1}, time={"times": [1], "initial": strip})) == wanted
    for own, given in (strip, 0), (0, {"boundary": {"top": {"ambient": strip}}}):
        sides = {"top": {"robin": 1, "ambient": own}, "bottom": {"value": 0}}
        problem = plate(boundary=sides | {"elsewhere": {"flux": 0}})
        problem["quantities"] = {"out": {"flow": "bottom"}}
        assert 2 * outflow(problem, {"own": given}) == wanted
    assert not caplog.text


@pytest.mark.parametrize(
    "ambient", ["20 * (x < 0.5)", lambda x: 20.0 * (x < 0.5), lambda x, t: 20.0 * (x < 0.5)]
)
def test_a_shore_may_be_off_by_the_rounding_of_a_mesher(ambient):
    mesh = {"points": [[0], [0.2], [0.5 + 1e-12], [1]], "simplices": [[0, 1], [1, 2], [2, 3]]}
    lake = {"reaction": np.array([1e4, 1e4, 0]), "ambient": ambient, "storage": 1}
    problem = sealed(mesh=mesh, equation=lake, time={"times": [100]})
    assert level(problem) == pytest.approx(20, rel=1e-3)


@pytest.mark.parametrize(
    "formula",
    [
        "max(240 * (t % 1 < 1/24) * (0.5 < x < 0.51), 0)",
        "where(3.1 < t < 3.2, abs(x - 0.5 - (t - 3.1)) < 0.001, 0)",
    ],
)
def test_a_thin_feature_that_is_seldom_on_draws_a_warning(formula, caplog):
    level(sealed(cells=[10], equation={"storage": 1}, time={"times": [10]}), formula)
    assert "thinner than the cells" in caplog.text


def test_plain_jumps_draw_no_warning(caplog):
    factor = "where(hypot(x - 0.4, y - 0.5) < 0.27, 100, 1) * (1 + (x + y > 1.33)) * exp(3 * x)"
    hs.load_problem(plate(coefficient={"factor": factor}))
    assert not caplog.text


def test_smooth_formulas_are_read_only_at_the_points(monkeypatch):
    monkeypatch.delattr(thin, "sliced")
    smooth = [f"exp(-20 * {R2})", "sin(9 * x) / (1 + y)", "tanh(3 * x) * sqrt(y)", "x^2.5 * log(y)"]
    hs.direct(plate(), {str(place): text for place, text in enumerate(smooth)})
