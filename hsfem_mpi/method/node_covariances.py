"""The covariances C_i of each node's snapshots, which give an answer its variance z_i' C_i z_i.

A small model keeps them whole. A large one keeps factors of low rank, which is not in the paper.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints, Stack, offsets_of, parts_of, ranges
from hsfem_mpi.kernels.dense import factor_variances, matmul, transposed, variances
from hsfem_mpi.parallel.collective import allreduce_sum
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.runtime import Comm

# A column that must be kept whole counts this many times as much as the others.
_KEPT_WEIGHT = 1e4
# The rest adds at most this share to a variance, since it may lie far from where a load is felt.
_MOST_ADDED = 0.01


class NodeCovariances(Protocol):
    """C_i at the owned nodes. `start` and `functions` are those of `ReducedModel`."""

    def variances(self, start: Ints, functions: Floats, alpha: Floats, c: Floats) -> Floats:
        """Compute z_i' C_i z_i for z_i = alpha + V_i' c_i: nodes x F."""

    def estimated_part(self, alpha: Floats) -> Floats:
        """Integrate that part of the variances which is only an estimate, over the mesh."""

    def projections(self, start: Ints, functions: Floats) -> Floats:
        """Give the rows of V_i C_i, node after node: the covariances of xi_i with the snapshots."""

    def integral(self, comm: Comm, weights: Floats) -> Floats:
        """Sum C_i over the mesh, with `Snapshots.node_weights`. All ranks must call it."""


@dataclass(frozen=True, eq=False)
class WholeCovariances:
    matrices: Stack  # nodes x snapshots x snapshots

    def variances(self, start: Ints, functions: Floats, alpha: Floats, c: Floats) -> Floats:
        return variances(self.matrices, start, functions, alpha, c)

    def estimated_part(self, alpha: Floats) -> Floats:
        return np.zeros(alpha.shape[1])

    def projections(self, start: Ints, functions: Floats) -> Floats:
        found, first = np.empty(functions.shape), start - np.arange(len(start))
        for part in parts_of(self.matrices):
            for node, matrix in enumerate(self.matrices[part], part.start):
                rows = slice(first[node], first[node + 1])
                found[rows] = matmul(functions[rows], matrix)
        return found

    def integral(self, comm: Comm, weights: Floats) -> Floats:
        total = np.zeros(self.matrices.shape[1:])
        for part in parts_of(self.matrices):
            total += np.einsum("i,iab->ab", weights[part], self.matrices[part])
        return allreduce_sum(comm, total)


@dataclass(frozen=True, eq=False)
class FactoredCovariances:
    """C_i = F_i' F_i + a small rest, where F_i has a few rows in single precision.

    The first k_i rows of F_i are V_i C_i. So F_i z_i is F_i alpha with c_i added to those rows, and
    the rest never touches the local bases. Of the rests, only their sum over the mesh is kept. The
    variance that this sum gives is spread over the nodes in proportion to the traces of the rests.
    """

    ranks: Ints  # the number of rows of each owned node
    rows: Array  # the sum of the ranks x snapshots: F_i, with each column divided by its unit
    units: Floats  # for each snapshot, a typical SD
    shares: Floats  # for each owned node, its share of the rest
    rest: Floats  # snapshots x snapshots: the integral of the nodes' rests over the mesh
    whole: Floats  # snapshots x snapshots: the weighted sum of all C_i
    # What single precision rounds off each node's first k_i rows. Only a model in time keeps it.
    roundings: Array | None = None

    def variances(self, start: Ints, functions: Floats, alpha: Floats, c: Floats) -> Floats:
        found = factor_variances(self.ranks, self.rows, start, self.units[:, None] * alpha, c)
        found += np.minimum(np.outer(self.shares, self.estimated_part(alpha)), _MOST_ADDED * found)
        return found

    def estimated_part(self, alpha: Floats) -> Floats:
        return np.maximum((alpha * matmul(self.rest, alpha)).sum(axis=0), 0)

    def projections(self, start: Ints, functions: Floats) -> Floats:
        found = self.rows[ranges(offsets_of(self.ranks)[:-1], np.diff(start) - 1)].astype(float)
        return self.units * (found if self.roundings is None else found + self.roundings)

    def integral(self, comm: Comm, weights: Floats) -> Floats:
        return self.whole


def factored(
    comm: Comm,
    matrices: Stack,
    functions: Floats,
    sizes: Ints,
    volumes: Floats,
    weights: Floats,
    units: Floats,
    kept: slice,
    allowed: float,
    is_precise: bool = False,
) -> FactoredCovariances:
    """Find the factors of least rank that leave a small rest at each node. All ranks must call it.

    Args:
        comm: The ranks that own the nodes.
        matrices: C_i at the owned nodes.
        functions: The rows of V_i, node after node.
        sizes: k_i at the owned nodes.
        volumes: The owned nodes' volumes.
        weights: Their weights in the sum of all C_i.
        units: A typical SD of each snapshot.
        kept: The snapshots that must have no rest.
        allowed: The largest trace of a rest, as a share of that of C_i. Both are in `units`.
        is_precise: Whether `projections` must have all the digits of a double.
    """
    count, first = len(units), offsets_of(sizes)
    emphasis = np.ones(count)
    emphasis[kept] = _KEPT_WEIGHT
    ranks, left = np.empty(len(sizes), dtype=np.int64), np.empty(len(sizes))
    rows, (whole, rest) = np.empty((0, count), np.float32), np.zeros((2, count, count))
    roundings = np.empty(functions.shape, np.float32) if is_precise else None
    with collective_errors(comm):
        for part in parts_of(matrices):
            scaled = matrices[part] / np.outer(units, units)
            is_local = np.arange(sizes[part].max()) < sizes[part, None]
            bases = np.zeros((*is_local.shape, count))
            own = slice(first[part.start], first[part.stop])
            bases[is_local] = functions[own] * units
            local = matmul(bases, scaled)
            rests = scaled - matmul(transposed(local), local)
            rests *= np.outer(emphasis, emphasis)
            traces = np.einsum("icc->i", scaled)
            further, is_taken, left[part] = _leading_rows(rests, allowed * traces)
            is_taken = np.hstack([is_local, is_taken])
            new = np.hstack([local, further / emphasis])[is_taken].astype(np.float32)
            if roundings is not None:
                roundings[own] = (local - local.astype(np.float32))[is_local]
            ranks[part] = is_taken.sum(axis=1)
            # Growing in place spares a second copy of the model's largest array.
            rows.resize((len(rows) + len(new), count), refcheck=False)
            rows[len(rows) - len(new) :] = new
            whole += np.einsum("i,iab->ab", weights[part], scaled)
            weighted = np.sqrt(np.repeat(volumes[part], ranks[part]))[:, None] * new
            rest += np.einsum("i,iab->ab", volumes[part], scaled) - matmul(weighted.T, weighted)
    whole, rest = allreduce_sum(comm, [whole, rest]) * np.outer(units, units)
    # There the difference is only rounding.
    rest[kept], rest[:, kept] = 0, 0
    shares = left / (float(allreduce_sum(comm, volumes @ left)) or 1)
    return FactoredCovariances(ranks, rows, units, shares, rest, whole, roundings)


def _leading_rows(matrices: Floats, allowed: Floats) -> tuple[Floats, Array, Floats]:
    """Factor each matrix as R' R, with the largest rows first, until it leaves the `allowed` trace.

    Returns R, a mask of the rows that are needed, and the trace that those leave.
    """
    from scipy.linalg.lapack import dpstrf

    # A pivoted Cholesky factor is quick to find, and makes the eigenproblem a smaller one.
    count, traces = matrices.shape[1], np.einsum("icc->i", matrices)
    factors, longest, is_upper = np.zeros(matrices.shape), 0, np.tri(count, dtype=bool).T
    for place in np.flatnonzero(traces > allowed).tolist():
        lower, order, rank, _ = dpstrf(matrices[place].T, allowed[place] / count, lower=True)
        factors[place, :rank, order - 1] = lower[:, :rank] * is_upper[:rank].T
        longest = max(longest, rank)
    factors = factors[:, :longest]
    values, vectors = np.linalg.eigh(matmul(factors, transposed(factors)))
    values, vectors = values[:, ::-1], vectors[:, :, ::-1]
    is_needed = traces[:, None] - np.cumsum(values, axis=1) + values > allowed[:, None]
    is_needed &= values > 0
    left = np.maximum(traces - (values * is_needed).sum(axis=1), 0)
    return matmul(transposed(vectors), factors), is_needed, left
