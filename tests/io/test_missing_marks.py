"""Numbers that stand for a missing value are never read as data in silence."""

import re

import numpy as np
import pytest

import hsfem_mpi as hs
from hsfem_mpi.io.missing import mark_advice, suspected_mark, without_marks

SINGLE = np.finfo("f4")
MARKS = [-9999, -9999.9, -999999, -999, -999.25, 9999, 1e20, 1e30, -1e30, SINGLE.min, SINGLE.max]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("mark", MARKS)
def test_a_mark_is_found_and_the_advised_key_removes_it(mark, dtype):
    values = np.array([3, np.nan, mark, 5], dtype)
    found = suspected_mark(values)
    assert found == values[2]
    advised = float(re.search(r"`missing = (\S+)`", mark_advice(found))[1])
    np.testing.assert_array_equal(without_marks(values, [advised]), [3, np.nan, np.nan, 5])


@pytest.mark.parametrize(
    "values", [[-800, -999, -1200], [5000, 9999], [9999], [-9999.01, 2], [1e29, np.inf], []]
)
def test_ordinary_values_are_no_marks(values):
    assert suspected_mark(values) is None


@pytest.mark.parametrize("mark", [-999999.99, -99999.999, -9999999999, -9.99e8, 9.999e20, 99999.9])
def test_a_run_of_nines_is_a_mark_where_it_stands_out(mark):
    assert suspected_mark([3, mark, 5]) == mark
    assert suspected_mark([0.9 * mark, mark]) is None
    advised = float(re.search(r"`missing = (\S+)`", mark_advice(mark))[1])
    assert np.isnan(without_marks([3, mark], [advised])).tolist() == [False, True]


@pytest.mark.parametrize("value", [-1e6, 1e7, 9990, 0.9999, -99])
def test_round_numbers_and_short_runs_of_nines_are_values(value):
    assert suspected_mark([0, value]) is None


def test_a_sure_mark_is_found_among_large_values():
    assert suspected_mark([-8000, -9999, -12000]) == -9999


def test_a_declared_mark_spares_its_neighbours():
    assert np.isnan(without_marks([-999999, -999998, 0], [-999999])).tolist() == [1, 0, 0]


def test_dense_integers_may_pass_through_a_mark():
    assert suspected_mark(np.arange(-10_100, -9_900)) is None
    assert suspected_mark(np.arange(-9_999, -9_900)) == -9999


def sealed(forcing, **more):
    """With unit reaction and no flux, the mean of u is the mean of the forcing."""
    return {
        "mesh": {"cells": [3, 2], "bounds": [[0, 30], [0, 20]]},
        "coefficient": {},
        "equation": {"reaction": 1},
        "boundary": {"elsewhere": {"flux": 0}},
        "forcings": {"f": forcing},
        "quantities": {"average": {"mean": "everywhere"}},
    } | more


def average(problem):
    return hs.direct(problem).quantities["average"].mean.item()


def packed_raster(kind, folder, stored):
    """A raster whose values are stored / 100 + 1."""
    if kind == "tif":
        rasterio = pytest.importorskip("rasterio")
        place = rasterio.Affine(10, 0, 0, 0, -10, 20)
        with rasterio.open(folder / "a.tif", "w", "GTiff", 3, 2, 1, None, place, "int16") as data:
            data.write(stored, 1)
            data.scales, data.offsets = [0.01], [1]
        return folder / "a.tif"
    xarray = pytest.importorskip("xarray")
    grid = {"y": [15.0, 5.0], "x": [5.0, 15.0, 25.0]}
    array = xarray.DataArray(stored, grid, attrs={"scale_factor": 0.01, "add_offset": 1.0})
    array.to_netcdf(folder / "a.nc", engine="scipy")
    return xarray.load_dataarray(folder / "a.nc") if kind == "xarray" else folder / "a.nc"


@pytest.mark.parametrize("kind", ["tif", "nc", "xarray"])
def test_a_mark_is_found_among_a_rasters_stored_numbers(kind, tmp_path, warned):
    stored = np.array([[100, 100, 100], [100, -9999, 100]], "i2")
    raster = {"raster": packed_raster(kind, tmp_path, stored)}
    average(sealed(raster))
    assert "holds -9999 on the mesh" in (text := warned()) and "`missing = -9999`" in text
    assert average(sealed(raster | {"missing": []})) == pytest.approx((10 - 98.99) / 6)
    assert not warned()
    with pytest.raises(hs.InputError, match=r"has no data at \(1\d"):
        average(sealed(raster | {"missing": -9999}))


@pytest.mark.parametrize("mark", [-9999, -999999, 1e30])
def test_a_function_warns_of_a_mark_and_may_lack_the_values_that_it_does_not_use(mark, warned):
    heads = np.full(12, 2.0)
    heads[5] = mark  # an inner node
    for keys, is_warned in [({}, True), ({"missing": mark}, False)]:
        boundary = {"elsewhere": {"value": {"file": heads, "at": "nodes", **keys}}}
        assert average(sealed(2, boundary=boundary)) == pytest.approx(2)
        assert ("usually marks a missing value" in warned()) == is_warned


@pytest.mark.parametrize("suffix", ["npy", "csv"])
@pytest.mark.parametrize("use", ["realisations", "modes", "forcings"])
def test_a_mark_in_one_of_many_rows_is_refused_with_its_row(use, suffix, tmp_path):
    rows, path = np.full((3, 6), 0.1), tmp_path / f"a.{suffix}"
    rows[1, 2] = 1e30
    (np.save if suffix == "npy" else np.savetxt)(path, rows)
    problem = {"mesh": {"cells": [6]}, "coefficient": {}, "forcings": {"f": 1}}
    if use == "forcings":
        problem["forcings"] = {"f": {"table": path}}
    else:
        problem["coefficient"] = {use: {"file": path}, "transform": "exp"}
    with pytest.raises(hs.InputError, match=r"row 2: holds 1e\+30.*`missing = 1e\+30`"):
        hs.direct(problem)


def test_an_empty_list_lets_rows_hold_any_number():
    rows = np.full((1, 12), -9999.0)
    forcing = {"table": rows, "at": "nodes", "missing": []}
    assert average(sealed(forcing)) == pytest.approx(-9999)


@pytest.mark.parametrize("given", ["none", [1, "a"], np.nan, True])
def test_the_key_takes_only_numbers(given):
    with pytest.raises(hs.InputError, match="missing: must be a finite number"):
        average(sealed({"file": np.ones(12), "at": "nodes", "missing": given}))
