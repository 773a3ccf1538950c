"""The sums over the samples, which hold all that the bases and the coupled matrix need.

With y_i = [1, snapshots - shift] and the samples' weights w,

    G_i = sum w y_i y_i'           gives the covariance C_i of section 4.4, step 3;
    S_ij = sum w A_ij y_i y_j'     gives the coupled stiffness matrix of section 5.1.

G_i also covers the held-out probes. No rank holds more than its own nodes' sums.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.kernels.moments import Segment, add_moments
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.method.norms import relative_error
from hsfem_mpi.method.snapshots import Snapshots
from hsfem_mpi.parallel.collective import allreduce_sum
from hsfem_mpi.parallel.layout import Layout
from hsfem_mpi.parallel.runtime import Comm

# Moments square the conditioning: below this share of a variance, an eigenvalue is rounding.
_VARIANCE_NOISE = 1e-11
# The square of the relative rounding error of a solve.
_SOLUTION_NOISE = 1e-26
_VALUES_IN_CACHE = 2**16


@dataclass(frozen=True, eq=False)
class Covariances:
    """At some owned nodes, for the snapshots followed by the held-out probes."""

    comm: Comm
    snapshot_count: int
    mass: Floats  # nodes
    drift: Floats  # nodes x columns: the means less the shift
    means: Floats  # nodes x columns
    matrices: Floats  # nodes x columns x columns: the paper's C_i
    noise: Floats  # nodes x columns: the variance that rounding alone could give
    variance_norms: Floats  # columns: the integral of the variance over the whole mesh
    mean_norms: Floats  # columns: that of the squared mean

    def test_errors(self, squares: Floats) -> Floats:
        """E of each held-out probe, from its squared errors (nodes x r). Collective."""
        tests = slice(self.snapshot_count, None)
        integrals = allreduce_sum(self.comm, self.mass @ squares)
        return relative_error(integrals, self.variance_norms[tests], self.mean_norms[tests])


class Moments:
    """`shift` (n x stride) is the first sample's row. It keeps the sums from cancelling."""

    def __init__(
        self, layout: Layout, mass: Floats, shift: Floats, snapshots: Snapshots, test_count: int
    ) -> None:
        self.layout, self.shift, self.snapshot_count = layout, shift, snapshots.count
        self.mass = mass[layout.own]
        entry_size, node_size = 1 + snapshots.coupled_count, 1 + snapshots.count + test_count
        self.node_sums = aligned(layout.count, node_size, node_size)
        self.entry_sums = aligned(layout.rows.entries, entry_size, entry_size)

    def add(self, segments: Sequence[Segment]) -> None:
        shift = self.shift[self.layout.local]
        add_moments(self.layout.rows, segments, shift, self.node_sums, self.entry_sums)

    def covariances(self, nodes: slice = slice(None)) -> Covariances:
        """Of the samples so far, at these owned nodes. Collective."""
        sums, mass, comm = self.node_sums[nodes], self.mass[nodes], self.layout.comm
        drift, matrices = sums[:, 0, 1:] / sums[:, 0, :1], sums[:, 1:, 1:] / sums[:, :1, :1]
        for part in chunks(len(drift), _VALUES_IN_CACHE // (1 + drift.shape[1] ** 2)):
            matrices[part] -= drift[part, :, None] * drift[part, None]
        shift = self.shift[self.layout.own][nodes, : drift.shape[1]]
        means, variances = shift + drift, np.einsum("icc->ic", matrices)
        noise = _VARIANCE_NOISE * (np.abs(variances) + drift**2) + _SOLUTION_NOISE * shift**2
        norms = allreduce_sum(comm, [mass @ variances, mass @ means**2])
        return Covariances(
            comm, self.snapshot_count, mass, drift, means, matrices, noise, norms[0], norms[1]
        )
