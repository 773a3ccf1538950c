"""An adjoint solution as a linear function of a few numbers. Not in the paper.

An integral or a flow is psi(omega) . b, for the solution psi of its adjoint problem. Where a model
has no room for psi, each sample keeps T = psi . (some test loads). A regression of psi on T then
gives psi . b for any load b.
"""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.fem.space import Space
from hsfem_mpi.kernels.dense import matmul, transposed
from hsfem_mpi.linalg.gram import inverse_factors
from hsfem_mpi.method.probes import SKETCH_STREAM, noise_loads, smooth_probes
from hsfem_mpi.parallel.collective import allreduce_sum
from hsfem_mpi.parallel.layout import Layout

# The test loads are the probes, or this many smooth ones where there are none on the mesh, and
# then white noise.
_SMOOTH_COUNT, WHITE_COUNT = 32, 64


def regression_loads(space: Space, probes: Floats | None, seed: int) -> Floats:
    """Choose the test loads, n x count. `probes` is None where none lie on this space."""
    smooth = smooth_probes(space, _SMOOTH_COUNT, seed, enrich=True) if probes is None else probes
    return np.hstack([smooth, noise_loads(space, "white", None, WHITE_COUNT, seed, SKETCH_STREAM)])


@dataclass(frozen=True, eq=False)
class AdjointRegression:
    """The regressions of Q quantities. Q may be 0.

    Every psi here is taken less its value on the first sample, which `origin` holds.
    """

    loads: Floats  # n x test loads
    columns: slice  # of psi, in a sample's solutions
    first: int  # where [offset, T] of the quantities start in a sample's sketch

    @property
    def count(self) -> int:
        return self.columns.stop - self.columns.start

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, 1 + self.loads.shape[1]

    @property
    def places(self) -> slice:
        """The part of a sample's sketch that holds [offset, T] of each quantity."""
        return slice(self.first, self.first + self.count * self.shape[1])

    def tested(self, y: Floats, origin: Floats) -> Floats:
        """Compute T (s x Q x test loads) from some samples' solutions y."""
        psi = transposed(y[:, :, self.columns] - origin[:, self.columns])
        return matmul(psi.reshape(-1, len(origin)), self.loads).reshape(*psi.shape[:2], -1)

    def cross_sums(self, psi: Floats, sketches: Floats, weights: Floats) -> Floats:
        """Sum w psi [1, T] over some samples: from s x nodes x Q to nodes x Q x (1 + loads)."""
        factors = sketches[:, self.places].reshape(len(sketches), *self.shape)
        factors = factors * weights[:, None, None]
        factors[:, :, 0] = weights[:, None]
        return matmul(np.ascontiguousarray(psi.T), factors.transpose(1, 0, 2)).transpose(1, 0, 2)

    def fitted(self, layout: Layout, cross_means: Floats, origin: Floats) -> Floats:
        """Find R (nodes x Q x (1 + loads)) with psi . b = [1, T] . R' b, as nearly as T allows.

        `cross_means` is `cross_sums` over the sum of the weights. All ranks must call it.
        """
        result, loads = np.zeros_like(cross_means), self.loads[layout.own]
        for q in range(self.count):
            drift = cross_means[:, q, 0]
            centre = allreduce_sum(layout.comm, drift @ loads)
            cross = cross_means[:, q, 1:] - np.outer(drift, centre)
            gram = allreduce_sum(layout.comm, matmul(loads.T, cross))
            left, right = inverse_factors(layout.comm, gram, np.abs(np.diag(gram)) + centre**2)
            result[:, q, 1:] = matmul(matmul(cross, left), right.T)
            mean = origin[layout.own, self.columns.start + q] + drift
            result[:, q, 0] = mean - result[:, q, 1:] @ centre
        return result
