"""The one loop that shares samples out among the ranks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints, chunks, even_split
from hsfem_mpi.parallel.collective import gather_rows
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.progress import Progress
from hsfem_mpi.parallel.runtime import Comm

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Round:
    """The samples that the ranks work on at one time. Each rank has a run of them."""

    indices: Ints
    counts: Ints  # how many each rank has
    mine: Ints

    @classmethod
    def of(cls, comm: Comm, indices: Ints) -> "Round":
        bounds = even_split(len(indices), comm.size)
        return cls(indices, np.diff(bounds), indices[bounds[comm.rank] : bounds[comm.rank + 1]])


def map_samples(
    comm: Comm,
    samples: int | Ints,
    share: int,
    points: Callable[[Ints], Floats],
    work: Callable[[Floats, Ints], T],
    team: Comm | None = None,
    progress: Progress | None = None,
) -> Iterator[tuple[Round, T]]:
    """Work on samples a round at a time, and yield each round with this rank's result.

    All ranks must run the loop. Each calls `work` in every round, even with no samples, and an
    error on one rank is raised on all. The body of the caller's loop may communicate.

    Args:
        comm: The ranks that share the work.
        samples: The indices of the samples, or their number.
        share: The most samples for one rank in a round.
        points: Gives the rows omega of some indices.
        work: Takes this rank's rows omega and their indices. It communicates only on `team`.
        team: The ranks that solve each sample together, if `work` uses them.
        progress: Advances by each finished round.
    """
    count = len(samples) if isinstance(samples, np.ndarray) else samples
    for part in chunks(count, max(1, share) * comm.size):
        places = np.arange(part.start, part.stop)
        taken = Round.of(comm, samples[places] if isinstance(samples, np.ndarray) else places)
        if team is None:
            with collective_errors(comm):
                result = work(points(taken.mine), taken.mine)
        else:
            # A bad row fails on one rank alone, which must not leave its team waiting.
            with collective_errors(comm):
                omega = points(taken.mine)
            with collective_errors(comm), lockstep(team):
                result = work(omega, taken.mine)
        yield taken, result
        if progress:
            progress.advance(len(places))


def gather_samples(
    comm: Comm,
    samples: int | Ints,
    share: int,
    points: Callable[[Ints], Floats],
    work: Callable[[Floats, Ints], Array],
    team: Comm | None = None,
    progress: Progress | None = None,
) -> Array:
    """Run `map_samples` for a `work` that gives a row for each sample. All ranks get all rows."""
    rounds = map_samples(comm, samples, share, points, work, team, progress)
    return np.concatenate([gather_rows(comm, rows) for _, rows in rounds])
