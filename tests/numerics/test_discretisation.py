"""The estimates of the mesh and field errors, against closed forms and finer meshes."""

import json
import math
import sys

import numpy as np
import pytest
from support import COARSE_MESH, run, small, tolerates, write_problem

import hsfem_mpi as hs
from hsfem_mpi.config.refined import refined_equation
from hsfem_mpi.fem.sample_solver import RightHandSides, SampleSolver
from hsfem_mpi.fem.two_grid import TwoGridSolver
from hsfem_mpi.fem.values import SampleValues
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.mesh.box import box_mesh
from hsfem_mpi.mesh.locate import interpolation
from hsfem_mpi.mesh.refine import refine
from hsfem_mpi.stochastic.covariance import Covariance
from hsfem_mpi.stochastic.extension import kriging_matrix
from hsfem_mpi.studies.discretisation import MeshAndFieldErrors, discretisation_errors

ROD = {
    "mesh": {"cells": [100]},
    "coefficient": {"field": {"covariance": "exponential", "length": 0.1, "std": 1.0}},
    "boundary": {"left": {"value": 0}, "right": {"flux": 1}},
    "forcings": {"none": 0},
    "quantities": {"end": {"point": [1]}},
}


def estimate(source, given=None, overrides=None, effort=0.1):
    """The errors of the first forcing."""
    found, _ = discretisation_errors(hs.load_problem(source, overrides), given, 1, effort)
    return found[0]


def figures(found):
    parts = [found.mean, found.std, *(part for two in found.quantities.values() for part in two)]
    return [figure for part in parts for figure in (part.mesh, part.field)]


def near(found, wanted, factor=1.5):
    return wanted / factor < found < wanted * factor


def nodal_error(mesh, found, wanted, scale=None):
    mass = np.bincount(mesh.cells.ravel(), np.repeat(mesh.volumes, mesh.dimension + 1))
    return math.sqrt(
        mass @ (found - wanted) ** 2 / (mass @ (wanted if scale is None else scale) ** 2)
    )


def assert_near_finer_box(source, given, factor=1.5, levels=(0,), weights=None):
    """Against `direct` on the same samples, with a quarter of the mesh size.

    A mean is measured from the farthest of the boundary's `levels`, times a quantity's weight.
    """
    cells = source["mesh"]["cells"]
    finer = [4 * count for count in cells]
    own = hs.direct(source, given)
    limit = hs.direct(hs.load_problem(source, {"mesh.cells": finer}), given)
    mesh, found = box_mesh(cells), estimate(source, given)
    at_nodes = interpolation(box_mesh(finer), mesh.points)
    wanted = at_nodes @ limit.mean[0]
    scale = np.max([abs(wanted - level) for level in levels], axis=0)
    assert near(found.mean.mesh, nodal_error(mesh, own.mean[0], wanted, scale), factor)
    assert near(found.std.mesh, nodal_error(mesh, own.std[0], at_nodes @ limit.std[0]), factor)
    for name, (mean, std) in found.quantities.items():
        coarse, fine = own.quantities[name], limit.quantities[name]
        scale = max(abs(fine.mean[0] - (weights or {}).get(name, 0) * level) for level in levels)
        assert near(mean.mesh, abs(coarse.mean[0] - fine.mean[0]) / scale, factor)
        assert near(std.mesh, abs(coarse.std[0] / fine.std[0] - 1), factor)
    return found


def end_of_rod(covariance):
    """The mean and SD of u(1), which is the average of exp(-Z) over the cells."""
    means = np.exp(covariance.diagonal() / 2) / len(covariance)
    return np.array([means.sum(), math.sqrt(means @ np.expm1(covariance) @ means)])


def rod_covariance(cells, length=0.1):
    x = (np.arange(cells) + 0.5) / cells
    return np.exp(-np.abs(x - x[:, None]) / length)


