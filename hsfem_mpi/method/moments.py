"""The sums over the samples, which hold all that the bases and the coupled matrix need.

With y_i = [1, snapshots - origin] and the samples' weights w,

    G_i = sum w y_i y_i'           gives the covariance C_i of section 4.4, step 3;
    S_ij = sum w A_ij x_i x_j'     gives the coupled stiffness matrix of section 5.1.

G_i also covers the held-out probes. The sums S_ij are *full* if x_i is y_i itself. They are
*compressed* if x_i holds only 1 and the few candidates on a pilot's shortlist (pilot.py).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, Stack
from hsfem_mpi.kernels.banded import BandedSums, CovarianceStack
from hsfem_mpi.kernels.moments import EntrySums, Segment, add_moments
from hsfem_mpi.method.norms import relative_error
from hsfem_mpi.method.snapshots import Snapshots
from hsfem_mpi.parallel.collective import allreduce_sum
from hsfem_mpi.parallel.layout import Layout
from hsfem_mpi.parallel.runtime import Comm

# Moments square the conditioning: below this share of a variance, an eigenvalue is rounding.
_VARIANCE_NOISE = 1e-11
# The square of the relative rounding error of a solve.
_SOLUTION_NOISE = 1e-26
# About this many nodes stand for the mesh where a rough figure will do.
_SAMPLED_NODES = 500


@dataclass(frozen=True, eq=False)
class Covariances:
    """The statistics of the snapshots, and then of the held-out probes, at some owned nodes."""

    comm: Comm
    snapshot_count: int
    mass: Floats  # nodes
    drift: Floats  # nodes x columns: the means less the origin
    means: Floats  # nodes x columns
    matrices: Stack  # nodes x columns x columns: the paper's C_i
    noise: Floats  # nodes x columns: the variance that rounding alone could give
    variance_norms: Floats  # columns: the integral of the variance over the whole mesh
    mean_norms: Floats  # columns: the integral of the squared mean

    def test_errors(self, squares: Floats) -> Floats:
        """Integrate squared errors (nodes x r) to each held-out E. All ranks must call it."""
        tests = slice(self.snapshot_count, None)
        integrals = allreduce_sum(self.comm, self.mass @ squares)
        return relative_error(integrals, self.variance_norms[tests], self.mean_norms[tests])


class Moments:
    """The sums G_i and S_ij at the nodes that this rank has in `layout`.

    `origin` (n x stride) holds the solutions of the first sample. Subtracting it from every sample
    keeps a small variance from being lost beside a large mean.
    """

    def __init__(
        self, layout: Layout, mass: Floats, origin: Floats, snapshots: Snapshots, test_count: int
    ) -> None:
        self.layout, self.origin, self.snapshot_count = layout, origin, snapshots.count
        self.mass, self._coupled = mass[layout.own], snapshots.layout.coupled_count
        self.node_sums = BandedSums.zeros(layout.count, 1 + snapshots.count + test_count)
        self.entry_sums: EntrySums | None = None

    def start_entries(self, counts: Ints | None, functions: Floats | None = None) -> None:
        """Begin to sum S_ij as well as G_i.

        The sums are full if `counts` is None. Otherwise they are compressed, and local node i has
        the next counts[i] rows of `functions`.
        """
        is_full, rows = counts is None, self.layout.rows
        # Candidates draw on the first of the coupled snapshots only.
        coupled = self._coupled if functions is None else functions.shape[1]
        counts = np.full(len(self.layout.local), coupled) if counts is None else counts
        self.entry_sums = EntrySums.zeros(rows, coupled, counts, is_full, functions)

    def add(self, segments: Sequence[Segment]) -> None:
        layout = self.layout
        origin = self.origin[layout.local if layout.ghosts else layout.own]
        add_moments(segments, origin, self.node_sums, self.entry_sums)

    @property
    def sampled_nodes(self) -> slice:
        """The owned nodes of an even sample of the mesh, the same on any number of ranks."""
        step = 1 + self.layout.pattern.size // _SAMPLED_NODES
        return slice(-self.layout.own.start % step, None, step)

    def covariances(self, nodes: slice = slice(None)) -> Covariances:
        """Compute C_i from the samples so far, at these owned nodes. All ranks must call it."""
        sums = BandedSums(self.node_sums.size, self.node_sums.values[nodes])
        mass, comm, drift = self.mass[nodes], self.layout.comm, sums.means()
        origin = self.origin[self.layout.own][nodes, : drift.shape[1]]
        means, variances = origin + drift, sums.mean_squares() - drift**2
        noise = _VARIANCE_NOISE * (np.abs(variances) + drift**2) + _SOLUTION_NOISE * origin**2
        norms = allreduce_sum(comm, [mass @ variances, mass @ means**2])
        matrices = CovarianceStack(sums, drift.shape[1])
        return Covariances(
            comm, self.snapshot_count, mass, drift, means, matrices, noise, norms[0], norms[1]
        )
