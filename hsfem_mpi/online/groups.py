"""Sharing out many forcings over groups of ranks, each of which holds the coupled system."""

from collections.abc import Callable, Sequence

import numpy as np

from hsfem_mpi.arrays import chunks
from hsfem_mpi.files.answers import Answers
from hsfem_mpi.files.model import ModelFile
from hsfem_mpi.online.engine import Engine
from hsfem_mpi.parallel.collective import together
from hsfem_mpi.parallel.progress import Progress
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.problem.batches import Batch, runs
from hsfem_mpi.problem.forcings import Forcing
from hsfem_mpi.problem.settings import ParallelSettings
from hsfem_mpi.solvers.coupled import PREFIX
from hsfem_mpi.solvers.ksp import has_options
from hsfem_mpi.solvers.matrix import factor_size
from hsfem_mpi.solvers.statistics import Rows

# A group repays its own copy of the factor after about this many forcings.
_FORCINGS_PER_GROUP = 16
# The values of a field that a group gathers before it sends them.
_WAVE_VALUES = 2**20


def group_size(stored: ModelFile, ranks: int, settings: ParallelSettings, forcings: int) -> int:
    """The smallest groups that have enough to do, and room for the system."""
    if settings.ranks_per_group or has_options(PREFIX) or ranks == 1:
        return min(ranks, settings.ranks_per_group or ranks)
    factor = factor_size(stored.elimination, stored.sizes)[0]
    bases = 8.0 * stored.pattern.size * (stored.columns.count + 32) * stored.columns.count
    for size in range(1, ranks):
        needed = (bases + factor * (1 if size == 1 else 2.5)) / size
        busy = forcings >= _FORCINGS_PER_GROUP * ranks // size
        if ranks % size == 0 and busy and needed < 0.35 * settings.memory:
            return size
    return ranks


def answer_all(
    comm: Comm,
    size: int,
    engine: Engine,
    forcings: Sequence[Forcing],
    estimate: bool,
    answers: Answers,
    amend: Callable[[Rows], Rows],
) -> None:
    """In each wave, every group takes some batches and sends its rows to rank 0. Collective."""
    groups, progress = -(-comm.size // size), Progress(comm, "forcings", len(forcings))
    width = min(comm.allgather(engine.batch_width(estimate)))
    batches = list(runs(forcings, min(width, 8 * -(-len(forcings) // (8 * groups)))))
    # Long waves even out the groups' delays.
    depth = max(1, _WAVE_VALUES // (width * engine.reduced.matrix.layout.pattern.size))
    for part in chunks(len(batches), groups * min(depth, 16)):
        wave, mine = batches[part], []
        with together(comm):
            for run in wave[comm.rank // size :: groups]:
                with together(engine.comm):
                    batch = Batch.of(forcings[run])
                mine.append(engine.rows(batch, estimate))
        for place, run in enumerate(wave):
            source = place % groups * size
            if comm.rank == source and source:
                _send(comm, mine.pop(0))
            elif comm.rank == 0:
                answers.add(run.start, amend(_receive(comm, source) if source else mine.pop(0)))
        progress.update(wave[-1].stop)
        if answers.failed():
            break


def _send(comm: Comm, rows: Rows) -> None:
    comm.ssend({name: part.shape for name, part in rows.items()}, 0)
    for part in rows.values():
        comm.Send(np.ascontiguousarray(part), 0)


def _receive(comm: Comm, source: int) -> Rows:
    rows = {name: np.empty(shape) for name, shape in comm.recv(source=source).items()}
    for part in rows.values():
        comm.Recv(part, source)
    return rows
