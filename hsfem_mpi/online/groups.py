"""Sharing out many forcings over groups of ranks, each of which holds the coupled system."""

from collections.abc import Sequence

from hsfem_mpi.arrays import Ints, chunks
from hsfem_mpi.fem.batches import Batch, batch_slices
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.kernels.native import padded
from hsfem_mpi.linalg.coupled_matrix import factor_size
from hsfem_mpi.linalg.coupled_solver import MUMPS_OVERHEAD, PREFIX
from hsfem_mpi.linalg.options import has_options
from hsfem_mpi.online.footprint import estimate_bytes, model_bytes
from hsfem_mpi.online.solver import GroupSolver, Request
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.progress import Progress
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.results.collector import ResultCollector

# A group repays its own copy of the factor after about this many forcings.
_FORCINGS_PER_GROUP = 16
# Beyond a few ranks, a group is only as large as leaves each rank this many unknowns.
_FEW_RANKS, _UNKNOWNS_PER_RANK = 8, 20_000
# The values of a field that a group gathers before it sends them.
_WAVE_VALUES = 2**20
_DEEPEST_WAVE = 16
# The share of a rank's memory for its part of the factor and the bases.
_SYSTEM_SHARE = 0.35


def group_size(
    stored: ModelFile, sizes: Ints, ranks: int, settings: ParallelSettings, forcings: int
) -> int:
    """Choose the fewest ranks for a group that have room for the system and enough to do."""
    if settings.ranks_per_group or has_options(PREFIX) or ranks == 1:
        return min(ranks, settings.ranks_per_group or ranks)
    factor = factor_size(stored.symbolic, sizes)[0]
    bases = model_bytes(stored, sizes, 1) + estimate_bytes(stored, 1)
    for size in range(1, ranks):
        needed = (bases + factor * (1 if size == 1 else MUMPS_OVERHEAD)) / size
        busy = forcings >= _FORCINGS_PER_GROUP * ranks // size
        is_enough = busy or size >= max(_FEW_RANKS, sizes.sum() / _UNKNOWNS_PER_RANK)
        if ranks % size == 0 and is_enough and needed < _SYSTEM_SHARE * settings.memory:
            return size
    return ranks


def answer_in_groups(
    comm: Comm,
    size: int,
    solver: GroupSolver,
    forcings: Sequence[Forcing],
    places: Ints,
    request: Request,
    collector: ResultCollector,
    steps: int,
) -> None:
    """Answer the forcings in waves, in each of which every group takes some batches.

    A group's first rank writes their fields into the result file, and sends all other rows to rank
    0. `places` are the forcings' rows in the result, and `steps` is the number of times, or 1. All
    ranks must call it.
    """
    groups, progress = -(-comm.size // size), Progress(comm, "forcings", len(forcings))
    width = min(comm.allgather(solver.batch_width(request)))
    # A batch that holds all times of its forcings shares their solves, and is written at once.
    width -= width % steps if width > steps else 0
    batches = list(batch_slices(forcings, min(width, padded(-(-len(forcings) // groups)))))
    # Long waves even out the groups' delays.
    depth = max(1, _WAVE_VALUES // (width * solver.row_size))
    for part in chunks(len(batches), groups * min(depth, _DEEPEST_WAVE)):
        wave, mine = batches[part], []
        with collective_errors(comm), lockstep(solver.comm):
            for run in wave[comm.rank // size :: groups]:
                with collective_errors(solver.comm):
                    batch = Batch.of(forcings[run])
                rows = solver.rows(batch, request)
                if solver.comm.rank == 0:
                    mine.append((places[run], collector.without_fields(places[run], rows)))
        collector.collect(*mine)
        progress.update(wave[-1].stop)
        if collector.failed():
            break
    collector.flush()
