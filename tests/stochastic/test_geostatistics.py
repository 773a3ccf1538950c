"""Turned, summed, regional and conditioned fields, against GSTools and closed forms."""

import logging

import h5py
import numpy as np
import pytest
from support import COARSE_MESH, ROOT, assert_same_result, gap, hsfem, tolerates, write_problem

import hsfem_mpi as hs
from hsfem_mpi.config.refined import refined_equation
from hsfem_mpi.formats.coefficient import read_coefficient, write_coefficient
from hsfem_mpi.mesh.refine import refine
from hsfem_mpi.studies.discretisation import discretisation_errors
from hsfem_mpi.studies.pairs.cut_field import CutField
from hsfem_mpi.studies.pairs.draws import Draws, on_meshes
from hsfem_mpi.studies.pairs.levels import Level

AQUIFER = ROOT / "hsfem_mpi" / "examples" / "aquifer.toml"
ROUGH = {"covariance": "exponential", "length": 0.3}


def loaded(field, cells=(8, 6), tables=None, **coefficient):
    source = {"mesh": {"cells": list(cells)}, "coefficient": {"field": field} | coefficient}
    return hs.load_problem(source | (tables or {}))


def parts(problem):
    return problem.equation.system.coefficient, problem.equation.space.mesh


def covariance_of(problem):
    modes = parts(problem)[0].modes
    return modes.T @ modes


def draws(problem, count):
    """a, as cells x samples."""
    return parts(problem)[0].at(problem.equation.samples.points(np.arange(count)))


def distances(first, second):
    return np.linalg.norm(first[:, None] - second, axis=2)


def conditional(prior, cells, values, errors):
    """The mean and covariance of a Gaussian vector, given some of its entries with noise."""
    weights = np.linalg.solve(prior[np.ix_(cells, cells)] + np.diag(errors) ** 2, prior[cells]).T
    return weights @ values, prior - weights @ prior[cells]


@tolerates(COARSE_MESH)
@pytest.mark.parametrize(
    ("cells", "lengths", "angle"),
    [([30], [0.4], None), ([6, 5], [0.9, 0.3], 30), ([3, 2, 2], [0.9, 0.5, 0.3], [25, -40, 70])],
)
@pytest.mark.parametrize(
    ("kind", "name", "rescale"),
    [
        ("exponential", "Exponential", 1),
        ("spherical", "Spherical", 1),
        ("gaussian", "Gaussian", np.sqrt(np.pi / 2)),
        ("matern", "Matern", 2**-0.5),
    ],
)
def test_the_covariances_are_those_of_gstools(cells, lengths, angle, kind, name, rescale):
    gs = pytest.importorskip("gstools")
    field = {"covariance": kind, "length": lengths, "angle": angle, "std": 1.3}
    extra = {}
    if kind == "matern":
        field["smoothness"] = extra["nu"] = 1.2
    model = getattr(gs, name)(
        len(cells), 1.69, rescale * np.array(lengths), angles=np.radians(angle or 0), **extra
    )
    points = parts(loaded(field, cells))[1].centroids
    problem = loaded(field | {"count": len(points)}, cells)
    lags = (points[:, None] - points).reshape(-1, len(cells))
    assert gap(covariance_of(problem).ravel(), model.cov_spatial(lags.T)) < 1e-8


@pytest.mark.parametrize("angle", [None, 30])
def test_a_whole_spherical_field_has_the_covariance_of_gstools(angle):
    gs = pytest.importorskip("gstools")
    field = {"covariance": "spherical", "length": [0.6, 0.2], "angle": angle, "keep": 1}
    problem = loaded(field, [24, 24])
    values, points = np.log(draws(problem, 2048)), parts(problem)[1].centroids
    model = gs.Spherical(2, len_scale=[0.6, 0.2], angles=np.radians(angle or 0))
    for cell in (0, 600):
        wanted = model.cov_spatial((points - points[cell]).T)
        assert np.abs(values @ values[cell] / 2048 - wanted).max() < 0.1


