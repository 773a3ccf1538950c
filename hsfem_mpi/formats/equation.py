"""The discretised problem inside a model file."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.config.loads import formula_load
from hsfem_mpi.config.names import check_name
from hsfem_mpi.fem.affine import Affine
from hsfem_mpi.fem.boundary import BoundaryData
from hsfem_mpi.fem.functionals import Functional
from hsfem_mpi.fem.loads import Forcing, Term
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.space import Space
from hsfem_mpi.fem.system import System
from hsfem_mpi.formats.coefficient import read_coefficient, write_coefficient
from hsfem_mpi.formats.datasets import create, fetch, fetch_indices, fetch_sparse, put, put_sparse
from hsfem_mpi.formats.header import read_json, write_json
from hsfem_mpi.io.arrays import array_rows
from hsfem_mpi.io.hdf5 import reading
from hsfem_mpi.mesh.mesh import Group, Mesh
from hsfem_mpi.problem import Equation
from hsfem_mpi.stochastic.samples import Samples


def write_operator(group: h5py.Group, operator: Operator, boundary: BoundaryData | None) -> None:
    """A coarse operator has no boundary data, and stores zeros for them."""
    mesh, free = operator.space.mesh, operator.space.free
    boundary = boundary or BoundaryData(*np.zeros((2, len(mesh.points))))
    put(group, points=mesh.points, cells=mesh.cells, anisotropy=operator.anisotropy, free=free)
    put(group, fixed_values=boundary.dirichlet, boundary_load=boundary.load)
    put(group, datum=np.array([boundary.datum]))
    put_sparse(group, "robin", operator.zero_order)
    write_json(group, "groups", [[g.name, g.number, g.dimension] for g in mesh.groups])
    put(group.create_group("members"), **{str(p): g.members for p, g in enumerate(mesh.groups)})


def read_operator(group: h5py.Group) -> Operator:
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
    return Operator(Space(mesh, free), anisotropy, fetch_sparse(group["robin"], size, size))


def write_equation(file: h5py.File, equation: Equation, validation_points: Floats) -> None:
    system = equation.system
    write_operator(file.create_group("space"), system.operator, system.boundary)
    write_coefficient(file.create_group("coefficient"), system.coefficient)
    _write_samples(file.create_group("samples"), equation.samples, validation_points)
    _write_forcings(file.create_group("forcings"), equation.forcings)
    _write_quantities(file.create_group("quantities"), equation.quantities)


def read_equation(file: h5py.File, path: Path) -> Equation:
    """The samples and the stored loads stay in `file`, which must remain open."""
    operator = read_operator(file["space"])
    space, nodes = operator.space, len(operator.space.mesh.points)
    boundary = BoundaryData(
        fetch(file, "space/fixed_values", nodes),
        fetch(file, "space/boundary_load", nodes),
        float(fetch(file, "space/datum", 1)[0]) if "space/datum" in file else 0.0,
    )
    width = fetch(file, "samples/fresh", -1, -1).shape[1]
    coefficient = read_coefficient(file["coefficient"], width, space.mesh)
    return Equation(
        str(path),
        dict(read_json(file, "problem")),
        System(operator, boundary, coefficient),
        _read_samples(file["samples"], width, path),
        _read_forcings(file["forcings"], space, coefficient.variables, path),
        _read_quantities(file["quantities"], space),
    )


def _write_samples(group: h5py.Group, samples: Samples, validation_points: Floats) -> None:
    settings = {"rule": samples.rule, "seed": samples.seed, "order": samples.order}
    write_json(group, "settings", settings)
    put(group, fresh=validation_points)
    if samples.grid_weights is not None:
        put(group, weights=samples.grid_weights)
    width = validation_points.shape[1]
    points = create(group, "points", (samples.count, width))
    if width:
        for part in chunks(samples.count, 2**17 // width):
            points[part] = samples.points(np.arange(part.start, part.stop))


def _read_samples(group: h5py.Group, width: int, path: Path) -> Samples:
    settings, count = read_json(group, "settings"), len(group["points"])
    fetch(group, "points", max(count, 1), width, rows=slice(1))
    rows = array_rows(group["points"], str(path)) if width else None

    def points(indices: Ints) -> Floats:
        return rows.take(indices) if rows else np.zeros((len(indices), 0))

    validation_points = fetch(group, "fresh", -1, width)
    weights = fetch(group, "weights", count) if "weights" in group else None
    rule, seed, order = str(settings["rule"]), abs(int(settings["seed"])), int(settings["order"])
    return Samples(rule, count, points, lambda: validation_points, seed, order, weights)


def _write_quantities(group: h5py.Group, quantities: list[Functional]) -> None:
    write_json(group, "index", [[q.name, q.is_point] for q in quantities])
    for place, quantity in enumerate(quantities):
        inner = group.create_group(str(place))
        put(inner, direct=quantity.load_weights)
        put(inner, levels=quantity.levels, thresholds=quantity.thresholds)
        for name, vector in (("weights", quantity.weights), ("offset", quantity.offset)):
            put(inner, **{name: vector.constant})
            put_sparse(inner, f"{name}_slope", vector.slope)


def _read_quantities(group: h5py.Group, space: Space) -> list[Functional]:
    def vector(inner: h5py.Group, name: str, size: int) -> Affine:
        slope = fetch_sparse(inner[f"{name}_slope"], size, len(space.mesh.cells))
        return Affine(fetch(inner, name, size), slope)

    quantities = []
    for place, (name, is_point) in enumerate(read_json(group, "index")):
        inner = group[str(place)]
        quantities.append(
            Functional(
                check_name(name, is_quantity=True),
                bool(is_point),
                vector(inner, "weights", len(space.free)),
                vector(inner, "offset", 1),
                fetch(inner, "direct", len(space.mesh.points)),
                np.clip(fetch(inner, "levels", -1), 0, 1),
                fetch(inner, "thresholds", -1),
            )
        )
    return quantities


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
