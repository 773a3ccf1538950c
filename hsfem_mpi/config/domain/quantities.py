"""The [quantities] table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.config.domain.points import parse_point
from hsfem_mpi.config.functions.read import parse_function
from hsfem_mpi.config.keys import Keys, Place, loose
from hsfem_mpi.config.names import check_name
from hsfem_mpi.errors import InputError, quoted, suggestion
from hsfem_mpi.fem.boundary import BoundaryData
from hsfem_mpi.fem.conditions import is_reaction
from hsfem_mpi.fem.extremes import AnyQuantity, Extreme
from hsfem_mpi.fem.functionals import average, integral, outflow, point_value
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.mesh.mesh import Mesh

_KINDS = ("point", "integral", "mean", "flow", "max", "min")
_Maker = Callable[[Operator, BoundaryData], AnyQuantity]


@dataclass(frozen=True, eq=False)
class QuantitySpec:
    place: Place
    make: _Maker
    levels: Floats  # of its quantiles
    thresholds: Floats

    def on(self, operator: Operator, boundary: BoundaryData) -> AnyQuantity:
        with self.place.blame(None):
            quantity = self.make(operator, boundary)
        return replace(quantity, levels=self.levels, thresholds=self.thresholds)


def parse_quantities(keys: Keys) -> tuple[QuantitySpec, ...]:
    if len(keys.data) > limits.QUANTITIES:
        raise keys.error(None, f"there are more than {limits.QUANTITIES}")
    found = []
    for name in keys.data:
        table = keys.table(name, (*_KINDS, "quantiles", "exceeds"))
        with table.blame(None):
            make = _parse_kind(check_name(name, is_quantity=True), table)
        levels = table.numbers("quantiles", (-1,), default=[0.05, 0.5, 0.95])
        if not ((levels > 0) & (levels < 1)).all():
            raise table.error("quantiles", "must lie between 0 and 1, such as [0.05, 0.95]")
        found.append(QuantitySpec(table, make, levels, table.numbers("exceeds", (-1,), default=[])))
    return tuple(found)


def _parse_kind(name: str, keys: Keys) -> _Maker:
    kind = str(keys.one_of(*_KINDS, required=True))
    if kind == "point":
        point = parse_point(keys, kind)
        return lambda operator, data: point_value(name, operator, data, point(operator.space.mesh))
    if kind == "integral":
        weight = parse_function(keys, kind).at
        return lambda operator, data: integral(
            name, operator, data, weight(operator.space.quadrature)
        )
    return partial(_over_group, name, kind, keys.text(kind))


def _over_group(
    name: str, kind: str, where: str, operator: Operator, boundary: BoundaryData
) -> AnyQuantity:
    """The flow, mean, maximum or minimum over the region or boundary part `where`."""
    space, mesh = operator.space, operator.space.mesh
    if kind == "flow":
        if any(map(is_reaction, boundary.conditions)):
            return outflow(name, operator, boundary, _simplices(mesh, where, part_first=True))
        return outflow(name, operator, boundary, mesh.part(where).members)
    simplices = _simplices(mesh, where, part_first=False)
    if kind == "mean":
        return average(name, operator, boundary, simplices)
    return Extreme.over(name, 1 if kind == "max" else -1, np.unique(simplices), space, boundary)


def _simplices(mesh: Mesh, name: str, part_first: bool) -> Ints:
    """Find the simplices of a region or a boundary part, which may have the same name."""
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
