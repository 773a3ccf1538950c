"""No reported error depends on the zero of the scale, and each is given in the user's units."""

import numpy as np
import pytest
from support import tolerates

import hsfem_mpi as hs
from hsfem_mpi.postprocess.tables.errors import error_summary
from hsfem_mpi.studies.error_budget import errors_of_result

RANDOM_FIELD = {"covariance": "exponential", "length": 0.4, "std": 0.5, "keep": 0.7}


def drawn_problem(seed, offset):
    """The seed chooses the kinds of data. The offset is added to every level."""
    low, high, start = (offset + np.random.default_rng(seed).uniform(-1, 1, 3)).tolist()
    problem = {
        "mesh": {"cells": [5, 4]},
        "coefficient": {"field": RANDOM_FIELD},
        "samples": {"count": 128},
        "basis": {"size": 1, "probe_count": 3, "include": False},
        "boundary": {"elsewhere": {"flux": 0}},
        "forcings": {"heater": "9*exp(-20*((x - 0.3)^2 + (y - 0.6)^2))"},
        "quantities": {
            "point": {"point": [0.45, 0.55]},
            "content": {"integral": "3 + x"},
            "hottest": {"max": "everywhere"},
        },
    }
    kind = seed % 4
    if kind == 0:
        problem["boundary"] |= {"left": {"value": f"{low} + y^2"}, "top": {"value": high}}
    elif kind == 1:
        problem["boundary"]["left"] = {"robin": 2, "ambient": low}
        problem["forcings"]["warm"] = {"formula": "x", "boundary": {"left": {"ambient": high}}}
    elif kind == 2:
        problem["equation"] = {"reaction": 3, "ambient": low}
    if kind < 2:
        problem["quantities"]["out"] = {"flow": "left"}
    if seed >= 3:
        problem["equation"] = {"storage": 1}
        problem["time"] = {"times": [0.1, 0.3], "initial": f"{start} + x"}
    if seed == 4:
        problem["boundary"]["top"] = {"value": f"{high} + t"}
    if seed == 0:
        # Without a maximum, refinement of the fields stops before all samples are solved.
        del problem["quantities"]["hottest"]
    return problem


def figures(data):
    if isinstance(data, dict):
        data = list(data.values())
    if isinstance(data, list):
        return [figure for part in data for figure in figures(part)]
    return [data] if isinstance(data, float) else []


def reported_errors(source, path):
    problem = hs.load_problem(source)
    with hs.build(problem, path) as model:
        own, refined = model.solve(refine=False), model.solve(tolerance=0.1)
        found = {"validate": figures(hs.validate(model))}
    for name, result in ("own", own), ("refined", refined):
        arrays = [result.reduction_error, result.error_estimate, result.sampling_error]
        arrays += [result.exact_solves, *(q.error_estimate for q in result.quantities.values())]
        found[name] = np.ravel(arrays).tolist()
    found["budget"] = figures(errors_of_result(problem, None, own, 2, effort=1))
    return found


@pytest.mark.slow
@tolerates("reduction error|held-out|samples|tolerance")
@pytest.mark.parametrize("seed", range(6))
def test_adding_a_constant_to_all_data_changes_no_error(seed, tmp_path):
    plain, shifted = (
        reported_errors(drawn_problem(seed, offset), tmp_path / f"{offset}.h5")
        for offset in (0, [318.15, -40][seed % 2])
    )
    for name, wanted in plain.items():
        assert max(wanted) > 1e-3
        assert shifted[name] == pytest.approx(wanted, rel=1e-3, abs=1e-6), name


def heated_rod(ambient, **tables):
    """u - ambient = x (1 - x) / 2 is exact at the nodes. Its integral is 1/12 - h^2/12 there."""
    return {
        "mesh": {"cells": [8]},
        "coefficient": {},
        "boundary": {"elsewhere": {"value": ambient}},
        "quantities": {"content": {"integral": 5}},
    } | tables


@pytest.mark.parametrize("ambient", [0, 318.15])
def test_the_errors_of_a_closed_form(ambient):
    budget = hs.estimate_errors(heated_rod(ambient), 1)
    relative, absolute = (
        budget[key][0]["quantities"]["content"] for key in ("forcings", "absolute")
    )
    assert relative["mean"]["mesh"] == pytest.approx(1 / 64)
    assert absolute["mean"]["mesh"] == pytest.approx(5 / 12 / 64)
    text = error_summary(budget)
    assert "0.016 (0.0065)" in text
    assert "The largest is the mesh error, 1.6% (0.0065 in your units)" in text


def test_a_forcing_is_measured_from_its_own_boundary_values():
    source = heated_rod(
        0, boundary={side: {"value": 0, "vary": True} for side in ("left", "right")}
    )
    kelvin = {"formula": 1, "boundary": {side: {"value": 318.15} for side in ("left", "right")}}
    (found,) = hs.estimate_errors(source, {"kelvin": kelvin})["forcings"]
    assert found["quantities"]["content"]["mean"]["mesh"] == pytest.approx(1 / 64)


def test_absolute_errors_of_fields_are_root_mean_squares():
    def plate(cells):
        return {
            "mesh": {"cells": [cells, cells], "bounds": [[0, 3], [0, 3]]},
            "coefficient": {"modes": ["x/9"]},
            "samples": {"count": 256},
            "boundary": {"elsewhere": {"value": 300}},
        }

    coarse, fine = hs.direct(plate(6), 100), hs.direct(plate(24), 100)
    shared = np.linalg.norm(coarse.points[:, None] - fine.points, axis=2).argmin(axis=1)
    (found,) = hs.estimate_errors(plate(6), 100)["absolute"]
    for name in "mean", "std":
        gaps = getattr(coarse, name)[0] - getattr(fine, name)[0][shared]
        # The boundary nodes have no error, and each of the others stands for 1/36 of the plate.
        assert found[name]["mesh"] == pytest.approx(np.sqrt(gaps @ gaps / 36), rel=0.3)


def test_errors_are_not_ranked_while_one_is_missing():
    problem = hs.load_problem(heated_rod(0, coefficient={"modes": ["x/2"]}))
    budget = errors_of_result(problem, 1, hs.direct(problem, 1), 1, effort=1e-9)
    assert budget["forcings"][0]["std"]["sampling"] > 0
    assert "mesh" in budget["not_estimated"] and budget["largest"] is None
    text = error_summary(budget)
    assert "largest" not in text and "run `hsfem errors` for it" in text


def test_no_advice_is_given_on_negligible_errors():
    budget = hs.estimate_errors(heated_rod(20, quantities={}), 1)
    assert budget["largest"] is None
    assert error_summary(budget).endswith("Every error is below 1e-07.")


def test_the_tolerance_of_a_mean_field_is_the_same_in_kelvin(tmp_path):
    """The model knows the random part of this forcing, so the mean has the larger error."""

    def answers(ambient):
        source = drawn_problem(2, ambient) | {"quantities": {}, "forcings": {"even": 1}}
        source["basis"] = {"size": 1, "probe_count": 3}
        source["samples"] = {"count": 512}
        forcing = {"mixed": {"point": [0.4, 0.5], "modes": [1000]}}
        with hs.build(source, tmp_path / f"{ambient}.h5") as model:
            own = model.solve(forcing, refine=False).reduction_error[0]
            refined = model.solve(forcing, tolerance=2 * own)
        return own, refined.reduction_error[0], refined.exact_solves[0]

    plain = answers(0)
    assert 0 < plain[2] < 512
    assert answers(318.15) == pytest.approx(plain, rel=1e-4)
