"""Rasters as functions of space, against rasterio's own sampling and closed forms."""

import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from support import gap

import hsfem_mpi as hs
from hsfem_mpi.config.functions.read import read_function
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.mesh.box import box_mesh
from hsfem_mpi.mesh.mesh import Group
from hsfem_mpi.mesh.refine import refine

rasterio = pytest.importorskip("rasterio")
xarray = pytest.importorskip("xarray")
Affine = rasterio.Affine

pytestmark = pytest.mark.filterwarnings("ignore:Use `@` matmul")

WEST, SOUTH = 500_000.0, 5_600_000.0
# 24 x 16 pixels of 10 m, with a margin of 20 m around the site of 200 x 120 m.
NORTH_UP = Affine(10, 0, WEST - 20, 0, -10, SOUTH + 140)
X, Y = WEST - 15 + 10 * np.arange(24), SOUTH + 135 - 10 * np.arange(16)
NOISE = np.random.default_rng(0).uniform(1, 2, (16, 24))
SITE = {"cells": [7, 5], "bounds": [[WEST, WEST + 200], [SOUTH, SOUTH + 120]]}


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def site(*counts, jitter=0.0):
    mesh = box_mesh(list(counts))
    moves = np.random.default_rng(1).uniform(-jitter, jitter, mesh.points.shape) / counts
    moves[np.unique(mesh.boundary)] = 0
    d = len(counts)
    return replace(mesh, points=(mesh.points + moves) * [200, 120, 30][:d] + [WEST, SOUTH, -30][:d])


def plane(x, y=SOUTH, z=0):
    return 5 + 0.02 * (x - WEST) - 0.03 * (y - SOUTH) + 0.1 * z


def save_tiff(name, values, transform=NORTH_UP, crs="EPSG:32633", edit=None, **options):
    values = values.reshape(-1, *values.shape[-2:])
    count, height, width = values.shape
    with rasterio.open(
        name, "w", "GTiff", width, height, count, crs, transform, values.dtype, **options
    ) as data:
        data.write(values)
        if edit:
            edit(data)
    return name


def save_ascii(name, values, origin=f"xllcorner {WEST - 20}\nyllcorner {SOUTH - 20}", size=10):
    header = f"ncols {values.shape[1]}\nnrows {len(values)}\n{origin}\ncellsize {size}"
    np.savetxt(name, values, header=f"{header}\nNODATA_value -9999", comments="")
    return name


def labelled(values=NOISE, **coordinates):
    coordinates = coordinates or {"y": Y, "x": X}
    return xarray.DataArray(values, coordinates, list(coordinates), name="f")


def save_netcdf4(name, array, **options):
    with h5py.File(name, "w") as file:
        data = file.create_dataset("f", data=array.values, **options)
        for axis, own in enumerate(array.dims):
            file[own] = array[own].values
            file[own].make_scale(own)
            data.dims[axis].attach_scale(file[own])
    return name


def values_of(table, rule):
    return read_function(Keys({"f": table}, "p.toml", Path()), "f", rule.mesh)(rule)


def nodes(mesh):
    return Quadrature(mesh, np.arange(len(mesh.points))[:, None])


def total(table, rule):
    return rule.integrals(values_of(table, rule)).sum()


def refused(table, rule, words):
    with pytest.raises(hs.InputError, match=words) as caught:
        values_of(table, rule)
    assert str(caught.value).startswith("p.toml: f")


# Turned and sheared, with its middle on the site's.
ROTATED = Affine(10.9, 5.9, WEST - 78, 5.1, -12.7, SOUTH + 100.4)
SOUTH_UP = Affine(10, 0, WEST - 20, 0, 10, SOUTH - 20)


@pytest.mark.parametrize("transform", [NORTH_UP, SOUTH_UP, ROTATED])
@pytest.mark.parametrize("key", ["raster", "file"])
def test_a_node_takes_the_pixel_that_rasterio_gives(transform, key):
    mesh = site(9, 7, jitter=0.3)
    with rasterio.open(save_tiff("a.tif", NOISE, transform)) as data:
        wanted = np.array(list(data.sample(mesh.points + np.array([1e-8, 1e-9 * transform.e]))))
    assert np.array_equal(values_of({key: "a.tif"}, nodes(mesh)), wanted)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [NORTH_UP, ROTATED])
