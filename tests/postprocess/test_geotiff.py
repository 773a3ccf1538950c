"""Maps, as rasterio reads them."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from support import gap, hsfem

import hsfem_mpi as hs
from hsfem_mpi.mesh.box import box_mesh

rasterio = pytest.importorskip("rasterio")

pytestmark = pytest.mark.filterwarnings("ignore:Use `@` matmul")

CORNER = np.array([500_000.0, 5_600_000.0])


def plane(x, y):
    return 5 + 0.02 * (x - CORNER[0]) - 0.03 * (y - CORNER[1])


def in_hole(x, y):
    return (abs(x - CORNER[0] - 75) < 25) & (abs(y - CORNER[1] - 60) < 20)


@pytest.fixture
def holed():
    """200 x 120 m with a hole, and multiples of a plane as its fields."""
    mesh = box_mesh([4, 3])
    points = mesh.points * [200, 120] + CORNER
    cells = mesh.cells[~in_hole(*points[mesh.cells].mean(axis=1).T)]
    mean = np.outer([1, 2], plane(*points.T))
    return hs.Result(points, cells, ["dry", "<wet> été"], mean, 10 * mean)


def read(path):
    with rasterio.open(path) as data:
        centres = np.meshgrid(np.arange(data.width) + 0.5, np.arange(data.height) + 0.5)
        bands = dict(zip(data.descriptions, data.read(masked=True), strict=True))
        return bands, data.transform * centres, data.crs


@pytest.mark.parametrize("size", [None, 10, 7])
def test_bands_hold_the_fields_inside_the_mesh_only(holed, size, tmp_path):
    hs.export(holed, tmp_path / "map.tif", pixel_size=size, crs="EPSG:32633")
    assert [path.name for path in tmp_path.iterdir()] == ["map.tif"]
    bands, (x, y), crs = read(tmp_path / "map.tif")
    assert list(bands) == ["mean: dry", "std: dry", "mean: <wet> été", "std: <wet> été"]
    assert (crs.to_epsg(), x[0, 1] - x[0, 0]) == (32633, size or 1)
    outside = in_hole(x, y) | (x > CORNER[0] + 200) | (y < CORNER[1])
    for band, factor in zip(bands.values(), (1, 10, 2, 20), strict=True):
        assert np.array_equal(band.mask, outside)
        assert gap(band.compressed(), factor * plane(x, y)[~outside]) < 1e-10


def test_a_capture_map_has_a_band_for_each_threshold(holed, tmp_path):
    chances = holed.mean[:, None] / np.array([[100], [200]])
    result = replace(holed, thresholds=np.array([0.1, 0.5]), exceedance=chances)
    hs.export(result, tmp_path / "map.tif", ["2"], 10)
    bands, centres, crs = read(tmp_path / "map.tif")
    assert list(bands)[2:] == ["exceedance 0.1: <wet> été", "exceedance 0.5: <wet> été"]
    assert abs(bands["exceedance 0.5: <wet> été"] - plane(*centres) / 100).max() < 1e-12
    assert crs is None


@pytest.mark.slow
def test_a_round_trip_keeps_the_values_and_the_coordinate_system(holed, tmp_path):
    whole = replace(holed, cells=box_mesh([4, 3]).cells)
    hs.export(whole, tmp_path / "in.tif", pixel_size=5, crs="32633")
    head = {"raster": tmp_path / "in.tif", "band": "mean: dry", "interpolation": "linear"}
    problem = {
        "mesh": {"cells": [5, 4], "bounds": np.transpose([CORNER + 10, CORNER + 110])},
        "coefficient": {"modes": [0.5]},
        "samples": {"count": 8},
        "boundary": {"elsewhere": {"value": head}},
    }
    hs.direct(problem, 0, tmp_path / "r.h5")
    hsfem("export", tmp_path / "r.h5", "-o", tmp_path / "out.tif", "--pixel-size", "4")
    bands, centres, crs = read(tmp_path / "out.tif")
    assert (crs.to_epsg(), bands["mean: 0"].count()) == (32633, 25 * 25)
    assert gap(bands["mean: 0"].data, plane(*centres)) < 1e-9


def test_doubt_about_the_coordinate_system_is_told(holed, tmp_path, caplog):
    mixed = replace(holed, problem={"raster_crs": ["EPSG:32633", "EPSG:25833"]})
    hs.export(mixed, tmp_path / "map.tif", pixel_size=10)
    assert read(tmp_path / "map.tif")[2] is None
    assert "rasters disagree" in caplog.text
    hs.export(mixed, tmp_path / "map.tif", pixel_size=10, crs="EPSG:4326")
    assert "not reprojected" in caplog.text


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("map.tif", {"pixel_size": 0}, "must be a number above 0"),
        ("map.tif", {"pixel_size": np.nan}, "must be a number above 0"),
        ("map.tif", {"pixel_size": 1e-300}, "raise the pixel size"),
        ("map.tif", {"pixel_size": 1e4}, "lower the pixel size"),
        ("map.tif", {"crs": "EPSG:1"}, "no known coordinate system"),
        ("map.tif", {"crs": "site.prj"}, "no known coordinate system"),
        ("map.vtu", {"crs": "EPSG:32633"}, "only a .tif file"),
    ],
)
def test_bad_options_leave_the_earlier_file(holed, name, options, words, tmp_path):
    (tmp_path / name).write_text("earlier")
    with pytest.raises(hs.InputError, match=words):
        hs.export(holed, tmp_path / name, **options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_other_dimensions_and_a_missing_rasterio_are_named(holed, tmp_path, monkeypatch):
    for counts in ([3], [1, 1, 1]):
        mesh = box_mesh(counts)
        result = hs.Result(mesh.points, mesh.cells, ["f"], mesh.points.T[:1], mesh.points.T[:1])
        with pytest.raises(hs.InputError, match=f"this one is {len(counts)}D"):
            hs.export(result, tmp_path / "map.tif")
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(hs.InputError, match="pip install rasterio"):
        hs.export(holed, tmp_path / "map.tif")
