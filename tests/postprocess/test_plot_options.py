"""Contours, wells, scales, slices and the caller's Axes, read back from the figures."""

import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import hsfem_mpi as hs
from hsfem_mpi.cli import serial
from hsfem_mpi.cli.arguments import parse
from hsfem_mpi.mesh.box import box_mesh
from hsfem_mpi.postprocess.pictures.scales import choose_scale

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def field_result(points, cells, mean, **more):
    return hs.Result(points, cells, ["f"], mean[None], np.abs(mean)[None] / 10, **more)


def titles(figure):
    return [axes.get_title() for axes in figure.axes]


def marks(axes):
    return {line.get_label(): line.get_xydata().tolist() for line in axes.lines}


def labels(axes):
    return {text.get_text(): np.array(text.get_position()) for text in axes.texts}


def colours_at(axes, *places):
    canvas = FigureCanvasAgg(axes.figure)
    canvas.draw()
    columns, rows = axes.transData.transform(places).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][rows, columns] / 255


def arrows(axes):
    """The tips of the colour bar."""
    return len([patch for patch in axes.child_axes[0].patches if patch.get_visible()])


@pytest.fixture
def well():
    """A cone of depression, on a mesh that has most of its nodes beside the well."""
    mesh = box_mesh((30, 30), [[-1, 1], [-1, 1]])
    points = mesh.points**5
    head = np.log(np.linalg.norm(points, axis=1).clip(1e-6))
    return field_result(points, mesh.cells, head)


@pytest.fixture
def bracket():
    """An L: a wall at x < 1 on a plate at z < 1. The mean is x + 10 y + 100 z."""
    mesh = box_mesh((4, 2, 3), [[0, 4], [0, 2], [0, 3]])
    cells = mesh.cells[(mesh.centroids[:, [0, 2]] < 1).any(axis=1)]
    nodes, cells = np.unique(cells.ravel(), return_inverse=True)
    points = mesh.points[nodes]
    return field_result(points, cells.reshape(-1, 4), points @ [1, 10, 100])


def test_labels_lie_on_their_contours_far_from_the_origin():
    mesh = box_mesh((6, 6), [[512_000, 515_000], [5_403_000, 5_405_000]])
    result = field_result(mesh.points, mesh.cells, 1250 + (mesh.points[:, 0] - 512_000) / 1000)
    found = labels(hs.plot(result, panels="mean").axes[0])
    assert list(found) == ["1250.5", "1251", "1251.5", "1252", "1252.5"]
    for text, (x, _) in found.items():
        assert 1250 + (x - 512_000) / 1000 == pytest.approx(float(text), abs=1e-6)
    mean, std = hs.plot(result, contours=[1251.25, 7]).axes
    assert list(labels(mean)) == ["1251.25"] and "125.1" in labels(std)
    assert not any(axes.texts for axes in hs.plot(result, contours=False).axes)


def test_a_constant_has_no_contours():
    mesh = box_mesh((6, 6))
    noise = np.random.default_rng(0).normal(20, 1e-14, len(mesh.points))
    axes = hs.plot(field_result(mesh.points, mesh.cells, noise), panels="mean").axes[0]
    colours, _outline = axes.collections
    assert colours.get_clim() == pytest.approx((18, 22)) and not axes.texts


def test_wells_are_those_of_the_forcing_and_differ_by_sign(make_result):
    sources = np.array([[0, 0.5, 0.5, 1], [1, 0.2, 0.3, -5], [1, 0.7, 0.6, 2], [1, 0.1, 0.1, 0]])
    result = make_result(sources=sources)
    figure = hs.plot(result["tilt"])
    for axes in figure.axes:
        assert marks(axes) == {"sink": [[0.2, 0.3]], "source": [[0.7, 0.6]]}
        assert [line.get_marker() for line in axes.lines] == ["v", "^"]
    assert [text.get_text() for text in figure.legends[0].texts] == ["sink", "source"]
    bare = hs.plot(result, panels="mean", wells=False)
    assert not bare.axes[0].lines and not bare.legends


