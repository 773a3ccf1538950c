"""Short pulses in formulas and functions, against their integrals."""

import numpy as np
import pytest
from rod import stored

import hsfem_mpi as hs
from hsfem_mpi.io.formula import Formula

HOURS = 365 / 24


@pytest.mark.slow
@pytest.mark.parametrize(
    ("forcing", "wanted"),
    [
        ("(x < 0.5) and (t % 1 < 1/24)", HOURS / 2),
        ("where(t % 1 < 1/24, x, 0)", HOURS / 2),
        ("where(x > 0.5 or t % 1 >= 1/24, 0, 3)", 3 * HOURS / 2),
        ("min(x, t % 1 < 1/24)", HOURS / 2),
        ("1e6 * (t % 1 < 1e-6)", 365),
        ("1e6 * (t < 1e-6)", 1),
        ("1e12 * (t < 1e-12) + 0.01 * cos(t)", 1 + 0.01 * np.sin(365)),
        ("1e6 * (abs(t - 100.3) < 1e-6)", 2),
        ("1e5 * ((t - 100.3)^2 < 1e-10)", 2),
        ("1e3 * (sin(2*pi*t) > cos(1e-3))", 365 / np.pi),
        ("1e4 * (0.5 < t - floor(t) < 0.5001)", 365),
        ("1e5 * exp(-((t % 5 - 2.3) / 1e-5)^2)", 73 * np.sqrt(np.pi)),
    ],
)
def test_no_pulse_of_a_formula_is_missed(forcing, wanted):
    assert stored(forcing, 365) == pytest.approx(wanted, rel=2e-5)


@pytest.mark.slow
def test_pulses_of_a_python_function_are_found_or_refused():
    assert stored(lambda x, t: x * (t % 1 < 1 / 24), 40) == pytest.approx(40 / 48, rel=2e-5)
    with pytest.raises(hs.InputError, match="too short to be found"):
        stored(lambda t: 1.0 * (t % 1 < 1e-4), 365)


@pytest.mark.parametrize("width", [1e-4, 3e-4, 1e-5])
def test_a_peak_counts_though_the_checks_meet_only_its_tails(width):
    found = stored(f"exp(-((t - 100.3) / {width})^2) / {width}", 365)
    assert found == pytest.approx(np.sqrt(np.pi), rel=2e-5)


def test_a_pulse_at_the_limit_of_rounding_counts_and_draws_a_warning(warned):
    steps = {"times": [500, 500.000000001], "values": [1e9, 0]}
    assert stored({"formula": 1, "schedule": steps}, 1000) == pytest.approx(1, rel=1e-3)
    assert "pulse at time 500" in warned()


@pytest.mark.parametrize(
    "text",
    [
        "not (x < 0.5 and t > 1) or (x > 0.8 and t < 2)",
        "where((x - 0.5) * (t > 1), x*t + 1, t - x)",
        "where(x > 0.5 and t > 1, log(x - 0.5) / sqrt(t - 1), where(t < 2, x, 3))",
    ],
)
def test_conditions_are_written_as_products(text):
    formula, values = Formula(text, ("x", "t")), {"x": np.c_[0:1:11j], "t": np.r_[0:3:7j]}
    products = [space(values) * time(values) for space, time in formula.separated("t")]
    assert np.allclose(sum(products), formula(values), rtol=1e-14, atol=1e-14)
