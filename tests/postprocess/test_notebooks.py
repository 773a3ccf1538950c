"""Reprs, one forcing by name, and results in pandas and xarray."""

import doctest
import inspect
import json
import sys
from dataclasses import replace

import h5py
import meshio
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import FEW_SAMPLES, tolerates

import hsfem_mpi as hs
from hsfem_mpi.postprocess.exports.vtu import exceedance_fields, write_vtu

ODD = "<b>é/井</b> $x$"
ROD = {
    "mesh": {"cells": [8]},
    "coefficient": {"modes": [0.5]},
    "samples": {"count": 64},
    "forcings": {"low": 1, ODD: 8},
    "quantities": {"middle": {"point": [0.5], "exceeds": [1, 2]}, "all": {"mean": "everywhere"}},
}


@pytest.fixture
def result(make_refined):
    made = make_refined(
        forcings=("one", ODD),
        covariance=np.arange(8.0).reshape(2, 2, 2),
        sources=np.array([[1, 0.2, 0.3, -5], [0, 0.5, 0.5, 1]]),
    )
    return replace(made, mean=made.mean.values, std=made.std.values)


@tolerates(FEW_SAMPLES)
def test_reprs_of_a_problem_a_model_and_a_stored_result(tmp_path):
    problem = hs.load_problem(ROD)
    assert repr(problem).endswith(
        "9 nodes in 1D, 64 samples (sobol)\n  forcings: 2, quantities: 2>"
    )
    with hs.build(problem, tmp_path / "rod.h5") as model:
        assert repr(model).startswith("<Model 'rod.h5': 9 nodes in 1D, 64 samples (sobol), ")
        stored = model.solve(output=tmp_path / "r.h5")
    assert repr(model) == "<Model 'rod.h5': closed>"
    assert repr(stored) == (
        f"<Result: 9 nodes in 1D\n  forcings: 'low', '{ODD}'\n  quantities: 'middle', 'all'>"
    )
    assert repr(stored.std) == f"<float64 array of shape (2, 9), stored in {tmp_path / 'r.h5'}>"
    np.testing.assert_array_equal(stored.to_xarray()["std"].sel(forcing=ODD), stored[ODD].std)


def test_reprs_stay_short_and_plain(make_result):
    result = make_result(forcings=[f"\x1b[2J{k}{'long' * 99}" for k in range(500)])
    one = result[result.forcings[0]]
    for item in (result, one, result.quantities["centre"]):
        assert len(repr(item)) < 300 and "\x1b" not in repr(item)
    assert "(500 in all)" in repr(result)
    flow = replace(one.quantities["flow"], mean=1.5, std=np.nan)
    assert repr(flow) == "<Quantity: mean 1.5, SD NaN>"


def test_one_forcing_by_name(result):
    one, centre = result[ODD], result.quantities["centre"]
    np.testing.assert_array_equal([one.mean, one.std], [result.mean[1], result.std[1]])
    assert (one.name, one.error_estimate, one.exact_solves) == (ODD, 0.02, 32)
    assert (one.sources.tolist(), one.covariance.tolist()) == ([[0.2, 0.3, -5]], [[4, 5], [6, 7]])
    found = one.quantities["centre"]
    assert type(found.mean) is float and found.mean == centre.mean[1]
    assert found.thresholds.tolist() == [1.5, 100]
    np.testing.assert_array_equal(found.exceedance_interval, centre.exceedance_interval[1])
    assert list(result) == ["one", ODD] and "one" in result and "two" not in result


@pytest.mark.parametrize(("key", "message"), [("ones", "did you mean 'one'"), (0, "name as text")])
def test_a_wrong_name(result, key, message):
    with pytest.raises(hs.InputError, match=message):
        result[key]


def test_the_table_agrees_with_the_csv_export(result, tmp_path):
    hs.export(result, tmp_path / "all.csv")
    wanted = pd.read_csv(tmp_path / "all.csv", index_col=[0, 1], encoding="utf-8-sig")
    wanted = wanted.loc[:, ~wanted.columns.str.startswith("covariance")]
    pd.testing.assert_frame_equal(result.to_pandas(), wanted, check_like=True, check_dtype=False)
    hs.export(result[ODD], tmp_path / "one.csv")
    assert pd.read_csv(tmp_path / "one.csv")["std"].tolist() == wanted.loc[ODD]["std"].tolist()