def test_a_well_does_not_swamp_the_colours(well):
    axes = hs.plot(well, panels="mean").axes[0]
    low, high = axes.collections[0].get_clim()
    # 1% of the square lies within this radius.
    assert low == pytest.approx(np.log(np.sqrt(0.04 / np.pi)), abs=0.3)
    assert high == well.mean.max()
    assert (axes.get_title(), arrows(axes)) == ("Mean\n(min -13.82)", 1)


def test_given_limits(well):
    full = hs.plot(well, panels="mean", limits="full").axes[0]
    assert full.collections[0].get_clim() == (well.mean.min(), well.mean.max())
    assert (full.get_title(), arrows(full)) == ("Mean", 0)
    mean, std = hs.plot(well, limits={"mean": (-2, 0), "std": (None, 5)}).axes
    assert (mean.collections[0].get_clim(), arrows(mean)) == ((-2, 0), 2)
    assert std.collections[0].get_clim() == (well.std.min(), 5)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_log_scale_spaces_decades_evenly_and_gives_zero_a_colour(sign):
    mesh = box_mesh((20, 2))
    x = mesh.points[:, 0]
    result = field_result(mesh.points, mesh.cells, sign * np.where(x > 0.12, 10 ** (4 * x), 0))
    axes = hs.plot(result, panels="mean", log=True).axes[0]
    steps = np.diff(axes.collections[0].norm(sign * np.array([10.0, 100, 1000, 10_000])))
    assert steps.tolist() == pytest.approx([steps[0]] * 3)
    assert abs(labels(axes)["100" if sign > 0 else "−100"][0] - 0.5) < 1e-9
    end = matplotlib.colormaps["viridis"](0.0 if sign > 0 else 1.0)
    assert colours_at(axes, (0.05, 0.5))[0] == pytest.approx(end, abs=0.03)


def test_a_log_scale_of_both_signs_and_of_nothing():
    def scale(values):
        return choose_scale(values, np.ones(len(values)), (None, None), log=True, robust=True)

    both = scale(np.linspace(-10, 10, 101) ** 3)
    assert both.levels().tolist() == [-1000, -100, -10, -1, 0, 1, 10, 100, 1000]
    assert scale(np.array([-1e-17, 0, 1, 10, 100])).low > 0
    for values in (np.zeros(3), np.full(3, np.nan)):
        assert (scale(values).low, scale(values).high) == (0, 1)


def test_curves_take_limits_a_log_scale_and_wells(make_result):
    result = make_result((4,), sources=np.array([[0, 0.5, -1]]))
    mean, std, k = hs.plot(result, panels=["mean", "std", "k"], limits=(-3, -0.1), log=True).axes
    assert (mean.get_ylim(), marks(mean)["sink"]) == ((-3, -0.1), [[0.5, -1]])
    assert [axes.get_yscale() for axes in (mean, std, k)] == ["symlog", "symlog", "linear"]


def test_chosen_slices_of_a_part_that_is_no_box(bracket):
    result = replace(bracket, sources=np.array([[0, 3, 1, 0.9, -1]]))
    figure = hs.plot(result, panels="mean", slices=["z=1", "Z = 2.5", "z=3"], limits="full")
    assert titles(figure) == ["Mean, z = 1", "Mean, z = 2.5", "Mean, z = 3"]
    shades = [axes.collections[0].get_array() for axes in figure.axes]
    assert [(s.min(), s.max()) for s in shades] == [(100, 124), (250, 271), (300, 321)]
    assert [marks(axes) for axes in figure.axes[:2]] == [
        {"sink": [[3, 1]]},
        {"sink, projected": [[3, 1]]},
    ]


@pytest.mark.parametrize(
    ("word", "message"),
    [("z=4", "spans 0 to 3"), ("w=1", "such as 'z=0.01'"), ("z=nan", "is no slice")],
)
def test_slices_that_are_refused(bracket, word, message):
    with pytest.raises(hs.InputError, match=message):
        hs.plot(bracket, slices=word)


