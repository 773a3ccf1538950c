"""A sketch of the quantities: the few numbers that each sample keeps for them. Not in the paper.

A point value keeps the snapshots at its cell's nodes. An integral or a flow is psi(omega) . b, for
the solution psi of an adjoint problem. It keeps T = psi . (some test loads), and a regression of
psi on T then gives psi . b for any load b.
"""

from collections.abc import Sequence

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.fem.functionals import Functional, point_nodes
from hsfem_mpi.kernels.dense import matmul, transposed
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.linalg.gram import inverse_factors
from hsfem_mpi.method.probes import SKETCH_STREAM, noise_loads, smooth_probes
from hsfem_mpi.method.snapshots import Snapshots
from hsfem_mpi.parallel.collective import allreduce_sum
from hsfem_mpi.parallel.layout import Layout

# The test loads are the probes, or this many smooth ones where there are none on the mesh, and
# then white noise.
_SMOOTH_COUNT, WHITE_COUNT = 32, 64


def sketch_loads(snapshots: Snapshots, quantities: Sequence[Functional], seed: int) -> Floats:
    """The test loads, as columns. Point values need none."""
    space, smooth = snapshots.system.space, snapshots.probes
    if all(quantity.is_point for quantity in quantities):
        return np.zeros((len(space.free), 0))
    if snapshots.transfer or snapshots.degree is not None:
        smooth = smooth_probes(space, _SMOOTH_COUNT, seed, enrich=True)
    return np.hstack([smooth, noise_loads(space, "white", None, WHITE_COUNT, seed, SKETCH_STREAM)])


class QuantitySketch:
    """A sample's row is the snapshots at the point nodes, then [offset, T] of each other quantity.

    Last come those quantities' offsets under the further sets of boundary data.

    The adjoint solutions stand in the snapshot solver's output from `first_column` on.
    """

    def __init__(
        self,
        snapshots: Snapshots,
        quantities: Sequence[Functional],
        loads: Floats,
        first_column: int,
    ) -> None:
        """`loads` are the `sketch_loads`."""
        self._snapshots, self._nodes = snapshots, point_nodes(quantities)
        self.sketched = [quantity for quantity in quantities if not quantity.is_point]
        self.columns = slice(first_column, first_column + len(self.sketched))
        self._loads = loads
        self.shape = (len(self.sketched), 1 + self._loads.shape[1])
        self._point_width = len(self._nodes) * snapshots.count
        self._end = self._point_width + self.shape[0] * self.shape[1]
        self.width = self._end + self.shape[0] * (snapshots.system.boundary.count - 1)

    def rows(self, omega: Floats, y: Floats, shift: Floats) -> Floats:
        """From the solver's output for some samples (s x n x stride) to s x width."""
        rows = np.empty((len(y), self.width))
        points = y[:, self._nodes, : self._snapshots.count]
        rows[:, : self._point_width] = points.reshape(len(y), self._point_width)
        if self.sketched:
            for part in chunks(len(y), LANES):
                rows[part, self._point_width :] = self._sketches(omega[part], y[part], shift)
        return rows

    def _sketches(self, omega: Floats, y: Floats, shift: Floats) -> Floats:
        psi = transposed(y[:, :, self.columns] - shift[:, self.columns])
        tested = matmul(psi.reshape(-1, len(shift)), self._loads).reshape(*psi.shape[:2], -1)
        offsets = unloaded_values(self._snapshots, self.sketched, omega, y)
        first = np.concatenate([offsets[:, :, :1], tested], axis=2)
        return np.hstack([first.reshape(len(y), -1), offsets[:, :, 1:].reshape(len(y), -1)])

    def cross_sums(self, psi: Floats, rows: Floats, weights: Floats) -> Floats:
        """The sum of w psi [1, T], from shifted psi (s x nodes x Q) to nodes x Q x (1 + loads)."""
        factors = rows[:, self._point_width : self._end].reshape(len(rows), *self.shape)
        factors = factors * weights[:, None, None]
        factors[:, :, 0] = weights[:, None]
        return matmul(np.ascontiguousarray(psi.T), factors.transpose(1, 0, 2)).transpose(1, 0, 2)

    def regression(self, layout: Layout, cross_means: Floats, shift: Floats) -> Floats:
        """R (nodes x Q x (1 + loads)) with psi . b = [1, T] . R' b, as near as T allows.

        `cross_means` is `cross_sums` over the sum of the weights. Collective.
        """
        result, loads = np.zeros_like(cross_means), self._loads[layout.own]
        for q in range(len(self.sketched)):
            drift = cross_means[:, q, 0]
            centre = allreduce_sum(layout.comm, drift @ loads)
            cross = cross_means[:, q, 1:] - np.outer(drift, centre)
            gram = allreduce_sum(layout.comm, matmul(loads.T, cross))
            left, right = inverse_factors(layout.comm, gram, np.abs(np.diag(gram)) + centre**2)
            result[:, q, 1:] = matmul(matmul(cross, left), right.T)
            mean = shift[layout.own, self.columns.start + q] + drift
            result[:, q, 0] = mean - result[:, q, 1:] @ centre
        return result


def unloaded_values(
    snapshots: Snapshots, quantities: Sequence[Functional], omega: Floats, y: Floats
) -> Floats:
    """The quantities under each set of boundary data alone (s x Q x L), from the snapshots y."""
    if not snapshots.lift_count:
        return np.tile([quantity.offset.constant for quantity in quantities], (len(y), 1, 1))
    a = snapshots.system.values(omega) if any(q.needs_coefficient for q in quantities) else None
    lifts = y[:, :, snapshots.basis_count : snapshots.count]
    return np.stack([q.weighted(a, lifts) + q.offsets(a) for q in quantities], axis=1)
