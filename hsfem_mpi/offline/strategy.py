"""Which sums a build keeps, and why it may have to start again with others."""

from dataclasses import dataclass

from hsfem_mpi.kernels.banded import banded_size
from hsfem_mpi.method.pilot import SPARE, pilot_size
from hsfem_mpi.method.snapshot_layout import SnapshotLayout
from hsfem_mpi.offline.parts import planned_layout
from hsfem_mpi.problem import Problem

# A tolerance leaves k open. This share of the snapshots is usual.
_USUAL_SIZE = 0.25
# Sums in more than this share of the snapshots save nothing.
_LONGEST_SHORTLIST = 0.7
# Full sums of so few bytes are better than solving every sample twice.
_SMALL_SUMS = 2.5e8


@dataclass
class TooFewProbes(Exception):
    """The stage must start again with `count` probes, since new probes have new cross moments."""

    count: int
    cause: str


@dataclass
class TooFewCandidates(Exception):
    """The shortlist is too short for bases of this average size, so the stage must start again."""

    size: float


@dataclass(frozen=True)
class Strategy:
    """How many probes a build takes, and whether its sums S_ij are full or compressed."""

    probe_count: int
    has_pilot: bool  # without one, the bases come from all samples
    is_full: bool  # the sums S_ij are in all snapshots, and so serve bases of any size
    least_size: float = 0.0  # the least average length of the shortlist

    @classmethod
    def of(
        cls, problem: Problem, probe_count: int, is_kept: bool, least_size: float = 0.0
    ) -> "Strategy":
        """Choose a strategy. `is_kept` asks for a checkpoint that can give bases of any size."""
        equation, columns = problem.equation, planned_layout(problem, probe_count)
        nodes, dimension = len(equation.space.free), equation.space.dimension
        # A node has at least d + 1 stiffness entries.
        full = (dimension + 1) * columns.entry_size**2
        is_all_pilot = equation.samples.count <= pilot_size(columns.basis_count)
        has_pilot = (
            problem.basis.goal in ("size", "tolerance")
            # A part of a sparse grid is no rule.
            and not equation.samples.order
            and full > banded_size(columns.node_size)
            and max(least_size, expected_size(problem, columns))
            < _LONGEST_SHORTLIST * columns.basis_count
            and not (is_all_pilot and (is_kept or 8.0 * nodes * full < _SMALL_SUMS))
        )
        return cls(probe_count, has_pilot, is_kept or not has_pilot, least_size)

    def shortlist_size(self, problem: Problem) -> float:
        """Estimate the average length of a node's shortlist."""
        size = expected_size(problem, planned_layout(problem, self.probe_count))
        return max(self.least_size, SPARE * size if problem.basis.goal == "tolerance" else size)


def expected_size(problem: Problem, columns: SnapshotLayout) -> float:
    """Estimate the average k before any sample is solved."""
    if problem.basis.goal == "size":
        return problem.basis.target
    if problem.basis.goal == "polynomial":
        return columns.basis_count
    return _USUAL_SIZE * columns.basis_count