@pytest.mark.slow
@pytest.mark.parametrize(("view", "place"), [("surface", (2.5, 1, 1)), ("underside", (0, 1, 1.5))])
def test_a_surface_shows_the_face_nearest_to_the_eye(bracket, view, place):
    result = replace(bracket, sources=np.array([[0, *place, 1]]))
    options = {"panels": "mean", "slices": view, "limits": (0, 400)}
    (on_paper,) = marks(hs.plot(result, **options).axes[0])["source, projected"]
    wanted = matplotlib.colormaps["viridis"](np.dot(place, [1, 10, 100]) / 400)
    found = colours_at(hs.plot(bracket, **options).axes[0], on_paper)[0]
    assert found == pytest.approx(wanted, abs=0.03)


def test_a_capture_map(capture_map):
    figure = hs.plot(capture_map)
    assert titles(figure) == [
        *("Mean of $river$", "SD of $river$"),
        *("Chance that $river$ > 0", "Chance that $river$ > 2.5"),
    ]
    assert not any(axes.title.get_parse_math() for axes in figure.axes)
    assert "rate −1000" in figure.texts[0].get_text()
    places = {text: x for text, (x, _) in labels(figure.axes[2]).items()}
    assert places == pytest.approx({"5%": 0.05, "50%": 0.5, "95%": 0.95})
    (axes,) = hs.plot(capture_map["tilt"], panels="exceedance_2", log=True).axes
    assert axes.collections[0].get_clim() == (0, 1)
    assert axes.collections[0].get_array().max() == 0.25


def test_the_callers_axes_and_nothing_else_are_drawn_into(make_result, bracket):
    figure = Figure((7, 5))
    axes = figure.subfigures(1, 1).subplots(2, 3).ravel()
    settings, had_pyplot = matplotlib.rcParams.copy(), "matplotlib.pyplot" in sys.modules
    assert hs.plot(make_result(), ax=axes[:2]) is figure
    hs.plot(bracket, ax=axes[2])
    hs.plot(make_result((4,)), forcing="tilt", ax=axes[3], panels="std")
    hs.plot(make_result(), quantity="centre", ax=axes[4], limits=(0, 200), log=True)
    assert titles(figure) == [
        *("one: Mean", "one: Standard deviation", "f: Mean, z = 2.25"),
        *("tilt", "one", ""),
    ]
    assert (axes[4].get_yscale(), axes[4].lines[-1].get_xdata()[0]) == ("log", 100)
    assert figure.get_size_inches().tolist() == [7, 5] and not figure.texts
    assert dict.items(matplotlib.rcParams) == dict.items(settings)
    assert ("matplotlib.pyplot" in sys.modules) == had_pyplot
    with pytest.raises(hs.InputError, match="has 1 Axes, and the picture needs 2"):
        hs.plot(make_result(), ax=axes[5], panels=["mean", "k"])
    assert not axes[5].has_data()


@pytest.mark.slow
def test_without_an_output_the_figure_shows_in_a_notebook(make_result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    figure = hs.plot(make_result())
    assert titles(figure) == ["Mean", "Standard deviation"]
    assert figure._repr_png_().startswith(b"\x89PNG") and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_flags_reach_the_picture(bracket, tmp_path, monkeypatch):
    figures, plot = [], hs.plot
    result = replace(bracket, sources=np.array([[0, 3, 1, 0.9, -1]]))
    monkeypatch.setattr(hs, "plot", lambda _, *a, **k: figures.append(plot(result, *a, **k)))

    def command(flags):
        serial.plot(parse(["plot", "r.h5", "-o", str(tmp_path / "a.svg"), *flags.split()]))
        return figures[-1].axes

    std, mean = command(
        "--panel std --panel mean --slice y=1 --limits -5,50 --log --no-wells "
        "--contours std=none --contours mean=77"
    )
    assert std.get_title() == "Standard deviation, y = 1"
    assert std.collections[0].get_clim() == (-5, 50) and mean.collections[0].norm.linthresh > 0
    assert (list(labels(std)), list(labels(mean)), marks(mean)) == ([], ["77"], {})
    for flags in ("--limits 1", "--contours a,b", "--limits 0,1 --limits 0,2"):
        with pytest.raises(hs.InputError, match=r"such as|name each panel"):
            command(flags)
