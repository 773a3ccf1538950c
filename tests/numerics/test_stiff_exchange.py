"""Robin and reaction terms never draw u past their data, however stiff they are."""

import numpy as np
import pytest
from support import FEW_SAMPLES, gap, tolerates

import hsfem_mpi as hs

LAKE = "(hypot(x - 0.3, y - 0.5) < 0.27)"
TERMS = {
    "side": {"boundary": {"left": {"robin": 200, "ambient": 20}}},
    "parameter": {"boundary": {"left": {"robin": "200 * bed", "ambient": 20}}},
    "step": {"boundary": {"left": {"robin": 1e4, "ambient": "where(y < 0.33, 18, 20)"}}},
    "wave": {"boundary": {"left": {"robin": 1e4, "ambient": "19 + cos(2 * pi * y)"}}},
    "leakage": {"equation": {"reaction": "1e4 * bed", "ambient": 20}},
    "lake": {"equation": {"reaction": f"1e4 * {LAKE}", "ambient": f"20 * {LAKE}"}},
}


def aquifer(term, cells):
    sides = {"bottom": {"value": 18}, "elsewhere": {"flux": 0}}
    problem = {
        "mesh": {"cells": cells},
        "coefficient": {"factor": "bed"},
        "parameters": {"bed": {"law": "uniform", "range": [0.9, 1.1]}},
        "samples": {"count": 8},
        "quantities": {"top": {"max": "everywhere"}, "low": {"min": "everywhere"}},
    }
    return problem | TERMS[term] | {"boundary": sides | TERMS[term].get("boundary", {})}


@tolerates(FEW_SAMPLES)
@pytest.mark.parametrize("cells", [[8, 8], [4, 4, 4]])
@pytest.mark.parametrize("term", TERMS)
def test_heads_stay_within_the_data_and_flows_balance(term, cells):
    problem = aquifer(term, cells)
    source = "left" if "boundary" in TERMS[term] else "everywhere"
    problem["quantities"] |= {"exchange": {"flow": source}, "drain": {"flow": "bottom"}}
    found = hs.direct(problem, {"none": 0, "rain": 3}).quantities
    assert 19 < found["top"].mean[0] <= 20 + 1e-10
    assert found["low"].mean[0] >= 18 - 1e-10
    assert found["exchange"].mean + found["drain"].mean == pytest.approx([0, 3], abs=1e-8)


@tolerates(FEW_SAMPLES)
def test_a_well_takes_at_most_its_rate_from_a_river():
    problem = aquifer("side", [8, 8]) | {"quantities": {"river": {"flow": "left"}}}
    wells = {f"at {y}": {"point": [0, y / 8], "rate": -1} for y in range(1, 9)}
    flows = hs.direct(problem, {"none": 0} | wells).quantities["river"].mean
    assert 0.99 < (flows[0] - flows[1:]).max() <= 1


@tolerates(FEW_SAMPLES)
@pytest.mark.parametrize("term", ["side", "leakage"])
def test_no_overshoot_in_time(term):
    problem = aquifer(term, [8, 8]) | {"time": {"times": [1e-4, 1e-2, 1], "initial": 18}}
    problem["equation"] = problem.get("equation", {}) | {"storage": 1}
    found = hs.direct(problem, 0).quantities
    assert found["top"].mean.max() <= 20.001
    assert found["low"].mean.min() >= 17.999


def test_a_stiff_river_has_its_own_slope_up_to_its_ends(built):
    problem = {
        "mesh": {"cells": [4, 5]},
        "coefficient": {"modes": [0.1]},
        "samples": {"count": 64},
        "boundary": {"left": {"robin": 1e9, "ambient": "20 - 2 * y"}, "elsewhere": {"flux": 0}},
        "forcings": {"own": 0, "other": {"boundary": {"left": {"ambient": "y^2"}}}},
    }
    for result in hs.direct(problem), built(problem)[1].solve(tolerance=1e-6):
        on_river = result.points[:, 0] == 0
        y = result.points[on_river, 1]
        assert gap(result.mean[:, on_river], [20 - 2 * y, y**2]) < 1e-7


@pytest.mark.parametrize("transfer", [2, 1e4])
def test_the_order_is_two(transfer):
    u, h = "exp(x) * cos(y)", f"{transfer} * (1 + y)"

    def error(cells):
        problem = {
            "mesh": {"cells": [cells, cells]},
            "coefficient": {},
            "equation": {"reaction": h, "ambient": f"{u} + x / ({h})"},
            "boundary": {
                "right": {"robin": h, "ambient": f"{u} * (1 + 1 / ({h}))"},
                "elsewhere": {"value": u},
            },
        }
        result = hs.direct(problem, "-x")
        x, y = result.points.T
        return np.abs(result.mean[0] - np.exp(x) * np.cos(y)).max()

    assert error(16) < max(error(8) / 3.5, 1e-6)


def test_a_river_inside_the_mesh(tmp_path):
    nodes = [f"{5 * j + i + 1} {i / 4} {j / 4} 0" for j in range(5) for i in range(5)]
    corners = [5 * j + i + 1 for j in range(4) for i in range(4)]
    cells = [f"2 2 1 1 {n} {n + k} {n + 6}" for n in corners for k in (1, 5)]
    cells += [f"1 2 7 7 {n} {n + 5}" for n in (3, 8, 13)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", "25", *nodes, "$EndNodes"]
    lines += ["$Elements", "35", *(f"{k} {cell}" for k, cell in enumerate(cells, 1))]
    (tmp_path / "site.msh").write_text("\n".join([*lines, "$EndElements\n"]))
    problem = {
        "mesh": {"file": str(tmp_path / "site.msh")},
        "coefficient": {},
        "boundary": {"7": {"robin": 1e3, "ambient": 20}, "elsewhere": {"value": 18}},
    }
    assert 19.9 < hs.direct(problem, 0).mean.max() <= 20
