"""Arrays in every format, order of axes and place of a problem, against closed forms."""

import itertools
import re

import h5py
import numpy as np
import pytest
import scipy.io
from support import FEW_SAMPLES, gap, tolerates

import hsfem_mpi as hs
from hsfem_mpi.config.functions.arrays import ArrayOptions, mesh_fields
from hsfem_mpi.io.arrays import given_array, open_array
from hsfem_mpi.io.axes import Axes, Use
from hsfem_mpi.mesh.box import box_mesh
from hsfem_mpi.mesh.mesh import Mesh

ALONG_X = {"left": {"value": 1}, "right": {"value": 0}, "elsewhere": {"flux": 0}}
RUNS = 7


def field(run, x, y=0, z=0):
    """No two axes can be swapped or turned without a change."""
    return 1 + run + 2 * x + 12 * y + 60 * z


def gridded(counts, place="nodes", runs=RUNS):
    """The field with the axes run, x, y, z, and the coordinates along them."""
    lines = [
        np.linspace(0, 1, n + 1) if place == "nodes" else (np.arange(n) + 0.5) / n for n in counts
    ]
    lines = [np.arange(runs), *lines]
    return field(*np.meshgrid(*lines, indexing="ij")), dict(zip("rxyz", lines, strict=False))


def ordered(values, letters):
    return values.transpose(["rxyz".index(letter) for letter in letters])


def assert_placed(array, counts, use=Use.REALISATIONS, axes=None, tolerance=1e-12):
    mesh = box_mesh(counts)
    fields = mesh_fields(array, mesh, use, ArrayOptions(axes=axes and Axes.parse(axes)))
    sites = (
        mesh.points
        if fields.place == "nodes"
        else (np.floor(mesh.centroids * counts) + 0.5) / counts
    )
    for run in range(fields.rows.count):
        assert gap(fields.values(run), field(run, *sites.T)) < tolerance
    return fields.rows.count


def save_classic(path, values, names, lines=None, **attributes):
    with scipy.io.netcdf_file(path, "w") as file:
        for axis, (name, size) in enumerate(zip(names, values.shape, strict=True)):
            file.createDimension(name, None if name == "run" and axis == 0 else size)
        for name, line in (lines or {}).items():
            file.createVariable(name, "d", (name,))[:] = line
        variable = file.createVariable("k", values.dtype, names)
        variable[:] = values
        for key, value in attributes.items():
            setattr(variable, key, value)
    return path


def save_netcdf4(path, values, names, lines=None, **attributes):
    with h5py.File(path, "w") as file:
        file.attrs["_NCProperties"] = "version=2"
        file["k"] = values
        file["k"].attrs.update(attributes)
        for axis, (name, size) in enumerate(zip(names, values.shape, strict=True)):
            if name in (lines or {}):
                file.create_dataset(name, data=lines[name]).make_scale(name)
            else:
                bare = f"This is a netCDF dimension but not a netCDF variable.{size:10}"
                file.create_dataset(name, (size,), "f").make_scale(bare)
            file["k"].dims[axis].attach_scale(file[name])
    return path


def save_matlab73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            text = isinstance(values, str)
            file[name] = (
                np.array([[ord(c)] for c in values], "u2") if text else np.atleast_2d(values).T
            )
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if text else "double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


NETCDF = pytest.mark.parametrize("save", [save_classic, save_netcdf4])
MATLAB = pytest.mark.parametrize("save", [scipy.io.savemat, save_matlab73])


@pytest.mark.parametrize("place", ["nodes", "cells"])
@pytest.mark.parametrize("counts", [[4, 2], [2, 5, 3], [4, 1]])
def test_a_shape_that_fits_one_way_decides(tmp_path, warned, counts, place):
    values, lines = gridded(counts, place)
    for letters, order in itertools.product(itertools.permutations(lines), "CF"):
        np.save(tmp_path / "k.npy", np.array(ordered(values, letters), order=order))
        assert assert_placed(open_array(tmp_path / "k.npy"), counts) == RUNS
    assert not warned()


@pytest.mark.parametrize("use", [Use.REALISATIONS, Use.FORCINGS, Use.MODES])
@pytest.mark.parametrize("counts", [[3, 3], [3, 3, 3]])
def test_axes_settle_any_order(warned, counts, use):
    values, lines = gridded(counts, runs=4)
    for letters in map("".join, itertools.permutations(lines)):
        array = given_array(ordered(values, letters), "k")
        assert assert_placed(array, counts, use, letters.removeprefix("r")) == 4
    falling = given_array(ordered(values[:, :, ::-1], "ryxz"[: values.ndim]), "k")
    assert_placed(falling, counts, use, "-yxz"[: values.ndim])
    assert not warned()


