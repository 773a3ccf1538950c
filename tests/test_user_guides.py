"""The pages on groundwater and heat give the right signs and units, and read their output right."""

import re
import tomllib

import numpy as np
import pytest
from doc_examples import PAGES, blocks

import hsfem_mpi as hs


def problem_of(page, *words, cells):
    """A page's problem on a small mesh, with the additions that hold each of these words."""
    tables, *additions = blocks(page, "toml")
    tables = tomllib.loads(tables)
    for word in words:
        (addition,) = (block for block in additions if word in block)
        for name, table in tomllib.loads(addition).items():
            tables[name] = tables.get(name, {}) | table
    tables["mesh"]["cells"], tables["samples"]["count"] = cells, 4
    return tables


def shown(page, pattern):
    return float(re.search(pattern, " ".join(PAGES[page].read_text().split()))[1].replace(",", ""))


def test_the_drawdown_scenario_is_the_fall_of_the_head_in_every_aquifer():
    site = problem_of("groundwater.md", "forcings.drawdown", cells=[15, 10])
    found = hs.quantity_samples(hs.load_problem(site), ["today", "pumping", "drawdown"])
    for today, pumping, drawdown in found.values():
        assert (drawdown > 0).all()
        assert drawdown == pytest.approx(today - pumping, rel=1e-8)


def test_the_flows_balance_the_recharge_and_the_well():
    site = problem_of("groundwater.md", "quantities.stream", cells=[60, 8])
    site["quantities"]["lake"] = {"flow": "left"}
    found = hs.quantity_samples(hs.load_problem(site), ["today", "pumping", "drought"])
    rain = 0.2 / 365 * 3000 * 2000
    leaving = found["river"] + found["lake"] + found["stream"]
    np.testing.assert_allclose(leaving.T, [[rain, rain - 2000, rain / 2 - 2000]] * 4, atol=1e-6)


def test_conductances_are_for_each_metre_of_river():
    site = problem_of("groundwater.md", "quantities.stream", cells=[60, 4])
    del site["parameters"], site["samples"]
    site["boundary"]["right"]["robin"] = 2
    # So large a transmissivity holds the whole aquifer at the lake's 25 m.
    site["coefficient"] = {"mean": "log(1e9)"}
    found = hs.direct(site, 0).quantities
    assert found["river"].mean == pytest.approx(2 * 2000 * (25 - 20), rel=1e-4)
    assert found["stream"].mean == pytest.approx(1.5 * 2000 * (25 - 23.5), rel=1e-4)


def test_the_summer_well_starts_from_the_steady_heads_and_stops():
    site = problem_of("groundwater.md", "forcings.summer", cells=[15, 10])
    found = hs.quantity_samples(hs.load_problem(site), ["today", "summer"])["well"]
    first, second, third, after = found[0] - found[1]
    assert ((first > 0) & (first < second) & (second < third) & (after < third)).all()


def test_the_bond_has_the_contact_resistance_that_the_page_states():
    part = problem_of("heat.md", cells=[4, 4, 6])
    del part["parameters"], part["samples"], part["coefficient"]["modes"]
    part["boundary"]["front"]["robin"] = 800
    found = hs.direct(part, {"even": {"boundary": {"back": {"flux": 1e4}}}}).quantities
    resistance = 1 / 800 + 0.003 / 180 + 2e-4 + 0.002 / 390
    assert found["sensor"].mean == pytest.approx(25 + 1e4 * resistance, rel=1e-3)
    assert found["cooling"].mean == pytest.approx(1e4 * 0.04**2)


def test_the_burst_heats_the_part_for_twenty_seconds():
    part = problem_of("heat.md", "burst", cells=[16, 16, 3])
    del part["quantities"]["hottest"]
    part["samples"]["count"] = 2
    heat = hs.quantity_samples(hs.load_problem(part), "burst")["sensor"][0] - 25
    assert (np.diff(heat[:3], axis=0) > 0).all()
    assert ((heat[3] > 0) & (heat[3] < heat[2] / 2)).all()


@pytest.mark.parametrize(
    ("page", "prose", "output", "scale", "step"),
    [
        ("groundwater.md", r"a chance of (\d+)%", r"pumping farm .*? = (\S+)", 100, 1),
        ("groundwater.md", r"loses about ([\d,]+) m³", r"drawdown river (\S+)", 1, 100),
        ("heat.md", r"a chance of (\d+)%", r"summer hottest .*? = (\S+)", 100, 1),
    ],
)
def test_the_prose_agrees_with_the_output_above_it(page, prose, output, scale, step):
    assert shown(page, prose) == pytest.approx(scale * shown(page, output), abs=step / 2)