@pytest.mark.parametrize("samples", [{}, {"rule": "smolyak", "order": 1}])
def test_the_field_error_of_a_rod_is_that_of_its_closed_form(samples):
    problem = hs.load_problem(ROD | {"samples": samples})
    modes = problem.equation.system.coefficient.modes
    wanted = 1 - end_of_rod(modes.T @ modes) / end_of_rod(rod_covariance(100))
    (found,), _ = discretisation_errors(problem, None, effort=0.2)
    mean, std = found.quantities["end"]
    assert [mean.field, std.field] == pytest.approx(wanted, rel=0.2)
    assert near(found.mean.field, wanted[0], 1.2)


@pytest.mark.slow
@pytest.mark.parametrize("cells", [[8, 3], [8, 2, 2], [24, 1, 1]])
def test_the_field_error_of_a_layered_bar_is_that_of_its_closed_form(cells):
    lengths = [0.3, 1e8, 1e8][: len(cells)]
    # The field varies along the bar alone, so the bar is a rod.
    bar = ROD | {
        "mesh": {"cells": cells},
        "coefficient": {"field": {"covariance": "gaussian", "length": lengths, "count": 2}},
        "boundary": ROD["boundary"] | {"elsewhere": {"flux": 0}},
        "quantities": {"end": {"point": [1, 0.5, 0.5][: len(cells)]}},
    }
    x = (np.arange(200) + 0.5) / 200
    whole = np.exp(-((x - x[:, None]) ** 2) / (2 * 0.3**2))
    values, vectors = np.linalg.eigh(whole)
    wanted = 1 - end_of_rod(vectors[:, -2:] * values[-2:] @ vectors[:, -2:].T) / end_of_rod(whole)
    mean, std = estimate(bar, effort=0.5).quantities["end"]
    assert near(mean.field, wanted[0]) and near(std.field, wanted[1], 2)


@tolerates(COARSE_MESH)
def test_the_mesh_error_of_a_whole_field_is_that_of_its_closed_form():
    field = {"covariance": "exponential", "length": 0.1, "std": 0.5, "keep": 1}
    found = estimate(ROD | {"mesh": {"cells": [3]}, "coefficient": {"field": field}}, effort=1)
    own, limit = (end_of_rod(0.25 * rod_covariance(cells)) for cells in (3, 600))
    mean, std = found.quantities["end"]
    assert near(std.mesh, own[1] / limit[1] - 1)
    assert mean.mesh < 0.01 and mean.field == std.field == 0


def test_the_mesh_error_of_a_cut_field_is_that_of_its_closed_form():
    field = {"covariance": "exponential", "length": 0.1, "count": 6}
    rod = ROD | {"mesh": {"cells": [12]}, "coefficient": {"field": field}}
    statistics = []
    for cells in (12, 300):
        values, vectors = np.linalg.eigh(rod_covariance(cells))
        statistics.append(end_of_rod(vectors[:, -6:] * values[-6:] @ vectors[:, -6:].T))
    wanted = np.abs(statistics[0] / statistics[1] - 1)
    mean, std = estimate(rod, effort=0.5).quantities["end"]
    assert near(mean.mesh, wanted[0], 2) and near(std.mesh, wanted[1], 2)


@pytest.mark.parametrize("cells", [[6], [8, 8], [4, 4, 4]])
def test_the_mesh_error_of_a_sine_is_that_of_its_closed_form(cells):
    sine = "*".join(f"sin(pi*{axis})" for axis in "xyz"[: len(cells)])
    source = {
        "mesh": {"cells": cells},
        "coefficient": {"modes": [0.5]},
        "samples": {"count": 64},
        "forcings": {"sine": f"{len(cells)} * pi^2 * {sine}"},
        "quantities": {"total": {"integral": 1}},
    }
    unit = hs.direct(source | {"coefficient": {}, "samples": {}})
    mesh, found = box_mesh(cells), estimate(source)
    wanted = nodal_error(mesh, unit.mean[0], np.sin(np.pi * mesh.points).prod(axis=1))
    assert near(found.mean.mesh, wanted) and near(found.std.mesh, wanted)
    wanted = 1 - unit.quantities["total"].mean[0] / (2 / np.pi) ** len(cells)
    assert all(near(part.mesh, wanted) for part in found.quantities["total"])
    assert found.mean.field is None and not found.has_point_source