def through_netcdf(result, path):
    data = result.to_xarray()
    data.to_netcdf(path)
    xr.testing.assert_identical(xr.load_dataset(path), data)
    return data


def test_the_dataset_is_labelled_and_survives_netcdf(result, tmp_path):
    data = through_netcdf(result, tmp_path / "r.nc").sel(forcing=ODD)
    np.testing.assert_array_equal(data["mean"], result.mean[1])
    np.testing.assert_array_equal(np.column_stack([data.x, data.y]), result.points)
    centre, flow = data.sel(quantity="centre"), data.sel(quantity="flow")
    wanted = result[ODD].quantities
    assert centre["quantity_exceedance"].sel(threshold_number=1) == wanted["centre"].exceedance[0]
    assert centre["quantity_mean_interval"].sel(end="high") == wanted["centre"].mean + 0.01
    assert centre["covariance"].sel(other_quantity="flow") == 5
    median = wanted["flow"].quantiles[0]
    np.testing.assert_array_equal(flow["quantity_quantiles"], [np.nan, median, np.nan])
    assert data["source_forcing"].values.tolist() == [ODD, "one"]


def test_a_dataset_without_thresholds_or_sources(result, tmp_path):
    bare = replace(
        result,
        quantities={"flow": result.quantities["flow"]},
        covariance=None,
        sources=np.empty((0, 4)),
    )
    assert not {"threshold_number", "source"} & set(through_netcdf(bare, tmp_path / "r.nc").dims)


def test_a_capture_map_keeps_its_chances(capture_map, tmp_path):
    wanted = capture_map.points[:, 0] / 4
    assert "a capture map of '$river$'" in repr(capture_map)
    np.testing.assert_array_equal(capture_map["tilt"].exceedance[1], wanted)
    data = through_netcdf(capture_map, tmp_path / "r.nc")
    np.testing.assert_array_equal(data["exceedance"].sel(forcing="tilt", threshold=2.5), wanted)
    assert json.loads(data.attrs["problem"]) == capture_map.problem
    fields = exceedance_fields(capture_map, 1, "tilt")
    write_vtu(tmp_path / "r.vtu", capture_map.points, capture_map.cells, fields)
    found = meshio.read(tmp_path / "r.vtu").point_data["exceedance 2.5: tilt"]
    np.testing.assert_array_equal(found, wanted)
    with pytest.raises(hs.InputError, match="take the fields from to_xarray"):
        capture_map.to_pandas()


@tolerates(FEW_SAMPLES)
def test_stored_chances_stay_on_disk_and_must_fit(tmp_path):
    hs.direct(ROD, output=tmp_path / "r.h5")
    chances = np.linspace(0, 1, 18).reshape(2, 1, 9)
    for name, thresholds in (("good.h5", [1.0]), ("bad.h5", [1.0, 2.0])):
        (tmp_path / name).write_bytes((tmp_path / "r.h5").read_bytes())
        with h5py.File(tmp_path / name, "a") as file:
            file["exceedance"], file["thresholds"] = chances, thresholds
    stored = hs.load_result(tmp_path / "good.h5")
    assert "stored in" in repr(stored.exceedance)
    np.testing.assert_array_equal(stored[ODD].exceedance, chances[1])
    with pytest.raises(hs.InputError, match=r"bad\.h5"):
        hs.load_result(tmp_path / "bad.h5")


@pytest.mark.parametrize("library", ["pandas", "xarray"])
def test_a_missing_library_names_the_fix(result, monkeypatch, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(hs.InputError, match=f"pip install {library}"):
        getattr(result, f"to_{library}")()


@pytest.mark.slow
@pytest.mark.parametrize("method", [hs.Result.to_pandas, hs.Result.to_xarray])
def test_the_example_in_help_is_true(method):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(method), {}, "", "", 0)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    assert outcome.attempted and not outcome.failed