@pytest.mark.parametrize("error", [0, 0.3])
@pytest.mark.parametrize(("cells", "keep"), [([12, 10], 0.9), ([12, 10], 1), ([26, 24], 1)])
def test_the_mean_and_variance_are_those_of_simple_kriging_in_gstools(cells, keep, error):
    gs = pytest.importorskip("gstools")
    field = {"covariance": "spherical", "length": [0.9, 0.4], "angle": 30, "std": 0.8, "keep": keep}
    centroids = parts(loaded(ROUGH | {"keep": 1}, cells))[1].centroids
    holes = np.random.default_rng(1).choice(len(centroids), 8, replace=False)
    points = np.vstack([centroids[holes], [[1.05, 0.5], [0.3, -0.1]]])
    values = np.exp(1 + 0.5 * np.sin(7 * points[:, 0] + 3 * points[:, 1]))
    data = np.column_stack([points, values, np.full(10, error)])
    problem = loaded(field | {"data": data}, cells, mean="1 + x/2")
    model = gs.Spherical(2, 0.64, [0.9, 0.4], angles=np.radians(30))
    kriging = gs.krige.Simple(
        model, points.T, np.log(values), trend=lambda x, y: 1 + x / 2, cond_err=error**2
    )
    mean, variance = kriging(centroids.T)
    assert gap(parts(problem)[0].mean, mean) < 1e-6
    a = draws(problem, 2048)
    if keep == 1:
        assert np.abs(np.log(a).mean(axis=1) - mean).max() < 0.06
        assert np.abs(np.log(a).var(axis=1) - variance).max() < 0.07
        assert np.log(a).var(axis=1).mean() == pytest.approx(variance.mean(), rel=0.02)
        assert np.log(a[holes]).var(axis=1) == pytest.approx(variance[holes], rel=0.12, abs=1e-9)
    else:
        held = covariance_of(problem).diagonal()
        kept = problem.equation.description["coefficient"]["field"]["kept"]
        assert held.sum() / variance.sum() == pytest.approx(kept) and 0.9 <= kept < 0.905
        assert (held <= variance + 1e-9).all()
    if not error:
        assert np.abs(a[holes] / values[:8, None] - 1).max() < 1e-13


@pytest.mark.slow
def test_a_large_mesh_keeps_its_share_of_the_conditional_variance():
    holes = np.random.default_rng(2).choice(2312, 12, replace=False)
    field = {"covariance": "matern", "length": 0.3}
    points = parts(loaded(field | {"keep": 1}, [34, 34]))[1].centroids
    problem = loaded(field | {"data": np.column_stack([points[holes], np.ones(12)])}, [34, 34])
    s = np.sqrt(3) * distances(points, points) / 0.3
    _, wanted = conditional((1 + s) * np.exp(-s), holes, np.zeros(12), np.zeros(12))
    modes = parts(problem)[0].modes
    assert 0.9 <= (modes**2).sum() / wanted.trace() < 0.91
    assert gap(modes @ wanted, (modes**2).sum(axis=1)[:, None] * modes) < 0.02


def two_regions(field, **coefficient):
    """The aquifer, whose mesh is graded and has regions."""
    overrides = {f"coefficient.{key}": value for key, value in coefficient.items()}
    return hs.load_problem(AQUIFER, overrides | {"coefficient.field": field})


@pytest.mark.slow
def test_fields_by_region_are_confined_and_independent():
    smooth = {"covariance": "gaussian", "length": 1500, "keep": 1}
    mesh = parts(two_regions(smooth))[1]
    plain, field = mesh.region("floodplain"), mesh.region("wellfield")
    problem = two_regions(
        [
            smooth | {"region": "floodplain", "std": 0.5},
            smooth | {"region": ["wellfield"], "std": 2, "keep": 0.999},
        ],
        mean=0,
    )
    values = np.log(draws(problem, 512))
    assert not np.delete(values, np.append(plain, field), axis=0).any()
    assert values[plain].std() == pytest.approx(0.5, rel=0.05)
    assert values[field].std() == pytest.approx(2, rel=0.05)
    assert np.abs(values[plain] @ values[field].T / 512).max() < 0.15
    first, second = problem.equation.description["coefficient"]["field"]
    assert first["whole"] and second["kept"] >= 0.999