@pytest.mark.parametrize("counts", [(3, 2), (31, 23), (3, 2, 2)])
def test_a_plane_is_reproduced_by_every_rule(transform, counts):
    centres = transform * np.meshgrid(np.arange(24) + 0.5, np.arange(16) + 0.5)
    table = {"raster": save_tiff("a.tif", plane(*centres), transform), "interpolation": "linear"}
    mesh = site(*counts, jitter=0.2)
    rules = [nodes(mesh), Quadrature(mesh, centroid=True), Quadrature(mesh, mesh.boundary)]
    for rule in [*rules, Quadrature(mesh), Quadrature(refine(mesh))]:
        assert gap(values_of(table, rule), plane(*rule.coordinates[:2])) < 1e-9


def test_pixel_is_point_keeps_the_values_on_their_points(monkeypatch):
    def as_points(data):
        data.update_tags(AREA_OR_POINT="Point")

    save_tiff("a.tif", plane(*np.meshgrid(X, Y)), edit=as_points)
    # The file's own tie point is the first value's place, and not its pixel's corner.
    assert np.array([X[0], Y[0]]).tobytes() in Path("a.tif").read_bytes()
    monkeypatch.setenv("GTIFF_POINT_GEO_IGNORE", "YES")
    mesh = site(7, 5)
    found = values_of({"raster": "a.tif", "interpolation": "linear"}, nodes(mesh))
    assert gap(found[:, 0], plane(*mesh.points.T)) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("interpolation", ["nearest", "linear"])
def test_all_formats_agree_and_only_tiff_needs_rasterio(interpolation, monkeypatch, warned):
    mesh = site(8, 6, jitter=0.2)
    rules, how = [nodes(mesh), Quadrature(mesh)], {"interpolation": interpolation}
    wanted = [values_of({"raster": save_tiff("a.tif", NOISE)} | how, rule) for rule in rules]
    labelled().to_netcdf("falling.nc", engine="scipy")
    labelled().sortby("y").T.expand_dims("time").to_netcdf("rising.nc", engine="scipy")
    sources = [
        *("falling.nc", "rising.nc", save_netcdf4("four.nc", labelled())),
        *(labelled(), labelled().sortby("x", ascending=False), save_ascii("corner.asc", NOISE)),
        save_ascii("centre.asc", NOISE, f"XLLCENTER {X[0]}\nYLLCENTER {Y[-1]}"),
    ]
    monkeypatch.setitem(sys.modules, "rasterio", None)
    for source in sources:
        for key in ("raster", "file"):
            for rule, values in zip(rules, wanted, strict=True):
                assert gap(values_of({key: source} | how, rule), values) < 1e-9
    Path("wide.asc").write_text(Path("corner.asc").read_text(), encoding="utf-16")
    assert gap(values_of({"raster": "wide.asc"} | how, rules[0]), wanted[0]) < 1e-9
    assert not warned()
    refused({"raster": "a.tif"}, rules[0], "pip install rasterio")


@pytest.mark.parametrize("counts", [(1, 1), (3, 2), (7, 5), (20, 12), (47, 31)])
def test_a_total_is_kept_and_no_value_overshoots(counts):
    spots = np.where(NOISE > 1.9, 1000 * NOISE, 0)
    rule = Quadrature(site(*counts, jitter=0.3))
    values = values_of({"raster": save_tiff("a.tif", spots), "scale": 1e-3}, rule)
    wanted = 1e-3 * 100 * spots[2:-2, 2:-2].sum()
    assert rule.integrals(values).sum() == pytest.approx(wanted, rel=1e-9)
    assert 0 <= values.min() <= values.max() <= 1e-3 * spots.max()


