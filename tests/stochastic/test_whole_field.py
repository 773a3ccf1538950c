"""`field.keep = 1`, from the problem file to the answers."""

import logging
import re
import warnings

import h5py
import numpy as np
import pytest
from support import (
    COARSE_MESH,
    FEW_SAMPLES,
    assert_same_result,
    gap,
    hsfem,
    small,
    tolerates,
    write_problem,
)

import hsfem_mpi as hs
from hsfem_mpi.formats.describe import describe
from hsfem_mpi.formats.migrations import as_begun
from hsfem_mpi.stochastic.karhunen_loeve import karhunen_loeve

FIELD = {"covariance": "exponential", "length": [0.3, 0.2], "std": "0.3 + 0.3*x", "keep": 1}
# More cells than are drawn by their modes.
PLATE = small(
    mesh={"cells": [24, 22]},
    coefficient={"modes": ["0.3*y"], "law": "uniform", "field": FIELD},
    samples={"count": 96},
    quantities={"out": {"flow": "left"}},
)


def rod(cells, **tables):
    field = {"covariance": "exponential", "length": 0.05, "std": 1.4, "keep": 1}
    return {
        "mesh": {"cells": [cells]},
        "coefficient": {"field": field},
        "boundary": {"left": {"value": 0}, "right": {"flux": 1}},
        "forcings": {"none": 0},
        "quantities": {"end": {"point": [1]}},
    } | tables


def parts(source):
    equation = hs.load_problem(source).equation
    return equation.system.coefficient, equation.samples, equation.space.mesh


@pytest.fixture(scope="module")
def plate(tmp_path_factory):
    path = tmp_path_factory.mktemp("plate") / "m.h5"
    return path, hs.build(PLATE, path)


@pytest.mark.parametrize("cells", [400, 1100])
def test_the_rod_has_its_closed_form(cells):
    # u(1) is the mean of 1/a, a sum of correlated lognormal variables.
    x = np.arange(cells) / cells
    std = np.sqrt(np.mean(np.exp(1.96) * np.expm1(1.96 * np.exp(-abs(x - x[:, None]) / 0.05))))
    end = hs.direct(rod(cells, samples={"count": 4096})).quantities["end"]
    assert end.mean[0] == pytest.approx(np.exp(0.98), rel=0.01)
    assert end.std[0] == pytest.approx(std, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["sobol", "mc"])
def test_samples_have_the_covariance_of_the_modes_and_the_field(rule):
    coefficient, samples, mesh = parts(PLATE | {"samples": {"rule": rule}})
    x, y = mesh.centroids[::37].T
    logs = np.log(coefficient.at(samples.points(np.arange(2048)))[::37])
    r, std = np.hypot((x - x[:, None]) / 0.3, (y - y[:, None]) / 0.2), 0.3 + 0.3 * x
    wanted = np.outer(std, std) * np.exp(-r) + 0.09 * np.outer(y, y) / 12
    assert np.abs(logs.mean(axis=1)).max() < 0.05
    assert np.abs(np.cov(logs) - wanted).max() < 0.04


def test_a_sample_follows_from_its_seed_and_index():
    coefficient, samples, _ = parts(PLATE)
    together = coefficient.at(samples.points(np.arange(70)))
    assert gap(coefficient.at(samples.points(np.array([69, 5]))), together[:, [69, 5]]) < 1e-13
    other = parts(PLATE | {"samples": {"seed": 1}})[1]
    points = (
        samples.points(np.arange(4096)),
        other.points(np.arange(4096)),
        samples.validation_points(),
    )
    keys = np.concatenate(points)[:, -1]
    assert len(np.unique(keys)) == len(keys)


def test_a_few_cells_follow_the_leading_variables():
    coefficient, samples, _ = parts(PLATE)
    omega, cells = samples.points(np.arange(512)), np.array([700, 3])
    whole, leading = (
        np.log(coefficient.at(omega)[cells]),
        np.log(coefficient.on_cells(omega, cells)),
    )
    for found, wanted in zip(leading, whole, strict=True):
        assert np.corrcoef(found, wanted)[0, 1] > 0.7
        assert abs(np.corrcoef(found, wanted - found)[0, 1]) < 0.15


def test_a_few_cells_are_exact_without_a_whole_field():
    rows = np.random.default_rng(0).normal(size=(40, 144))
    for table in (small()["coefficient"], {"transform": "exp", "realisations": rows}):
        coefficient, samples, _ = parts(small(coefficient=table, samples={}))
        omega, cells = samples.points(np.arange(9)), np.array([100, 3])
        assert gap(coefficient.on_cells(omega, cells), coefficient.at(omega)[cells]) < 1e-13


