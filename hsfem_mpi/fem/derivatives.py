"""Linear quantities on one sample, and their derivatives by the operator's values v.

The derivatives come from adjoint solves with the sample's own factors. A steady problem is taken as
a chain of one solve, so the same code serves in time.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.forward import FactoringSolver
from hsfem_mpi.fem.functionals import Functional
from hsfem_mpi.fem.history import lanes_of
from hsfem_mpi.fem.system import System
from hsfem_mpi.fem.values import SampleValues
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.transient.chain import ShiftedSolve, chain

# The level in a well is differentiated by a step of this relative size in its coefficient.
_WELL_STEP = 1e-5


class Readings:
    """Some linear quantities, each read in every column of a batch."""

    def __init__(
        self,
        system: System,
        quantities: Sequence[Functional],
        batch: Batch,
        solver: FactoringSolver,
    ) -> None:
        self.system, self.quantities, self._solver = system, quantities, solver
        self.channels, weights = batch.channels(system)
        self.shifts, self.weights = weights.shifts, weights.values[..., : batch.term_count]
        free, storage, used = system.space.free, system.storage, slice(batch.term_count)
        self.mass = storage.mass[free] if storage else np.zeros(len(free))
        self.lifted = batch.lifted(system.boundary.count)[:, used]
        self.direct = np.array([q.load_part(batch)[used] for q in quantities])
        self.direct += np.array([q.offset.constant for q in quantities]) @ self.lifted
        self.constant = sparse.csr_array(np.array([q.weights.constant for q in quantities]))
        self.sloped = [(place, q) for place, q in enumerate(quantities) if q.needs_coefficient]
        self.wells = [
            (place, *well) for place, q in enumerate(quantities) for well in q.wells(batch)
        ]
        # At time 0, u is the initial state and no response to a load.
        self.is_start = batch.is_start[used]
        self.initial = storage.initial if storage and self.is_start.any() else None
        self.stiffness = system.operator.stiffness.slope.T.tocsr()

    def at(self, values: SampleValues) -> Iterator["Linearisation"]:
        """Solve each sample in turn. A result is valid until the next one is asked for."""
        for a, solve in self._solver.samples(values, self.shifts):
            yield Linearisation(self, a, solve)


class Linearisation:
    """The `values` (quantities x columns) of the readings on one sample, and their derivatives."""

    def __init__(self, readings: Readings, a: Floats, solve: ShiftedSolve) -> None:
        self._readings, self._a, self._solve = readings, a, solve
        count, loads = len(readings.weights), readings.channels.at(a)
        links = chain(solve, readings.mass, readings.shifts, loads)
        self._chain = np.array([y[:, :count].copy() for y in links])
        self._changes = {place: q.weights.slope @ a for place, q in readings.sloped}
        read = np.array([self._read(y) for y in self._chain])
        self.values = readings.direct + np.einsum("kqc,ckj->qj", read, readings.weights)
        if readings.initial is not None:
            self.values += self._read(readings.initial[:, None]) * readings.is_start
        for place, quantity in readings.sloped:
            self.values[place] += (quantity.offset.slope @ a) @ readings.lifted
        for place, column, well, excess in readings.wells:
            self.values[place, column] += excess(np.array([well.weights @ a[well.cells]]))[0]

    def _read(self, u: Floats) -> Floats:
        found = self._readings.constant @ u
        for place, change in self._changes.items():
            found[place] += change @ u
        return found

    def gradients(self, multiples: Floats) -> Floats:
        """Differentiate P sums of the values by v: values of v x P.

        `multiples` (P x quantities x columns) holds the multiple of each value in each sum.
        """
        readings, count = self._readings, len(multiples)
        on_chain = np.einsum("pqj,ckj->kqpc", multiples, readings.weights)
        found = self._through_solves(on_chain)
        for place, quantity in readings.sloped:
            u = np.einsum("knc,kpc->np", self._chain, on_chain[:, place])
            if readings.initial is not None:
                u += np.outer(readings.initial, multiples[:, place] @ readings.is_start)
            found += quantity.weights.slope.T @ u
            found += quantity.offset.slope.T @ (readings.lifted @ multiples[:, place].T)
        for place, column, well, excess in readings.wells:
            a = well.weights @ self._a[well.cells]
            low, high = excess(a * (1 + _WELL_STEP * np.array([-1, 1])))
            slope = (high - low) / (2 * _WELL_STEP * a) * well.weights
            found[well.cells] += np.outer(slope, multiples[:, place, column]).reshape(-1, count)
        return found

    def _through_solves(self, on_chain: Floats) -> Floats:
        """Go back through the chain, whose link k is read with the multiples on_chain[k]."""
        readings, pattern = self._readings, self._readings.system.operator.pattern
        nodes, (_, quantities, count, channels) = pattern.size, on_chain.shape
        on_loads, on_entries = (
            np.zeros((nodes, count * channels)),
            np.zeros((pattern.entries, count)),
        )
        for shift, y, multiples in zip(
            readings.shifts[::-1].tolist(), self._chain[::-1], on_chain[::-1], strict=True
        ):
            flat = multiples.reshape(quantities, count * channels)
            right = readings.constant.T @ flat
            for place, change in self._changes.items():
                right += np.outer(change, flat[place])
            if shift:
                right -= 2 * shift * readings.mass[:, None] * on_loads
            loads = lanes_of(right)
            solved = aligned(*loads.shape)
            self._solve(shift, loads, solved)
            on_loads += solved[:, : count * channels]
            adjoints = solved[:, : count * channels].reshape(nodes, count, channels)
            for first, second in (pattern.rows, pattern.columns), (pattern.columns, pattern.rows):
                on_entries -= _products(adjoints.take(first, axis=0), y.take(second, axis=0))
        on_entries[pattern.diagonal] /= 2
        found = readings.stiffness @ on_entries
        readings.channels.add_gradients(on_loads.reshape(nodes, count, channels), found)
        return found


def _products(adjoints: Floats, y: Floats) -> Floats:
    """Sum the products of entries x P x channels with entries x channels, over the channels."""
    return adjoints[:, :, 0] * y if y.shape[1] == 1 else matmul(adjoints, y[:, :, None])[:, :, 0]
