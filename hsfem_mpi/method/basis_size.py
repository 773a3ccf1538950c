"""Choosing k_i, the number of candidates that node i takes into its basis.

`by_threshold` is the paper's rule (section 4.4, step 6). The other rules compare eigenvalues across
nodes, and aim at an average size or at a true error. All ranks must call each function.
"""

from collections.abc import Callable

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.method.moments import Moments
from hsfem_mpi.method.projection import TestedModel
from hsfem_mpi.method.range_finders import Candidates, svd_range_finder, unit_scales
from hsfem_mpi.parallel.collective import allreduce_max, allreduce_sum
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.runtime import Comm

_LEVELS_PER_OCTAVE = 256
_LEVELS = 160 * _LEVELS_PER_OCTAVE
# The average sizes that the search for a tolerance tries. A fixed set keeps its outcome the same
# on any number of ranks. Smaller bases would save little, and serve rough forcings badly.
_AVERAGES = np.unique(np.round(12 * 1.1 ** np.arange(60)) / 2)
# Where the tolerance is out of reach, the search ends this near the least possible error: more
# functions soon cost much and gain little.
_NEAR_LEAST = 1.5
# The search aims a little low, because a miss costs one more factorisation.
_AIM = 0.85
# The first guess at the exponent by which `to_tolerance` predicts errors, and its range.
_FIRST_POWER, _POWERS = 0.6, (0.2, 1.0)


def by_threshold(comm: Comm, candidates: Candidates, threshold: float) -> tuple[Ints, int]:
    """Find each node's least size that passes the paper's test, and count the nodes that fail.

    A basis Q passes if it leaves each of the r held-out probes a residual SD of at most
    `threshold`. If those probes are white noise, the lemma of section 4.3 then gives

        |(I - Q Q') T_i| <= 10 sqrt(2 / pi) threshold,

    except with a probability of 10^-r for each size tried. A node that fails takes all its
    candidates.
    """
    passed = candidates.residuals.max(axis=2) <= threshold**2
    succeeds = passed.any(axis=1)
    sizes = np.where(succeeds, passed.argmax(axis=1), candidates.counts)
    return sizes, comm.allreduce(int((~succeeds).sum()))


def are_exhausted(comm: Comm, candidates: Candidates) -> bool:
    """Say whether every node has fewer candidates than probes, so that more would not help."""
    full = candidates.counts == candidates.eigenvalues.shape[1]
    return not comm.allreduce(int(full.sum()))


class Ranking:
    """Turns an average k into each node's k, by one threshold on all eigenvalues.

    Eigenvalues are compared in levels, so that rounding cannot break ties between nodes.
    """

    def __init__(self, comm: Comm, eigenvalues: Floats) -> None:
        top = allreduce_max(comm, eigenvalues.max(initial=0)) or 1.0
        with np.errstate(divide="ignore"):
            levels = np.log2(top / eigenvalues) * _LEVELS_PER_OCTAVE + 0.5
        self._levels = np.minimum(levels, _LEVELS).astype(np.int64)
        counts = allreduce_sum(comm, np.bincount(self._levels.ravel(), minlength=_LEVELS + 1)[:-1])
        self._averages = np.cumsum(counts) / comm.allreduce(len(eigenvalues))
        self.largest_average = float(self._averages[-1])

    @property
    def steps(self) -> Floats:
        """The average sizes that the search for a tolerance tries."""
        return _AVERAGES[: np.searchsorted(_AVERAGES, self.largest_average) + 1]

    def sizes(self, average: float) -> Ints:
        """Return the largest k_i whose average is at most `average`. This does not communicate."""
        return (self._levels < np.searchsorted(self._averages, average + 1e-9, "right")).sum(axis=1)


def to_tolerance(
    moments: Moments,
    eigenvalues: Floats,
    project: Callable[[Ints], TestedModel],
    tolerance: float,
    shortlisted: Ints | None,
) -> TestedModel:
    """Try growing bases, and return the first model whose held-out E meets the tolerance.

    If no bases can meet it, the search ends near the least possible error. Each try predicts the
    next size, taking E^2 less its least value to be a power of the eigenvalues left out.

    Args:
        moments: The sums over all samples.
        eigenvalues: Those of the candidates, owned nodes x K.
        project: Builds and tests the model with the given k_i.
        tolerance: The largest E that a held-out probe may have.
        shortlisted: The largest k_i that the pilot foresaw, if there was a pilot. Larger sizes may
            need a new pass, so they are tried only after all others have failed.
    """
    comm = moments.layout.comm
    ranking = Ranking(comm, eigenvalues)
    averages = ranking.steps

    def left_out(average: float) -> float:
        unused = np.arange(eigenvalues.shape[1]) >= ranking.sizes(average)[:, None]
        return float(moments.mass @ np.where(unused, eigenvalues, 0).sum(axis=1))

    tails = allreduce_sum(comm, [left_out(average) for average in averages])
    log_tails = np.log(tails + np.finfo(float).tiny)
    beyond = [shortlisted is not None and (ranking.sizes(a) > shortlisted).any() for a in averages]
    last_listed = int((allreduce_sum(comm, beyond) == 0).sum()) - 1
    least = least_error(moments, eigenvalues.shape[1])
    goal = tolerance if least < tolerance else _NEAR_LEAST * least
    step, power, previous = 0, _FIRST_POWER, None
    while True:
        model = project(ranking.sizes(averages[step]))
        if model.error is None or model.error <= goal or step + 1 == len(averages):
            return model
        log_tail, log_excess = log_tails[step], np.log(model.error**2 - least**2)
        del model
        if previous is not None and log_tail < previous[0]:
            power = np.clip((log_excess - previous[1]) / (log_tail - previous[0]), *_POWERS)
        previous = log_tail, log_excess
        wanted = log_tail + (np.log(_AIM * (goal**2 - least**2)) - log_excess) / power
        last = last_listed if step < last_listed else len(averages) - 1
        step = min(last, max(step + 1, int((log_tails > wanted).sum())))


def least_error(moments: Moments, basis_count: int, pilot: int | None = None) -> float:
    """Estimate the worst held-out E that would remain if every node took all its candidates.

    The estimate uses a few hundred nodes. `pilot` is the number of samples in `moments`, if more
    are still to come.
    """
    covariances = moments.covariances(moments.sampled_nodes)
    scale = unit_scales(covariances)[:basis_count]
    with collective_errors(covariances.comm):
        candidates = svd_range_finder(
            covariances.matrices, covariances.noise, scale, covariances.snapshot_count
        )
    errors = covariances.test_errors(np.maximum(candidates.residuals[:, -1], 0))
    # A fit to few samples flatters itself, by its share of their degrees of freedom.
    unfitted = 1.0 if pilot is None else max(0.1, 1 - basis_count / pilot)
    return float(errors.max()) / unfitted**0.5
