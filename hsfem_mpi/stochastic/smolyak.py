"""Smolyak's sparse grids on nested rules: quadrature and interpolation."""

import math
from itertools import pairwise

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Array, Floats, Ints, chunks
from hsfem_mpi.errors import InputError
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.indices import index_set
from hsfem_mpi.stochastic.nested import HIGHEST_ORDER, NestedRule, nested_rule

_MOST_COORDINATES = 2**29
_CHUNK_ENTRIES = 2**19


def grid_size(distributions: Distributions, order: int) -> int:
    """Count the points of the grid without building it."""
    by_level = np.array([1], dtype=object)
    for rule, axes in _rules(distributions, order):
        # Σ_k C(axes, k) · added^k, as a polynomial in the level, with exact integers.
        added = np.bincount(rule.levels[1:], minlength=order).astype(object)
        term, by_level = by_level, np.zeros(order, dtype=object)
        for k in range(order):
            by_level[: len(term)] += math.comb(len(axes), k) * term
            term = np.convolve(term, added)[:order]
    return int(by_level.sum())


class SmolyakGrid:
    """A rule exact to total degree 2 · order − 1, with `points` (M × m) and `weights` (M).

    The weights sum to 1, and some may be negative. Point 0 is the centre.
    """

    def __init__(self, distributions: Distributions, order: int) -> None:
        size = grid_size(distributions, order)
        most = min(limits.GRID_POINTS, _MOST_COORDINATES // max(distributions.count, 1))
        if size > most:
            raise InputError(
                f"the order-{order} grid in {distributions.count:,} variables has {size:,} "
                f"points, and {most:,} is the limit; lower the order, or use rule 'sobol'"
            )
        self._distributions = distributions
        self._rules = _rules(distributions, order)
        self._width = max((len(rule.nodes) for rule, _ in self._rules), default=1)
        levels = np.full((distributions.count, self._width), order, dtype=np.int64)
        nodes, means = np.zeros(levels.shape), np.zeros(levels.shape)
        for rule, axes in self._rules:
            own = (axes, slice(len(rule.nodes)))
            levels[own], nodes[own], means[own] = rule.levels, rule.nodes, rule.basis_means()
        self._members = index_set(levels, order - 1)
        table = self._node_table()
        self._steps = self._surplus_steps(table)
        coordinates = distributions.centre[:, None] + distributions.scale[:, None] * nodes
        self.points: Floats = coordinates[np.arange(distributions.count), table]
        self.weights: Floats = self._cardinal(means[:, :, None])[:, 0]

    def interpolation(self, omega: Floats) -> Floats:
        """Build the matrix (P × M) from values on the grid to the interpolant at omega (P × m)."""
        z = self._distributions.standardised(omega).T
        matrix = np.empty((len(omega), len(self.weights)))
        for block in chunks(len(omega), 16 * _CHUNK_ENTRIES // (len(z) * self._width + 1)):
            factors = np.zeros((len(z), self._width, block.stop - block.start))
            for rule, axes in self._rules:
                factors[axes, : len(rule.nodes)] = rule.basis(z[axes, block]).swapaxes(0, 1)
            for part in chunks(factors.shape[2], max(16, _CHUNK_ENTRIES // len(self.weights))):
                matrix[block][part] = self._cardinal(factors[:, :, part]).T
        return matrix

    def _cardinal(self, factors: Floats) -> Floats:
        """Apply P product functionals to each point's cardinal function (M × P).

        `factors` (m × nodes × P) are their values on the hierarchical basis of each axis. The
        interpolant is Σ_j surplus_j · basis_j, so this is the transpose of taking surpluses.
        """
        values = self._members.products(factors)
        for sources, targets, prediction in self._steps:
            values[targets] -= prediction[:, None, None] * values[sources]
        return values

    def _node_table(self) -> Array:
        """Tabulate the node that each point has on each axis (M × m)."""
        members = self._members
        table = np.zeros((len(members), self._distributions.count), dtype=np.uint8)
        for first, last in pairwise(members.generations[1:]):
            rows = np.arange(first, last)
            table[rows] = table[members.parent[rows]]
            table[rows, members.axis[rows]] = members.entry[rows]
        return table

    def _surplus_steps(self, table: Array) -> list[tuple[Ints, Ints, Floats]]:
        """For each axis and node, list its points, the points below them, and their weights.

        Nodes rise within an axis, so that `_cardinal` reads each value before it changes it.
        """
        if len(table) == 1:
            return []
        row = np.dtype(f"S{table.shape[1]}")
        keys = table.view(row)[:, 0]
        by_key = np.argsort(keys)
        keys = keys[by_key]
        steps = []
        for rule, axes in self._rules:
            predictions = rule.predictions()
            for axis in axes:
                active = np.flatnonzero(table[:, axis])
                for node, prediction in enumerate(predictions, start=1):
                    sources = active[table[active, axis] == node]
                    below = np.tile(table[sources], (len(prediction), 1, 1))
                    below[:, :, axis] = np.arange(len(prediction))[:, None]
                    targets = by_key[np.searchsorted(keys, below.view(row)[:, :, 0])]
                    steps.append((sources, targets, prediction))
        return steps


def _rules(distributions: Distributions, order: int) -> list[tuple[NestedRule, Ints]]:
    """List each rule in use, with its axes."""
    if not 1 <= order <= HIGHEST_ORDER:
        raise InputError(f"there is no grid of order {order}; use 1 to {HIGHEST_ORDER}")
    return [
        (nested_rule(bool(normal), order), np.flatnonzero(distributions.normal == normal))
        for normal in np.unique(distributions.normal)
    ]
