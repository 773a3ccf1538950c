"""Points and point sources, by their coordinates or by their names in the mesh."""

from collections.abc import Callable, Mapping

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.keys import Keys, Numbers
from hsfem_mpi.errors import InputError, quoted, suggestion
from hsfem_mpi.fem.loads import Sources
from hsfem_mpi.mesh.mesh import Mesh

SOURCE_KEYS = ("point", "rate", "points", "radius")


def named_point(mesh: Mesh, name: str) -> Floats:
    known = [group.name for group in mesh.groups if group.dimension == 0]
    try:
        group = mesh.part(name)
    except InputError:
        hint = suggestion(name, known) if known else "give its coordinates"
        raise InputError(f"the mesh has no point {quoted(name)}; {hint}") from None
    nodes = np.unique(group.members)
    if len(nodes) != 1:
        raise InputError(f"the group {quoted(name)} has {len(nodes)} nodes; name a single point")
    return mesh.points[nodes[0]]


def parse_point(keys: Keys, key: str) -> Callable[[Mesh], Floats]:
    """Return a function that finds the coordinates of the point under `key` on a mesh."""
    given: str | Numbers = keys.get(key) if isinstance(keys.get(key), str) else keys.unshaped(key)

    def on(mesh: Mesh) -> Floats:
        if isinstance(given, Numbers):
            return given.shaped((mesh.dimension,))
        with keys.blame(key):
            return named_point(mesh, given)

    return on


def read_point(keys: Keys, key: str, mesh: Mesh) -> Floats:
    return parse_point(keys, key)(mesh)


def read_sources(keys: Keys, mesh: Mesh, rate: float | None = None) -> Sources | None:
    """Read the point sources of a forcing's table. A given `rate` replaces the table's own."""
    kind = keys.one_of("point", "points")
    if kind != "point":
        keys.refuse(["rate"], "without point")
    if kind is None:
        keys.refuse(["radius"], "without point or points")
        return None
    if kind == "point":
        rows = np.append(
            read_point(keys, kind, mesh), rate or keys.number("rate", 1.0, low=-1e300)
        )[None]
    elif isinstance(keys.get(kind), Mapping):
        rows = _named_sources(keys.table(kind), mesh)
    else:
        rows = keys.numbers(kind, (-1, mesh.dimension + 1))
    radius = keys.number("radius", None) or 0.0
    return Sources(np.column_stack([rows, np.full(len(rows), radius)]))


def _named_sources(keys: Keys, mesh: Mesh) -> Floats:
    rows = np.empty((len(keys.data), mesh.dimension + 1))
    for row, name in zip(rows, keys.data, strict=True):
        with keys.blame(name):
            row[:] = *named_point(mesh, name), keys.number(name, low=-1e300)
    return rows
