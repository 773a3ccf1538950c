"""Users' own meshes, fields and forcings, against closed forms and NumPy."""

import re
import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import FEW_SAMPLES, ROOT, assert_same_result, gap, small, tolerates, write_problem

import hsfem_mpi as hs

EXAMPLES = Path(hs.__file__).parent / "examples"
ALONG_X = {"left": {"value": 1}, "right": {"value": 0}, "elsewhere": {"flux": 0}}
OUTFLOW = {"out": {"flow": "right"}}
WELLS = "name,x,y,rate\nnörth,0.25,0.75,-1.5\nnörth,0.61,0.83,0.5\nsouth,0.4,0.2,2\n"


def direct(asked=None, **tables):
    tables = {"coefficient": {}, "forcings": {"f": 0}} | tables
    return hs.direct(hs.load_problem(tables), asked)


def on_square(forcings):
    return direct(forcings, **small(samples={"count": 8}))


@pytest.fixture
def strip(tmp_path):
    """The [mesh] of four unit squares in a row, with groups that overlap."""
    regions = {"all": range(4), "west": [0, 1], "middle": [1, 2], "east": [2, 3]}
    south = [(i + 1, i + 2) for i in range(4)]
    groups = {"left": [(1, 6)], "right": [(5, 10)], "south": south}
    groups |= {"ends": [(1, 6), (5, 10)], "corner": [(1, 6), (1, 2)]}
    for name, squares in regions.items():
        groups[name] = [t for i in squares for t in ((i + 1, i + 2, i + 7), (i + 1, i + 7, i + 6))]
    elements = [
        f"{len(nodes) - 1} 2 {tag} {tag} {' '.join(map(str, nodes))}"
        for tag, members in enumerate(groups.values(), 1)
        for nodes in members
    ]
    sections = {
        "PhysicalNames": [
            f'{len(groups[name][0]) - 1} {tag} "{name}"' for tag, name in enumerate(groups, 1)
        ],
        "Nodes": [f"{n + 1} {n % 5} {n // 5} 0" for n in range(10)],
        "Elements": [f"{n} {element}" for n, element in enumerate(elements, 1)],
    }
    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    for name, rows in sections.items():
        text += "\n".join([f"${name}", str(len(rows)), *rows, f"$End{name}\n"])
    (tmp_path / "strip.msh").write_text(text)
    return {"file": str(tmp_path / "strip.msh")}


def layered(strip, regions, boundary=ALONG_X):
    coefficient = {"transform": "identity", "mean": {"regions": regions}}
    quantities = OUTFLOW | {"east": {"mean": "east"}}
    return direct(mesh=strip, coefficient=coefficient, boundary=boundary, quantities=quantities)


@pytest.mark.parametrize(
    ("regions", "layers"),
    [
        ({"west": 2, "east": 5}, [2, 2, 5, 5]),
        ({"Middle": 3, "elsewhere": "1.5 + floor(x)"}, [1.5, 3, 3, 4.5]),
        ({"7": 2, "9": 5}, [2, 2, 5, 5]),
        ({"middle": 7, "all": 1}, [1, 7, 7, 1]),
        ({"west": "1 + (x < 1)", "middle": "1 + (x < 1)", "elsewhere": 4}, [2, 1, 1, 4]),
    ],
)
def test_regions_are_resistors_in_series(strip, regions, layers):
    found = layered(strip, regions).quantities
    drops = 1 / np.array(layers) / (1 / np.array(layers)).sum()
    assert found["out"].mean == pytest.approx(drops[0] * layers[0])
    assert found["east"].mean == pytest.approx((drops[2] + 3 * drops[3]) / 4)


@pytest.mark.parametrize(
    ("regions", "boundary", "cause"),
    [
        ({"west": 1, "middle": 2, "elsewhere": 1}, ALONG_X, "overlaps"),
        ({"west": 1}, ALONG_X, "4 cells lie in none"),
        ({"wset": 1}, ALONG_X, "no region.*west"),
        ({"all": 1}, {"ends": {"value": 0}, "corner": {"flux": 1}}, "overlaps"),
        ({"all": 1}, {"west": {"value": 0}}, "no boundary part"),
        ({"all": 1}, {"elsewhere": {"flux": 0}}, "floats"),
        ({"all": 1}, {"left": {"robin": 0}, "elsewhere": {"flux": 0}}, "floats"),
    ],
)
def test_doubtful_groups_are_refused(strip, regions, boundary, cause):
    with pytest.raises(hs.InputError, match=cause):
        layered(strip, regions, boundary)


