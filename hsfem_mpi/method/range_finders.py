"""The two randomized range finders of section 4.3, applied to every node's operator T_i.

Both work on the covariance of a node's snapshots and held-out probes, and so need no sample. They
return all candidates in order; basis_size.py decides how many a node takes.
"""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, Stack, parts_of
from hsfem_mpi.kernels.dense import matmul, transposed
from hsfem_mpi.method.moments import Covariances
from hsfem_mpi.method.settings import BasisSettings
from hsfem_mpi.parallel.failures import collective_errors

# A snapshot whose variance is below this share of its squared mean is not scaled up further.
_NOT_RANDOM = 1e-24


@dataclass(frozen=True, eq=False)
class Candidates:
    """Each node's possible basis functions, best first: orthonormal, and of mean zero.

    Beyond a node's count, `functions` and `eigenvalues` hold zeros.
    """

    functions: Floats  # nodes x K x K: row l combines the snapshots into function l
    eigenvalues: Floats  # nodes x K, falling; from the adaptive finder, only ranks
    residuals: Floats  # nodes x (K + 1) x r: the variance of each test that l functions leave

    @property
    def counts(self) -> Ints:
        return np.count_nonzero(self.eigenvalues, axis=1)


def find_candidates(covariances: Covariances, basis: BasisSettings, emphasis: Floats) -> Candidates:
    """Run the range finder that `basis` names, at the owned nodes. All ranks must call it.

    `emphasis` (K) says how much each snapshot counts.
    """
    # A probe's size counts only under the paper's absolute threshold.
    scale = np.ones(len(emphasis))
    if basis.goal != "threshold":
        scale = emphasis * unit_scales(covariances)[: len(emphasis)]
    matrices, noise = covariances.matrices, covariances.noise
    with collective_errors(covariances.comm):
        if basis.finder == "gram-schmidt":
            return adaptive_range_finder(matrices[:], noise, len(scale), covariances.snapshot_count)
        # Only that threshold looks at the residuals of the tests.
        first_test = covariances.snapshot_count if basis.goal == "threshold" else matrices.shape[1]
        return svd_range_finder(matrices, noise, scale, first_test)


def unit_scales(covariances: Covariances) -> Floats:
    """Return the factors that give each column a fluctuation of norm 1 in L2(D x Omega)."""
    norms = np.abs(covariances.variance_norms) + _NOT_RANDOM * covariances.mean_norms
    return 1 / np.sqrt(np.where(norms > 0, norms, np.inf))


def svd_range_finder(
    covariances: Stack, noise: Floats, scale: Floats, first_test: int
) -> Candidates:
    """Find candidates by Algorithm 2, as section 4.4 carries it out in steps 4 and 5.

    With y the centred and scaled snapshots, and (lambda_l, v_l) the eigenpairs of their covariance,
    candidate l is xi_l = v_l . y / sqrt(lambda_l). No k functions fit y better than the first k:

        E |y - its projection on xi_1, ..., xi_k|^2 = the sum of lambda_l over l > k.

    Args:
        covariances: C_i, nodes x columns x columns.
        noise: The variance that rounding alone could give, nodes x columns. An eigenvalue below the
            scaled sum of these gives no candidate.
        scale: A factor for each of the first K columns, from which the candidates are made.
        first_test: The column of the first held-out probe. All later columns are held out too.
    """
    nodes, count, tests = len(covariances), len(scale), covariances.shape[1] - first_test
    functions, eigenvalues = np.zeros((nodes, count, count)), np.zeros((nodes, count))
    residuals = np.empty((nodes, count + 1, tests))
    for part in parts_of(covariances):
        covariance = covariances[part]
        values, vectors = np.linalg.eigh(covariance[:, :count, :count] * np.outer(scale, scale))
        values, vectors = values[:, ::-1], transposed(vectors[:, :, ::-1])
        kept = values > (noise[part, :count] @ scale**2)[:, None]
        eigenvalues[part] = np.where(kept, values, 0)
        functions[part] = vectors * scale / np.sqrt(np.where(kept, values, np.inf))[:, :, None]
        captured = matmul(functions[part], covariance[:, :count, first_test:]) ** 2
        residuals[part] = np.einsum("itt->it", covariance[:, first_test:, first_test:])[:, None]
        residuals[part, 1:] -= np.cumsum(captured, axis=1)
    return Candidates(functions, eigenvalues, residuals)


def adaptive_range_finder(
    covariance: Floats, noise: Floats, count: int, first_test: int
) -> Candidates:
    """Find candidates by Algorithm 1: Gram-Schmidt on the first `count` columns in turn.

    Each step is tested on the next r columns, and `basis_size.by_threshold` decides where to stop.
    `noise` and `first_test` are as in `svd_range_finder`.
    """
    nodes, tests = len(covariance), covariance.shape[1] - first_test
    order = np.r_[:count, first_test : first_test + tests]
    functions, ranks = np.zeros((nodes, count, count)), np.zeros((nodes, count))
    residuals = np.full((nodes, count + 1, tests), np.inf)
    # Row l holds the covariance of function l with every column.
    projections = np.zeros((nodes, count, count + tests))
    remaining, taken = covariance[:, order, order].copy(), np.zeros(nodes, dtype=np.int64)
    residuals[:, 0] = remaining[:, :tests]
    for column in range(count):
        overlap = projections[:, None, :column, column]
        row = covariance[:, column, order] - matmul(overlap, projections[:, :column])[:, 0]
        function = np.eye(count)[column] - matmul(overlap, functions[:, :column])[:, 0]
        # Cancellation grows with the function's coefficients, and so does its noise.
        new = np.flatnonzero(row[:, column] > (function**2 * noise[:, :count]).sum(axis=1))
        norm = np.sqrt(row[new, column])[:, None]
        projections[new, taken[new]] = row[new] / norm
        functions[new, taken[new]] = function[new] / norm
        ranks[new, taken[new]] = count - column
        remaining[new] -= (row[new] / norm) ** 2
        taken[new] += 1
        residuals[np.arange(nodes), taken] = remaining[:, column + 1 : column + 1 + tests]
    return Candidates(functions, ranks, residuals)
