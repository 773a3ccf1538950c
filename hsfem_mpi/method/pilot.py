"""Finding the local bases from a few samples, before the pass over all. Not in the paper.

Those few samples are the *pilot*, and its candidates serve as well as those of all samples. The
pass then sums S_ij for a *shortlist* of candidates, in place of all K snapshots. The shortlist is
longer than the bases are expected to be, so that their sizes can still be chosen and tested on all
samples.
"""

from dataclasses import dataclass, replace

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.method.basis_size import Ranking
from hsfem_mpi.method.moments import Moments
from hsfem_mpi.method.norms import relative_error
from hsfem_mpi.method.range_finders import Candidates, unit_scales
from hsfem_mpi.method.settings import BasisSettings
from hsfem_mpi.parallel.collective import allreduce_max, allreduce_sum
from hsfem_mpi.stochastic.ensemble import Ensemble, spread_indices

_FEWEST, _PER_SNAPSHOT = 128, 4
# A Galerkin solution has up to this many times the least error that its trial space allows.
_GALERKIN_EXCESS = 2.0
# Candidates to spare cost a few percent of a pass, and too few cost a whole one.
SPARE = 1.25
# Combinations of snapshots of norm 1 are rounding below this variance.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class Shortlist:
    """The candidates from which the bases may be chosen: the first counts[i] of owned node i."""

    candidates: Candidates
    counts: Ints

    @property
    def functions(self) -> Floats:
        """The shortlisted candidates, node after node."""
        functions = self.candidates.functions
        return functions[np.arange(functions.shape[1]) < self.counts[:, None]]

    def trimmed(self, moments: Moments) -> "Shortlist":
        """Drop the other candidates, which take most of the memory. All ranks must call it."""
        largest = int(allreduce_max(moments.layout.comm, self.counts.max(initial=0)))
        is_listed = np.arange(largest) < self.counts[:, None]
        functions = self.candidates.functions[:, :largest] * is_listed[:, :, None]
        return Shortlist(
            replace(self.candidates, functions=functions, residuals=np.zeros(0)), self.counts
        )


def pilot_size(basis_count: int) -> int:
    """Count a pilot's samples. The count is a power of two, where Sobol' points are balanced."""
    return 2 ** int(np.ceil(np.log2(max(_FEWEST, _PER_SNAPSHOT * basis_count))))


def pilot_indices(samples: Ensemble, basis_count: int) -> Ints:
    count = min(samples.count, pilot_size(basis_count))
    return spread_indices(samples.count, count) if samples.rule == "file" else np.arange(count)


def choose_shortlist(
    pilot: Moments, candidates: Candidates, basis: BasisSettings, least_size: float
) -> Shortlist:
    """Shortlist enough candidates for the size or the tolerance in `basis`.

    On average, a node gets at least about `least_size` of them. All ranks must call it.
    """
    ranking = Ranking(pilot.layout.comm, candidates.eigenvalues)
    average = basis.target
    if basis.goal == "tolerance":
        average = SPARE * _foreseen_size(pilot, candidates, ranking, basis)
    return Shortlist(candidates, ranking.sizes(max(average, least_size)))


def _foreseen_size(
    pilot: Moments, candidates: Candidates, ranking: Ranking, basis: BasisSettings
) -> float:
    """Predict the average k that meets the tolerance, from the best fit to the held-out probes."""
    comm, nodes, count = pilot.layout.comm, pilot.sampled_nodes, candidates.functions.shape[2]
    covariances = pilot.covariances(nodes)
    matrices, tests = covariances.matrices[:], slice(covariances.snapshot_count, None)
    whole = np.einsum("i,iab->ab", covariances.mass, matrices)
    # Row l of a node holds the covariance of its candidate l with every column.
    captured = matmul(candidates.functions[nodes], matrices[:, :count])
    captured *= np.sqrt(covariances.mass)[:, None, None]
    scale = unit_scales(covariances)[:count, None]
    for average in ranking.steps:
        taken = captured[np.arange(count) < ranking.sizes(average)[nodes, None]]
        left = allreduce_sum(comm, whole - matmul(taken.T, taken))
        squares = np.diag(left)[tests]
        if basis.enrich:
            # Enrichment adds the same combination of the snapshots at every node.
            values, vectors = np.linalg.eigh(scale * left[:count, :count] * scale.T)
            kept = values > _NEGLIGIBLE
            fits = vectors[:, kept].T @ (scale * left[:count, tests])
            squares = squares - (fits**2 / values[kept, None]).sum(axis=0)
        errors = relative_error(
            squares, covariances.variance_norms[tests], covariances.mean_norms[tests]
        )
        if comm.bcast(_GALERKIN_EXCESS * errors.max() <= basis.target):
            break
    return float(average)