@pytest.mark.parametrize(
    ("parts", "at_left", "slope"),
    [
        ({"ends": {"value": 3}, "right": {"value": 1}}, 3, -0.5),
        ({"left": {"flux": 6}, "right": {"value": 1}}, 13, -3),
        ({"left": {"flux": 6}, "right": {"robin": 3, "ambient": 10}}, 24, -3),
        ({"south": {"value": "5 - x"}, "left": {"flux": 2}, "2": {"flux": -2}}, 5, -1),
    ],
)
def test_parts_of_a_mesh_file(strip, parts, at_left, slope):
    result = layered(strip, {"all": 2}, parts | {"elsewhere": {"flux": 0}})
    assert gap(result.mean[0], at_left + slope * result.points[:, 0]) < 1e-12
    assert result.quantities["out"].mean == pytest.approx(-2 * slope)


def test_a_floating_piece_is_located():
    mesh = {"points": [[0], [1], [2], [7], [8]], "simplices": [[0, 1], [1, 2], [3, 4]]}
    with pytest.raises(hs.InputError, match=r"floats.*piece of mesh"):
        direct(mesh=mesh, boundary={"elsewhere": {"robin": "x < 5"}})


def save(path, array):
    if path.suffix == ".npy":
        np.save(path, array)
    elif path.suffix == ".csv":
        np.savetxt(path, array, delimiter=",")
    else:
        with h5py.File(path, "w") as file:
            file["fields/k"], file["other"] = array, np.zeros(3)
    return {"file": str(path)} | ({"dataset": "fields/k"} if path.suffix == ".h5" else {})


@pytest.mark.slow
@tolerates(FEW_SAMPLES)
@pytest.mark.parametrize("suffix", [".npy", ".h5", ".csv"])
@pytest.mark.parametrize("width", [6, 7], ids=["cells", "nodes"])
def test_realisations_on_a_line(tmp_path, built, suffix, width):
    logs = np.random.default_rng(0).normal(0, 0.5, (40, width))
    coefficient = {"transform": "exp", "realisations": save(tmp_path / f"k{suffix}", logs)}
    tables = {"boundary": ALONG_X, "quantities": OUTFLOW, "forcings": {"f": 0}}
    _, model = built({"mesh": {"cells": [6]}, "coefficient": coefficient} | tables)
    result = model.solve(refine=False)
    on_cells = logs if width == 6 else (logs[:, 1:] + logs[:, :-1]) / 2
    flows = 1 / np.exp(-on_cells[:30]).mean(axis=1)
    assert result.problem["samples"] == {"count": 30, "held_back": 10}
    assert result.quantities["out"].mean == pytest.approx(flows.mean())
    assert result.quantities["out"].std == pytest.approx(flows.std())


@pytest.mark.parametrize("cells", [[4, 4], [4, 2, 3]])
@pytest.mark.parametrize("extra", [0, 1], ids=["cells", "nodes"])
def test_a_grid_of_realisations_has_x_first(tmp_path, cells, extra):
    axes = [(np.arange(count + extra) + 0.5 * (1 - extra)) / count for count in cells]
    x, y, *_ = np.meshgrid(*axes, indexing="ij")
    omega = np.random.default_rng(1).normal(size=(5, 2))
    logs = np.multiply.outer(omega[:, 0], x) + np.multiply.outer(omega[:, 1], y)
    tables = {"mesh": {"cells": cells}, "forcings": {"f": "1 + x"}}
    found = direct(
        coefficient={"transform": "exp", "realisations": save(tmp_path / "grid.npy", logs)},
        samples={"count": 5},
        **tables,
    )
    steps = [f"(floor({axis}*{n}) + 0.5) / {n}" for axis, n in zip("xy", cells, strict=False)]
    wanted = direct(
        coefficient={"modes": ["x", "y"] if extra else steps},
        samples=save(tmp_path / "omega.npy", omega),
        **tables,
    )
    assert_same_result(found, wanted, 1e-10)


