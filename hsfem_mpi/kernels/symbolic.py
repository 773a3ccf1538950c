"""The order in which a sparse factorisation takes the nodes, and the fill that follows."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Ints
from hsfem_mpi.kernels.native import native
from hsfem_mpi.kernels.pattern import Pattern

_NOTHING = np.zeros(0, dtype=np.int64)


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
    def of(cls, pattern: Pattern, order: Ints | None = None) -> "SymbolicFactor":
        """Order the nodes by nested dissection, or start from an `order` that is known."""
        first = cls._in_order(pattern, _dissection(pattern) if order is None else order)
        return cls._in_order(pattern, first.order[_postorder(first.parent, first.counts)])

    @classmethod
    def _in_order(cls, original: Pattern, order: Ints) -> "SymbolicFactor":
        step = np.argsort(order)
        pattern, entry = Pattern.of(original.size, step[original.rows], step[original.columns])
        parent, counts, _ = _trace(pattern)
        return cls(original, order, pattern, entry, parent, counts)

    @property
    def fill(self) -> float:
        """The number of entries of the factor."""
        return float((self.counts + 1).sum())

    @property
    def flops(self) -> float:
        """The number of operations of one factorisation."""
        return float(((self.counts + 1.0) ** 2).sum())

    def factor_rows(self, columns: Ints | None = None) -> Pattern:
        """Find the factor's pattern below the diagonal, in all columns or only in these."""
        size = self.pattern.size
        is_wanted = np.zeros(size, dtype=np.int64)
        is_wanted[slice(None) if columns is None else columns] = 1
        found = np.empty(int(self.counts @ is_wanted), dtype=np.int64)
        unsorted = Pattern(_trace(self.pattern, is_wanted, found)[2], found)
        return Pattern(unsorted.indptr, np.sort(unsorted.rows * size + found) % size)


def _trace(
    pattern: Pattern, is_wanted: Ints | None = None, found: Ints = _NOTHING
) -> tuple[Ints, Ints, Ints]:
    size = pattern.size
    parent, counts, seen = np.empty((3, size), dtype=np.int64)
    indptr = np.empty(size + 1, dtype=np.int64)
    is_wanted = np.zeros(size, dtype=np.int64) if is_wanted is None else is_wanted
    native().trace_rows(
        size, pattern.indptr, pattern.columns, parent, counts, seen, is_wanted, indptr, found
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
    order, work = np.empty(len(parent), np.int64), np.empty(2 * len(parent), np.int64)
    native().postorder(len(parent), parent, np.argsort(counts, kind="stable"), work, order)
    return order
