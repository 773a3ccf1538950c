"""The right-hand side that the data of the conditions make.

A *lift* is the response of u to one set of boundary data, with no source. On the free nodes it
solves A u = load - A g, where g holds the fixed values and the load comes from fluxes and ambient
values. A is the same for all data, so a forcing changes them by adding multiples of lifts.
"""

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

# The data of some conditions, by their places in the list. All other conditions have zero data.
DataSet = dict[int, Floats]


@dataclass(frozen=True, eq=False)
class BoundaryData:
    """The L sets of boundary data that have a lift each.

    The first set is the problem's own. Each other set is a pattern on one condition, such as a
    river that rises by 1, and a forcing may add any multiple of it.

    The *datum* is a constant that is subtracted from u and from all its data, such as 300 for
    temperatures near 300 K. A flow is a difference of values of u, and would otherwise lose digits.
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
        """The largest distance of the problem's own fixed and ambient values from the datum."""
        levels = [c.data for c in self.conditions if not isinstance(c, Neumann)]
        return max((float(np.abs(data).max(initial=0)) for data in levels), default=0.0)

    def lifts(self, operator: Operator) -> list[Affine]:
        """Compute each set's load - A g on the free nodes. The list is empty if all data are 0."""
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
    """Assemble the sets of data of some conditions, from which the datum has been subtracted."""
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
    """List the problem's own data, and then the orthogonal patterns of each condition that varies.

    A condition's patterns span the constants and its own data at all times. An ambient value that
    a parameter multiplies always gets patterns, since its load differs from sample to sample.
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