@pytest.mark.slow
@pytest.mark.parametrize("keeps", [(1, 1), (1, 0.9999), (0.9999, 0.9999)])
def test_data_condition_the_sum_of_nested_fields(keeps):
    x = (np.arange(40) + 0.5) / 40
    holes, values, errors = [4, 17, 30], np.array([0.5, -1.0, 0.8]), np.array([0, 0.4, 0])
    data = {"x": x[holes], "value": np.exp(values), "error": errors}
    short = {"covariance": "exponential", "length": 0.1, "std": "0.5 + x", "keep": keeps[0]}
    long = {"covariance": "gaussian", "length": 0.5, "keep": keeps[1], "data": data}
    lags = np.abs(x - x[:, None])
    prior = np.outer(0.5 + x, 0.5 + x) * np.exp(-lags / 0.1) + np.exp(-2 * lags**2)
    mean, covariance = conditional(prior, holes, values, errors)
    for first in (short, short | {"data": data}):
        found = np.log(draws(loaded([first, long], [40]), 4096))
        assert np.abs(found.mean(axis=1) - mean).max() < 0.02
        assert gap(np.cov(found), covariance) < 0.05
        assert np.abs(found[[4, 30]] - values[[0, 2], None]).max() < 1e-13


def rod(cells, keep, error, holes=(0.2041, 0.6291)):
    data = {"x": list(holes), "value": [3.0, 0.4], "error": [error] * 2}
    return {
        "mesh": {"cells": [cells]},
        "coefficient": {"field": ROUGH | {"length": 0.2, "keep": keep, "data": data}},
        "boundary": {"left": {"value": 0}, "right": {"flux": 1}},
        "forcings": {"none": 0},
        "quantities": {"end": {"point": [1]}},
    }


def end_of_rod(cells, error, holes=(0.2041, 0.6291), keep=1):
    """u(1) is the mean of 1/a, which is a sum of lognormals. Its mean and SD."""
    x = (np.arange(cells) + 0.5) / cells
    prior, places = np.exp(-np.abs(x - x[:, None]) / 0.2), (np.array(holes) * cells).astype(int)
    mean, covariance = conditional(prior, places, np.log([3.0, 0.4]), [error] * 2)
    values, vectors = np.linalg.eigh(covariance)
    kept = np.cumsum(values) > (1 - keep) * values.sum()
    covariance = vectors[:, kept] * values[kept] @ vectors[:, kept].T
    each = np.exp(covariance.diagonal() / 2 - mean) / cells
    return np.array([each.sum(), np.sqrt(each @ np.expm1(covariance) @ each)])


