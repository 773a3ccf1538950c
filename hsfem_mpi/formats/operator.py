"""The operator, with its mesh, and the boundary data inside a model file."""

from dataclasses import replace

import h5py
import numpy as np

from hsfem_mpi.errors import HsfemError, quoted
from hsfem_mpi.fem.boundary import BoundaryData, boundary_data
from hsfem_mpi.fem.conditions import Condition, Dirichlet, Neumann, Robin
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.space import P1Space
from hsfem_mpi.fem.terms import Diffusion, MatrixTerm
from hsfem_mpi.formats.datasets import fetch, fetch_indices, fetch_sparse, put, put_sparse
from hsfem_mpi.formats.header import read_json, write_json
from hsfem_mpi.formats.migrations import earlier_boundary, is_at_corners, model_json, stored_order
from hsfem_mpi.formats.timed import read_schedules, write_schedules
from hsfem_mpi.mesh.mesh import Group, Mesh


def write_operator(group: h5py.Group, operator: Operator) -> None:
    mesh, free = operator.space.mesh, operator.space.free
    diffusion, matrices = operator.diffusion, operator.matrix_terms()
    for term in operator.terms:
        if not (term is diffusion or isinstance(term, MatrixTerm)):
            raise HsfemError(f"a model file cannot hold the term {quoted(term.name)}")
    put(group, points=mesh.points, cells=mesh.cells, anisotropy=diffusion.anisotropy, free=free)
    put(group, order=operator.symbolic.order)
    if mesh.has_earlier_rules:
        put(group, earlier_rules=np.ones(1))
    put_sparse(group, "robin", matrices.pop(None))
    write_json(group, "parameters", list(matrices))
    for place, matrix in enumerate(matrices.values()):
        put_sparse(group, f"terms/{place}", matrix)
    write_json(group, "groups", [[g.name, g.number, g.dimension] for g in mesh.groups])
    put(group.create_group("members"), **{str(p): g.members for p, g in enumerate(mesh.groups)})


def read_mesh(group: h5py.Group) -> Mesh:
    points = fetch(group, "points", -1, -1)
    size, dimension = points.shape
    cells = fetch_indices(group, "cells", size, -1, dimension + 1)
    groups = []
    for place, (name, number, order) in enumerate(read_json(group, "groups")):
        bounds = (len(cells), -1) if order == dimension else (size, -1, order + 1)
        members = fetch_indices(group["members"], str(place), *bounds)
        groups.append(Group(str(name), number, order, members))
    mesh = Mesh(points, cells, tuple(groups))
    if not (1 <= dimension <= 3 and mesh.volumes.min() > 0):
        raise ValueError("its mesh is not valid")
    if not np.bincount(cells.ravel(), minlength=size).all():
        raise ValueError("its mesh has unused nodes")
    return mesh


def read_operator(group: h5py.Group, mesh: Mesh) -> Operator:
    size, dimension = mesh.points.shape
    free = fetch_indices(group, "free", size, -1)
    if not 0 < len(free) == len(np.unique(free)):
        raise ValueError("its mesh is not valid")
    by_cell = [len(mesh.cells)] if group["anisotropy"].ndim == 3 else []
    anisotropy = fetch(group, "anisotropy", *by_cell, dimension, dimension)
    np.linalg.cholesky(anisotropy)
    names = model_json(group, "parameters")
    homes = {None: "robin"} | {str(name): f"terms/{place}" for place, name in enumerate(names)}
    exchanges = (
        MatrixTerm.exchange(name, fetch_sparse(group[home], size, size))
        for name, home in homes.items()
    )
    terms = Diffusion.on(mesh, anisotropy), *exchanges
    return Operator(P1Space(mesh, free), terms, stored_order(group, len(free)))


def write_boundary(group: h5py.Group, boundary: BoundaryData) -> None:
    put(group, datum=np.array([boundary.datum]))
    for place, condition in enumerate(boundary.conditions):
        inner = group.create_group(f"conditions/{place}")
        put(inner, simplices=condition.simplices, data=condition.data)
        if condition.timed:
            put(inner, increments=np.array([data for data, _ in condition.timed]))
            write_schedules(inner, [schedule for _, schedule in condition.timed])
        settings = {"key": condition.key, "name": condition.name, "varies": condition.varies}
        if isinstance(condition, Dirichlet):
            settings["yields"] = condition.yields
        if isinstance(condition, Robin):
            settings |= {"parameter": condition.parameter, "at_corners": condition.at_corners}
            put(inner, transfer=condition.transfer)
            if condition.cells is not None:
                put(inner, cells=condition.cells)
        write_json(inner, "settings", settings)


def read_boundary(group: h5py.Group, operator: Operator) -> BoundaryData:
    mesh = operator.space.mesh
    if earlier := earlier_boundary(group, len(mesh.points)):
        return earlier
    stored, datum = group["conditions"], float(fetch(group, "datum", 1)[0])
    conditions = [_read_timed(stored[str(place)], mesh) for place in range(len(stored))]
    if any(c.data.shape != c.rule(mesh).shape for c in conditions):
        raise ValueError("its boundary data do not fit their parts")
    return boundary_data(operator, conditions, datum)


def _read_timed(group: h5py.Group, mesh: Mesh) -> Condition:
    condition, schedules = _read_condition(group, mesh), read_schedules(group)
    if not schedules:
        return condition
    increments = fetch(group, "increments", len(schedules), *condition.data.shape)
    return replace(condition, timed=tuple(zip(increments, schedules, strict=True)))


def _read_condition(group: h5py.Group, mesh: Mesh) -> Condition:
    settings = read_json(group, "settings")
    simplices = fetch_indices(group, "simplices", len(mesh.points), -1, -1)
    data, name, varies = (
        fetch(group, "data", -1, -1),
        str(settings["name"]),
        bool(settings["varies"]),
    )
    if settings["key"] == Dirichlet.key:
        return Dirichlet(simplices, data, bool(settings["yields"]), name=name, varies=varies)
    if settings["key"] == Neumann.key:
        return Neumann(simplices, data, name=name, varies=varies)
    transfer, cells = fetch(group, "transfer", *data.shape), None
    if "cells" in group:
        cells = fetch_indices(group, "cells", len(mesh.cells), len(simplices))
    parameter, at_corners = settings["parameter"], is_at_corners(settings)
    return Robin(simplices, data, transfer, parameter, cells, at_corners, name=name, varies=varies)