@pytest.mark.parametrize(
    ("use", "letters"),
    [
        (Use.REALISATIONS, "rxy"),
        (Use.MODES, "rxy"),
        (Use.FORCINGS, "ryx"),
        (Use.FUNCTION, "ryx"),
        (Use.FUNCTION, "xy"),
        (Use.FORCINGS, "xy"),
    ],
)
def test_doubt_keeps_the_usual_reading_and_warns(warned, use, letters):
    values = gridded([3, 3], runs=1 if use is Use.FUNCTION else RUNS)[0]
    assert_placed(
        given_array(ordered(values, letters) if "r" in letters else values[0], "k"), [3, 3], use
    )
    assert f'read as axes = "{letters.removeprefix("r")}"' in warned()


def test_columns_are_read_as_rows_with_a_warning(warned):
    columns = field(np.arange(RUNS), *box_mesh([4, 2]).points.T[:, :, None])
    for axes in (None, "nr"):
        mesh = box_mesh([4, 2])
        fields = mesh_fields(
            given_array(columns, "k"),
            mesh,
            Use.REALISATIONS,
            ArrayOptions(axes=axes and Axes.parse(axes)),
        )
        assert np.array_equal(fields.values(2), field(2, *mesh.points.T))
        assert ("axes" in warned()) == (axes is None)


def test_forcings_of_any_shape_still_list_the_cells(warned):
    mesh, values = box_mesh([4, 3]), np.arange(24.0)
    fields = mesh_fields(
        given_array(values.reshape(1, 3, 4, 2), "k"), mesh, Use.FORCINGS, ArrayOptions()
    )
    assert fields.rows.count == 1 and np.array_equal(fields.values(0), values)
    assert "axes" in warned()


def test_a_grid_is_found_whatever_the_numbering():
    box, shuffle = box_mesh([4, 2]), np.random.default_rng(0).permutation(15)
    mesh = Mesh(box.points[shuffle], np.argsort(shuffle)[box.cells])
    fields = mesh_fields(given_array(gridded([4, 2])[0], "k"), mesh, Use.MODES, ArrayOptions())
    assert gap(fields.values(1), field(1, *mesh.points.T)) < 1e-12


@pytest.mark.slow
@NETCDF
@pytest.mark.parametrize("counts", [[3, 3], [3, 3, 3], [3]])
def test_named_dimensions_and_their_coordinates_decide(tmp_path, warned, save, counts):
    random = np.random.default_rng(1)
    values, lines = gridded(counts, "cells", runs=3)
    for letters in itertools.permutations(lines):
        titles = {"r": "run", "x": random.choice(["x", "lon"]), "y": "Northing", "z": "z"}
        steps = {letter: random.choice([1, -1]) for letter in lines} | {"r": 1}
        turned = values[tuple(slice(None, None, steps[letter]) for letter in lines)]
        coordinates = {titles[own]: lines[own][:: steps[own]] for own in lines if own != "r"}
        path = tmp_path / f"{''.join(letters)}.nc"
        save(path, ordered(turned, letters), [titles[own] for own in letters], coordinates)
        assert assert_placed(open_array(path), counts, Use.FORCINGS) == 3
    assert not warned()


@NETCDF
def test_a_section_has_depth_for_y_and_other_coordinates_warn(tmp_path, warned, save):
    values, lines = gridded([3, 3])
    section = ordered(values[:, :, ::-1], "ryx")
    save(tmp_path / "k.nc", section, ["run", "depth", "x"], {"depth": 50 * lines["y"]})
    assert_placed(open_array(tmp_path / "k.nc"), [3, 3])
    assert re.search("'depth', from 0 to 50, are not the mesh's", warned())


@NETCDF
def test_names_against_the_shape_are_refused_unless_axes_say_so(tmp_path, warned, save):
    array = open_array(save(tmp_path / "k.nc", gridded([4, 2])[0], ["run", "y", "x"]))
    with pytest.raises(hs.InputError, match=r'y = 5, x = 3.*axes = "xy"'):
        assert_placed(array, [4, 2])
    assert_placed(array, [4, 2], axes="xy")
    assert "dimensions are named" in warned()


