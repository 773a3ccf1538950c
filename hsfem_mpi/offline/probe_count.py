"""Whether a build for a tolerance has enough probes, from its first samples."""

from dataclasses import replace

from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.method.basis_size import least_error
from hsfem_mpi.method.probes import probe_count_for
from hsfem_mpi.offline.budget import make_budget
from hsfem_mpi.offline.pooled import PooledMoments
from hsfem_mpi.offline.sampling import SamplingPass
from hsfem_mpi.offline.strategy import TooFewProbes
from hsfem_mpi.problem import Problem

# Bases of a useful size have about this many times the error that all probes together leave.
_EXCESS_OVER_ALL_PROBES = 1.7
# Starting again twice would cost more than a few probes to spare.
_MARGIN = 1.1
# More probes may take this share of the memory. The coupled factor needs the rest.
_MEMORY_SHARE = 0.6


def check_probe_count(
    problem: Problem, sampling: SamplingPass, sums: PooledMoments, done: int
) -> None:
    """Raise `TooFewProbes` if K was left open and the tolerance would need nearly full bases.

    `sums` hold the first `done` samples. All ranks must call it.
    """
    basis, count = problem.basis, sampling.probes.count
    if basis.goal != "tolerance" or basis.count_is_given or problem.transfer:
        return
    sampling.hand_over()
    piloted = done if done < sampling.samples.count else None
    error = least_error(sums.owned, sampling.snapshots.basis_count, piloted)
    excess = _EXCESS_OVER_ALL_PROBES * error / basis.target
    # The error of smooth forcings falls as K to the power -3/d.
    growth = (_MARGIN * excess) ** (problem.equation.space.dimension / 3)
    others = sampling.snapshots.basis_count - count
    wanted = min(basis.max_probe_count, probe_count_for((count + 1) * growth - 1 + others) - others)
    room = _MEMORY_SHARE * problem.parallel.memory

    def peak(probe_count: int) -> float:
        strategy = replace(sampling.strategy, probe_count=probe_count)
        return make_budget(problem, strategy, problem.comm.size).peak

    while wanted > count and peak(wanted) > room:
        wanted -= LANES
    if excess > 1 and wanted > count:
        raise TooFewProbes(wanted, f"{count} probes are too few for the tolerance")