@pytest.mark.slow
@pytest.mark.parametrize("error", [0, 0.5])
@pytest.mark.parametrize("keep", [0.9, 1])
def test_a_conditioned_rod_has_its_closed_form(keep, error):
    end = hs.direct(rod(60, keep, error) | {"samples": {"count": 8192}}).quantities["end"]
    mean, std = end_of_rod(60, error, keep=keep)
    assert end.mean[0] == pytest.approx(mean, rel=0.005)
    assert end.std[0] == pytest.approx(std, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("error", [0, 0.5])
def test_the_field_error_of_a_conditioned_rod_is_that_of_its_closed_form(error):
    problem = hs.load_problem(rod(60, 0.7, error))
    mean, std = discretisation_errors(problem, None, 1, 0.5)[0][0].quantities["end"]
    wanted = 1 - end_of_rod(60, error, keep=0.7) / end_of_rod(60, error)
    assert [mean.field, std.field] == pytest.approx(wanted, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(("keep", "factor"), [(0.9, 3), (1, 2)])
def test_the_mesh_error_of_a_conditioned_rod_is_near_its_closed_form(keep, factor):
    holes = (0.001, 0.999)
    problem = hs.load_problem(rod(10, keep, 0, holes))
    mean, std = discretisation_errors(problem, None, 1, 0.5)[0][0].quantities["end"]
    own, limit = (end_of_rod(cells, 0, holes, keep) for cells in (10, 640))
    multiples = np.array([mean.mesh, std.mesh]) / np.abs(own / limit - 1)
    assert (multiples > 1 / factor).all() and (multiples < factor).all()


@pytest.mark.slow
@pytest.mark.parametrize("keeps", [(1, 0.9), (0.9, 1)])
def test_both_meshes_of_a_pair_honour_the_data_under_a_regional_and_a_global_field(keeps):
    smooth = {"covariance": "gaussian", "length": [2500, 1500], "angle": 30, "std": 0.5}
    mesh = parts(two_regions(smooth | {"keep": 1}))[1]
    holes = np.array([mesh.region("wellfield")[5], mesh.region("floodplain")[5]])
    data = np.column_stack([mesh.centroids[holes], [700, 500]])
    problem = two_regions(
        [
            smooth | {"keep": keeps[0], "data": data},
            smooth | {"keep": keeps[1], "region": "wellfield"},
        ]
    )
    equation, indices = problem.equation, np.arange(64)
    terms = enumerate(equation.system.coefficient.fields)
    cuts = {number: CutField(equation, term) for number, term in terms if not term.whole}
    levels = [Level(each, []) for each in (equation, refined_equation(problem, refine(mesh), None))]
    coarse, fine = on_meshes(problem, cuts, levels)(indices, Draws(equation).points(indices))
    # A triangle shares its centroid with its last child.
    assert gap(fine[3::4], coarse) < 0.005 and coarse.std(axis=1).mean() > 50
    for a in (coarse[holes], fine[4 * holes + 3]):
        assert np.abs(a / data[:, 2:] - 1).max() < 1e-12


def test_the_identity_transform_and_a_fixed_factor_honour_the_values():
    field = ROUGH | {"std": 0.1, "data": [[0.31, 4.4], [1.2, 7.0]]}
    problem = loaded(field, [10], transform="identity", mean=2, factor="2 + x")
    assert draws(problem, 16)[3] == pytest.approx(4.4, rel=1e-14)
    x = np.append((np.arange(10) + 0.5) / 10, 1.2)
    prior = np.exp(-np.abs(x - x[:, None]) / 0.3)
    mean, _ = conditional(prior, [3, 10], np.array([4.4 / 2.35, 7 / 3.2]) - 2, [0, 0])
    assert parts(problem)[0].mean == pytest.approx(2 + mean[:10])


def test_measurements_in_one_cell_are_merged(caplog):
    def log_a(*rows):
        coefficient = parts(loaded(ROUGH | {"count": 10, "data": rows}, [10]))[0]
        return coefficient.mean[3], (coefficient.modes[:, 3] ** 2).sum()

    assert log_a([0.31, np.e, 1], [0.39, np.e**2, 0.5]) == pytest.approx((9 / 6, 1 / 6))
    assert log_a([0.31, np.e, 1], [0.31, np.e, 1]) == pytest.approx((1 / 2, 1 / 2))
    assert log_a([0.31, np.e, 0], [0.39, 5, 0.5]) == pytest.approx((1, 0))
    assert "share a cell" not in caplog.text
    assert log_a([0.31, 1], [0.39, np.e**2]) == pytest.approx((1, 0))
    assert "row 1 (and 1 other): exact values that differ share a cell" in caplog.text


@tolerates(COARSE_MESH)
def test_a_field_that_is_measured_everywhere_is_no_longer_random():
    source = rod(2, 0.9, 0)
    end = hs.direct(source).quantities["end"]
    assert end.mean[0] == pytest.approx((1 / 3 + 1 / 0.4) / 2) and end.std[0] < 1e-12
    mean, _ = discretisation_errors(hs.load_problem(source), None, 1, 0.1)[0][0].quantities["end"]
    assert mean.field == 0 and mean.mesh > 0


@tolerates(COARSE_MESH)
def test_every_form_of_the_data_gives_the_same_field(tmp_path):
    pandas = pytest.importorskip("pandas")
    columns = {"x": [0.2, 0.7], "y": [0.3, 0.6], "value": [2.5, 0.5], "error": [0.1, np.nan]}
    frame = pandas.DataFrame(columns)
    (tmp_path / "b.csv").write_text(
        "Borehole;Easting (m);Northing (m);K (m/d);Error\nB1;0,2;0,3;2,5;0,1\nB2;0,7;0,6;0,5;\n"
    )
    frame.to_excel(tmp_path / "b.xlsx", sheet_name="logs", index=False)
    wanted = draws(loaded(ROUGH | {"data": [[0.2, 0.3, 2.5, 0.1], [0.7, 0.6, 0.5, 0]]}), 4)
    sheet = {"file": tmp_path / "b.xlsx", "sheet": "logs"}
    for data in (columns, frame, frame.to_records(index=False), tmp_path / "b.csv", sheet):
        assert gap(draws(loaded(ROUGH | {"data": data}), 4), wanted) < 1e-12


K = {"parameters": {"k": {"law": "lognormal", "median": 1, "sigma": 1}}}
CELLWISE = np.ones(96)


@pytest.mark.parametrize(
    ("text", "field", "others", "message"),
    [
        ("x,y,value\n.2,.2,1\n.5,.5,-2", {}, {}, r"field.data: .*b.csv, line 3: .*above 0"),
        ("x,y,value\n.2,.2,", {}, {}, "line 2, column 'value': the cell is empty"),
        ("x,y,logK\n.2,.2,1", {}, {}, "line 1: the column 'logK' seems to hold logarithms"),
        ("x,value\n.2,1", {}, {}, "needs the column 'y'"),
        ("x,y,value,error\n.2,.2,1,-1", {}, {}, "line 2: the error is negative"),
        ("x,y,value\n5e5,4e6,1", {}, {}, "no point is near the mesh"),
        ("x,y,value\n1.1,.2,1", {}, {"mean": CELLWISE}, "line 2: .*outside the mesh, where `mean`"),
        ("x,y,value\n1.1,.2,1", {"std": CELLWISE}, {}, "outside the mesh, where `std`"),
        ("x,y,value\n.2,.2,1", {"std": "max(0, x - 0.5)"}, {}, "line 2: std is 0 there"),
        ("x,y,value\n.2,.2,1", {}, {"modes": [0.5]}, "line 2: `modes` may vary a there"),
        ("x,y,value\n.2,.2,1", {}, {"factor": "k", "tables": K}, "line 2: a parameter in `factor`"),
        (
            "x,y,value\n.3,.5,1\n.42,.5,9\n.55,.5,1",
            {"covariance": "gaussian", "length": 3},
            {},
            "too fast for so smooth a covariance.*add a column `error`",
        ),
        ("x,y,value\n.2,.2,1", {"data": np.ones((2, 5))}, {}, "rows of x, y, value"),
        ("x,y,value\n.2,.2,1", {"data": {"x": [1], "y": [1, 2]}}, {}, "lists of one length"),
        ("x,y,value\n.2,.2,1", {"angle": [1, 2, 3]}, {}, "field.angle: must be 1 finite"),
        ("x,y,value\n.2,.2,1", {"angles": 1}, {}, "'angle'.*degrees"),
        ("x,y,value\n.2,.2,1", {"region": "clay"}, {}, "field.region: the mesh has no region"),
    ],
)
def test_bad_input_is_named(tmp_path, text, field, others, message):
    (tmp_path / "b.csv").write_text(text + "\n")
    with pytest.raises(hs.InputError, match=message):
        loaded(ROUGH | {"data": str(tmp_path / "b.csv")} | field, **others)


def test_a_bad_list_is_named():
    with pytest.raises(hs.InputError, match=r"field\.2\.length: is missing"):
        loaded([ROUGH, {"covariance": "spherical"}])
    with pytest.raises(hs.InputError, match="field: is an empty list"):
        loaded([])
    with pytest.raises(hs.InputError, match="angle: has no meaning in 1D"):
        loaded(ROUGH | {"angle": 30}, [8])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"x": [0.2], "value": [1e4]}, "row 1: the value is 9.21 SDs from"),
        ({"x": [0.2, 90], "value": [1, 1]}, "row 2: is too far from the mesh"),
        ({"x": [1.2], "value": [1]}, "lies outside the mesh"),
        ({"x": [0.2], "value": [1], "sd": [1]}, "the column 'sd' is ignored"),
        ({"x": [0.2], "value": [2], "error": [40]}, "it is the SD of log a"),
    ],
)
def test_doubtful_data_draw_a_warning(caplog, data, message):
    with caplog.at_level(logging.WARNING, "hsfem"):
        loaded(ROUGH | {"data": data}, [10])
    assert message in caplog.text