@NETCDF
@pytest.mark.parametrize(
    ("stored", "attributes", "wanted"),
    [
        (np.int16([10, -20]), {"scale_factor": 0.5, "add_offset": 100.0}, [105, 90]),
        (np.int16([1, -9]), {"scale_factor": 2.0, "_FillValue": np.int16(-9)}, [2, np.nan]),
        (np.int16([1, -32767]), {}, [1, np.nan]),
        (np.int16([1, -32767]), {"_FillValue": np.int16(1)}, [np.nan, -32767]),
        (np.int8([-127, -1]), {"_Unsigned": "true"}, [129, 255]),
        (np.float32([2, 9.969209968386869e36]), {}, [2, np.nan]),
        (np.float32([2, 1e20]), {"missing_value": np.float64([1e20])}, [2, np.nan]),
        (np.float64([1, 2, 3]), {"missing_value": np.float64([1, 3])}, [np.nan, 2, np.nan]),
        (np.float64([1, -99]), {"missing_value": "-99"}, [1, np.nan]),
        (np.float32([0.1, 5]), {"valid_range": np.float64([0, 0.1])}, [0.1, np.nan]),
        (np.int16([5, 11]), {"scale_factor": 3.0, "valid_max": np.int16(10)}, [15, np.nan]),
        (
            np.int16([500, 20]),
            {"scale_factor": 0.01, "valid_range": np.float64([1, 9])},
            [5, np.nan],
        ),
    ],
)
def test_packed_and_missing_values(tmp_path, save, stored, attributes, wanted):
    array = open_array(save(tmp_path / "k.nc", stored, ["node"], **attributes))
    assert np.allclose(array.rows(None).take(np.array([0]))[0], wanted, equal_nan=True)


@MATLAB
@pytest.mark.parametrize("letters", ["xyr", "rxy"])
def test_matlab_arrays_keep_matlabs_order(tmp_path, warned, save, letters):
    values, lines = gridded([3, 3], "cells")
    beside = {"x": lines["x"], "y": lines["y"][::-1], "seed": 1.0, "note": "some text"}
    save(tmp_path / "k.mat", {"k": ordered(values[:, :, ::-1], letters)} | beside)
    array = open_array(tmp_path / "k.mat")
    assert assert_placed(array, [3, 3], Use.FORCINGS) == RUNS and "axes" in warned()
    assert assert_placed(array, [3, 3], axes="xy") == RUNS and not warned()


@MATLAB
def test_matlab_lists_run_either_way(tmp_path, save):
    rows = field(np.arange(RUNS)[:, None], *box_mesh([4, 2]).points.T)
    save(tmp_path / "k.mat", {"rows": rows, "columns": rows.T})
    for dataset in ("rows", "columns"):
        assert assert_placed(open_array(tmp_path / "k.mat", dataset), [4, 2]) == RUNS
    with pytest.raises(hs.InputError, match="several arrays"):
        open_array(tmp_path / "k.mat")


def test_a_files_attribute_may_have_any_name(tmp_path):
    with scipy.io.netcdf_file(tmp_path / "k.nc", "w") as file:
        file.made = "a model"
        file.createDimension("node", 2)
        file.createVariable("k", "d", ("node",))[:] = 3, 4
    (tmp_path / "k.nc").write_bytes((tmp_path / "k.nc").read_bytes().replace(b"made", b"mode"))
    assert open_array(tmp_path / "k.nc").read(0, np.arange(2)).tolist() == [3, 4]


def test_archives_and_rasters(tmp_path, warned):
    values, lines = gridded([4, 4], "cells")
    np.savez(tmp_path / "k.npz", k=values[:, ::-1], x=lines["x"][::-1])
    assert_placed(open_array(tmp_path / "k.npz"), [4, 4], axes="xy")
    header = "ncols 4\nnrows 4\nxllcorner 0\nyllcorner 0\ncellsize 0.25\nNODATA_value {}"
    np.savetxt(tmp_path / "k.asc", values[0].T[::-1], header=header.format(-9999), comments="")
    assert_placed(open_array(tmp_path / "k.asc"), [4, 4], Use.FUNCTION)
    np.savetxt(tmp_path / "k.asc", values[0], header=header.format(values[0, 1, 1]), comments="")
    assert np.isnan(open_array(tmp_path / "k.asc").read(0, np.arange(4))).sum() == 1
    assert not warned()


@pytest.mark.parametrize("suffix", [".nc", ".mat", ".npz"])
def test_a_cut_file_is_refused(tmp_path, suffix):
    path, values = tmp_path / f"k{suffix}", gridded([4, 2])[0]
    if suffix == ".nc":
        save_classic(path, values, ["run", "x", "y"])
    elif suffix == ".mat":
        scipy.io.savemat(path, {"k": values})
    else:
        np.savez(path, k=values)
    whole = path.read_bytes()
    for size in range(0, len(whole) - 8, 37):
        path.write_bytes(whole[:size])
        with pytest.raises(hs.InputError, match=path.name):
            assert_placed(open_array(path), [4, 2])


