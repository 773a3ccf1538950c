import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from hsfem_mpi.errors import InputError
from hsfem_mpi.mesh.box import box_mesh
from hsfem_mpi.mesh.mesh import measures
from hsfem_mpi.postprocess.cuts import inner_peak, plane_cut
from hsfem_mpi.postprocess.maps import colour_limits, draw_map
from hsfem_mpi.postprocess.plots import draw, plot

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.mark.parametrize(
    ("counts", "name", "start"),
    [((6,), "a.svg", b"<?xml"), ((4, 3), "a.pdf", b"%PDF"), ((3, 3, 2), "a.png", b"\x89PNG")],
)
def test_each_dimension_with_odd_names_and_gaps(make_result, tmp_path, counts, name, start):
    result = make_result(counts, forcings=["$x^$ <é> 井\n" * 20])
    result.std[0][::5] = np.nan
    plot(result, tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)


def test_importing_the_views_loads_neither_matplotlib_nor_mpi():
    code = (
        "import sys, hsfem_mpi.postprocess.plots, hsfem_mpi.postprocess.export\n"
        "assert not {'matplotlib', 'mpi4py.MPI', 'petsc4py.PETSc'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)


def test_a_curve_is_sorted_and_broken_at_a_gap(make_result):
    result = make_result((4,))
    line = draw(replace(result, cells=np.array([[4, 3], [1, 2], [0, 1]])), "2").axes[0].lines[0]
    np.testing.assert_array_equal(line.get_xdata(), [0, 0.25, 0.5, np.nan, 0.75, 1, np.nan])
    np.testing.assert_array_equal(line.get_ydata()[:3], result.mean[1][:3])


def test_a_map_keeps_holes_and_marks_undefined_values():
    mesh = box_mesh((5, 5))
    cells = mesh.cells[np.abs(mesh.centroids - 0.5).max(axis=1) > 0.1]
    values = np.ones(len(mesh.points))
    values[0] = np.nan
    axes = Figure().subplots()
    draw_map(axes, mesh.points, cells, values, "$")
    axes.figure.draw_without_rendering()
    grey, coloured = axes.collections
    assert len(grey.get_paths()) == 2
    corners = np.concatenate([path.vertices[:3] for path in coloured.get_paths()])
    area = measures(corners, np.arange(len(corners)).reshape(-1, 3)).sum()
    assert area == pytest.approx(23 / 25)
    assert axes.get_title() == "$\n(grey: undefined)"


def test_a_long_domain_far_from_the_origin(make_result):
    figure = draw(make_result((8, 2), [[500_000, 504_000], [0, 10]], basis_size=None))
    figure.draw_without_rendering()
    assert [axes.get_title() for axes in figure.axes] == [
        "Mean\n(not to scale)",
        "Standard deviation\n(not to scale)",
    ]
    assert any("502000" in label.get_text() for label in figure.axes[0].get_xticklabels())


def test_fixed_nodes_stay_out_of_the_colour_scale(make_result):
    assert draw(make_result((4, 4))).axes[2].collections[0].get_clim() == (12, 16)


def test_colour_limits_of_flat_fields():
    assert colour_limits(np.array([-10, -10 + 1e-14])) == pytest.approx((-11, -9))
    assert colour_limits(np.zeros(3)) == colour_limits(np.full(3, np.nan)) == (0, 1)


@pytest.mark.parametrize("height", [0.5, 0.37])
def test_a_cut_covers_the_section_once_and_is_exact_for_linear_fields(height):
    mesh = box_mesh((3, 2, 4), [[0, 2], [0, 3], [0, 1]])
    cut = plane_cut(mesh.points[:, 2] - height, mesh.cells)
    plane = np.column_stack([cut.sample(mesh.points[:, a]) for a in range(2)])
    areas = measures(plane, cut.cells)
    assert areas.sum() == pytest.approx(6)
    assert areas.min() > 0
    np.testing.assert_allclose(cut.sample(mesh.points @ [1, 2, 3]), plane @ [1, 2] + 3 * height)


def test_slices_pass_through_the_inner_peak():
    mesh = box_mesh((4, 4, 4))
    x = mesh.points[:, 0]
    np.testing.assert_allclose(inner_peak(mesh.points, mesh.cells, x), [0.75, 0.5, 0.5])
    np.testing.assert_allclose(inner_peak(mesh.points, mesh.cells, x * np.nan), 0.5)
    cube = box_mesh((1, 1, 1))
    assert np.abs(inner_peak(cube.points, cube.cells, cube.points[:, 0]) - 0.5).max() < 0.5


def test_a_histogram_marks_mean_quantiles_and_near_thresholds(make_result, tmp_path):
    centre = make_result().quantities["centre"]
    result = make_result(quantities={"$^$": centre})
    axes = draw(result, "tilt", "$^$").axes[0]
    marks = [x for line in axes.lines for x in line.get_xdata()[:1]]
    assert marks == [centre.mean[1], *centre.quantiles[1], 1.5]
    assert axes.get_legend().get_texts()[-1].get_text() == "P(> 100) = 0 (off the axis)"
    density, edges, _ = axes.patches[0].get_data()
    assert density @ np.diff(edges) == pytest.approx(1)
    centre.edges[:] = 1
    plot(result, tmp_path / "constant.svg", quantity="$^$")


@pytest.mark.parametrize(
    ("name", "choice", "message"),
    [
        ("a.gif", {}, r"\.png or \.pdf or \.svg"),
        ("a.png", {"forcing": "3"}, "number from 1 to 2"),
        ("a.png", {"quantity": "center"}, "did you mean 'centre'"),
    ],
)
def test_refusals(make_result, tmp_path, name, choice, message):
    with pytest.raises(InputError, match=message):
        plot(make_result(), tmp_path / name, **choice)
