"""Reading, printing, exporting and drawing time-dependent results."""

import csv
import json
import re
from dataclasses import replace
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure
from series_files import CALENDAR, samples, write_series
from support import hsfem

import hsfem_mpi as hs
from hsfem_mpi.formats import stored_array
from hsfem_mpi.formats.dates import date_texts
from hsfem_mpi.formats.describe import describe
from hsfem_mpi.formats.result_axes import at_time
from hsfem_mpi.postprocess.exports import export as exporting
from hsfem_mpi.postprocess.tables.records import result_json
from hsfem_mpi.postprocess.tables.summary import result_summary
from hsfem_mpi.postprocess.times import step_at, time_numerals

TIMES = np.arange(11.0)
VALUES = samples(2, len(TIMES))
MEAN = VALUES.mean(axis=2)
EVER = (VALUES > 2).any(axis=1).mean(axis=1)


@pytest.fixture
def path(tmp_path):
    return write_series(tmp_path / "r.h5", TIMES, time=CALENDAR)


@pytest.fixture
def result(path):
    return hs.load_result(path)


@pytest.fixture
def bare(tmp_path):
    return hs.load_result(write_series(tmp_path / "bare.h5", TIMES, fields=False))


@pytest.fixture
def reads(result, monkeypatch):
    """The number of floats in each read from a file."""
    sizes, read = [], h5py.Dataset.__getitem__

    def counting(dataset, index):
        values = read(dataset, index)
        if values.dtype == float:
            sizes.append(values.size)
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
    return sizes


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_one_time_is_a_steady_result_that_reads_on_use(result, reads):
    steady, one = at_time(result, 3), result["=high"]
    assert not reads
    head = steady.quantities["head"]
    assert steady.times is None and head.exceedance_ever is None
    assert np.allclose(head.mean, MEAN[:, 3]) and steady.covariance.shape == (2, 2, 2)
    assert np.allclose(steady.mean, np.outer(MEAN[:, 3], result.points[:, 0]))
    assert np.array_equal(one.mean[3], steady["=high"].mean)
    assert one.quantities["head"].exceedance_ever[1] == EVER[1]
    assert max(reads) == 2 * len(result.points)


@pytest.mark.parametrize(
    "index", [1, (1, -1), np.s_[:, 2], np.s_[::-1, 2, 3:], np.s_[1, 2:5], ([1, 0], 2), (0, 1, 6)]
)
def test_stored_fields_index_as_arrays_do(result, index):
    wanted = MEAN[..., None] * result.points[:, 0]
    assert np.array_equal(result.mean[index], wanted[index])


def test_fields_are_streamed_one_time_at_once(result, reads, tmp_path, monkeypatch):
    monkeypatch.setattr(stored_array, "_VALUES_AT_ONCE", len(result.points))
    assert np.allclose(result.mean.max(axis=2), MEAN)
    result_summary(result)
    hs.export(result["=high"], tmp_path / "s.pvd")
    assert max(reads) == len(result.points)


def test_reprs_and_info(result, bare, path):
    assert "42 nodes in 2D, 11 times (0 to 10)\n" in repr(result)
    assert "no fields" in repr(bare) and "fields: none" in repr(bare["low"])
    assert f"last mean 0 to {MEAN[0, -1]:.6g}" in repr(result["low"])
    assert repr(result.quantities["head"]).startswith("<Quantity for 2 forcings at 11 times: ")
    one = repr(result["=high"].quantities["head"])
    assert one.startswith("<Quantity at 11 times: ") and f"(at any time {EVER[1]:g})" in one
    info = describe(path)
    assert (info["times"], info["dates"][2], info["fields"]) == (list(TIMES), "2024-02-29", True)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("times", TIMES[::-1]),
        ("times", TIMES[1:]),
        ("quantities/head/quantiles", np.zeros((2, 5))),
        ("quantities/head/exceedance_ever", np.zeros((2, 3))),
    ],
)
def test_arrays_that_do_not_fit_the_times_are_refused(path, name, values):
    with h5py.File(path, "r+") as file:
        del file[name]
        file[name] = values
    with pytest.raises(hs.InputError, match="damaged"):
        hs.load_result(path)


@pytest.mark.parametrize(
    ("time", "keys", "text"),
    [
        (1 / 24, CALENDAR, "2024-02-27T01:00:00"),
        (1, {"start": "2023-01-01", "unit": "year"}, "2024-01-01T06:00:00"),
        (90, {"start": "2023-01-01T12:00+02:00", "unit": "minute"}, "2023-01-01T13:30:00+02:00"),
        (1e5, {"start": "2023-01-01", "unit": "year"}, None),
        (1, {"start": "2023-01-01"}, None),
    ],
)
def test_dates(time, keys, text):
    assert date_texts(np.array([time]), {"time": keys}) == (text and [text])


@pytest.mark.parametrize("times", [np.geomspace(1e-9, 7, 11), 1e9 + TIMES / 3, TIMES * 0.1])
def test_a_printed_time_finds_its_step(result, times):
    result = replace(result, times=times)
    assert [step_at(result, float(text)) for text in time_numerals(times)] == list(range(11))
    with pytest.raises(hs.InputError, match="nearest"):
        step_at(result, times[:2].mean())


