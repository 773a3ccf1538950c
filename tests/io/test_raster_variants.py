"""ASCII grids, coordinate systems and side-car files, as other programs write and read them."""

from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
import pytest

import hsfem_mpi as hs
from hsfem_mpi.io.arrays import open_array

rasterio = pytest.importorskip("rasterio")

PLACE = "xllcorner 100\nyllcorner 200\ncellsize 10\n"
HEAD = "ncols 3\nnrows 2\n" + PLACE
ROWS = "1 2 3\n4 5 6\n"
GRASS = "north: 220\nsouth: 200\neast: 130\nwest: 100\nrows: 2\ncols: 3\n"


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def grid(text):
    Path("a.asc").write_text(text)
    array = open_array(Path("a.asc"))
    return array.rows().take([0, 1]), *(own.coordinates.tolist() for own in array.dimensions)


def solved(forcing, bounds=((100, 130), (200, 220))):
    """With unit reaction and no flux, the mean of u is the mean of the forcing."""
    return hs.direct(
        {
            "mesh": {"cells": [3, 2], "bounds": bounds},
            "coefficient": {},
            "equation": {"reaction": 1},
            "boundary": {"elsewhere": {"flux": 0}},
            "forcings": {"f": forcing},
            "quantities": {"average": {"mean": "everywhere"}},
        }
    )


def exported_crs(result, **options):
    hs.export(result, "out.tif", pixel_size=np.ptp(result.points[:, 0]) / 8, **options)
    with rasterio.open("out.tif") as data:
        return data.crs and data.crs.to_epsg()


@pytest.mark.parametrize(
    "text",
    [
        "nrows 2\nncols 3\n" + PLACE + ROWS,
        PLACE + "NCOLS 3 NROWS 2\n1 2\n3 4 5\n6",
        "ncols 3\nnrows 2\nxllcentre 105\nyllcentre 205\ndx 10\ndy 10\n" + ROWS,
        HEAD + ROWS + "Made with\n7 8 9\n",
        HEAD + "1,2,3\n4, 5, 6\n",
        HEAD + "1,0 2,0 3,0\n0.4D+01 5 6\n",
        GRASS + ROWS,
        GRASS + "type: int\nmultiplier: 0.5\n2 4 6\n8 10 12\n",
        "DSAA\n3 2\n105 125\n205 215\n1 6\n4 5 6\n\n1 2 3\n",
    ],
)
def test_every_spelling_gives_the_same_grid(text):
    values, y, x = grid(text)
    assert (values.tolist(), y, x) == ([[1, 2, 3], [4, 5, 6]], [215, 205], [105, 115, 125])


@pytest.mark.parametrize(
    "text",
    [
        *(f"{HEAD}NODATA_value {w}\n1 2 {w}\n4 5 6" for w in ("null", "nan", "-1.#INF", "none", 0)),
        GRASS + "1 2 *\n4 5 6",
        GRASS + "null: -1\n1 2 -1\n4 5 6",
        "DSAA\n3 2\n105 125\n205 215\n1 6\n4 5 6\n1 2 1.70141e+038",
    ],
)
def test_every_spelling_of_no_data_is_missing(text):
    np.testing.assert_array_equal(grid(text)[0], [[1, 2, np.nan], [4, 5, 6]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "1 2 3\nNotes\n4 5 6", "line 7: holds text among the numbers"),
        (HEAD + ROWS + HEAD + ROWS, "line 8: holds text among the numbers"),
        (HEAD + ROWS + "7 8 9", "has 9 values, but declares 2 rows of 3"),
        (HEAD.replace("10\n", "ten\n") + ROWS, "its header holds text"),
    ],
)
def test_a_broken_grid_is_refused(text, message):
    with pytest.raises(hs.InputError, match=message):
        grid(text)


def test_arcinfos_projection_file_is_read(warned):
    Path("a.asc").write_text(HEAD + ROWS)
    Path("a.prj").write_text("Projection UTM\nZone 12\nDatum NAD83\nUnits METERS\nParameters\n")
    assert exported_crs(solved({"raster": "a.asc"})) == 26912
    assert not warned()
    Path("a.prj").write_text("Projection GEOGRAPHIC\nDatum WGS84\nUnits DD\nParameters\n")
    solved({"raster": "a.asc"})
    assert "is in degrees" in warned()


def test_the_system_in_a_side_car_overrides_the_tiffs_as_in_gdal():
    place = rasterio.Affine(10, 0, 100, 0, -10, 220)
    with rasterio.open("a.tif", "w", "GTiff", 3, 2, 1, "EPSG:32633", place, "float32") as data:
        data.write(np.ones((1, 2, 3)))
    text = escape(rasterio.crs.CRS.from_epsg(25832).to_wkt(), {'"': "&quot;"})
    Path("a.tif.aux.xml").write_text(f"<PAMDataset><SRS>{text}</SRS></PAMDataset>")
    with rasterio.open("a.tif") as data:
        assert data.crs.to_epsg() == 25832
    assert exported_crs(solved({"raster": "a.tif"})) == 25832


@pytest.mark.parametrize("west", [0, 400])
@pytest.mark.parametrize(("per_km", "code"), [(1000, 32633), (1, None)])
def test_coordinates_in_km_serve_a_mesh_in_metres_or_in_km(west, per_km, code, warned):
    xarray = pytest.importorskip("xarray")
    axes = {"y": ("y", [1.5, 0.5], {"units": "km"})}
    axes["x"] = ("x", west + np.array([0.5, 1.5, 2.5]), {"units": "kilometers"})
    array = xarray.DataArray([[1, 2, 3], [4, 5, 9]], axes, ("y", "x"), attrs={"crs": "EPSG:32633"})
    result = solved({"raster": array}, per_km * np.array([[west, west + 3], [0, 2]]))
    assert result.quantities["average"].mean.item() == pytest.approx(4)
    assert ("The mesh is taken to be in" in warned()) == (code is None)
    assert exported_crs(result) == code


def test_a_system_that_a_geotiff_cannot_hold_draws_a_warning(warned):
    result = solved(1)
    for system in ("EPSG:2056", "EPSG:4326", rasterio.crs.CRS.from_epsg(2263).to_wkt()):
        assert exported_crs(result, crs=system) and not warned()
    pole = "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=40 +lon_0=10 +R=6371000"
    assert exported_crs(result, crs=rasterio.crs.CRS.from_proj4(pole).to_wkt()) is None
    assert "cannot hold the coordinate system" in warned()


def test_a_new_map_does_not_keep_the_pyramids_of_the_old_one():
    hs.export(solved(1), "out.tif", pixel_size=1)
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open("out.tif", "r+") as data:
        data.build_overviews([2])
    for ending in ("aux.xml", "msk", "txt"):
        Path(f"out.tif.{ending}").write_text("<PAMDataset/>")
    assert Path("out.tif.ovr").exists()
    hs.export(solved(7), "out.tif", pixel_size=1)
    assert sorted(path.name for path in Path().iterdir()) == ["out.tif", "out.tif.txt"]
    with rasterio.open("out.tif") as data:
        assert data.read(1, out_shape=(10, 15)) == pytest.approx(7)