def test_modes_that_vanish_at_the_boreholes_stay_beside_the_field():
    problem = loaded(ROUGH | {"data": [[0.21, 2.0]]}, [10], modes=["max(0, x - 0.5)"])
    assert draws(problem, 8)[2] == pytest.approx(2.0, rel=1e-14)
    assert parts(problem)[0].modes[0, -1] == pytest.approx(0.45)


def test_set_reaches_one_field_of_a_list_or_all():
    source = {"mesh": {"cells": [10]}, "coefficient": {"field": [ROUGH | {"count": 2}, ROUGH]}}

    def whole(overrides):
        tables = hs.load_problem(source, overrides).equation.description["coefficient"]["field"]
        return ["whole" in table for table in tables]

    assert whole({"coefficient.field.keep": 1}) == [True, True]
    assert whole({"coefficient.field.1.keep": 1}) == [True, False]
    with pytest.raises(hs.InputError, match="count from 1 to 2"):
        whole({"coefficient.field.3.keep": 1})


def test_the_resolution_warning_follows_the_axes_and_the_range():
    layers = {"covariance": "exponential", "length": [2, 0.05], "std": 0.2, "keep": 1}
    loaded(layers, [4, 40])
    loaded(layers | {"angle": 90}, [40, 4])
    with pytest.warns(hs.AccuracyWarning, match=r"no larger than 0\.054 by 2\.2"):
        loaded(layers | {"angle": 90}, [4, 40])
    with pytest.warns(hs.AccuracyWarning, match=r"no larger than 0\.076 by 0\.044"):
        loaded(layers | {"angle": 30}, [4, 40])
    loaded(layers | {"angle": 30}, [14, 23])
    loaded(ROUGH | {"length": 0.1}, [10])
    with pytest.warns(hs.AccuracyWarning, match=r"field\.2: the mesh cannot resolve"):
        loaded([ROUGH, {"covariance": "spherical", "length": 0.1}], [10])


