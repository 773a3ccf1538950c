"""Each node's candidates for its basis, best first, and how many of them it takes.

Nothing here needs more than the covariance of the node's columns and held-out probes.
"""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.kernels.dense import flipped, product
from hsfem_mpi.parallel.collective import largest, total
from hsfem_mpi.parallel.runtime import Comm

# Moments square the conditioning: below this share of the whole, an eigenvalue is rounding.
_NOISE = 1e-11
_LEVELS_PER_OCTAVE = 256
_LEVELS = 160 * _LEVELS_PER_OCTAVE


@dataclass(frozen=True, eq=False)
class Candidates:
    """Orthonormal random variables of mean zero. Beyond a node's count, the arrays hold zeros."""

    functions: Floats  # nodes x K x K: row l combines the columns into function l
    strengths: Floats  # nodes x K, falling
    residuals: Floats  # nodes x (K + 1) x r: the variance of each test that l functions leave

    @property
    def counts(self) -> Ints:
        return np.count_nonzero(self.strengths, axis=1)

    def within(self, threshold: float) -> tuple[Ints, int]:
        """The least sizes that leave every test within the threshold, and how many nodes fail."""
        passed = self.residuals.max(axis=2) <= threshold**2
        return np.where(passed.any(axis=1), passed.argmax(axis=1), self.counts), int(
            (~passed.any(axis=1)).sum()
        )


def noise_floor(covariance: Floats, drift: Floats, shift: Floats) -> Floats:
    """For each node and column, the variance that rounding alone could give."""
    return _NOISE * (np.abs(np.einsum("icc->ic", covariance)) + drift**2) + 1e-26 * shift**2


def eigen_candidates(
    covariance: Floats, floor: Floats, scale: Floats, first_test: int
) -> Candidates:
    """The paper's SVD finder: eigenvectors of the covariance of the first len(scale) columns."""
    count, tests = len(scale), covariance.shape[1] - first_test
    functions, strengths = (
        np.zeros((len(covariance), count, count)),
        np.zeros((len(covariance), count)),
    )
    residuals = np.empty((len(covariance), count + 1, tests))
    for part in chunks(len(covariance), 2**18 // (count + 1) ** 2):
        values, vectors = np.linalg.eigh(covariance[part, :count, :count] * np.outer(scale, scale))
        values, vectors = values[:, ::-1], flipped(vectors[:, :, ::-1])
        kept = values > (floor[part, :count] @ scale**2)[:, None]
        strengths[part] = np.where(kept, values, 0)
        functions[part] = vectors * scale / np.sqrt(np.where(kept, values, np.inf))[:, :, None]
        seen = product(functions[part], covariance[part, :count, first_test:]) ** 2
        residuals[part] = np.einsum("itt->it", covariance[part, first_test:, first_test:])[:, None]
        residuals[part, 1:] -= np.cumsum(seen, axis=1)
    return Candidates(functions, strengths, residuals)


def gram_schmidt_candidates(
    covariance: Floats, floor: Floats, count: int, first_test: int
) -> Candidates:
    """The paper's adaptive finder: it takes the columns in turn, and tests on the next r."""
    nodes, tests = len(covariance), covariance.shape[1] - first_test
    order = np.r_[:count, first_test : first_test + tests]
    functions, strengths = np.zeros((nodes, count, count)), np.zeros((nodes, count))
    residuals = np.full((nodes, count + 1, tests), np.inf)
    # Row l holds the covariance of function l with every column.
    seen = np.zeros((nodes, count, count + tests))
    left, taken = covariance[:, order, order].copy(), np.zeros(nodes, dtype=np.int64)
    residuals[:, 0] = left[:, :tests]
    for column in range(count):
        overlap = seen[:, None, :column, column]
        row = covariance[:, column, order] - product(overlap, seen[:, :column])[:, 0]
        function = np.eye(count)[column] - product(overlap, functions[:, :column])[:, 0]
        # Cancellation grows with the function's coefficients, and so does its floor.
        new = np.flatnonzero(row[:, column] > (function**2 * floor[:, :count]).sum(axis=1))
        norm = np.sqrt(row[new, column])[:, None]
        seen[new, taken[new]], functions[new, taken[new]] = row[new] / norm, function[new] / norm
        strengths[new, taken[new]] = count - column
        left[new] -= (row[new] / norm) ** 2
        taken[new] += 1
        residuals[np.arange(nodes), taken] = left[:, column + 1 : column + 1 + tests]
    return Candidates(functions, strengths, residuals)


class Ranking:
    """Turns an average k into each node's k, by one threshold on all eigenvalues. Collective.

    Eigenvalues are compared in levels, so that rounding cannot break ties between nodes.
    """

    def __init__(self, comm: Comm, strengths: Floats) -> None:
        top = largest(comm, strengths.max(initial=0)) or 1.0
        with np.errstate(divide="ignore"):
            levels = np.log2(top / strengths) * _LEVELS_PER_OCTAVE + 0.5
        self._levels = np.minimum(levels, _LEVELS).astype(np.int64)
        counts = total(comm, np.bincount(self._levels.ravel(), minlength=_LEVELS + 1)[:-1])
        self._averages = np.cumsum(counts) / comm.allreduce(len(strengths))
        self.most = float(self._averages[-1])

    def sizes(self, average: float) -> Ints:
        """The largest bases whose average size is at most this. It does not communicate."""
        return (self._levels < np.searchsorted(self._averages, average + 1e-9, "right")).sum(axis=1)
