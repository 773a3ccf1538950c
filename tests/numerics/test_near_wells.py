"""Values close to a well against closed forms, and what is said where the mesh cannot give them."""

import numpy as np
import pytest
from scipy.special import exp1
from support import FEW_SAMPLES, tolerates

import hsfem_mpi as hs
from hsfem_mpi.studies.error_budget import errors_of_result

WELL = np.array([17.0, 9.0])


def aquifer(points, well=WELL, **keys):
    """Cells of 50 m, and a well of rate 1."""
    return {
        "mesh": {"cells": [24, 24], "bounds": [[-600, 600]] * 2},
        "coefficient": {},
        "forcings": {"f": {"point": list(well), "rate": 1} | keys},
        "quantities": {f"p{k}": {"point": list(point)} for k, point in enumerate(points)},
    }


def values(problem):
    return np.array([q.mean[0] for q in hs.direct(problem).quantities.values()])


@pytest.mark.parametrize("stretch", [1, 4])
def test_the_cone_beside_a_well_is_thiems(stretch, caplog):
    offsets = np.array([[0.4, 0.3], [0, -2], [-8, 6], [20, 15]])
    problem = aquifer(WELL + offsets, radius=0.15)
    problem["coefficient"] = {"anisotropy": [stretch, 1]}
    cone = f"-log((x - 17)^2 / {stretch} + (y - 9)^2) / (4 * pi * sqrt({stretch}))"
    problem["boundary"] = {"elsewhere": {"value": cone}}
    wanted = -np.log(offsets**2 @ [1 / stretch, 1]) / (4 * np.pi * stretch**0.5)
    assert values(problem) == pytest.approx(wanted, abs=0.002)
    assert "nearer to a source" not in caplog.text


def test_the_cone_in_time_is_theiss():
    distances, times = np.array([0.5, 5, 25]), np.array([0.1, 10, 1e3, 1e4])
    problem = aquifer(WELL + np.outer(distances, [0.8, 0.6]), radius=0.15)
    problem |= {"equation": {"storage": 1}, "time": {"times": times.tolist()}}
    wanted = exp1(distances[:, None] ** 2 / (4 * times)) / (4 * np.pi)
    assert values(problem) == pytest.approx(wanted, abs=0.002)


def test_a_source_without_a_radius_draws_one_warning(caplog):
    values(aquifer([WELL + 0.5, WELL + 30]))
    (said,) = {r.getMessage() for r in caplog.records if "nearer to a source" in r.getMessage()}
    assert "'p0'" in said and "`radius`" in said


def test_a_point_beside_a_well_at_the_boundary_is_not_refused(caplog):
    assert values(aquifer([[580, 9.5]], [580, 9], radius=0.15)) > 0
    assert "cell at the boundary" in caplog.text


def test_a_well_beside_an_inner_fixed_line_is_told_so(tmp_path):
    meshio = pytest.importorskip("meshio")
    points = [[x, y, 0] for y in range(7) for x in range(7)]
    corners = [7 * y + x for y in range(6) for x in range(6)]
    cells = [c for k in corners for c in ([k, k + 1, k + 8], [k, k + 8, k + 7])]
    tags = [[1] * len(cells), [2]]
    mesh = meshio.Mesh(
        np.array(points, dtype=float),
        [("triangle", cells), ("line", [[24, 31]])],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"ditch": [2, 1]},
    )
    mesh.write(tmp_path / "m.msh", "gmsh22", binary=False)
    problem = aquifer([[2.8, 3.3]], [2.8, 3.3], radius=0.01)
    problem |= {"mesh": {"file": tmp_path / "m.msh"}, "boundary": {"ditch": {"value": 1}}}
    with pytest.raises(hs.InputError, match="touches an inner part with a `value`"):
        hs.direct(problem)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "is_at_well"), [(-0.1, False), (-30, True)])
def test_a_minimum_has_a_mesh_error_unless_it_lies_at_the_well(rate, is_at_well):
    problem = aquifer([], radius=0.15, rate=rate) | {
        "mesh": {"cells": [8, 8], "bounds": [[-600, 600]] * 2},
        "boundary": {
            "left": {"value": 10},
            "right": {"robin": 1, "ambient": 0},
            "elsewhere": {"flux": 0},
        },
        "quantities": {"low": {"min": "everywhere"}},
    }
    budget = hs.estimate_errors(problem)
    notes = " ".join(budget["notes"])
    assert budget["not_estimated"] == ["mesh"] * is_at_well
    assert ("'low' may lie at a point source" in notes) == is_at_well
    assert "give the source a radius" not in notes and "level in a well" in notes


@pytest.mark.slow
@tolerates(FEW_SAMPLES)
def test_a_mesh_error_from_few_samples_is_called_rough(built):
    field = {"covariance": "exponential", "length": 400, "std": 1, "keep": 1}
    source = aquifer([WELL], radius=0.15) | {"coefficient": {"field": field}}
    source |= {"mesh": {"cells": [12, 12], "bounds": [[-600, 600]] * 2}, "samples": {"count": 256}}
    problem, model = built(source)
    quick = errors_of_result(problem, None, model.solve(), 1, effort=0.1)["largest"]
    assert quick["error"] == "mesh" and "rough" in quick["fix"] and "hsfem errors" in quick["fix"]
    # Without random inputs, one solve on each mesh leaves no noise.
    assert "rough" not in hs.estimate_errors(source | {"coefficient": {}})["largest"]["fix"]
