"""What the quantities need of each sample.

A point value keeps the columns at its cell's nodes. An integral or a flow is phi(omega) . b for
the solution phi of an adjoint problem. It keeps the traces T = phi . sketch, and the sums that
project phi . b on them for any load b.
"""

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.kernels.dense import flipped, product
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.offline.probes import noise_loads, smooth_loads
from hsfem_mpi.parallel.collective import total
from hsfem_mpi.parallel.layout import Layout
from hsfem_mpi.problem.quantities import point_nodes
from hsfem_mpi.solvers.columns import Columns
from hsfem_mpi.solvers.reduced import inverse_factors

_WHITE = 64


class Traces:
    """A row is the columns at the point nodes, then [offset, T] of each other quantity."""

    def __init__(self, columns: Columns, first: int) -> None:
        """The adjoint solutions follow the columns from `first` on."""
        equation, space = columns.equation, columns.equation.space
        self._columns, self._nodes = columns, point_nodes(equation.quantities)
        self.adjoint = [quantity for quantity in equation.quantities if not quantity.is_point]
        self.places = slice(first, first + len(self.adjoint))
        self.sketch = np.zeros((len(space.free), 0))
        if self.adjoint:
            probes = columns.probes
            if columns.transfer or columns.degree is not None:
                probes = smooth_loads(space, 1, 32, equation.samples.seed, 1, 24)
            white = noise_loads(space, "white", None, _WHITE, equation.samples.seed, 6)
            self.sketch = np.hstack([probes, white])
        self.shape = (len(self.adjoint), 1 + self.sketch.shape[1])
        self.width = len(self._nodes) * columns.count + self.shape[0] * self.shape[1]

    def rows(self, omega: Floats, y: Floats, shift: Floats) -> Floats:
        """From the solver's output for some samples (s x n x stride) to s x width."""
        columns, equation = self._columns, self._columns.equation
        sketched = np.zeros((len(y), *self.shape))
        for part in chunks(len(y) if self.adjoint else 0, LANES):
            phi = y[part, :, self.places] - shift[:, self.places]
            sketched[part, :, 1:] = product(
                flipped(phi).reshape(-1, len(shift)), self.sketch
            ).reshape(len(phi), len(self.adjoint), -1)
            if equation.space.lift:
                a, lift = equation.coefficient.at(omega[part]), y[part, :, columns.spanning, None]
            for q, quantity in enumerate(self.adjoint):
                sketched[part, q, 0] = quantity.offset.constant
                if equation.space.lift:
                    nothing = np.zeros((len(quantity.direct), 1))
                    sketched[part, q, 0] = quantity.evaluate(a, lift, nothing, np.ones(1))[:, 0]
        points = y[:, self._nodes, : columns.count]
        return np.hstack(
            [part.reshape(len(y), int(np.prod(part.shape[1:]))) for part in (points, sketched)]
        )

    def products(self, phi: Floats, rows: Floats, weights: Floats) -> Floats:
        """The sum of w phi [1, T], from shifted phi (s x nodes x Q) to nodes x Q x (1 + sketch)."""
        factors = rows[:, self.width - self.shape[0] * self.shape[1] :].reshape(
            len(rows), *self.shape
        )
        factors = factors * weights[:, None, None]
        factors[:, :, 0] = weights[:, None]
        return product(np.ascontiguousarray(phi.T), factors.transpose(1, 0, 2)).transpose(1, 0, 2)

    def readers(self, layout: Layout, means: Floats, shift: Floats) -> Floats:
        """R (nodes x Q x (1 + sketch)) with phi . b = [1, T] . R' b, as near as T allows.

        `means` is `products` over the sum of the weights. Collective.
        """
        result, sketch = np.zeros_like(means), self.sketch[layout.own]
        for q in range(len(self.adjoint)):
            drift = means[:, q, 0]
            centre = total(layout.comm, drift @ sketch)
            cross = means[:, q, 1:] - np.outer(drift, centre)
            gram = total(layout.comm, product(sketch.T, cross))
            spread = np.abs(np.diag(gram)) + centre**2
            scaled, vectors = inverse_factors(layout.comm, gram, spread)
            result[:, q, 1:] = product(product(cross, scaled), vectors.T)
            result[:, q, 0] = (
                shift[layout.own, self.places.start + q] + drift - result[:, q, 1:] @ centre
            )
        return result
