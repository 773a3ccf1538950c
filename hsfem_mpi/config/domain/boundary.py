"""The [boundary] table."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from hsfem_mpi.arrays import Ints
from hsfem_mpi.config.functions.read import assign_pieces
from hsfem_mpi.config.inputs.parameters import scaled_values
from hsfem_mpi.config.keys import Keys, loose
from hsfem_mpi.config.time.schedules import from_start, read_parts
from hsfem_mpi.config.time.span import Span
from hsfem_mpi.fem.conditions import Condition, Dirichlet, Neumann, Robin
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.mesh.mesh import Mesh, row_labels
from hsfem_mpi.mesh.seams import find_seams


def read_conditions(
    keys: Keys, mesh: Mesh, parameters: Collection[str], span: Span | None
) -> list[Condition]:
    """A condition for each entry, and u = 0 where there is none. A seam is sealed instead."""
    conditions: list[Condition] = []
    for name, facets in _governed_facets(keys, mesh).items():
        if name in keys:
            table = keys.table(name, ("value", "flux", "robin", "ambient", "vary"))
            condition = _read_condition(table, name, mesh, facets, parameters)
            conditions.append(with_data(condition, table, mesh, span))
        else:
            zeros = np.zeros((len(np.unique(facets)), 1))
            conditions.append(Dirichlet(facets, zeros, yields=True, name=name))
    return conditions


def with_data(condition: Condition, keys: Keys, mesh: Mesh, span: Span | None) -> Condition:
    """With the data that its table gives. Those that change in time make it vary."""
    if condition.key not in keys:
        return condition
    rule = condition.rule(mesh)
    data, timed = from_start(read_parts(keys, condition.key, rule, span), rule.shape)
    return replace(condition, data=data, timed=tuple(timed), varies=condition.varies or bool(timed))


def _read_condition(
    keys: Keys, name: str, mesh: Mesh, facets: Ints, parameters: Collection[str]
) -> Condition:
    """With data of zero."""
    kind = keys.one_of("value", "flux", "robin", required=True)
    keys.one_of("value", "flux", "ambient")
    varies = "vary" in keys and keys.flag("vary", False)
    if kind == "value":
        values = np.zeros((len(np.unique(facets)), 1))
        return Dirichlet(facets, values, loose(name) == "elsewhere", name=name, varies=varies)
    if facets.shape[1] != mesh.dimension:
        raise keys.error(kind, "needs a part made of facets; this one can only take a value")
    rule = Quadrature(mesh, facets)
    if kind == "flux":
        return Neumann(facets, np.zeros(rule.shape), name=name, varies=varies)
    transfer, parameter = scaled_values(keys, "robin", rule, parameters)
    if (transfer < 0).any():
        raise keys.error("robin", "must not be negative")
    return Robin(facets, np.zeros(rule.shape), transfer, parameter, name=name, varies=varies)


def _governed_facets(keys: Keys, mesh: Mesh) -> dict[str, Ints]:
    """The simplices that each entry governs. Without an `elsewhere`, the rest has no entry."""
    rest = next((name for name in keys.data if loose(name) == "elsewhere"), "elsewhere")
    parts = {}
    for name in keys.data:
        if name != rest:
            with keys.blame(name):
                parts[name] = np.sort(mesh.part(name).members, axis=1)
    faceted = {name: part for name, part in parts.items() if part.shape[1] == mesh.dimension}
    lists = [mesh.boundary, find_seams(mesh).matched, *faceted.values()]
    stacked = np.concatenate(lists)
    labels = row_labels(stacked)
    facets = stacked[np.unique(labels, return_index=True)[1]]
    _, seams, *named = np.split(labels, np.cumsum(list(map(len, lists)))[:-1])
    members = dict(zip(faceted, map(np.unique, named), strict=True))
    owner = assign_pieces(keys, members, len(facets))
    parts |= {name: facets[owner == position] for position, name in enumerate(members)}
    # A seam lies inside the body, so only an entry that names it puts a condition there.
    remaining = owner < 0
    remaining[seams] = False
    return parts | {rest: facets[remaining]}