def test_pandas_xarray_and_csv_agree(result, bare, tmp_path):
    pandas = pytest.importorskip("pandas")
    pytest.importorskip("xarray")
    table = result.to_pandas()
    line = table.loc["=high", 3.0, "head"]
    assert (line["mean"], line["exceedance_ever_2"]) == (MEAN[1, 3], EVER[1])
    assert line["date"] == pandas.Timestamp("2024-03-01")
    hs.export(result, tmp_path / "t.csv")
    written = pandas.read_csv(tmp_path / "t.csv", index_col=list(table.index.names))
    numbers = table.drop(columns="date")
    assert np.allclose(written[numbers.columns], numbers, equal_nan=True)

    data = result.to_xarray()
    assert data["mean"].dims == ("forcing", "time", "node")
    head = data.sel(forcing="=high", quantity="head", time=3)
    assert head["quantity_quantiles"].sel(level=0.5) == np.median(VALUES[1, 3])
    assert head["quantity_exceedance_ever"].sel(threshold_number=2) == EVER[1]
    assert head["date"] == np.datetime64("2024-03-01")
    assert "mean" not in bare.to_xarray()


def test_csv_of_one_time(result, tmp_path):
    hs.export(result, tmp_path / "t.csv", ["=high"], time=2)
    header, head, flow = csv.reader((tmp_path / "t.csv").read_text().splitlines())
    assert header[:5] == ["forcing", "time", "date", "quantity", "mean"]
    assert head[:5] == ["'=high", "2.0", "2024-02-29", "head", str(MEAN[1, 2])]
    assert flow[header.index("exceedance_ever_1")] == ""


def test_json_has_every_time(result):
    data = result_json(result)
    high = json.loads(json.dumps(list(data["forcings"])))[1]
    head = high["quantities"]["head"]
    assert data["times"] == list(TIMES) and data["dates"][-1] == "2024-03-08"
    assert head["mean"] == list(MEAN[1]) and high["exact_solves"] == list(range(11, 22))
    assert head["exceedance"]["2.0"] == list((VALUES[1] > 2).mean(axis=1))
    assert np.shape(head["exceedance_interval"]["2.0"]) == (11, 2)
    assert head["exceedance_ever"]["2.0"] == EVER[1] and head["exceedance_always"]["2.0"] == 0


def test_the_summary_has_the_peaks_and_the_chances(result, bare):
    fields, series, overall, notes = result_summary(result).split("\n\n")
    assert fields.split("\n")[1].split()[:3] == ["=high", f"{MEAN[1, 3]:.4g}", "3"]
    assert re.search(rf"=high +head +3 +2024-03-01 +highest +{MEAN[1, 3]:.4g} ", series)
    assert re.search(r"=high +\$flow\$ +3 +2024-03-01 +lowest ", series)
    assert re.search(rf"=high +head +2 +{EVER[1]:.4g} +0 +{MEAN[1, 3] / 100:.2g} +3\n", overall)
    assert "leave out the mesh and random-field errors" in notes
    assert "peak mean" not in result_summary(bare) and "highest" in result_summary(bare)


def test_the_summary_stays_short_with_the_worst_first(tmp_path):
    names = [f"f{k}" for k in range(24)]
    text = result_summary(hs.load_result(write_series(tmp_path / "r.h5", range(21), names)))
    assert len(text.split("\n")) < 120
    assert [part.split("\n")[1].split()[0] for part in text.split("\n\n")[:3]] == ["f23"] * 3
    assert "The worst 20 of 24 forcings and 10 of 48 series." in text


def vtu_field(path, name):
    xml = pytest.importorskip("vtkmodules.vtkIOXML")
    reader = xml.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return np.array(reader.GetOutput().GetPointData().GetArray(name))