def test_boundary_data_quantities_and_random_forcings_are_read_anew():
    source = small(
        boundary={"left": {"value": "1000 + y^2"}, "elsewhere": {"robin": 3, "ambient": 1000}},
        quantities={"out": {"flow": "left"}, "moment": {"integral": "x"}},
    )
    own, shared = {"modes": ["9*x*y"], "law": "uniform"}, {"modes": ["9*x"], "variables": [2]}
    for random in (own, shared):
        given = {"random": {"formula": "20*exp(x)"} | random}
        assert_near_finer_box(source, given, levels=(1000, 1001), weights={"moment": 0.5})


def test_a_value_at_a_well_has_no_limit(tmp_path):
    table = tmp_path / "wells.csv"
    table.write_text("name,x,y,rate\nsome,0.5,0.5,-1\nsome,0.31,0.4,2\nidle,0.5,0.5,0\n")
    points = {"centre": [0.5, 0.5], "other": [0.31, 0.4], "beside": [0.32, 0.4]}
    source = small(
        mesh={"cells": [8, 8]},
        quantities={name: {"point": point} for name, point in points.items()},
        forcings={
            "wells": {"table": str(table), "scale": 2},
            "rain": {"formula": 1, "point": [0.31, 0.4]},
            "unsure": {"modes": [{"point": [0.5, 0.5]}]},
            "drained": {"formula": 1, "point": [0, 0.5]},
        },
    )
    found, _ = discretisation_errors(hs.load_problem(source), None, effort=0.05)
    assert [f.at_source for f in found] == [["centre", "other"], [], ["other"], ["centre"], []]
    assert [f.has_point_source for f in found] == [True, False, True, True, False]
    assert [part.mesh for part in found[0].quantities["other"]] == [math.inf] * 2
    assert 0 < found[0].quantities["beside"][0].mesh <= 1
    line = estimate(ROD, {"well": {"point": [1.0]}})
    assert not line.at_source and not line.has_point_source


@pytest.mark.parametrize("point", [[0.5, 0.5], [0.4, 0.45]])
def test_the_fields_of_a_well(point):
    assert_near_finer_box(small(mesh={"cells": [8, 8]}), {"well": {"point": point}}, 2)


def test_zero_and_rounding_give_no_absurd_figure():
    source = small(
        mesh={"cells": [6, 6]},
        coefficient={"modes": ["x - 0.5"]},
        boundary={"left": {"value": 1250}, "elsewhere": {"flux": 0}},
        quantities={"all": {"flow": "left"}, "none": {"flow": "top"}, "edge": {"point": [0, 0]}},
        forcings={"rain": 1, "still": 0, "balanced": {"modes": [1]}},
    )
    (rain, still, balanced), _ = discretisation_errors(hs.load_problem(source), None, effort=0.05)
    assert figures(rain)[4::2] == [0] * 6 and figures(still)[::2] == [0] * 8
    assert balanced.mean.mesh == 0 and 0 < balanced.std.mesh < 0.05
    # By symmetry the limit of this mean is zero, but the mesh's diagonals break the symmetry.
    odd = small(coefficient={"modes": ["x - 0.5"]}, quantities={"odd": {"integral": "x - 0.5"}})
    assert 0 <= estimate(odd, 1).quantities["odd"][0].mesh < 0.1


def test_a_problem_with_nothing_random():
    source = {"mesh": {"cells": [8]}, "coefficient": {}, "quantities": {"u": {"integral": 1}}}
    found = estimate(source, 1)
    # The nodes are exact, and the trapezoidal rule misses h^2 of the integral.
    assert found.mean == found.std == MeshAndFieldErrors(0, None)
    assert found.quantities["u"] == (
        MeshAndFieldErrors(pytest.approx(1 / 64), None),
        MeshAndFieldErrors(0, None),
    )


