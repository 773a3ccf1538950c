"""Sets of multi-indices of bounded total cost, as sparse grids and polynomial spaces use."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, offsets_of, ranges


@dataclass(frozen=True)
class IndexSet:
    """Multi-indices as a tree, so that storage does not grow with the number of axes.

    Member 0 is all zeros. Member i is member `parent[i]` with `entry[i]` put on `axis[i]`, its
    last non-zero axis. `generations[g]` is where the members with g non-zero entries start.
    """

    parent: Ints
    axis: Ints
    entry: Ints
    cost: Ints
    generations: Ints

    def __len__(self) -> int:
        return len(self.parent)

    def products(self, factors: Floats) -> Floats:
        """Compute Π_d factors[d, j_d] for each member j (members × P). factors[d, 0] must be 1."""
        values = np.empty((len(self), factors.shape[2]))
        values[0] = 1.0
        for first, last in pairwise(self.generations[1:]):
            own = factors[self.axis[first:last], self.entry[first:last]]
            np.multiply(values[self.parent[first:last]], own, out=values[first:last])
        return values


def index_set(costs: Ints, budget: int) -> IndexSet:
    """List all j with Σ_d costs[d, j_d] ≤ budget. Entry 0 must cost 0, and the others 1 or more."""
    choices = [
        (entry, cost, np.flatnonzero(costs[:, entry] == cost))
        for entry in range(1, costs.shape[1])
        for cost in np.unique(costs[:, entry])
    ]
    generations = []
    members, start = np.array([[0], [-1], [0], [0]], dtype=np.int64), 0
    while members.size:
        generations.append(members)
        _, last_axis, _, spent = members
        children = [members[:, :0]]
        for entry, cost, axes in choices:
            able = np.flatnonzero(spent + cost <= budget)
            first = np.searchsorted(axes, last_axis[able], side="right")
            parents = np.repeat(able, len(axes) - first)
            axis = axes[ranges(first, len(axes) - first)]
            entries = np.full_like(axis, entry)
            children.append(np.stack([start + parents, axis, entries, spent[parents] + cost]))
        start += members.shape[1]
        members = np.hstack(children)
    parent, axis, entries, total = np.hstack(generations)
    return IndexSet(parent, axis, entries, total, offsets_of([g.shape[1] for g in generations]))
