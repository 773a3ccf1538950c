"""Whether a build for a tolerance has enough probes, from its first samples."""

from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.method.basis_size import least_error
from hsfem_mpi.method.probes import probe_count_for
from hsfem_mpi.offline.budget import make_budget
from hsfem_mpi.offline.sampling import SamplingPass
from hsfem_mpi.offline.stage import TooFewProbes
from hsfem_mpi.problem import Problem

PILOT_SAMPLES = 256
# Bases of a useful size have about this many times the error that all probes together leave.
_GALERKIN_EXCESS = 1.7
# Starting again twice would cost more than a few probes to spare.
_MARGIN = 1.1
# More probes may take this share of the memory. The coupled factor needs the rest.
_MEMORY_SHARE = 0.6


def check_probe_count(problem: Problem, sampling: SamplingPass) -> None:
    """Ask for more probes if K is open and would need nearly full bases. Collective."""
    basis, count = problem.basis, sampling.probes.count
    if basis.goal != "tolerance" or basis.count_is_given or problem.transfer:
        return
    pilot = sampling.done if sampling.done < sampling.samples.count else None
    error = least_error(sampling.moments, sampling.snapshots.basis_count, pilot)
    excess = _GALERKIN_EXCESS * error / basis.target
    # The error of smooth forcings falls as K to the power -3/d.
    growth = (_MARGIN * excess) ** (problem.equation.space.mesh.dimension / 3)
    others = sampling.snapshots.basis_count - count
    wanted = min(basis.max_probe_count, probe_count_for((count + 1) * growth - 1 + others) - others)
    room = _MEMORY_SHARE * problem.parallel.memory
    while wanted > count and make_budget(problem, wanted, problem.comm.size).peak > room:
        wanted -= LANES
    if excess > 1 and wanted > count:
        raise TooFewProbes(wanted, f"{count} probes are too few for the tolerance")