def test_totals_on_edges_on_faces_and_in_volumes(warned):
    table = {"raster": save_tiff("a.tif", NOISE)}
    flat, solid = site(3, 2), site(3, 2, 2)
    west = flat.boundary[(flat.points[flat.boundary, 0] == WEST).all(axis=1)]
    top = solid.boundary[(solid.points[solid.boundary, 2] == 0).all(axis=1)]
    on_map = 100 * NOISE[2:-2, 2:-2].sum()
    assert total(table, Quadrature(flat, west)) == pytest.approx(10 * NOISE[2:-2, 2].sum(), 1e-9)
    assert total(table, Quadrature(solid, top)) == pytest.approx(on_map, 1e-9)
    assert total(table, Quadrature(solid)) == pytest.approx(30 * on_map, 2e-3)
    assert not warned()
    fine = save_tiff("fine.tif", np.ones((160, 240)), NORTH_UP * Affine.scale(0.1))
    assert total({"raster": fine}, Quadrature(site(1, 1, 1))) == pytest.approx(200 * 120 * 30)
    assert "too fine for every pixel to count" in warned()


def test_uneven_axes_depths_and_lines():
    x = WEST + np.array([-5, 3, 40, 47, 130, 210.0])
    y, depth = SOUTH + np.array([125, 100, 20, 0.0]), np.array([0, 4, 30.0])
    z3, y3, x3 = np.meshgrid(-depth, y, x, indexing="ij")
    solid, line = labelled(plane(x3, y3, z3), depth=depth, y=y, x=x), labelled(plane(x), x=x)
    for array, mesh in ((solid, site(3, 2, 2)), (line, site(9))):
        array.to_netcdf("a.nc", engine="scipy")
        rule = Quadrature(mesh)
        found = values_of({"raster": "a.nc", "interpolation": "linear"}, rule)
        assert gap(found, plane(*rule.coordinates)) < 1e-9
    refused({"raster": line[[0, 2, 1, 3, 4, 5]]}, rule, "out of order")
    refused({"raster": save_tiff("a.tif", NOISE)}, rule, "the mesh is 1D")


def test_the_bounds_of_netcdf_give_the_pixels():
    array = labelled(np.array([1.0, 7.0]), x=WEST + np.array([10, 110.0]))
    ends = WEST + np.array([[0, 20], [20, 200.0]])
    with h5py.File(save_netcdf4("four.nc", array), "a") as file:
        file["x"].attrs["bounds"], file["ends"] = "ends", ends
    array["x"].attrs["bounds"] = "ends"
    array.to_dataset().assign(ends=(("x", "two"), ends)).to_netcdf("three.nc", engine="scipy")
    for name in ("three.nc", "four.nc"):
        assert total({"raster": name}, Quadrature(site(7))) == pytest.approx(20 + 7 * 180)


def test_packed_values():
    def pack(data):
        data.scales, data.offsets = [0.001], [3]

    stored, rule = (1000 * NOISE).astype(np.int16), Quadrature(site(7, 5))
    wanted = values_of({"raster": labelled(0.001 * stored + 3)}, rule)
    labelled(stored).assign_attrs(scale_factor=0.001, add_offset=3).to_netcdf(
        "a.nc", engine="scipy"
    )
    for name in (save_tiff("a.tif", stored, edit=pack), "a.nc"):
        assert gap(values_of({"raster": name}, rule), wanted) < 1e-9


def with_gaps(kind, gaps):
    """A raster of 2, with other stored values where it has no data."""

    def filled(mark, dtype="f4"):
        return np.where(gaps, mark, 2).astype(dtype)

    if kind == "ascii":
        return save_ascii("a.asc", filled(-9999))
    if kind == "netcdf":
        labelled(filled(-1, "i2")).assign_attrs(_FillValue=-1).to_netcdf("a.nc", engine="scipy")
        return "a.nc"
    if kind == "mask":
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True):
            return save_tiff("a.tif", filled(77), edit=lambda data: data.write_mask(~gaps))
    if kind == "alpha":
        return save_tiff("a.tif", np.array([filled(77, "u1"), 255 * ~gaps], "u1"), alpha="yes")
    mark = {"nodata": -9999.9, "nan": np.nan, "undeclared": np.finfo("f4").min}[kind]
    return save_tiff("a.tif", filled(mark), nodata=mark if kind == "nodata" else None)


