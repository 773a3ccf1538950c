"""Loading a TOML block of the manual, although it may show only a part of a problem.

A block with [mesh] and [coefficient] is loaded as it stands. An excerpt of a packaged example is
loaded through that example. Any other block takes the tables that it lacks from the last whole
problem above it on its page, or else from a unit square.

Stand-ins are made for the regions, boundary parts, meshes, rasters, realisations and boreholes that
a block names. Any other file must be in hsfem_mpi/examples/ or tests/fixtures/manual/, or stand on
the page in a `csv` block that follows its name in backquotes.
"""

import re
import shutil
import tomllib
from collections import Counter
from contextlib import chdir
from itertools import combinations, count

import h5py
import meshio
import numpy as np
import rasterio
import xarray
from support import ROOT

import hsfem_mpi as hs

EXAMPLES = ROOT / "hsfem_mpi" / "examples"
SQUARE = {"mesh": {"cells": [8, 8]}, "coefficient": {"modes": [0.5]}}
SQUARE_IN_TIME = SQUARE | {
    "equation": {"storage": 1},
    "time": {"start": "2027-01-01", "times": [1, 2]},
}
_LENT = ("mesh", "coefficient", "parameters", "equation", "time", "boundary", "forcings")
_SIDES = ("left", "right", "bottom", "top", "front", "back")
_BLOCK = re.compile(r"^ *```toml\n(.*?)^ *```", re.M | re.S)
_SHOWN_FILE = re.compile(r"`([\w.-]+\.\w+)`[^`]*^```csv\n(.*?)^```", re.M | re.S)


def toml_blocks(page):
    return _BLOCK.findall(page)


def load_block(page, number, folder):
    """The problem of a page's TOML block, counted from 0. Its files are written into `folder`."""
    *above, block = map(tomllib.loads, toml_blocks(page)[: number + 1])
    assert block, "the block is empty"
    for path in sorted(EXAMPLES.glob("*.toml")):
        if _is_excerpt(block, tomllib.loads(path.read_text())):
            return hs.load_problem(path)
    if _is_whole(block):
        return _load(block, page, folder, False)
    refusals = []
    for attempt, base in enumerate([*[*filter(_is_whole, above)][-1:], SQUARE, SQUARE_IN_TIME]):
        try:
            return _load(_completed(block, base), page, folder / str(attempt), "mesh" not in block)
        except hs.InputError as error:
            refusals.append(str(error))
    raise hs.InputError("\n".join(dict.fromkeys(refusals)))


def _is_whole(block):
    return {"mesh", "coefficient"} <= set(block)


def _is_excerpt(part, whole):
    if isinstance(part, dict) and isinstance(whole, dict):
        return all(key in whole and _is_excerpt(part[key], whole[key]) for key in part)
    return part == whole


def _completed(block, base):
    tables = {name: base[name] for name in _LENT if name in base} | block
    for name in {"parameters", "equation", "time", "forcings"} & set(base) & set(block):
        tables[name] = base[name] | block[name]
    return tables


def _entries(value, key=""):
    """Each key at any depth, with its value. The items of a list count under the list's key."""
    if isinstance(value, list):
        for item in value:
            yield from _entries(item, key)
        return
    yield key, value
    if isinstance(value, dict):
        for inner, item in value.items():
            yield from _entries(item, inner)


def _load(tables, page, folder, is_mesh_lent):
    """A box that the block itself shows gets no names, since the reader's box would have none."""
    for source in EXAMPLES, ROOT / "tests" / "fixtures" / "manual":
        if source.exists():
            shutil.copytree(source, folder, dirs_exist_ok=True)
    for name, text in _SHOWN_FILE.findall(page):
        (folder / name).write_text(text)
    with chdir(folder):
        regions, parts = _named_groups(tables)
        keys = tables["mesh"]
        if "file" in keys and not (folder / keys["file"]).exists():
            _write_mesh(folder / keys["file"], _mesh(SQUARE["mesh"]), regions, parts)
        elif is_mesh_lent and "cells" in keys and (regions or set(parts) - set(_SIDES)):
            _write_mesh(folder / "named.msh", _mesh(keys), regions, parts)
            tables = tables | {"mesh": {"file": "named.msh"}}
        _write_data(tables, folder)
        return hs.load_problem(tables)


