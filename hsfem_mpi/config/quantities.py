"""The [quantities] table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.config.functions import read_function
from hsfem_mpi.config.keys import Keys, loose
from hsfem_mpi.config.names import check_name
from hsfem_mpi.fem.boundary import BoundaryData, Condition
from hsfem_mpi.fem.functionals import Functional, integral, outflow, point_value
from hsfem_mpi.fem.operator import Operator

_KINDS = ("point", "integral", "mean", "flow")


def read_quantities(
    keys: Keys, operator: Operator, boundary: BoundaryData, conditions: Sequence[Condition]
) -> list[Functional]:
    if len(keys.data) > limits.QUANTITIES:
        raise keys.error(None, f"there are more than {limits.QUANTITIES}")
    found = []
    for name in keys.data:
        table = keys.table(name, (*_KINDS, "quantiles", "exceeds"))
        with table.blame(None):
            check_name(name, is_quantity=True)
            functional = _read_functional(name, table, operator, boundary, conditions)
        levels = table.numbers("quantiles", (-1,), default=[0.05, 0.5, 0.95])
        if not ((levels > 0) & (levels < 1)).all():
            raise table.error("quantiles", "must lie between 0 and 1, such as [0.05, 0.95]")
        thresholds = table.numbers("exceeds", (-1,), default=[])
        found.append(replace(functional, levels=levels, thresholds=thresholds))
    return found


def _read_functional(
    name: str,
    keys: Keys,
    operator: Operator,
    boundary: BoundaryData,
    conditions: Sequence[Condition],
) -> Functional:
    space, mesh = operator.space, operator.space.mesh
    kind = keys.one_of(*_KINDS, required=True)
    if kind == "point":
        return point_value(name, space, boundary, keys.numbers("point", (mesh.dimension,)))
    if kind == "integral":
        weight = read_function(keys, "integral", mesh)(space.quadrature)
        return integral(name, space, boundary, weight)
    if kind == "mean":
        inside, region = np.zeros((len(mesh.cells), 1)), keys.text("mean")
        inside[slice(None) if loose(region) == "everywhere" else mesh.region(region)] = 1
        return integral(name, space, boundary, inside / (mesh.volumes @ inside))
    return outflow(name, operator, boundary, conditions, keys.text("flow"))