@pytest.mark.parametrize(
    "kind", ["nodata", "nan", "undeclared", "mask", "alpha", "ascii", "netcdf"]
)
def test_no_data_is_refused_only_where_it_is_needed_and_never_blended_in(kind):
    gaps = np.ones((16, 24), dtype=bool)
    gaps[2:-2, 2:-2] = False
    mesh = site(3, 2)
    table = {"raster": with_gaps(kind, gaps), "interpolation": "linear"}
    for rule in (nodes(mesh), Quadrature(mesh), Quadrature(mesh, mesh.boundary)):
        assert (values_of(table, rule) == 2).all()
    # No quadrature point lies in this pixel.
    gaps[10, 3] = True
    table = {"raster": with_gaps(kind, gaps)}
    refused(table, Quadrature(mesh), r"no data at \(500015, 5600035\)")
    assert (values_of(table, Quadrature(mesh, mesh.boundary)) == 2).all()


def test_chunks_that_were_never_written_are_no_data():
    with h5py.File(save_netcdf4("a.nc", labelled()), "a") as file:
        half = file.create_dataset("half", NOISE.shape, float, chunks=(8, 24))
        half[:8] = 1
        for axis, own in enumerate("yx"):
            half.dims[axis].attach_scale(file[own])
    refused({"raster": "a.nc", "dataset": "half"}, Quadrature(site(3, 2)), "no data at")


def test_a_usual_mark_that_is_not_declared_draws_a_warning(warned):
    values_of({"raster": labelled(np.where(NOISE > 1.9, -9999, 1))}, Quadrature(site(3, 2)))
    assert "holds -9999 on the mesh" in warned()


def test_a_raster_needs_to_cover_only_its_region():
    mesh = site(4, 3)
    west = np.flatnonzero(mesh.centroids[:, 0] < WEST + 100)
    mesh = replace(mesh, groups=(Group("west", 1, 2, west),))
    half = {"raster": save_tiff("a.tif", NOISE[:, :12])}
    wanted = 100 * NOISE[2:-2, 2:12].sum() + 3 * 100 * 120
    for rule in (Quadrature(mesh), Quadrature(refine(mesh))):
        assert total({"regions": {"west": half, "elsewhere": 3}}, rule) == pytest.approx(wanted)
    refused({"regions": {"west": 3, "elsewhere": half}}, rule, "elsewhere.raster: a.tif: does not")


def test_a_mesh_outside_names_both_extents_and_degrees(warned):
    rule = nodes(site(3, 2))
    both = "spans x from 499980 to 500100, y .* needs x from 500000 to 500200, y"
    refused({"raster": save_tiff("a.tif", NOISE[:, :12])}, rule, both)
    refused({"raster": "a.tif"}, nodes(box_mesh([2, 2])), "the mesh seems to be in degrees")
    world = save_tiff("world.tif", NOISE, Affine(15, 0, -180, 0, -10, 80), "EPSG:4326")
    for source in (world, labelled(lat=np.arange(16), lon=np.arange(24))):
        refused({"raster": source}, rule, "the raster is in degrees and the mesh is not")
        warned()
        values_of({"raster": source}, nodes(box_mesh([2, 2])))
        assert "taken as longitude and latitude" in warned()
    values_of({"raster": labelled(y=Y - SOUTH, x=X - WEST)}, nodes(box_mesh([2, 2])))
    assert "no larger than one of its pixels" in warned()


def test_bands_and_times():
    layers, rule = np.array([k + 0 * NOISE for k in (1, 2, 3)]), nodes(site(2, 2))
    save_tiff("a.tif", layers, edit=lambda data: data.set_band_description(3, "Wet year"))
    series = labelled(layers, time=[0, 31, 59], y=Y, x=X)
    for source, band, wanted in (("a.tif", 2, 2), ("a.tif", "wet year", 3), (series, 3, 3)):
        assert (values_of({"raster": source, "band": band}, rule) == wanted).all()
    refused({"raster": "a.tif"}, rule, r"several bands; set `band` to one of 1, 2, 3 \('Wet year")
    refused({"raster": "a.tif", "band": 4}, rule, "has no band '4'")
    refused({"raster": series}, rule, "3 along 'time'; set `band`")
    refused({"raster": series, "band": 4}, rule, "from 1 to 3")