def _mesh(keys):
    return hs.load_problem({"mesh": keys, "coefficient": {}}).equation.space.mesh


def _named_groups(tables):
    """The names of the regions, and those of the boundary parts."""
    regions, parts = set(), set()
    for key, value in _entries(tables):
        if key in ("regions", "boundary") and isinstance(value, dict):
            (regions if key == "regions" else parts).update(value)
        elif key == "region":
            regions.add(value)
    for key, value in _entries(tables.get("quantities", {})):
        if key in ("mean", "max", "min", "flow") and value not in regions | parts:
            (parts if key == "flow" else regions).add(value)
    return (sorted(map(str, names - {"elsewhere", "everywhere"})) for names in (regions, parts))


def _write_mesh(path, mesh, regions, parts):
    """The regions share out the cells, and the parts share out the boundary."""
    dimension, kinds = mesh.dimension, ("vertex", "line", "triangle", "tetra")
    points = np.pad(mesh.points, [(0, 0), (0, 3 - dimension)])
    if path.suffix != ".msh":
        meshio.write_points_cells(path, points, [(kinds[dimension], mesh.cells)])
        return
    faces = Counter(
        f for cell in mesh.cells.tolist() for f in combinations(sorted(cell), dimension)
    )
    facets = np.array(sorted(face for face, cells in faces.items() if cells == 1))
    blocks, tags, names, numbers = [], [], {}, count(1)
    for members, groups, level in (
        (mesh.cells, regions or ["all"], dimension),
        (facets, parts, dimension - 1),
    ):
        for name, share in zip(groups, np.array_split(members, len(groups) or 1), strict=False):
            names[name] = np.array([next(numbers), level])
            blocks.append((kinds[level], share))
            tags.append(np.full(len(share), names[name][0]))
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    named = meshio.Mesh(points, blocks, cell_data=data, field_data=names)
    meshio.write(path, named, "gmsh22", binary=False)


def _write_data(tables, folder):
    mesh = None
    for key, value in _entries(tables):
        keys = value if isinstance(value, dict) else {"file": value}
        if "raster" in keys:
            name, write = keys["raster"], _write_raster
        elif key in ("data", "realisations") and "file" in keys:
            name, write = keys["file"], _write_boreholes if key == "data" else _write_realisations
        else:
            continue
        if not (folder / name).exists():
            mesh = mesh or _mesh(tables["mesh"])
            write(folder / name, keys, mesh)


def _write_raster(path, keys, mesh):
    """A raster of 3 by 3 pixels of ones, which covers the mesh."""
    (west, south), pixel = mesh.points.min(axis=0)[:2], np.ptp(mesh.points, axis=0).max() / 2
    band = keys.get("band", 1)
    values = np.ones((band if isinstance(band, int) else 1, 3, 3))
    if path.suffix == ".nc":
        centres = {"x": west + pixel * np.arange(3), "y": south + pixel * np.arange(3)}
        variable = (("time", "y", "x"), values) if "band" in keys else (("y", "x"), values[0])
        dataset = xarray.Dataset({keys.get("dataset", "values"): variable}, centres)
        dataset.to_netcdf(path, engine="scipy")
        return
    place = rasterio.Affine(pixel, 0, west - pixel / 2, 0, -pixel, south + 2.5 * pixel)
    shape = {"width": 3, "height": 3, "count": len(values), "dtype": "float32"}
    with rasterio.open(path, "w", transform=place, **shape) as file:
        file.write(values)
        if isinstance(band, str):
            file.set_band_description(1, band)


def _write_boreholes(path, keys, mesh):
    centres = mesh.points[mesh.cells[[0, -1]]].mean(axis=1)
    titles = ",".join([*"xyz"[: mesh.dimension], keys.get("column", "value")])
    np.savetxt(path, np.c_[centres, [1.5, 2.5]], delimiter=",", header=titles, comments="")


def _write_realisations(path, keys, mesh):
    size = len(mesh.points if keys.get("at") == "nodes" else mesh.cells)
    rows = np.random.default_rng(0).uniform(1, 2, (16, size))
    if path.suffix == ".npy":
        np.save(path, rows)
        return
    with h5py.File(path, "w") as file:
        file[keys.get("dataset", "rows")] = rows