def test_paraview_series(result, tmp_path):
    hs.export(result, tmp_path / "a&b.pvd")
    entries = list(ElementTree.parse(tmp_path / "a&b.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == list(TIMES)
    for step, entry in enumerate(entries):
        found = vtu_field(tmp_path / entry.get("file"), "mean: =high")
        assert np.allclose(found, MEAN[1, step] * result.points[:, 0])
    hs.export(result, tmp_path / "one.vtu", time=4)
    assert (tmp_path / "one.vtu").read_bytes() == (tmp_path / "a&b_vtu/0004.vtu").read_bytes()


def test_a_series_never_replaces_its_result(tmp_path):
    (tmp_path / "s_vtu").mkdir()
    path = write_series(tmp_path / "s_vtu" / "0003.vtu", TIMES)
    with pytest.raises(hs.InputError, match="also an input"):
        hs.export(path, tmp_path / "s.pvd")
    assert [p for p in tmp_path.rglob("*") if p.is_file()] == [path]


def test_a_failed_series_leaves_no_list_of_mixed_files(result, tmp_path, monkeypatch):
    hs.export(result, tmp_path / "s.pvd")

    def filling(path, *rest):
        if path.name.startswith("0002"):
            raise OSError("No space left on device")

    monkeypatch.setattr(exporting, "write_vtu", filling)
    with pytest.raises(hs.HsfemError, match="No space"):
        hs.export(result, tmp_path / "s.pvd")
    assert not [*tmp_path.glob("s.pvd*"), *tmp_path.rglob("*.partial")]


def test_a_map_has_bands_for_each_time(result, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    hs.export(result, tmp_path / "all.tif", ["low"], 0.5)
    hs.export(result, tmp_path / "one.tif", ["low"], 0.5, time=3)
    with rasterio.open(tmp_path / "all.tif") as whole, rasterio.open(tmp_path / "one.tif") as one:
        assert (whole.count, one.count) == (22, 2)
        assert whole.descriptions[6] == one.descriptions[0] == "mean: low, t = 3 days (2024-03-01)"
        assert np.allclose(whole.read()[::2, 0, 1], 0.75 * MEAN[0])


def test_bad_requests_name_the_fix(result, bare, tmp_path):
    steady = at_time(result, 0)
    for call, source, name, options, message in [
        (hs.plot, result, "p.png", {"time": 2.4}, "nearest, 2 or 3,"),
        (hs.plot, result, "p.png", {"time": 99}, "nearest, 10,"),
        (hs.plot, result, "p.png", {"time": "last"}, "give a number"),
        (hs.plot, result, "p.png", {"quantity": "hed"}, "did you mean 'head'"),
        (hs.plot, result, "p.png", {"quantity": "head", "panels": "std"}, "series has no panels"),
        (hs.plot, result, "p.png", {"quantity": "$flow$", "log": True}, "never above 0"),
        (hs.plot, steady, "p.png", {"time": 0}, "steady"),
        (hs.plot, bare, "p.png", {"time": 1}, "no fields; .*--quantity"),
        (hs.plot, bare, "p.png", {"panels": "std"}, "no fields"),
        (hs.export, bare, "f.pvd", {}, "no fields; .*csv"),
        (hs.export, result, "f.vtu", {}, "--time, or export a .pvd"),
        (hs.export, steady, "f.pvd", {}, "export a .vtu"),
    ]:
        with pytest.raises(hs.InputError, match=message):
            call(source, tmp_path / name, **options)
        assert not (tmp_path / name).exists()


def test_fields_and_histograms_are_drawn_at_one_time(tmp_path):
    rod = hs.load_result(write_series(tmp_path / "r.h5", TIMES, cells=(4,), time=CALENDAR))
    for time, step, label in (None, -1, "10 days (2024-03-08)"), (1, 1, "1 day (2024-02-28)"):
        figure = hs.plot(rod["=high"], time=time)
        assert figure.get_suptitle() == f"Forcing: =high\nt = {label}"
        assert np.nanmax(figure.axes[0].lines[0].get_ydata()) == MEAN[1, step]
    histogram = hs.plot(rod, quantity="head", time=3, ax=Figure().subplots()).axes[0]
    assert histogram.lines[0].get_xdata()[0] == MEAN[0, 3]
    assert histogram.get_title() == "low, t = 3 days (2024-03-01)"


def test_a_series_has_bands_thresholds_and_chances(result):
    values, chances = hs.plot(result, forcing="=high", quantity="head").axes
    assert np.array_equal(values.lines[0].get_ydata(), MEAN[1])
    bands = ["5% to 95%", "25% to 75%"]
    assert legend(values) == ["mean", "50% quantile", *bands, "threshold at 1", "threshold at 2"]
    top = values.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == np.quantile(VALUES[1], 0.95, axis=1).max()
    assert np.array_equal(chances.lines[2].get_ydata(), (VALUES[1] > 2).mean(axis=1))
    assert legend(chances)[1] == f"> 2; at any time: {EVER[1]:.3g}"
    assert values.get_xlabel() == "Date"


@pytest.mark.parametrize(
    ("times", "scale"),
    [
        (np.geomspace(1e-3, 100, 11), "log"),
        ([0, *np.geomspace(1e-3, 100, 10)], "symlog"),
        (np.arange(201), "linear"),
        ([5], "linear"),
    ],
)
def test_the_time_axis_is_logarithmic_over_decades(tmp_path, times, scale):
    path = write_series(tmp_path / "r.h5", times, ["one"], time={"unit": "hour"})
    axes = hs.plot(path, quantity="head", ax=Figure().subplots()).axes[0]
    assert (axes.get_xscale(), axes.get_xlabel()) == (scale, "Time (hours)")


def test_a_result_without_fields_draws_its_series(bare):
    axes = hs.plot(bare).axes
    assert [a.get_ylabel() for a in axes] == ["head", "Chance of exceedance", "$flow$"]
    assert not axes[2].yaxis.label.get_parse_math()


@pytest.mark.slow
def test_the_commands_take_a_time(path, tmp_path):
    hsfem("export", path, "-o", tmp_path / "t.csv", "--time", "3")
    assert {line[1] for line in csv.reader((tmp_path / "t.csv").read_text().split("\n")[1:-1])} == {
        "3.0"
    }
    refused = hsfem("plot", path, "-o", tmp_path / "p.png", "--time", "3.5", status=2)
    assert "nearest, 3 or 4" in refused.stderr