def test_held_back_rows_make_the_estimate_alone(tmp_path, built):
    logs = np.random.default_rng(2).normal(0, 0.3, (64, 9, 8))
    results = []
    for last in (1, 4):
        logs[48:] *= last
        coefficient = {"transform": "exp", "realisations": save(tmp_path / "k.npy", logs)}
        results.append(built(small(coefficient=coefficient, samples={}))[1].solve(refine=False))
    assert_same_result(*results, 1e-12)
    assert gap(results[1].error_estimate, results[0].error_estimate) > 0.05


def test_hundreds_of_modes_have_the_covariance():
    field = {"covariance": "exponential", "length": 0.02, "std": 0.5, "keep": 0.99}
    result = direct(
        mesh={"cells": [400]},
        coefficient={"field": field},
        samples={"count": 4096},
        boundary={"left": {"value": 0}, "right": {"flux": 1}},
        quantities={"end": {"point": [1]}},
    )
    assert result.problem["coefficient"]["field"]["modes"] > 300
    # u(1) is the mean of 1/a, a sum of correlated lognormal variables.
    x = np.arange(400) / 400
    covariance = np.exp(0.25) * np.expm1(0.25 * np.exp(-abs(x - x[:, None]) / 0.02))
    assert result.quantities["end"].mean == pytest.approx(np.exp(0.125), rel=0.005)
    assert result.quantities["end"].std == pytest.approx(covariance.mean() ** 0.5, rel=0.02)


def test_point_sources_give_greens_function():
    sources = [[0.33, 2], [0.7, -0.5]]
    forcings = {"one": {"point": [0.33], "rate": 2}, "two": {"points": sources}}
    result = direct(forcings, mesh={"cells": [10]})
    x = result.points[:, 0]
    parts = [rate * np.minimum(x, s) * (1 - np.maximum(x, s)) for s, rate in sources]
    assert gap(result.mean, np.cumsum(parts, axis=0)) < 1e-12


@pytest.mark.parametrize("suffix", [".npy", ".h5", ".csv"])
def test_arrays_equal_their_formulas(tmp_path, suffix):
    wanted = on_square(["1 + x - 2*y", "0.5 + (x < 1/3)"])
    x, y = wanted.points.T
    nodal, on_cells = 1 + x - 2 * y, 0.5 + (x[wanted.cells].mean(axis=1) < 1 / 3)
    rows = save(tmp_path / f"rows{suffix}", [nodal, -nodal])
    found = on_square(
        {
            "nodes": save(tmp_path / f"nodes{suffix}", nodal),
            "cells": save(tmp_path / f"cells{suffix}", on_cells),
            "row": {"table": rows.pop("file"), "scale": 2} | rows,
        }
    )
    assert found.forcings == ["nodes", "cells", "row-1", "row-2"]
    assert gap(found.mean, np.vstack([wanted.mean, np.outer([2, -2], wanted.mean[0])])) < 1e-12


@pytest.mark.parametrize(
    "content",
    [
        WELLS.encode(),
        WELLS.encode("utf-8-sig"),
        WELLS.replace(",", "\t").encode("utf-16"),
        WELLS.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("cp1252"),
        (
            "Candidate wells,,,\n\n" + WELLS.replace("name,x,y,rate", "Name,X (m),Y (m),Rate")
        ).encode(),
        "name,scenario,x,y,rate\nA,nörth,.25,.75,-1.5\nB,south,.4,.2,2\nC,nörth,.61,.83,.5".encode(),
    ],
    ids=["clean", "marked", "utf-16", "decimal-comma", "title", "named-wells"],
)
def test_scenario_tables(tmp_path, content):
    (tmp_path / "wells.csv").write_bytes(content)
    north = {"points": [[0.25, 0.75, -1.5], [0.61, 0.83, 0.5]]}
    wanted = on_square({"nörth": north, "south": {"point": [0.4, 0.2], "rate": 2}})
    assert_same_result(on_square(tmp_path / "wells.csv"), wanted, 1e-12)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y,W\n0.5,0.5,1\n", "need the column.*rate"),
        ("name,x,y,rate\na,0.5,,1\n", "line 2: give all"),
        ("name,x,y,rate\na,0.5,0.5,1\n,0.2,0.2,1\n", "line 3: the name is empty"),
        ("name,x,y,rate\na,0.5,1.5,1\n", "outside"),
        ("name,formula,regoin\na,1,west\n", "regoin.*region"),
        ("layout,x,y,rate\na,0.5,0.5,1\n", "layout.*call it 'scenario'"),
        ("nmae,x,y,rate\na,0.5,0.5,1\n", "nmae.*name"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, text, cause):
    (tmp_path / "wells.csv").write_text(text)
    with pytest.raises(hs.InputError, match=cause):
        on_square(tmp_path / "wells.csv")


