"""The order in which a sparse factorisation takes the nodes, and the fill that follows."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Ints
from hsfem_mpi.kernels.native import native
from hsfem_mpi.kernels.pattern import Pattern


@dataclass(frozen=True, eq=False)
class SymbolicFactor:
    """The structure of a Cholesky factor. Step i eliminates node order[i].

    All other arrays are numbered by step, and the steps are in postorder of the elimination tree.
    """

    original: Pattern
    order: Ints
    pattern: Pattern
    entry: Ints  # where each entry of `original` stands in `pattern`
    parent: Ints
    counts: Ints  # entries below the diagonal in each column of the factor

    @classmethod
    def of(cls, pattern: Pattern) -> "SymbolicFactor":
        first = cls._in_order(pattern, _dissection(pattern))
        return cls._in_order(pattern, first.order[_postorder(first.parent, first.counts)])

    @classmethod
    def _in_order(cls, original: Pattern, order: Ints) -> "SymbolicFactor":
        step = np.argsort(order)
        pattern, entry = Pattern.of(original.size, step[original.rows], step[original.columns])
        parent, counts, _ = _trace(pattern, None)
        return cls(original, order, pattern, entry, parent, counts)

    @property
    def fill(self) -> float:
        """The number of entries of the factor."""
        return float((self.counts + 1).sum())

    @property
    def flops(self) -> float:
        """The number of operations of one factorisation."""
        return float(((self.counts + 1.0) ** 2).sum())

    def factor_rows(self) -> Pattern:
        """Find the factor's pattern below the diagonal."""
        columns = np.empty(int(self.counts.sum()), dtype=np.int64)
        unsorted = Pattern(_trace(self.pattern, columns)[2], columns)
        size = self.pattern.size
        return Pattern(unsorted.indptr, np.sort(unsorted.rows * size + columns) % size)


def _trace(pattern: Pattern, found: Ints | None) -> tuple[Ints, Ints, Ints]:
    parent, counts, seen = np.empty((3, pattern.size), dtype=np.int64)
    indptr = np.empty(pattern.size + 1, dtype=np.int64)
    address = None if found is None else found.ctypes.data
    native().trace_rows(
        pattern.size, pattern.indptr, pattern.columns, parent, counts, seen, indptr, address
    )
    return parent, counts, indptr


def _dissection(pattern: Pattern) -> Ints:
    if (pattern.rows - pattern.columns).max() <= 1:
        return np.arange(pattern.size)
    import pymetis

    graph, _ = pattern.mirrored(diagonal=False)
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.columns))
    return np.array(order, dtype=np.int64)


def _postorder(parent: Ints, counts: Ints) -> Ints:
    """Put children before their parent, with the fullest last, so that it can share a front."""
    children: list[list[int]] = [[] for _ in range(len(parent) + 1)]
    parents = parent.tolist()
    for node in np.argsort(counts, kind="stable").tolist():
        children[parents[node]].append(node)
    backwards, stack = [], children[-1]
    while stack:
        backwards.append(stack.pop())
        stack += children[backwards[-1]]
    return np.array(backwards[::-1], dtype=np.int64)
