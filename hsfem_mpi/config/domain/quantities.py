"""The [quantities] table."""

from dataclasses import replace

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Ints
from hsfem_mpi.config.domain.points import read_point
from hsfem_mpi.config.functions.read import read_function
from hsfem_mpi.config.keys import Keys, loose
from hsfem_mpi.config.names import check_name
from hsfem_mpi.errors import InputError, quoted, suggestion
from hsfem_mpi.fem.boundary import BoundaryData
from hsfem_mpi.fem.conditions import is_reaction
from hsfem_mpi.fem.extremes import AnyQuantity, Extreme
from hsfem_mpi.fem.functionals import average, integral, outflow, point_value
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.mesh.mesh import Mesh

_KINDS = ("point", "integral", "mean", "flow", "max", "min")


def read_quantities(keys: Keys, operator: Operator, boundary: BoundaryData) -> list[AnyQuantity]:
    if len(keys.data) > limits.QUANTITIES:
        raise keys.error(None, f"there are more than {limits.QUANTITIES}")
    found: list[AnyQuantity] = []
    for name in keys.data:
        table = keys.table(name, (*_KINDS, "quantiles", "exceeds"))
        with table.blame(None):
            check_name(name, is_quantity=True)
            quantity = _read_quantity(name, table, operator, boundary)
        levels = table.numbers("quantiles", (-1,), default=[0.05, 0.5, 0.95])
        if not ((levels > 0) & (levels < 1)).all():
            raise table.error("quantiles", "must lie between 0 and 1, such as [0.05, 0.95]")
        thresholds = table.numbers("exceeds", (-1,), default=[])
        found.append(replace(quantity, levels=levels, thresholds=thresholds))
    return found


def _read_quantity(
    name: str, keys: Keys, operator: Operator, boundary: BoundaryData
) -> AnyQuantity:
    space, mesh = operator.space, operator.space.mesh
    kind = str(keys.one_of(*_KINDS, required=True))
    if kind == "point":
        return point_value(name, operator, boundary, read_point(keys, "point", mesh))
    if kind == "integral":
        weight = read_function(keys, "integral", mesh)(space.quadrature)
        return integral(name, operator, boundary, weight)
    where = keys.text(kind)
    if kind == "flow":
        if any(map(is_reaction, boundary.conditions)):
            return outflow(name, operator, boundary, _simplices(mesh, where, part_first=True))
        return outflow(name, operator, boundary, mesh.part(where).members)
    simplices = _simplices(mesh, where, part_first=False)
    if kind == "mean":
        return average(name, operator, boundary, simplices)
    return Extreme.over(name, 1 if kind == "max" else -1, np.unique(simplices), space, boundary)


def _simplices(mesh: Mesh, name: str, part_first: bool) -> Ints:
    """Of the whole mesh, a region or a part. One of each may have the same name or number."""
    if loose(name) == "everywhere":
        return mesh.cells
    finders = [lambda: mesh.cells[mesh.region(name)], lambda: mesh.part(name).members]
    for find in reversed(finders) if part_first else finders:
        try:
            return find()
        except InputError as error:
            if "letter case" in str(error):
                raise
    hint = suggestion(name, ["everywhere", *(group.name for group in mesh.groups)])
    raise InputError(f"the mesh has no region {quoted(name)}, and no such part; {hint}")
