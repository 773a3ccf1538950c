"""Sobol' indices against closed forms and SALib, and the inputs that have none."""

import numpy as np
import pytest
from sobol_rods import RODS, field_variation, layers, lognormal, of_product, product, repeated, rod

import hsfem_mpi as hs
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.studies.sensitivity_inputs import pick_freeze_design

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def indices(problem, quantity="end", **options):
    return hs.sensitivity(problem, **options)["forcings"][0]["quantities"][quantity]


def assert_near(found, exact, tolerance):
    for kind, wanted in exact.items():
        assert list(found[kind]) == list(wanted)
        assert found[kind] == pytest.approx(wanted, abs=tolerance)


@pytest.mark.parametrize("name", ["4 layers", "product", "whole field"])
def test_closed_forms(name):
    problem, exact = RODS[name]
    assert_near(indices(problem, samples=2048), exact, 0.04)


@pytest.mark.slow
def test_the_intervals_cover_and_are_no_wider_than_a_few_errors():
    errors, widths, covers = repeated(*product(0.3, [0.2]), samples=256, repeats=20)
    assert covers.mean() >= 0.9
    assert widths.mean() < 5 * np.sqrt(np.mean(errors**2))


def test_a_lone_input_has_everything_and_an_idle_one_nothing():
    with pytest.warns(hs.AccuracyWarning, match="idle: nothing in the problem uses it"):
        problem = rod({"factor": "k"}, parameters={"idle": lognormal(1), "k": lognormal(0.3)})
        found = indices(problem, samples=256)
    assert_near(found, {"first": {"idle": 0, "k": 1}, "total": {"idle": 0, "k": 1}}, 1e-12)
    assert found["first_interval"]["k"] == pytest.approx([1, 1])


@pytest.mark.slow
@pytest.mark.parametrize("cut", [{"keep": 1}, {"count": 30}])
def test_modes_are_told_from_the_field_without_a_parameter_between(cut):
    field = {"covariance": "exponential", "length": 0.5, "std": 0.4} | cut
    found = indices(rod({"modes": [0.3, 0.2], "field": field}, 40), samples=1024)
    variations = {"mode 1": np.expm1(0.09), "mode 2": np.expm1(0.04)}
    assert_near(found, of_product(variations | {"field": field_variation(40, 0.5, 0.4)}), 0.05)


def test_realisations_are_drawn_from_the_rows_in_use():
    rows = np.random.default_rng(0).uniform(1, 3, (40, 4))
    rows[30:] *= 100
    problem = rod(
        {"realisations": rows, "transform": "identity", "factor": "k"},
        parameters={"k": {"law": "uniform", "range": [1, 2]}},
        samples={"count": 30},
    )
    ends = (1 / rows[:30]).mean(axis=1)
    exact = of_product({"k": 0.5 / np.log(2) ** 2 - 1, "field": ends.var() / ends.mean() ** 2})
    report = hs.sensitivity(problem)
    assert_near(report["forcings"][0]["quantities"]["end"], exact, 0.02)
    assert "30 realisations" in report["notes"][0]
    alone = rod({"realisations": rows[:30], "transform": "identity"})
    assert indices(alone, samples=256)["first"] == {"field": pytest.approx(1)}


def test_a_sparse_grid_lends_its_laws():
    problem, exact = RODS["4 layers"]
    assert_near(indices(problem | {"samples": {"rule": "smolyak", "order": 2}}), exact, 0.03)


def test_a_forcings_own_factors_are_an_input_and_shared_ones_are_not():
    forcings = {
        "fixed": 0,
        "own": {"modes": [2], "law": "uniform", "range": [0, 2]},  # u(1) = (1 + eta) / a
        "shared": {"modes": [2], "variables": [2]},  # u(1) = (1 + omega_2) / a
    }
    problem = rod({"modes": [0.3, 0]}, forcings=forcings, samples={"count": 2048})
    fixed, own, shared = (f["quantities"]["end"] for f in hs.sensitivity(problem)["forcings"])
    mode = {"mode 1": np.expm1(0.09)}
    assert_near(fixed, of_product(mode | {"mode 2": 0}), 1e-12)
    assert_near(own, of_product(mode | {"mode 2": 0, "forcing modes": 1 / 12}), 0.02)
    assert_near(shared, of_product(mode | {"mode 2": 1}), 0.02)
    assert indices(problem, forcings="own")["first"] == pytest.approx(own["first"], abs=1e-10)


def test_a_random_forcing_needs_no_random_coefficient():
    found = indices(rod({"mean": 0}, forcings={"own": {"modes": [1]}}))
    assert found["total"] == {"forcing modes": pytest.approx(1)}


@pytest.mark.parametrize(("datum", "flux"), [(1e8, 1), (0, 1e-90), (0, 1e90)])
def test_neither_origin_nor_unit_matters(datum, flux):
    problem = RODS["4 layers"][0] | {"samples": {"count": 256}}
    moved = problem | {"boundary": {"left": {"value": datum}, "right": {"flux": flux}}}
    assert indices(moved)["first"] == pytest.approx(indices(problem)["first"], abs=1e-6)