def test_the_same_draw_is_found_at_other_points():
    coefficient, samples, mesh = parts(PLATE)
    whole, omega = coefficient.whole_field, samples.points(np.arange(400))[:, 1:]
    there = whole.continued(np.concatenate([mesh.centroids[:20], mesh.centroids[500:540] + 0.01]))
    values, known = there.at(omega), whole.at(omega)
    assert np.abs(values[:20] - known[:20]).max() < 1e-3
    increment = 2 * (1 - np.exp(-np.hypot(0.01 / 0.3, 0.01 / 0.2)))
    assert np.mean((values[20:] - known[500:540]) ** 2) == pytest.approx(increment, rel=0.05)


def test_a_model_holds_no_modes_and_draws_the_same_field(plate):
    path, _ = plate
    with h5py.File(path) as file:
        assert file["coefficient/modes"].shape == (1, 1056)
        points = file["samples/points"][()]
    assert points.shape == (96, 66)
    model, exact = hs.load_model(path), hs.direct(PLATE)
    assert_same_result(model.solve(), exact, 0.02)
    fields = model.realisations("tilt")
    assert gap(fields.std(axis=0), exact.std[0]) < 0.02
    assert gap(model.realisations("tilt", at=points[[7, 2]]), fields[[7, 2]]) < 1e-9
    assert hs.validate(model, "tilt")["forcings"][0]["std_error"] < 0.02
    corrected = hs.correct(model, "out", "tilt", tolerance=1e-9)["value"]
    assert corrected == pytest.approx(exact.quantities["out"].mean[0], rel=1e-7)


@pytest.mark.slow
def test_a_build_resumes_on_other_ranks_to_the_same_answer(plate, tmp_path):
    path, problem = tmp_path / "m.h5", write_problem(tmp_path / "p.toml", PLATE)
    hsfem("build", problem, "-o", path, "--keep-checkpoint", "--set", "samples.count=40", ranks=2)
    for key, value in (("length", 0.25), ("std", 0.5), ("covariance", "gaussian")):
        with pytest.raises(hs.InputError, match="coefficient"):
            hs.build(hs.load_problem(PLATE, {f"coefficient.field.{key}": value}), path)
    assert "at sample 40" in hsfem("build", problem, "-o", path, ranks=3).stderr
    assert_same_result(hs.load_model(path).solve(), plate[1].solve())


@pytest.mark.parametrize(("name", "value"), [("lengths", 0), ("lengths", 1e99), ("std", -1)])
def test_a_damaged_field_is_refused(plate, tmp_path, name, value):
    (tmp_path / "m.h5").write_bytes(plate[0].read_bytes())
    with h5py.File(tmp_path / "m.h5", "r+") as file:
        file["coefficient/field"][name][0] = value
    with pytest.raises(hs.InputError, match="field is not valid"):
        hs.load_model(tmp_path / "m.h5")


@tolerates(COARSE_MESH)
@pytest.mark.parametrize(
    "tables",
    [
        {"samples": {"rule": "Smolyak", "order": 1}},
        {"samples": {"file": np.zeros((4, 12))}},
        {"basis": {"polynomial": 1}},
        {"forcings": {"shared": {"modes": [1], "Variables": [12]}}},
    ],
)
def test_what_needs_modes_gets_them_all(tables):
    coefficient, _, mesh = parts(rod(12, **tables))
    x = mesh.centroids[:, 0]
    assert coefficient.width == 12
    assert (
        gap(coefficient.modes.T @ coefficient.modes, 1.96 * np.exp(-abs(x - x[:, None]) / 0.05))
        < 1e-9
    )


@tolerates(COARSE_MESH)
def test_a_checkpoint_of_format_1_gets_the_expansion():
    coefficient = as_begun(hs.load_problem(rod(12)), 1).equation.system.coefficient
    assert coefficient.whole_field is None and coefficient.modes.shape == (12, 12)