def test_forcings_per_region_add_up(tmp_path, strip):
    (tmp_path / "f.csv").write_text("name,formula,region\nf,2,west\nf,x,east\nf,1,\n")
    forcings = {"t": {"table": tmp_path / "f.csv"}, "g": {"regions": {"west": 3, "east": "x + 1"}}}
    result = direct(forcings | {"h": "where(x < 2, 3, x + 1)"}, mesh=strip, boundary=ALONG_X)
    assert gap(result.mean[:2], result.mean[[2, 2]]) < 1e-12


def test_a_list_of_formulas(tmp_path):
    (tmp_path / "f.txt").write_text("# loads\nmax(x, y)\n\nstep = x >= 0.5\nsum = x*2 +1 -3\n")
    wanted = on_square({"max(x, y)": "max(x, y)", "step": "x >= 0.5", "sum": "2*x - 2"})
    assert_same_result(on_square(tmp_path / "f.txt"), wanted, 1e-12)


@tolerates(FEW_SAMPLES)
def test_a_model_outlives_its_inputs(tmp_path, strip):
    inputs = tmp_path / "inputs"
    inputs.mkdir()
    shutil.move(strip["file"], inputs)
    np.save(inputs / "k.npy", np.random.default_rng(3).uniform(1, 2, (40, 8)))
    (inputs / "wells.csv").write_text(WELLS, encoding="utf-8")
    tables = {
        "mesh": {"file": "strip.msh"},
        "coefficient": {"transform": "identity", "realisations": "k.npy"},
        "forcings": {"wells": {"table": "wells.csv"}},
    }
    problem = hs.load_problem(
        write_problem(inputs / "p.toml", tables | {"boundary": ALONG_X, "quantities": OUTFLOW})
    )
    asked = ["south", {"regions": {"east": "y", "elsewhere": 0}}]
    wanted = hs.direct(problem), hs.direct(problem, asked)
    hs.build(problem, tmp_path / "model.h5")
    shutil.rmtree(inputs)
    model = hs.load_model(tmp_path / "model.h5")
    assert_same_result(model.solve(refine=False), wanted[0])
    assert_same_result(model.solve(asked, refine=False), wanted[1])


def sd_errors(found, wanted):
    return np.linalg.norm(found.std - wanted.std, axis=1) / np.linalg.norm(wanted.std, axis=1)


@pytest.mark.slow
@tolerates(FEW_SAMPLES)
def test_aquifer_drawdown(built):
    few = {"samples.count": 64, "basis.size": 6, "basis.sources.count": 16}
    few["coefficient.field.count"] = 30
    drawdown = {"boundary.lake.value": 0, "forcings.layouts.scale": -1}
    problem, model = built(EXAMPLES / "aquifer.toml", few | drawdown)
    layouts = [f"layout-{number}" for number in range(1, 501, 100)]
    found = model.solve(layouts, estimate=False)
    assert sd_errors(found, hs.direct(problem, layouts)).max() < 0.02
    heads = hs.direct(hs.load_problem(EXAMPLES / "aquifer.toml", few), ["no-pumping", *layouts])
    assert gap(found.mean, heads.mean[0] - heads.mean[1:]) < 0.01


@pytest.mark.slow
@tolerates(FEW_SAMPLES)
def test_heat_leaves_through_plate_and_air(built):
    problem, model = built(EXAMPLES / "heat.toml", {"samples.count": 64, "mesh.cells": [16, 12, 6]})
    found = model.solve(refine=False)
    assert sd_errors(found, hs.direct(problem)).max() < 0.02
    watts = found.quantities["plate"].mean + found.quantities["air"].mean
    assert watts == pytest.approx(40, rel=0.01)


def test_the_references_examples_are_valid():
    text = (ROOT / "docs" / "problem-file.md").read_text("utf-8")
    for block in re.findall(r"```toml\n(.*?)```", text, re.DOTALL):
        tables = tomllib.loads(block)
        if {"mesh", "coefficient"} <= set(tables):
            assert np.isfinite(hs.direct(hs.load_problem(tables)).std).all()