@pytest.mark.parametrize("name", ["4 layers", "whole field"])
def test_a_constant_quantity_has_no_indices_even_if_it_is_zero(name):
    quantities = {"out": {"flow": "left"}, "held": {"point": [0]}, "end": {"point": [1]}}
    forcings = {"none": 0, "sink": {"point": [0.5], "rate": -1}}  # whose outflow balances to 0
    problem = RODS[name][0] | {"quantities": quantities, "forcings": forcings}
    for forcing in hs.sensitivity(problem, samples=512)["forcings"]:
        for quantity, found in forcing["quantities"].items():
            are_none = {value is None for kind in found.values() for value in kind.values()}
            assert are_none == {quantity != "end"}


def test_heavy_tails_draw_a_warning():
    with pytest.warns(hs.AccuracyWarning, match="heavy tails.*'end' for 'none'.*--samples"):
        hs.sensitivity(product(2, [1])[0], samples=256)


def test_counts_and_little_memory():
    problem = layers([0.3, 0.2])[0] | {"samples": {"count": 300}}
    report = hs.sensitivity(problem, ["1", "x", "2"], count=2)
    assert [forcing["name"] for forcing in report["forcings"]] == ["1", "x"]
    assert (report["samples"], report["solves"]) == (512, 2048)
    assert report["notes"] == ["these are the first 2 of the 3 forcings"]
    tight = hs.sensitivity(problem | {"parallel": {"memory_gb": 1e-5}}, ["1", "x"])
    for found, wanted in zip(tight["forcings"], report["forcings"], strict=True):
        found, wanted = found["quantities"]["end"], wanted["quantities"]["end"]
        assert found["first"] == pytest.approx(wanted["first"], abs=1e-10)


def test_parameters_keep_the_first_coordinates_beside_more_modes_than_sobol_has():
    def draws(modes):
        coefficient = {"modes": "0.01 / k", "count": modes, "factor": "k"}
        problem = hs.load_problem(rod(coefficient, parameters={"k": lognormal(0.3)}))
        design = pick_freeze_design(problem, 256)
        assert design.points(np.arange(0)).shape == (0, modes + 1)  # for a rank with no share
        return design.points(np.array([0, 1, design.solves_per_sample]))

    few, many = draws(1), draws(1100)
    assert np.array_equal(few[:, -1], many[:, -1])
    assert len(np.unique(many)) == many.size


def test_salib_agrees_on_a_plate():
    pytest.importorskip("SALib")
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    modes = ["x < 0.5", "2 * (y < 0.5) * (x > 0.25)", "sin(3*x*y)"]
    plate = {
        "mesh": {"cells": [4, 4]},
        "coefficient": {"modes": modes, "law": "uniform", "range": [-1, 1]},
        "forcings": {"one": 1},
        "quantities": {"end": {"point": [0.5, 0.5]}},
    }
    # With pandas 3, SALib needs the names as an array.
    names = np.array(["mode 1", "mode 2", "mode 3"])
    inputs = {"num_vars": 3, "names": names, "bounds": [[-1, 1]] * 3}
    omega = sample(inputs, 1024, calc_second_order=False, seed=1)

    equation = hs.load_problem(plate).equation
    values = equation.forward().at(Batch.of(equation.forcings), omega)[1][:, 0, 0]
    theirs = analyze(inputs, values, calc_second_order=False, num_resamples=2, seed=1)
    exact = {
        kind: dict(zip(names.tolist(), theirs[key], strict=True))
        for kind, key in (("first", "S1"), ("total", "ST"))
    }
    assert_near(indices(plate, samples=2048), exact, 0.01)


NORMAL = {"k": {"law": "normal", "mean": 1, "std": 0.5}}
ONE_POINT = {"count": 1}


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (rod({"modes": [1]}, quantities={}), {}, r"problem: quantities: .*add a \[quantities\]"),
        (rod({"mean": 0}), {}, "nothing is random"),
        (rod({"factor": "k"}, parameters={"k": lognormal(0)}), {}, "nothing is random"),
        (rod({"modes": [1]}, samples={"file": np.ones((5, 1))}), {}, "samples.rule=sobol"),
        (rod({"modes": [1]}), {"samples": 0}, "samples: must be a whole number"),
        (rod({"modes": [1]}), {"count": 1.5}, "count: must be a whole number"),
        (rod({"factor": "k"}, parameters=NORMAL, samples=ONE_POINT), {}, "parameters.k: is -"),
        (rod({"modes": [0.5], "transform": "identity"}, samples=ONE_POINT), {}, "raise the mean"),
    ],
)
def test_bad_input(problem, options, message):
    with pytest.raises(hs.InputError, match=message):
        hs.sensitivity(problem, **options)
