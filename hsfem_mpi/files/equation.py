"""The discretised problem inside a model file."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.chance.laws import Laws
from hsfem_mpi.files.datasets import create, fetch, fetch_indices, put
from hsfem_mpi.files.header import read_json, write_json
from hsfem_mpi.inputs.hdf5 import reading
from hsfem_mpi.inputs.rows import array_rows
from hsfem_mpi.problem.coefficient import Coefficient
from hsfem_mpi.problem.forcings import Forcing, Term
from hsfem_mpi.problem.problem import Equation
from hsfem_mpi.problem.quantities import Functional, check_name
from hsfem_mpi.problem.samples import Samples
from hsfem_mpi.problem.scenarios import formula_load
from hsfem_mpi.space.mesh import Group, Mesh
from hsfem_mpi.space.space import Affine, Space


def _put_sparse(parent: h5py.Group, name: str, matrix: sparse.csr_array) -> None:
    entries = matrix.tocoo()
    put(parent.create_group(name), rows=entries.row, columns=entries.col, values=entries.data)


def _fetch_sparse(group: h5py.Group, height: int, width: int) -> sparse.csr_array:
    values = fetch(group, "values", -1)
    rows = fetch_indices(group, "rows", height, len(values))
    columns = fetch_indices(group, "columns", width, len(values))
    return sparse.csr_array((values, (rows, columns)), (height, width))


def write_space(group: h5py.Group, space: Space) -> None:
    mesh = space.mesh
    put(group, points=mesh.points, cells=mesh.cells, anisotropy=space.anisotropy, free=space.free)
    put(group, fixed_values=space.fixed_values, boundary_load=space.boundary_load)
    _put_sparse(group, "robin", space.robin)
    write_json(group, "groups", [[g.name, g.number, g.dimension] for g in mesh.groups])
    put(group.create_group("members"), **{str(p): g.members for p, g in enumerate(mesh.groups)})


def read_space(group: h5py.Group) -> Space:
    points = fetch(group, "points", -1, -1)
    size, dimension = points.shape
    cells = fetch_indices(group, "cells", size, -1, dimension + 1)
    groups = []
    for place, (name, number, order) in enumerate(read_json(group, "groups")):
        bounds = (len(cells), -1) if order == dimension else (size, -1, order + 1)
        members = fetch_indices(group["members"], str(place), *bounds)
        groups.append(Group(str(name), number, order, members))
    mesh, free = Mesh(points, cells, tuple(groups)), fetch_indices(group, "free", size, -1)
    if not (
        1 <= dimension <= 3 and 0 < len(free) == len(np.unique(free)) and mesh.volumes.min() > 0
    ):
        raise ValueError("its mesh is not valid")
    if not np.bincount(cells.ravel(), minlength=size).all():
        raise ValueError("its mesh has unused nodes")
    anisotropy = fetch(group, "anisotropy", dimension, dimension)
    np.linalg.cholesky(anisotropy)
    data = (fetch(group, name, size) for name in ("fixed_values", "boundary_load"))
    return Space(
        mesh, anisotropy, free, next(data), next(data), _fetch_sparse(group["robin"], size, size)
    )


def write_equation(file: h5py.File, equation: Equation, fresh: Floats) -> None:
    write_space(file.create_group("space"), equation.space)
    coefficient, samples = equation.coefficient, equation.samples
    group = file.create_group("coefficient")
    write_json(group, "settings", {"exponential": coefficient.exponential})
    put(group, mean=coefficient.mean)
    if laws := coefficient.laws:
        put(
            group,
            modes=coefficient.modes,
            normal=laws.normal * 1,
            centre=laws.centre,
            scale=laws.scale,
        )
    else:
        _put_sparse(group, "spread", coefficient.modes)

    group = file.create_group("samples")
    write_json(
        group, "settings", {"rule": samples.rule, "seed": samples.seed, "order": samples.order}
    )
    put(group, fresh=fresh)
    if samples.signed_weights is not None:
        put(group, weights=samples.signed_weights)
    points = create(group, "points", (samples.count, coefficient.modes.shape[0]))
    for part in chunks(samples.count if points.size else 0, 2**17 // max(1, points.shape[1])):
        points[part] = samples.points(np.arange(part.start, part.stop))

    _write_forcings(file.create_group("forcings"), equation.forcings)
    group = file.create_group("quantities")
    write_json(group, "index", [[q.name, q.is_point] for q in equation.quantities])
    for place, quantity in enumerate(equation.quantities):
        inner = group.create_group(str(place))
        put(inner, direct=quantity.direct, levels=quantity.levels, thresholds=quantity.thresholds)
        for name, vector in (("weights", quantity.weights), ("offset", quantity.offset)):
            put(inner, **{name: vector.constant})
            _put_sparse(inner, f"{name}_slope", vector.slope)


def _write_forcings(group: h5py.Group, forcings: list[Forcing]) -> None:
    """A term is [factor, formula], or [factor, first, last] for a run of `nodes` and `values`."""
    stores = [
        group.create_dataset(name, (0,), kind, maxshape=(None,), chunks=(2**10,), fletcher32=True)
        for name, kind in (("nodes", np.int64), ("values", float))
    ]

    def described(term: Term) -> list[Any]:
        if term.formula is not None:
            return [term.factor, term.formula]
        load, first = term.load(), len(stores[0])
        nodes = np.flatnonzero(load)
        for store, values in zip(stores, (nodes, load[nodes]), strict=True):
            store.resize((first + len(nodes),))
            store[first:] = values
        return [term.factor, first, first + len(nodes)]

    write_json(group, "index", [[f.name, [described(term) for term in f.terms]] for f in forcings])


def _read_forcings(group: h5py.Group, space: Space, variables: int, path: Path) -> list[Forcing]:
    nodes, values = group["nodes"], group["values"]

    def stored(first: int, last: int) -> Floats:
        load = np.zeros(len(space.mesh.points))
        with reading(path):
            load[nodes[first:last]] = values[first:last]
        return load

    def term(name: str, place: int, factor: Any, *source: Any) -> Term:
        if factor not in (("normal", "uniform", *range(variables)) if place else ("one",)):
            raise ValueError(f"a forcing has the factor {factor}")
        if len(source) == 1:
            return Term(formula_load(source[0], space, f"{path}: {name!a}"), factor, source[0])
        return Term(partial(stored, *source), factor)

    return [
        Forcing(
            check_name(name), tuple(term(name, p, *parts) for p, parts in enumerate([first, *rest]))
        )
        for name, (first, *rest) in read_json(group, "index")
    ]


def read_equation(file: h5py.File, path: Path) -> Equation:
    """The samples and the stored loads stay in `file`, which must remain open."""
    space, group = read_space(file["space"]), file["coefficient"]
    nodes, cells, free = len(space.mesh.points), len(space.mesh.cells), len(space.free)
    fresh = fetch(file, "samples/fresh", -1, -1)
    width, laws = fresh.shape[1], None
    if "modes" in group:
        modes = fetch(group, "modes", width, cells)
        normal, centre, scale = (
            fetch(group, name, width) for name in ("normal", "centre", "scale")
        )
        laws = Laws(normal > 0, centre, scale)
    else:
        modes = _fetch_sparse(group["spread"], width, cells)
    exponential = bool(read_json(group, "settings")["exponential"])
    coefficient = Coefficient(exponential, fetch(group, "mean", cells), modes, laws)

    group = file["samples"]
    settings, count = read_json(group, "settings"), len(group["points"])
    fetch(group, "points", max(count, 1), width, rows=slice(1))
    rows = array_rows(group["points"], str(path)) if width else None

    def points(indices: Ints) -> Floats:
        return rows.take(indices) if rows else np.zeros((len(indices), 0))

    weights = fetch(group, "weights", count) if "weights" in group else None
    rule, seed, order = str(settings["rule"]), abs(int(settings["seed"])), int(settings["order"])
    samples = Samples(rule, count, points, lambda: fresh, seed, order, weights)

    quantities = []
    for place, (name, is_point) in enumerate(read_json(file, "quantities/index")):
        group = file[f"quantities/{place}"]
        weight, offset = (
            Affine(fetch(group, part, size), _fetch_sparse(group[f"{part}_slope"], size, cells))
            for part, size in (("weights", free), ("offset", 1))
        )
        levels = np.clip(fetch(group, "levels", -1), 0, 1)
        direct, thresholds = fetch(group, "direct", nodes), fetch(group, "thresholds", -1)
        name = check_name(name, is_quantity=True)
        quantities.append(
            Functional(name, bool(is_point), weight, offset, direct, levels, thresholds)
        )
    forcings = _read_forcings(file["forcings"], space, width if laws else 0, path)
    description = dict(read_json(file, "problem"))
    return Equation(str(path), description, space, coefficient, samples, forcings, quantities)
