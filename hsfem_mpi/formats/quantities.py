"""The quantities inside a model file."""

from dataclasses import replace

import h5py
import numpy as np

from hsfem_mpi.config.names import check_name
from hsfem_mpi.fem.affine import Affine
from hsfem_mpi.fem.extremes import AnyQuantity, Extreme
from hsfem_mpi.fem.functionals import Functional
from hsfem_mpi.fem.system import System
from hsfem_mpi.fem.wells import Gauge
from hsfem_mpi.formats.datasets import fetch, fetch_indices, fetch_sparse, put, put_sparse
from hsfem_mpi.formats.header import read_json, write_json


def write_quantities(group: h5py.Group, quantities: list[AnyQuantity]) -> None:
    index = [[q.name, isinstance(q, Functional) and q.is_point] for q in quantities]
    write_json(group, "index", index)
    for place, quantity in enumerate(quantities):
        inner = group.create_group(str(place))
        put(inner, levels=quantity.levels, thresholds=quantity.thresholds)
        if isinstance(quantity, Extreme):
            put(inner, sign=np.array([quantity.sign]), members=quantity.members)
        else:
            _write_functional(inner, quantity)


def _write_functional(group: h5py.Group, quantity: Functional) -> None:
    put(group, direct=quantity.load_weights, total_weight=np.array([quantity.total_weight]))
    for name, vector in (("weights", quantity.weights), ("offset", quantity.offset)):
        put(group, **{name: vector.constant})
        put_sparse(group, f"{name}_slope", vector.slope)
    put(group, **{f"covered/{place}": rows for place, rows in enumerate(quantity.covered)})
    if quantity.gauge:
        put(group, point=quantity.gauge.point)


def read_quantities(group: h5py.Group, system: System) -> list[AnyQuantity]:
    quantities: list[AnyQuantity] = []
    for place, (name, is_point) in enumerate(read_json(group, "index")):
        inner, name = group[str(place)], check_name(name, is_quantity=True)
        quantity: AnyQuantity
        if "sign" in inner:
            members = fetch_indices(inner, "members", len(system.space.mesh.points), -1)
            sign = 1 if fetch(inner, "sign", 1)[0] > 0 else -1
            quantity = Extreme.over(name, sign, members, system.space, system.boundary)
        else:
            quantity = _read_functional(inner, name, bool(is_point), system)
        levels, thresholds = (
            np.clip(fetch(inner, "levels", -1), 0, 1),
            fetch(inner, "thresholds", -1),
        )
        quantities.append(replace(quantity, levels=levels, thresholds=thresholds))
    return quantities


def _read_functional(group: h5py.Group, name: str, is_point: bool, system: System) -> Functional:
    def vector(name: str, size: int) -> Affine:
        slope = fetch_sparse(group[f"{name}_slope"], size, system.operator.size)
        return Affine(fetch(group, name, size), slope)

    mesh, covered, gauge = system.space.mesh, [], None
    if "covered" in group:
        for place, condition in enumerate(system.boundary.conditions):
            covered.append(fetch_indices(group, f"covered/{place}", len(condition.simplices), -1))
    if "point" in group:
        gauge = Gauge(system.operator, fetch(group, "point", mesh.dimension))
    return Functional(
        name,
        is_point,
        vector("weights", len(system.space.free)),
        vector("offset", system.boundary.count),
        fetch(group, "direct", len(mesh.points)),
        tuple(covered),
        gauge,
        float(fetch(group, "total_weight", 1)[0] if "total_weight" in group else is_point),
    )
