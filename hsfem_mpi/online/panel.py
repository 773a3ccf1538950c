"""The state of refinement for a few forcings, which go through the kernels together."""

from collections.abc import Sequence

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.fem.batches import Batch, batch_slices
from hsfem_mpi.fem.system import System
from hsfem_mpi.kernels.moments import RunningMoments
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.method.comparison import Comparison
from hsfem_mpi.method.reduced_model import ReducedSolution

PANEL_WIDTH = 32


class Panel:
    """The model's solution for a few forcings, and their running sums over the exact solves.

    The arrays cover all nodes, and each rank's sums hold only its own samples.
    """

    def __init__(
        self,
        system: System,
        places: Ints,
        batch: Batch,
        solution: ReducedSolution,
        covariate: Floats,
    ) -> None:
        self.covariate = covariate
        self.places, self.batch, self.solution = places, batch, solution
        self.loads = batch.right_hand_sides(system)
        sizes = np.abs(solution.mean).max(axis=0) + np.sqrt(np.abs(solution.variance).max(axis=0))
        self.comparison = Comparison.of(batch, solution, solution.mean, solution.variance, sizes)
        self.certain, self.others = self.comparison.zeros(), self.comparison.zeros()
        # Unweighted, in case all samples are solved in the end.
        self.plain = RunningMoments(solution.mean)
        # For each forcing: whether it waits for that, and its field and peak sampling errors.
        self.needs_all = np.zeros(len(places), dtype=bool)
        self.sampling = np.zeros((2, len(places)))


def regrouped(system: System, panels: Sequence[Panel], kept: Sequence[Array]) -> list[Panel]:
    """Pack the forcings that are kept into full panels."""
    if all(keep.all() for keep in kept):
        return list(panels)
    members = [
        (panel, int(forcing))
        for panel, keep in zip(panels, kept, strict=True)
        for forcing in np.flatnonzero(keep)
    ]
    forcings = [panel.batch.forcings[forcing] for panel, forcing in members]
    runs = batch_slices(forcings, PANEL_WIDTH) if members else ()
    return [_joined(system, members[run], Batch.of(forcings[run])) for run in runs]


def _joined(system: System, members: Sequence[tuple[Panel, int]], batch: Batch) -> Panel:
    sources: dict[Panel, list[int]] = {}
    for panel, forcing in members:
        sources.setdefault(panel, []).append(forcing)
    columns = [panel.batch.columns_of(forcings) for panel, forcings in sources.items()]

    def copy_columns(arrays: list[Floats], target: Floats | None = None) -> Floats:
        target = aligned(*arrays[0].shape[:-1], batch.width) if target is None else target
        first = 0
        for array, some in zip(arrays, columns, strict=True):
            target[..., first : first + len(some)] = array.take(some, axis=-1)
            first += len(some)
        return target

    solutions = [panel.solution for panel in sources]
    solution = ReducedSolution(
        copy_columns([s.mean for s in solutions]),
        copy_columns([s.variance for s in solutions]),
        copy_columns([s.alpha for s in solutions]),
        copy_columns([s.c for s in solutions]),
    )
    new = Panel(
        system,
        np.array([panel.places[f] for panel, f in members]),
        batch,
        solution,
        copy_columns([panel.covariate for panel in sources]),
    )
    copy_columns([panel.certain for panel in sources], new.certain)
    copy_columns([panel.others for panel in sources], new.others)
    copy_columns([panel.plain.sums for panel in sources], new.plain.sums)
    new.needs_all[:] = [panel.needs_all[f] for panel, f in members]
    new.sampling.T[:] = [panel.sampling[:, f] for panel, f in members]
    return new
