"""What the conditions' data put on the right-hand side. Other data need no other operator."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.fem.affine import Affine
from hsfem_mpi.fem.conditions import Condition, Dirichlet, Neumann, parameter_of
from hsfem_mpi.fem.operator import Operator

# The weight of a value that yields to any other at the same node.
_YIELDING = 1e-200
# Data that differ by this share of their size are constant.
SAME_DATA = 1e-11

# The data of some conditions, by their places. Those of the others are zero.
DataSet = dict[int, Floats]


@dataclass(frozen=True, eq=False)
class BoundaryData:
    """L sets of data, each of which has a lift: its solution for f = 0.

    The first is the problem's own. The rest are patterns on one condition each, of which a forcing
    may add multiples. All data and solutions are relative to `datum`. A flow is a difference of
    values of u, and would otherwise lose its digits where u is far from zero.
    """

    dirichlet: Floats  # L x N, zero at the free nodes
    loads: Floats  # L x terms x N: the fixed load, and that for each of the operator's parameters
    datum: float = 0.0
    conditions: tuple[Condition, ...] = ()  # a model of format 1 has none
    sets: tuple[DataSet, ...] = ()

    @property
    def count(self) -> int:
        return len(self.dirichlet)

    @property
    def level(self) -> float:
        """The size of the problem's own values and ambient values, less the datum."""
        levels = [c.data for c in self.conditions if not isinstance(c, Neumann)]
        return max((float(np.abs(data).max(initial=0)) for data in levels), default=0.0)

    def lifts(self, operator: Operator) -> list[Affine]:
        """The load that each set puts on the free nodes. None at all if the only one is zero."""
        free = operator.space.free
        if self.count == 1 and not (self.dirichlet.any() or self.loads[:, :, free].any()):
            return []
        return [
            (operator.times_parameters(loads) - operator.action(values)).rows(free)
            for values, loads in zip(self.dirichlet, self.loads, strict=True)
        ]


def boundary_data(
    operator: Operator, conditions: Sequence[Condition], datum: float
) -> BoundaryData:
    """From conditions that are already relative to the datum."""
    mesh, sets = operator.space.mesh, _data_sets(conditions)
    sums, weights = np.zeros((len(sets), len(mesh.points))), np.zeros(len(mesh.points))
    loads = np.zeros((len(sets), len(operator.parameters), len(mesh.points)))
    for place, condition in enumerate(conditions):
        rule = condition.rule(mesh)
        given = {row: data[place] for row, data in enumerate(sets) if place in data}
        if isinstance(condition, Dirichlet):
            nodes, weight = rule.simplices[:, 0], _YIELDING if condition.yields else 1.0
            weights[nodes] += weight
            for row, data in given.items():
                sums[row, nodes] += weight * data[:, 0]
        else:
            for row, data in given.items():
                term = operator.parameters.index(parameter_of(condition))
                loads[row, term] += rule.load(condition.inflow(data))
    dirichlet = sums / np.where(weights > 0, weights, 1)
    return BoundaryData(dirichlet, loads, datum, tuple(conditions), tuple(sets))


def _data_sets(conditions: Sequence[Condition]) -> list[DataSet]:
    """A condition that varies has a constant pattern, and those of its own data, all orthogonal.

    Under a parameter an ambient value is no fixed load, and so needs a lift to vary at all.
    """
    sets = [{place: condition.data for place, condition in enumerate(conditions)}]
    for place, condition in enumerate(conditions):
        if condition.data.size and (condition.varies or parameter_of(condition)):
            patterns = [np.ones(condition.data.shape)]
            for data in condition.data, *(data for data, _ in condition.timed):
                left = data
                for pattern in patterns + patterns:
                    left = left - (left * pattern).sum() / (pattern**2).sum() * pattern
                if np.ptp(left) > SAME_DATA * np.abs(data).max():
                    patterns.append(left / np.ptp(left))
            sets += [{place: pattern} for pattern in patterns]
    return sets