def test_arrays_and_grids_give_the_errors_of_their_formulas(tmp_path):
    mesh = box_mesh([6, 4])
    x, y = mesh.points.T
    np.savetxt(tmp_path / "f.txt", 1 + x)

    def source(mean, mode, value):
        coefficient = {"mean": mean, "modes": [mode]}
        return small(mesh={"cells": [6, 4]}, coefficient=coefficient, boundary={"top": value})

    wanted = figures(estimate(source("x > 0.5", "x - y", {"value": "x"}), "1 + x"))[::2]
    boxes = np.repeat([[0.0], [1.0]], 3, axis=0) * np.ones(4)
    for mean, forcing in [
        (1.0 * (mesh.centroids[:, 0] > 0.5), (1 + x)[None]),
        ({"file": boxes, "axes": "xy"}, tmp_path / "f.txt"),
    ]:
        found = estimate(source(mean, x - y, {"value": x}), forcing)
        assert figures(found)[::2] == pytest.approx(wanted)


def test_realisations_give_the_errors_of_the_samples_that_made_them():
    mesh, omega = box_mesh([9, 8]), np.random.default_rng(0).normal(size=(24, 2))
    for modes, sites in [(["x", "y"], mesh.points), (["x > 1/3", "y > 0.5"], None)]:
        sites = 1.0 * (mesh.centroids > [1 / 3, 0.5]) if sites is None else sites
        wanted = estimate(small(coefficient={"modes": modes}, samples={"file": omega}))
        rows = {"transform": "exp", "realisations": {"file": omega @ sites.T}}
        found = estimate(small(coefficient=rows, samples={"count": 24}))
        assert figures(found) == pytest.approx(figures(wanted))


def test_a_seam_stays_sealed():
    half = box_mesh([4, 4])
    points = np.vstack([half.points, half.points + np.array([1, 0])])
    cells = np.vstack([half.cells, half.cells + len(half.points)])
    # Nothing crosses the seam, so the left square sees a sealed wall.
    both = small(mesh={"points": points, "simplices": cells})
    alone = small(mesh={"cells": [4, 4]}, boundary={"right": {"flux": 0}})
    found, wanted = (estimate(source, "x < 1", effort=0.3) for source in (both, alone))
    assert figures(found)[::2] == pytest.approx(figures(wanted)[::2], rel=0.1)


def test_a_field_with_an_uneven_sd_and_a_forcing_that_shares_its_variables():
    field = {"covariance": "exponential", "length": 0.1, "std": "x > 0.5"}
    problem = hs.load_problem(ROD | {"coefficient": {"field": field}})
    modes, right = problem.equation.system.coefficient.modes, np.arange(100) >= 50
    whole = rod_covariance(100) * np.outer(right, right)
    wanted = 1 - end_of_rod(modes.T @ modes) / end_of_rod(whole)
    given = {"none": 0, "shared": {"modes": [1], "variables": [3]}}
    (found, shared), _ = discretisation_errors(problem, given, effort=0.2)
    assert near(found.quantities["end"][0].field, wanted[0], 1.3)
    assert 0 < found.mean.mesh < 0.01 and 0 < shared.std.mesh < 0.02


@tolerates(COARSE_MESH)
def test_what_cannot_be_estimated_gives_a_note():
    def notes_of(source, effort=0.3):
        (found, *_), notes = discretisation_errors(hs.load_problem(source), 1, effort=effort)
        return found, " ".join(notes)

    field = {"covariance": "exponential", "length": 0.5, "std": 0.3, "count": 2}
    cube = {"mesh": {"cells": [4, 4, 4]}, "coefficient": {"field": field}, "samples": {"count": 8}}
    found, notes = notes_of(cube | {"parallel": {"memory_gb": 0.006}})
    assert found.mean.mesh is None and found.mean.field > 0 and "memory" in notes
    found, notes = notes_of(cube, effort=1e-4)
    assert found.mean == MeshAndFieldErrors(None, None) and "hsfem errors" in notes
    short = {"covariance": "exponential", "length": 0.01, "keep": 1}
    found, notes = notes_of({"mesh": {"cells": [4, 4]}, "coefficient": {"field": short}}, 0.05)
    assert found.std.mesh > 0.5 and "does not resolve" in notes
    # Only the centroids of the refined mesh come near enough to the wall.
    found, notes = notes_of(
        {"mesh": {"cells": [4]}, "coefficient": {"transform": "identity", "mean": "x - 0.1"}}
    )
    assert found.mean.mesh is None and "coefficient is -0.0375" in notes


