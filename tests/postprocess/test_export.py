import csv
import os

import h5py
import meshio
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from hsfem_mpi.errors import InputError
from hsfem_mpi.formats.header import write_header
from hsfem_mpi.postprocess.exports import vtu
from hsfem_mpi.postprocess.exports.export import export


def read_vtu(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutput()
    data = grid.GetPointData()
    arrays = range(data.GetNumberOfArrays())
    return grid, {data.GetArrayName(k): vtk_to_numpy(data.GetArray(k)) for k in arrays}


def read_csv(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("counts", "measure"), [((5,), "Length"), ((4, 3), "Area"), ((3, 2, 2), "Volume")]
)
def test_vtk_reads_mesh_and_fields(make_result, tmp_path, monkeypatch, counts, measure):
    monkeypatch.setattr(vtu, "_PIECE_BYTES", 30)
    result = make_result(counts)
    result.cells[::2, :2] = result.cells[::2, 1::-1]
    result.std[1][2] = np.nan
    export(result, tmp_path / "a.vtu")

    grid, fields = read_vtu(tmp_path / "a.vtu")
    assert list(fields) == ["mean: one", "std: one", "mean: tilt", "std: tilt", "basis_size"]
    np.testing.assert_array_equal(fields["mean: tilt"], result.mean[1])
    np.testing.assert_array_equal(fields["std: tilt"], result.std[1])
    np.testing.assert_array_equal(fields["basis_size"], result.basis_size)
    points = vtk_to_numpy(grid.GetPoints().GetData())
    np.testing.assert_array_equal(points[:, : len(counts)], result.points)
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    measures = vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray(measure))
    assert measures.sum() == pytest.approx(1)
    assert list(meshio.read(tmp_path / "a.vtu").point_data) == list(fields)


def test_names_stay_text_in_vtu(make_result, tmp_path):
    names = ["\"a\" 'b'", "x<1 & y>2", "débit 井", "two\r\nlines\t", "</DataArray>", "&amp;"]
    export(make_result(forcings=[*names, "bell\a\0"], basis_size=None), tmp_path / "a.vtu")
    _, fields = read_vtu(tmp_path / "a.vtu")
    assert list(fields)[::2] == [f"mean: {name}" for name in [*names, r"bell\x07\x00"]]


def test_equal_names_keep_their_own_arrays(make_result, tmp_path):
    export(make_result(forcings=["a", "a"], basis_size=None), tmp_path / "a.vtu")
    assert list(read_vtu(tmp_path / "a.vtu")[1])[::2] == ["mean: a #1", "mean: a #2"]


def test_a_result_file_is_read(make_result, tmp_path):
    result = make_result()
    with h5py.File(tmp_path / "r.h5", "w") as file:
        write_header(file, "result", {})
        file["mesh/points"], file["mesh/cells"] = result.points, result.cells
        file["forcings"] = result.forcings
        file["mean"], file["std"] = result.mean.values, result.std.values
        file.create_group("quantities")
    export(str(tmp_path / "r.h5"), str(tmp_path / "a.VTU"), ["tilt"])
    np.testing.assert_array_equal(read_vtu(tmp_path / "a.VTU")[1]["std: tilt"], result.std[1])


def test_csv_holds_every_digit(make_result, tmp_path):
    result = make_result()
    export(result, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_bytes().startswith(b"forcing,quantity,mean,std,")
    rows = read_csv(tmp_path / "a.csv")
    assert [row["quantity"] for row in rows] == ["centre", "flow"] * 2
    centre = result.quantities["centre"]
    assert rows[2].pop("forcing") == "tilt"
    assert [float(cell) for cell in list(rows[2].values())[1:]] == [
        *(centre.mean[1], centre.std[1], centre.error_estimate[1], *centre.quantiles[1]),
        *(1.5, centre.exceedance[1, 0], 100, 0),
    ]
    assert rows[3]["quantile_0.05"] == rows[3]["threshold_1"] == rows[3]["exceedance_2"] == ""
    assert float(rows[3]["quantile_0.5"]) == result.quantities["flow"].quantiles[1, 0]


def test_csv_defuses_formulas(make_result, tmp_path):
    risky, harmless = ["=1+1", "+x", "-x", "@a", " =1", "\tx"], ['a,"b";\nc', "débit", "1-x"]
    export(make_result(forcings=risky + harmless), tmp_path / "a.csv")
    names = [row["forcing"] for row in read_csv(tmp_path / "a.csv")[::2]]
    assert names == [f"'{name}" for name in risky] + harmless


def test_a_name_wins_over_a_number(make_result, tmp_path):
    export(make_result(forcings=["b", "1", "c"]), tmp_path / "a.csv", ["3", "1", "c"])
    assert [row["forcing"] for row in read_csv(tmp_path / "a.csv")[::2]] == ["c", "1"]


@pytest.mark.parametrize(
    ("name", "forcings", "message"),
    [
        ("a.xlsx", None, r"\.vtu or \.csv"),
        ("a.vtu", ["tlit"], "did you mean 'tilt'"),
        ("a.vtu", ["0"], "number from 1 to 2"),
        ("a.csv", None, r"add a \[quantities\] table"),
    ],
)
def test_refusals_write_nothing(make_result, tmp_path, name, forcings, message):
    with pytest.raises(InputError, match=message):
        export(make_result(quantities={}), tmp_path / name, forcings)
    assert not os.listdir(tmp_path)


def test_csv_adds_intervals_after_its_other_columns(make_result, make_refined, tmp_path):
    covariance = np.arange(8.0).reshape(2, 2, 2)
    result = make_refined(covariance=covariance)
    export(make_result(covariance=covariance), tmp_path / "plain.csv")
    export(result, tmp_path / "a.csv")
    plain, rows = read_csv(tmp_path / "plain.csv")[2], read_csv(tmp_path / "a.csv")
    assert list(rows[2].items())[: len(plain)] == list(plain.items())
    assert (plain["covariance: centre"], plain["covariance: flow"]) == ("4.0", "5.0")
    centre = result.quantities["centre"]
    assert {key: float(rows[2][key]) for key in rows[2].keys() - plain.keys()} == {
        "exact_solves": 32,
        "reduction_error": 0.004,
        "sampling_error": 0.003,
        "effective_samples": 400,
        "mean_interval_low": centre.mean[1] - 0.01,
        "mean_interval_high": centre.mean[1] + 0.01,
        "std_interval_low": centre.std[1] - 0.002,
        "std_interval_high": centre.std[1] + 0.006,
        "exceedance_interval_1_low": centre.exceedance[1, 0] / 2,
        "exceedance_interval_1_high": centre.exceedance[1, 0] + 0.001,
        "exceedance_interval_2_low": 0,
        "exceedance_interval_2_high": 0.001,
    }
    assert rows[3]["exceedance_interval_1_low"] == ""