def direct(asked=None, **tables):
    tables = {"mesh": {"cells": [4, 4]}, "coefficient": {}, "forcings": {"f": 0}} | tables
    return hs.direct(hs.load_problem(tables), asked)


def outflow(realisations, **tables):
    coefficient = {"transform": "exp", "realisations": realisations}
    result = direct(
        coefficient=coefficient, boundary=ALONG_X, quantities={"q": {"flow": "right"}}, **tables
    )
    return result.quantities["q"].mean[0]


# Layers of 1 and 4 in series conduct 1.6, and side by side 2.5.
LAYERS = np.log([1, 1, 4, 4])[:, None] * np.ones(4)


@pytest.mark.parametrize(
    ("chunks", "written", "cause"),
    [
        ((1, 4, 4), np.s_[:4], "row 7 of 8 was never written"),
        ((1, 4, 4), np.s_[[0, 1, 3, 4, 5, 6, 7]], "row 3 of 8 was never written"),
        ((2, 2, 4), np.s_[:, :2], "never written, in whole or in part"),
        (None, np.s_[:0], "created but never written"),
    ],
)
def test_unwritten_storage_is_refused(tmp_path, chunks, written, cause):
    with h5py.File(tmp_path / "k.h5", "w") as file:
        file.create_dataset("k", (8, 4, 4), float, chunks=chunks)[written] = np.ones((8, 4, 4))[
            written
        ]
    with pytest.raises(hs.InputError, match=cause):
        outflow(tmp_path / "k.h5")


def test_axes_can_be_set_beside_the_short_form():
    coefficient = {"transform": "exp", "realisations": np.array([LAYERS] * 2)}
    tables = {"mesh": {"cells": [4, 4]}, "coefficient": coefficient, "boundary": ALONG_X}
    tables["quantities"] = {"q": {"flow": "right"}}
    for axes, flow in (("xy", 1.6), ("yx", 2.5)):
        problem = hs.load_problem(tables, {"coefficient.realisations.axes": axes})
        assert hs.direct(problem, 0).quantities["q"].mean == pytest.approx(flow)


def test_a_count_stays_within_the_finished_rows(tmp_path):
    with h5py.File(tmp_path / "k.h5", "w") as file:
        file.create_dataset("k", (80, 4, 4), float, chunks=(1, 4, 4))[:6] = LAYERS
    coefficient = {"transform": "exp", "realisations": tmp_path / "k.h5"}
    assert outflow(tmp_path / "k.h5", samples={"count": 4}) == pytest.approx(1.6)
    assert (
        direct(coefficient=coefficient, samples={"count": 4}).problem["samples"]["held_back"] == 2
    )


@tolerates(FEW_SAMPLES)
@pytest.mark.parametrize("kind", ["contiguous", "one chunk", "npy"])
def test_rows_that_look_unwritten_get_a_warning(tmp_path, warned, kind):
    values = np.multiply.outer([1, 1, 1, 1, 1, 0, 0, 0], LAYERS)
    np.save(tmp_path / "k.npy", values)
    with h5py.File(tmp_path / "k.h5", "w") as file:
        chunks = values.shape if kind == "one chunk" else None
        file.create_dataset("k", values.shape, float, chunks=chunks)[:5] = LAYERS
    outflow({"file": tmp_path / ("k.npy" if kind == "npy" else "k.h5"), "axes": "xy"})
    assert re.search("row 8 of 8 .* never written", warned())


@pytest.mark.parametrize(
    "gap_of", [lambda v: np.where(v > 1, np.nan, v), lambda v: np.ma.masked_greater(v, 1)]
)
def test_a_missing_value_is_refused_in_every_place(gap_of):
    one, many = gap_of(LAYERS), gap_of(np.array([LAYERS] * 3))
    for tables in (
        {"coefficient": {"transform": "exp", "realisations": many}},
        {"coefficient": {"mean": one}},
        {"coefficient": {"modes": many}},
        {"coefficient": {"modes": [1, 1, 1, 1]}, "samples": {"file": one}},
        {"forcings": {"f": one}},
        {"forcings": {"f": {"table": many}}},
        {"forcings": {"f": lambda x, y: gap_of(2 * x)}},
        {"boundary": {"right": {"value": one}}},
        {"quantities": {"q": {"integral": one}}},
    ):
        with pytest.raises(hs.InputError, match="NaN, masked, a fill value"):
            direct(**tables)
    with pytest.raises(hs.InputError, match="finite"):
        direct(forcings={"f": {"point": gap_of(np.array([0.5, 1.5]))}})