def test_a_flow_without_a_limit_gives_a_note():
    # The fixed value jumps at the corners, where the flow grows as log(1 / h).
    source = {"mesh": {"cells": [6, 6]}, "coefficient": {}, "boundary": {"left": {"value": 1}}}
    problem = hs.load_problem(source | {"quantities": {"in": {"flow": "left"}}})
    (found,), (note,) = discretisation_errors(problem, 0)
    assert found.quantities["in"][0].mesh > 0.3 and "mean of 'in'" in note and "no limit" in note


def test_two_grids_solve_as_a_factor_does():
    source = small(mesh={"cells": [3, 4, 3]}, boundary={"left": {"robin": 2}})
    problem = hs.load_problem(source)
    coarse = problem.equation.system.operator
    fine = refined_equation(problem, refine(coarse.space.mesh), None).system.operator
    random = np.random.default_rng(0)
    a = np.exp(random.normal(size=(2, len(fine.space.mesh.cells))))
    loads = RightHandSides(random.normal(size=(len(fine.space.free), 3)))
    found, wanted = (aligned(2, len(fine.space.free), loads.width) for _ in range(2))
    TwoGridSolver(fine, coarse).solve(SampleValues.given(a.T), loads, found)
    SampleSolver(fine).solve(SampleValues.given(a.T), loads, wanted)
    assert np.abs(found - wanted).max() < 1e-6 * np.abs(wanted).max()


@pytest.mark.parametrize("kind", ["exponential", "gaussian"])
@pytest.mark.parametrize("length", [0.3, 300])
def test_kriging_from_near_cells_is_nystroms_formula(kind, length):
    mesh, covariance = box_mesh([10, 10]), Covariance(kind, 0.5)
    known, wanted = mesh.centroids / length, refine(mesh).centroids / length

    def between(points):
        return covariance(np.linalg.norm(points[:, None] - known, axis=2))

    values, vectors = np.linalg.eigh(between(known))
    nystrom = between(wanted) @ vectors[:, -3:] / values[-3:]
    kriging = kriging_matrix(covariance, known, wanted.reshape(-1, 4, 2))
    assert np.linalg.norm(kriging @ vectors[:, -3:] - nystrom) < 0.02 * np.linalg.norm(nystrom)


@pytest.mark.slow
@tolerates(COARSE_MESH)
def test_two_ranks_give_the_same_answer(tmp_path):
    field = {"covariance": "exponential", "length": 0.3}
    source = small(coefficient={"field": field}, quantities={"out": {"flow": "left"}})
    path = write_problem(tmp_path / "problem.toml", source)
    script = f"""
import dataclasses, json, hsfem_mpi as hs
from hsfem_mpi.studies.discretisation import discretisation_errors
problem = hs.load_problem({str(path)!r})
found, _ = discretisation_errors(problem, None, 1, 0.3)
parts = [found[0].mean, found[0].std, *found[0].quantities["out"]]
all = problem.comm.gather([figure for part in parts for figure in dataclasses.astuple(part)])
if problem.comm.rank == 0:
    print(json.dumps(all))
"""
    wanted = pytest.approx(figures(estimate(path, effort=0.3)), rel=1e-6)
    assert json.loads(run([sys.executable, "-c", script], 2).stdout) == [wanted, wanted]
