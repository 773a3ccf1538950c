"""Nested interpolatory rules in one variable: Genz–Keister for N(0, 1), Patterson for U(−1, 1)."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from hsfem_mpi.arrays import Floats, Ints

HIGHEST_ORDER = 15

# Growth is delayed: level l (from 0) is the smallest rule exact to degree 2l + 1. Each entry
# gives the nodes ±z that a level adds to 0. They are the roots of the Kronrod extension
# polynomials, rounded from exact arithmetic. Levels 3 and 4 of the normal law share one extension.
_GENZ_KEISTER = {
    1: (1.7320508075688772,),
    3: (0.7410953499945409, 4.184956017672732),
    4: (2.861279576057058,),
    8: (
        1.230423634027306,
        2.5960831150492023,
        3.2053337944991944,
        5.187016039913656,
        6.36339449433637,
    ),
}
_PATTERSON = {
    1: (0.7745966692414834,),
    3: (0.43424374934680254, 0.9604912687080203),
    6: (0.2233866864289669, 0.6211029467372264, 0.888459232872257, 0.993831963212755),
    12: (
        0.11248894313318662,
        0.3311353932579768,
        0.5313197436443756,
        0.7024962064915271,
        0.8367259381688688,
        0.9296548574297401,
        0.9815311495537401,
        0.9990981249676676,
    ),
}


@dataclass(frozen=True)
class NestedRule:
    """A rule's nodes in the order in which they are added, and the level that adds each."""

    normal: bool
    nodes: Floats
    levels: Ints

    def lagrange(self, j: int, level: int, z: Floats) -> Floats:
        """Evaluate at z the polynomial that is 1 at node j, and 0 at other nodes up to `level`."""
        values = np.ones_like(z)
        for other in np.delete(self.nodes[self.levels <= level], j):
            values *= (z - other) / (self.nodes[j] - other)
        return values

    def basis(self, z: Floats) -> Floats:
        """Evaluate each node's polynomial on its own level: the basis, nodes × z.shape."""
        return np.stack([self.lagrange(j, level, z) for j, level in enumerate(self.levels)])

    def basis_means(self) -> Floats:
        """Compute the expectation of each hierarchical basis polynomial."""
        from numpy.polynomial import hermite_e, legendre

        z, weights = (hermite_e.hermegauss if self.normal else legendre.leggauss)(len(self.nodes))
        return self.basis(z) @ (weights / weights.sum())

    def predictions(self) -> list[Floats]:
        """Find the weights by which the lower levels interpolate at each node after the first."""
        return [
            np.array([self.lagrange(i, level - 1, np.array(node)) for i in range(below)])
            for node, level, below in zip(
                self.nodes[1:],
                self.levels[1:],
                np.searchsorted(self.levels, self.levels[1:]),
                strict=True,
            )
        ]


@cache
def nested_rule(normal: bool, order: int) -> NestedRule:
    """Make the rule with the levels below `order`. It is exact to degree 2 · order − 1."""
    nodes, levels = [0.0], [0]
    for level, added in (_GENZ_KEISTER if normal else _PATTERSON).items():
        if level < order:
            nodes += [sign * node for node in added for sign in (-1, 1)]
            levels += [level] * (2 * len(added))
    return NestedRule(normal, np.array(nodes), np.array(levels, dtype=np.int64))