@tolerates(FEW_SAMPLES)
def test_the_variables_of_the_modes_keep_their_meaning(tmp_path):
    source = rod(80, samples={"count": 256})
    coefficient, samples, mesh = parts(source)
    modes = (
        1.4 * karhunen_loeve(mesh.centroids, mesh.volumes, "exponential", [0.05], 1, None, 1).modes
    )
    model = hs.build(source, tmp_path / "m.h5")
    point = np.random.default_rng(0).normal(size=80)
    for given in (point, point[: describe(tmp_path / "m.h5")["variables"]]):
        wanted = np.exp(-given @ modes[: len(given)]).mean()
        assert model.realisations(at=given)[0, -1] == pytest.approx(wanted, rel=1e-6)
    with pytest.raises(hs.InputError, match="or have 80"):
        model.realisations(at=point[:7])
    omega = samples.points(np.arange(5))
    with pytest.raises(hs.InputError, match="only some rows"):
        model.realisations(at=omega * [[1], [0], [1], [1], [1]])
    assert (
        gap(
            omega[:, :64] @ modes[:64] @ modes[:64].T,
            np.log(coefficient.at(omega)).T @ modes[:64].T,
        )
        < 1e-9
    )
    assert hs.direct(source, {"shared": {"modes": [1], "variables": [2]}}).std.max() > 0


@tolerates(COARSE_MESH)
def test_a_field_that_makes_the_coefficient_negative_is_refused():
    source = rod(12, samples={"count": 64})
    source["coefficient"]["transform"] = "identity"
    with pytest.raises(hs.InputError, match="must be positive"):
        hs.direct(source)


def test_messages_point_to_the_whole_field(caplog):
    with caplog.at_level(logging.INFO, "hsfem"):
        hs.load_problem(rod(50), {"coefficient.field.keep": 0.9})
    assert "field.keep = 1 draws all of it" in caplog.text
    large = rod(20_000) | {"coefficient": {"field": {"covariance": "exponential", "length": 1e-5}}}
    for overrides, message in [
        ({}, "keep = 1 draws the whole field without modes$"),
        ({"coefficient.field.count": 5000}, "keep = 1 draws"),
        ({"coefficient.field.keep": 1, "basis.polynomial": 1}, "basis.polynomial needs them"),
    ]:
        with pytest.raises(hs.InputError, match=message):
            hs.load_problem(large, overrides)


def resolution_warnings(cells, table):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        hs.load_problem({"mesh": {"cells": cells}, "coefficient": table})
    return [str(w.message) for w in caught if w.category is hs.AccuracyWarning]


@pytest.mark.parametrize(
    ("cells", "field"),
    [
        ([20], {"length": 0.01, "keep": 0.9}),
        ([8, 8], {"length": 0.05, "std": 0.01}),
        ([8, 8], {"length": 0.2, "std": 2}),
        ([8, 8], {"length": [0.2, 0.05], "covariance": "gaussian"}),
        ([4, 4, 4], {"length": 0.3}),
    ],
)
def test_an_unresolved_field_is_told_the_cells_that_would_do(cells, field):
    table = {"field": {"covariance": "exponential", "keep": 1} | field}
    (message,) = resolution_warnings(cells, table)
    sizes = re.search("no larger than (.*)", message)[1].split(" by ")
    advised = [int(np.ceil(1 / float(size))) for size in sizes]
    assert not resolution_warnings(advised, table)
    assert resolution_warnings([max(1, count // 2) for count in advised], table)


def test_only_the_relative_spread_of_a_counts():
    field = {"covariance": "exponential", "length": 0.2, "keep": 1}
    assert not resolution_warnings([8, 8], {"field": field | {"std": 0, "length": 0.001}})
    assert not resolution_warnings(
        [8, 8], {"transform": "identity", "mean": 50, "field": field | {"std": 5}}
    )


@pytest.mark.slow
@tolerates(COARSE_MESH)
def test_the_warning_comes_where_the_mesh_error_passes_a_twentieth():
    # In 2D a lognormal medium conducts as its geometric mean does, here 1 (Keller and Dykhne).
    table = {"field": {"covariance": "exponential", "length": 1 / 12, "keep": 1}}
    for cells, warned in ((14, True), (48, False)):
        source = {
            "mesh": {"cells": [cells, cells]},
            "coefficient": table,
            "samples": {"count": 256},
            "boundary": {"left": {"value": 0}, "right": {"value": 1}, "elsewhere": {"flux": 0}},
            "quantities": {"flow": {"flow": "left"}},
        }
        flow = hs.direct(source, 0).quantities["flow"]
        # The duality holds for the median of a finite square.
        error = abs(flow.quantiles[0, 1]) - 1
        assert (error > 0.05) == warned == bool(resolution_warnings([cells, cells], table))