def test_values_that_nothing_uses_may_be_missing():
    values = np.full((5, 5), np.nan)
    values[0] = 3
    assert np.allclose(
        direct(boundary={"left": {"value": values}, "elsewhere": {"flux": 0}}).mean, 3
    )


@tolerates(FEW_SAMPLES)
@pytest.mark.parametrize("place", ["nodes", "cells"])
def test_a_grid_equals_its_formula_in_every_place(tmp_path, warned, place):
    values = gridded([4, 4], place, runs=1)[0][0] / 20
    np.save(tmp_path / "k.npy", values.T)
    grid, formula = {"file": tmp_path / "k.npy", "axes": "yx"}, "(1 + 2*x + 12*y) / 20"
    if place == "cells":
        formula = re.sub("([xy])", r"(min(floor(4*\1), 3) + 0.5)/4", formula)

    def solved(f, modes):
        field = {"covariance": "gaussian", "length": 1, "count": 2, "std": f}
        return direct(
            coefficient={"mean": f, "modes": modes, "field": field},
            samples={"count": 4},
            boundary={
                "left": {"flux": f},
                "top": {"robin": f, "ambient": f},
                "elsewhere": {"value": 0},
            },
            forcings={"f": f, "random": {"modes": modes}},
            quantities={"q": {"integral": f}},
        )

    found = solved(grid, {"file": np.array([values, -values]), "axes": "xy"})
    wanted = solved(formula, [formula, f"-{formula}"])
    assert gap(found.mean, wanted.mean) < 1e-10 and gap(found.std, wanted.std) < 1e-10
    assert gap(found.quantities["q"].mean, wanted.quantities["q"].mean) < 1e-10
    assert not warned()


def test_a_boundary_node_takes_the_mean_of_the_boxes_beside_it():
    boxes = np.array([[1.0, 3, 9], [0, 0, 0]])
    result = direct(
        mesh={"cells": [2, 3]}, boundary={"left": {"value": boxes}, "elsewhere": {"flux": 0}}
    )
    assert np.allclose(result.mean[0, result.points[:, 0] == 0], [1, 2, 6, 9])


def test_a_stored_model_takes_grids(tmp_path):
    problem = {"mesh": {"cells": [4, 3]}, "coefficient": {"modes": ["x"]}, "samples": {"count": 8}}
    hs.build(problem | {"basis": {"size": 2, "probe_count": 7}}, tmp_path / "m.h5")
    model, values = hs.load_model(tmp_path / "m.h5"), gridded([4, 3], runs=2)[0]
    save_classic(tmp_path / "f.nc", ordered(values, "yrx"), ["y", "case", "x"])
    wanted = model.solve(["1 + 2*x + 12*y", "2 + 2*x + 12*y"]).mean
    for given in (tmp_path / "f.nc", values, list(values), {"f": {"table": values, "axes": "xy"}}):
        assert gap(model.solve(given).mean, wanted) < 1e-10


def test_sample_points_follow_their_axes(tmp_path):
    omega = np.random.default_rng(2).normal(size=(2, 2))
    save_classic(tmp_path / "w.nc", omega.T, ["variable", "sample"])
    found = [
        direct(1, coefficient={"modes": ["x", "y^2"]}, samples=samples).std
        for samples in (
            {"file": omega},
            {"file": omega.T, "axes": "nr"},
            {"file": tmp_path / "w.nc"},
        )
    ]
    assert gap(found[1], found[0]) < 1e-12 and gap(found[2], found[0]) < 1e-12


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (
            {"file": np.ones((3, 4, 2)), "axes": "yx"},
            'does not fit axes = "yx"; it fits axes = "xy"',
        ),
        ({"file": np.ones((3, 4, 2)), "axes": "ij"}, "no order of axes"),
        ({"file": np.ones((3, 4, 2)), "axes": "xyz"}, "does not fit axes"),
        ({"file": np.ones((3, 15)), "axes": "xy"}, "leave `axes` out"),
        (np.ones((3, 8)), r"8 boxes does not show their order.*\(4, 2\) boxes or \(5, 3\) nodes"),
        (np.ones((4, 2)), "single field is the coefficient's `mean`"),
    ],
)
def test_a_misfit_gets_its_cause(given, cause):
    with pytest.raises(hs.InputError, match=cause):
        outflow(given, mesh={"cells": [4, 2]})
