"""The [boundary] table."""

import numpy as np

from hsfem_mpi.arrays import Ints
from hsfem_mpi.config.functions import assign_pieces, read_function
from hsfem_mpi.config.keys import Keys, loose
from hsfem_mpi.fem.boundary import Condition, Dirichlet, Neumann, Robin
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.mesh.contacts import contacts
from hsfem_mpi.mesh.mesh import Mesh, row_labels


def read_conditions(keys: Keys, mesh: Mesh) -> list[Condition]:
    """A condition for each entry, and u = 0 where there is none. A seam is sealed instead."""
    conditions: list[Condition] = []
    for name, facets in _governed_facets(keys, mesh).items():
        if name in keys:
            table = keys.table(name, ("value", "flux", "robin", "ambient"))
            conditions.append(_read_condition(table, mesh, facets, loose(name) == "elsewhere"))
        else:
            conditions.append(Dirichlet(facets, np.zeros(len(np.unique(facets))), yields=True))
    return conditions


def _read_condition(keys: Keys, mesh: Mesh, facets: Ints, is_rest: bool) -> Condition:
    kind = keys.one_of("value", "flux", "robin", required=True)
    keys.one_of("value", "flux", "ambient")
    if kind == "value":
        at_nodes = Quadrature(mesh, np.unique(facets)[:, None])
        return Dirichlet(facets, read_function(keys, "value", mesh)(at_nodes)[:, 0], is_rest)
    if facets.shape[1] != mesh.dimension:
        raise keys.error(kind, "needs a part made of facets; this one can only take a value")
    rule = Quadrature(mesh, facets)
    if kind == "flux":
        return Neumann(facets, read_function(keys, "flux", mesh)(rule))
    transfer = read_function(keys, "robin", mesh)(rule)
    if (transfer < 0).any():
        raise keys.error("robin", "must not be negative")
    ambient = read_function(keys, "ambient", mesh)(rule) if "ambient" in keys else 0.0
    return Robin(facets, transfer, ambient)


def _governed_facets(keys: Keys, mesh: Mesh) -> dict[str, Ints]:
    """The simplices that each entry governs. Without an `elsewhere`, the rest has no entry."""
    rest = next((name for name in keys.data if loose(name) == "elsewhere"), "elsewhere")
    parts = {}
    for name in keys.data:
        if name != rest:
            with keys.blame(name):
                parts[name] = np.sort(mesh.part(name).members, axis=1)
    faceted = {name: part for name, part in parts.items() if part.shape[1] == mesh.dimension}
    lists = [mesh.boundary, contacts(mesh).seams, *faceted.values()]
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