HOLES = {"x": [0.2, 0.7, 1.1], "y": [0.3, 0.6, 0.5], "value": [2, 0.5, 1], "error": [0, 0.2, 0]}
MIXED = {
    "mesh": {"cells": [10, 9]},
    "coefficient": {
        "field": [
            {"covariance": "spherical", "length": [0.9, 0.4], "angle": 30, "std": 0.4, "keep": 1},
            {"covariance": "gaussian", "length": 0.5, "std": 0.3, "data": HOLES},
            {"covariance": "matern", "length": 0.4, "std": 0.2, "keep": 1},
        ]
    },
    "samples": {"count": 96},
    "basis": {"size": 10, "probe_count": 15},
    "forcings": {"tilt": "1 + x"},
}


@pytest.mark.slow
def test_a_model_of_mixed_fields_resumes_on_other_ranks_and_draws_the_same(tmp_path):
    path, problem = tmp_path / "m.h5", write_problem(tmp_path / "p.toml", MIXED)
    hsfem("build", problem, "-o", path, "--keep-checkpoint", "--set", "samples.count=40", ranks=2)
    for key, value in (("1.angle", 40), ("2.data.error", [0, 0.3, 0]), ("2.data.value", [2, 1, 1])):
        with pytest.raises(hs.InputError, match="coefficient"):
            hs.build(hs.load_problem(MIXED, {f"coefficient.field.{key}": value}), path)
    assert "at sample 40" in hsfem("build", problem, "-o", path, ranks=3).stderr
    with h5py.File(path) as file:
        points = file["samples/points"][()]
    with hs.load_model(path) as model:
        assert_same_result(model.solve(), hs.direct(MIXED), 0.02)
        fields = model.realisations("tilt")
        assert gap(model.realisations("tilt", at=points[[7, 2]]), fields[[7, 2]]) < 1e-9
        assert hs.validate(model, "tilt")["forcings"][0]["std_error"] < 0.02
        with pytest.raises(hs.InputError, match="a key for each whole field"):
            model.realisations("tilt", at=np.zeros(points.shape[1]))


@pytest.mark.slow
def test_a_regional_conditioned_field_survives_the_model_file(tmp_path):
    field = {"covariance": "spherical", "length": [900, 300], "angle": 30, "keep": 1}
    inside = parts(two_regions(field))[1]
    hole = inside.centroids[inside.region("wellfield")[5]]
    problem = two_regions(field | {"region": "wellfield", "data": [[*hole, 700, 0.1]]})
    (coefficient, mesh), omega = parts(problem), problem.equation.samples.points(np.arange(3))
    with h5py.File(tmp_path / "c.h5", "w") as file:
        write_coefficient(file, problem.equation.system)
        stored, _ = read_coefficient(file, coefficient.width, mesh)
        assert np.array_equal(stored.at(omega), coefficient.at(omega))
        file["field/data/places"][0] = len(mesh.cells)
        with pytest.raises(ValueError, match="outside its range"):
            read_coefficient(file, coefficient.width, mesh)