def test_a_file_that_fits_the_mesh_keeps_its_reading(warned):
    mesh = site(20, 12)
    rule, inner = Quadrature(mesh, centroid=True), NOISE[2:-2, 2:-2]
    wanted = values_of({"raster": labelled()}, rule)
    fitting = save_ascii("a.asc", inner, f"xllcorner {WEST}\nyllcorner {SOUTH}")
    assert np.array_equal(values_of({"file": fitting}, rule), wanted)
    assert not warned()
    for origin in (f"xllcenter {WEST}\nyllcenter {SOUTH}", "xllcorner 0\nyllcorner 0"):
        assert np.array_equal(values_of({"file": save_ascii("a.asc", inner, origin)}, rule), wanted)
        assert "write `raster` for `file`" in warned()
    refused({"file": "a.asc", "interpolation": "linear"}, rule, "unless you write `raster`")
    refused({"file": labelled(), "axes": "yx"}, rule, "has the shape")
    values_of({"file": labelled(y=np.arange(16), x=np.arange(24))}, nodes(box_mesh([2, 2])))
    assert "may only be indices" in warned()


def test_only_the_window_of_a_large_raster_is_read():
    side = 200_000
    shift = NORTH_UP * Affine.translation(-side // 2, -side // 2)
    layout = {"tiled": True, "blockxsize": 1024, "blockysize": 1024, "sparse_ok": True}
    with rasterio.open(
        "a.tif",
        "w",
        "GTiff",
        side,
        side,
        1,
        None,
        shift,
        "float32",
        np.nan,
        BIGTIFF="YES",
        **layout,
    ) as data:
        data.write(NOISE, 1, window=((side // 2, side // 2 + 16), (side // 2, side // 2 + 24)))
    found = total({"raster": "a.tif"}, Quadrature(site(7, 5)))
    assert found == pytest.approx(100 * NOISE[2:-2, 2:-2].sum())


def test_a_raster_of_many_tiles_with_a_falling_axis():
    x, y = WEST + np.linspace(0, 200, 1100), SOUTH + np.linspace(120, 0, 600)
    array, mesh = labelled(plane(*np.meshgrid(x, y)), y=y, x=x), site(40, 30, jitter=0.4)
    found = values_of({"raster": array, "interpolation": "linear"}, nodes(mesh))
    assert gap(found[:, 0], plane(*mesh.points.T)) < 1e-9


def test_a_cut_tiff_is_refused():
    rule = Quadrature(site(2, 2))
    with rasterio.open(save_tiff("a.tif", NOISE.astype("f4")), "r+") as data:
        # GDAL appends such tags, and would open the file without them.
        data.scales = [2]
    whole, wanted = Path("a.tif").read_bytes(), values_of({"raster": "a.tif"}, rule)
    assert wanted.min() > 2
    for size in (5, 100, len(whole) // 2, len(whole) - 150, len(whole) - 20, len(whole) - 1):
        Path("cut.tif").write_bytes(whole[:size])
        refused({"raster": "cut.tif"}, rule, "not a whole GeoTIFF")
    Path("cut.tif").write_bytes(Path(save_tiff("b.tif", NOISE)).read_bytes()[:-900])
    refused({"raster": "cut.tif"}, rule, "not a whole GeoTIFF")


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_only_the_named_local_file_is_read():
    rule = nodes(site(2, 2))
    wanted = values_of({"raster": save_tiff("a.tif", NOISE)}, rule)
    Path("odd #1?!.tif").write_bytes(Path("a.tif").read_bytes())
    assert np.array_equal(values_of({"raster": "odd #1?!.tif"}, rule), wanted)
    for name in ("/vsizip/a.zip/a.tif", "zip://a.zip!a.tif", "file://a.tif"):
        refused({"raster": name}, rule, "is no local file")
    Path("virtual.tif").write_text('<VRTDataset rasterXSize="24" rasterYSize="16"></VRTDataset>')
    refused({"raster": "virtual.tif"}, rule, "is no GeoTIFF")
    Path("bare.tfw").write_text(f"10\n0\n0\n-10\n{X[0]}\n{Y[0]}\n")
    refused({"raster": save_tiff("bare.tif", NOISE, None, None)}, rule, "does not say where")
    notes = '<PAMDataset><PAMRasterBand band="1">{}</PAMRasterBand></PAMDataset>'
    Path("a.tif.aux.xml").write_text(notes.format("<Scale>1.0</Scale>"))
    assert np.array_equal(values_of({"raster": "a.tif"}, rule), wanted)
    Path("a.tif.aux.xml").write_text(notes.format("<NoDataValue>0</NoDataValue>"))
    refused({"raster": "a.tif"}, rule, "gives it another NoDataValue")
    Path("a.tif.msk").touch()
    refused({"raster": "a.tif"}, rule, "its mask is in a.tif.msk")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"raster": NOISE}, "has no coordinates"),
        ({"raster": xarray.DataArray(NOISE, dims=("y", "x"))}, "has no coordinates"),
        ({"raster": "bare.asc"}, "its corner and cellsize"),
        ({"file": "bare.asc"}, "has the shape"),
        ({"raster": labelled(), "axes": "yx"}, "axes: has no meaning for a raster"),
        ({"raster": labelled(), "interpolation": "cubic"}, "unknown value 'cubic'"),
        ({"formula": 1, "band": 1}, "band: has no meaning without raster"),
        ("recharge.tif", "write .*raster = "),
    ],
)
def test_slips_are_named(table, words):
    save_ascii("bare.asc", NOISE, "dy 10")
    refused(table, nodes(site(2, 2)), words)


def test_a_problem_of_rasters_is_that_of_their_formulas():
    def problem(function):
        field = {"covariance": "gaussian", "length": 90, "count": 2, "std": function(0.05)}
        return {
            "mesh": SITE,
            "coefficient": {"mean": function(0.1), "modes": [function(0.02)], "field": field},
            "samples": {"count": 16},
            "boundary": {"left": {"value": function(1)}, "top": {"flux": function(0.01)}},
            "forcings": {"rain": function(1)},
        }

    save_tiff("a.tif", plane(*np.meshgrid(X, Y)))
    formula = f"(5 + 0.02 * (x - {WEST}) - 0.03 * (y - {SOUTH}))"

    def raster(scale):
        table = {"raster": "a.tif", "interpolation": "linear"}
        return table if scale == 1 else table | {"scale": scale}

    found, wanted = hs.direct(problem(raster)), hs.direct(problem(lambda s: f"{s} * {formula}"))
    assert max(gap(found.mean, wanted.mean), gap(found.std, wanted.std)) < 1e-8
    assert found.problem["raster_crs"] == ["EPSG:32633"]
    with pytest.raises(hs.InputError, match="also an input"):
        hs.direct(problem(raster), output="a.tif")


def test_coordinate_systems_are_compared_however_they_are_spelled(warned):
    crs = rasterio.crs.CRS.from_epsg(32633)
    Path("a.prj").write_text(crs.to_wkt(version="WKT1_ESRI"))
    with_crs = labelled().assign_coords(utm=xarray.DataArray(0, attrs={"crs_wkt": crs.to_wkt()}))
    with_crs = with_crs.assign_attrs(grid_mapping="utm")
    labelled().to_netcdf("a.nc", engine="scipy")
    with scipy.io.netcdf_file("a.nc", "a") as file:
        file.variables["f"].crs = "epsg:32633"
    other = save_tiff("b.tif", NOISE, crs="EPSG:25833")
    for source in (save_ascii("a.asc", NOISE), with_crs, "a.nc", save_tiff("a.tif", NOISE), other):
        coefficient = {"modes": [{"raster": source}]}
        problem = {"mesh": SITE, "coefficient": coefficient, "forcings": {"f": {"raster": other}}}
        systems = hs.load_problem(problem).equation.description["raster_crs"]
        if source is other:
            assert (systems, warned()) == (["EPSG:25833"], "")
        else:
            assert systems == ["EPSG:32633", "EPSG:25833"]
            assert "b.tif: its coordinate system 'EPSG:25833' is not that of" in warned()
