import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.image import imread

from hsfem_mpi.errors import InputError
from hsfem_mpi.mesh.box import box_mesh
from hsfem_mpi.mesh.mesh import measures
from hsfem_mpi.postprocess.pictures.cuts import inner_peak, plane_cut
from hsfem_mpi.postprocess.pictures.maps import draw_map
from hsfem_mpi.postprocess.pictures.plot import plot
from hsfem_mpi.postprocess.pictures.scales import colour_limits

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def draw(result, *choices, **options):
    return plot(result, None, *choices, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("counts", "name", "start"),
    [((6,), "a.svg", b"<?xml"), ((4, 3), "a.pdf", b"%PDF"), ((3, 3, 2), "a.png", b"\x89PNG")],
)
def test_each_dimension_with_odd_names_and_gaps(make_result, tmp_path, counts, name, start):
    result = make_result(counts, forcings=["$x^$ <é> 井\n" * 20])
    result.std[0][::5] = np.nan
    plot(result, tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.slow
def test_importing_the_views_loads_neither_matplotlib_nor_mpi():
    code = (
        "import sys, hsfem_mpi.postprocess.pictures.plot, hsfem_mpi.postprocess.exports.export\n"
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


@pytest.mark.slow
def test_a_long_domain_far_from_the_origin(make_result):
    figure = draw(make_result((8, 2), [[500_000, 504_000], [0, 10]], basis_size=None))
    figure.draw_without_rendering()
    assert [axes.get_title() for axes in figure.axes] == [
        "Mean\n(not to scale)",
        "Standard deviation\n(not to scale)",
    ]
    assert any("502000" in label.get_text() for label in figure.axes[0].get_xticklabels())


def test_fixed_nodes_stay_out_of_the_colour_scale(make_result):
    assert draw(make_result((4, 4)), panels="k").axes[0].collections[0].get_clim() == (12, 16)


def test_colour_limits_of_flat_fields():
    assert colour_limits(np.array([-10, -10 + 1e-14])) == pytest.approx((-11, -9))
    assert colour_limits(np.zeros(3)) == colour_limits(np.full(3, np.nan)) == (0, 1)


@pytest.mark.parametrize("height", [0, 0.5, 0.37, 1])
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


@pytest.mark.slow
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
        ("a.png", {"quantity": "centre", "panels": "std"}, "has no panels"),
        ("a.png", {"panels": "SD"}, "did you mean 'std'"),
        ("a.png", {"panels": []}, "give text such as 'std'"),
        ("a.png", {"panels": "exceedance"}, "only a capture map"),
        ("a.png", {"slices": "z=1"}, "this one is 2D"),
        ("a.png", {"limits": (2, 1)}, "a low and a higher number"),
        ("a.png", {"limits": "12"}, "a low and a higher number"),
        ("a.png", {"limits": (0, np.nan)}, "a low and a higher number"),
        ("a.png", {"limits": (5, None)}, "give both of its ends"),
        ("a.png", {"limits": {"k": (0, 1)}}, "has no panel 'k'"),
        ("a.png", {"contours": 5}, "a list of levels"),
        ("a.png", {"ax": "left"}, "plain matplotlib Axes"),
    ],
)
def test_refusals(make_result, tmp_path, name, choice, message):
    with pytest.raises(InputError, match=message):
        plot(make_result(), tmp_path / name, **choice)


def test_each_map_has_the_colour_of_its_value_at_a_point(make_result):
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    result = make_result((4, 4), basis_size=None)
    x, y = result.points.T
    result.mean[1][:], result.std[1][:] = 10 + x, y
    canvas = FigureCanvasAgg(draw(result, "tilt", contours=False))
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1] / 255
    panels = zip(canvas.figure.axes, ("viridis", "magma"), (0.2, 0.7), strict=True)
    for axes, colours, share in panels:
        column, row = axes.transData.transform((0.2, 0.7)).astype(int)
        assert pixels[row, column] == pytest.approx(colormaps[colours](share), abs=0.03)
    assert [axes.collections[0].get_clim() for axes in canvas.figure.axes] == [(10, 11), (0, 1)]


@pytest.mark.slow
def test_the_saved_picture_shows_the_forcing_asked_for(make_result, tmp_path):
    result = make_result((2, 2), basis_size=None)
    result.std[1][:] = np.nan
    shares = []
    for forcing in result.forcings:
        plot(result, tmp_path / "a.png", forcing)
        shares.append((np.abs(imread(tmp_path / "a.png")[..., :3] - 0.75) < 0.01).all(-1).mean())
    assert shares[0] < 0.01 and shares[1] > 0.15


def test_slices_show_the_field_in_their_planes(make_result):
    result = make_result((4, 4, 4), basis_size=None)
    result.mean[0][:] = result.points @ [1, 10, 100]
    panels = draw(result).axes[::2]
    assert [axes.get_title() for axes in panels] == [
        "Mean, z = 0.5",
        "Mean, y = 0.5",
        "Mean, x = 0.75",
    ]
    shades = [axes.collections[0].get_array() for axes in panels]
    np.testing.assert_allclose(
        [(s.min(), s.max()) for s in shades], [(50, 61), (5, 106), (0.75, 110.75)]
    )


def test_a_band_spans_two_sds_and_an_undefined_sd_is_grey(make_result):
    result = make_result((4,))
    mean, std = result.mean[0], result.std[0]
    top, middle = draw(result).axes
    band = top.collections[0].get_paths()[0].vertices
    assert sorted(band[band[:, 0] == 0.5, 1]) == [mean[2] - 2 * std[2], mean[2] + 2 * std[2]]
    np.testing.assert_array_equal(middle.lines[0].get_ydata()[:5], std)
    assert not middle.collections
    std[1:3] = np.nan
    middle = draw(result).axes[1]
    grey = middle.collections[0].get_paths()[0].vertices[:, 0]
    assert (grey.min(), grey.max(), middle.get_title()) == (0, 0.75, "(grey: undefined)")


def test_a_legend_resolves_the_sd(make_result):
    result = make_result()
    flow = result.quantities["flow"]
    flow.mean[0], flow.std[0], flow.quantiles[0] = 1250.14159, 0.0718, 1250.12345
    flow.edges[0] += 1249
    flow.std[1] = np.nan
    texts = [draw(result, f, "flow").axes[0].get_legend().get_texts() for f in result.forcings]
    assert [t.get_text() for t in texts[0]] == ["mean 1250.142\nSD 0.0718", "50% quantile 1250.123"]
    assert texts[1][0].get_text().endswith("SD NaN")
