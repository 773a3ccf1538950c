"""The model's quantities in time: exact for its own loads, and for others by adjoints."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Array, Floats, chunks
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.forward import observe
from hsfem_mpi.fem.history import History, Weights
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.method.reduced_model import ReducedModel, ReducedSolution
from hsfem_mpi.method.sketch import TransientSketch
from hsfem_mpi.method.transient_snapshots import TransientSnapshots
from hsfem_mpi.online.adjoints import Adjoints
from hsfem_mpi.online.evaluator import Evaluator
from hsfem_mpi.online.quantities import SampleTerms
from hsfem_mpi.parallel.collective import gather_rows
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.machine import BUFFER_SHARE

# A load is one of the model's own if those leave this share of it.
_IN_SPAN = 1e-11
_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class Split:
    """A batch's channels: those that the snapshots hold, and new loads."""

    alpha: Floats  # snapshots x columns
    loads: Floats  # n x new loads
    weights: Weights  # theirs
    is_new: Array  # for each column, whether it has a new load


class TransientQuantities:
    """Gives the quantities of a model in time, as samples x quantities x merged columns.

    All ranks must call each method.
    """

    def __init__(
        self, stored: ModelFile, reduced: ReducedModel, evaluator: Evaluator, memory: float
    ) -> None:
        snapshots, equation = stored.snapshots, stored.equation
        assert isinstance(snapshots, TransientSnapshots)
        self._stored, self._equation, self._snapshots = stored, equation, snapshots
        self._reduced, self._evaluator, self._layout = reduced, evaluator, evaluator.layout
        self._each = TransientSketch.width_of_one(equation.system, snapshots.layout)
        self._width = self._each * len(equation.functionals)
        self._adjoints = Adjoints(stored, self._layout, memory)
        self._terms = SampleTerms(equation, self._layout.comm)
        self._keep = 8.0 * equation.samples.count * self._width < BUFFER_SHARE * memory
        self._kept: dict[int, Floats] = {}
        self._sizes = np.linalg.norm(snapshots.own, axis=0)
        self._inverse = np.linalg.pinv(snapshots.own / self._sizes) / self._sizes[:, None]

    def split(self, history: History) -> Split:
        """Split a batch's loads into the model's own and new ones, without communicating."""
        system, own = self._equation.system, self._snapshots.own
        lifts, loads = system.boundary.count, history.shapes[system.space.free]
        multiples = matmul(self._inverse, loads)
        left = np.abs(loads - matmul(own, multiples)).max(axis=0, initial=0)
        is_new = left > _IN_SPAN * np.abs(loads).max(axis=0, initial=0)
        of_loads = history.model.of_channels(slice(lifts, None))
        of_own = np.tensordot(multiples[:, ~is_new], of_loads.values[~is_new], 1)
        alpha = self._snapshots.alpha(
            np.vstack([of_own, history.model.values[: len(system.lifts)]])
        )
        weights = of_loads.of_channels(is_new)
        return Split(alpha, loads[:, is_new], weights, weights.values.any(axis=(0, 1)))

    def are_recorded(self, batch: Batch, split: Split) -> Array:
        """Tell, as quantities x forcings, which values `on_samples` can give without u_h."""
        equation, is_new = self._equation, batch.added(split.is_new.astype(int)) > 0
        adjoints = equation.functionals[: self._stored.adjoint_count]
        rows = [
            (q in adjoints) | ((q in equation.functionals) & ~is_new) for q in equation.quantities
        ]
        return np.array(rows, dtype=bool).reshape(-1, len(is_new))

    def _rows(self, part: slice) -> Floats:
        if part.start in self._kept:
            return self._kept[part.start]
        count = self._equation.samples.count
        rows = self._stored.read("traces/samples", count, self._width, rows=part)
        if self._keep:
            self._kept[part.start] = rows
        return rows

    def on_samples(self, batch: Batch, history: History, split: Split) -> Floats:
        equation, each, used = self._equation, self._each, slice(batch.term_count)
        # The samples run fastest, as the statistics want them.
        values = np.zeros((batch.term_count, len(equation.quantities), equation.samples.count))
        places = [equation.quantities.index(quantity) for quantity in equation.functionals]
        chained = split.alpha[self._snapshots.basis_count :]
        factors = np.vstack([chained, history.is_start, history.lifted])[:, used].T
        with collective_errors(self._layout.comm):
            for part in chunks(values.shape[2], _VALUES_AT_ONCE // (self._width + 1)):
                rows = self._rows(part) if places else np.zeros(0)
                for number, place in enumerate(places):
                    values[:, place, part] = matmul(factors, rows[:, number * each :][:, :each].T)
            for place, quantity in zip(places, equation.functionals, strict=True):
                values[:, place] += quantity.load_part(batch)[used, None]
        if self._stored.adjoint_count:
            self._add_new_loads(values, places[: self._stored.adjoint_count], split)
        return self._terms.completed(values.T, batch)

    def _add_new_loads(self, values: Floats, places: list[int], split: Split) -> None:
        loads, sets = split.loads[self._layout.own], self._equation.system.boundary.count
        for part in chunks(
            loads.shape[1], _VALUES_AT_ONCE // (self._adjoints.count * values.shape[2])
        ):
            found = self._adjoints.values(loads[:, part], np.zeros((sets, part.stop - part.start)))
            found = found.reshape(len(found), len(places), -1, values.shape[2])
            for weights, by_quantity in zip(split.weights.values[part], found, strict=True):
                columns = np.flatnonzero(weights.any(axis=0))
                for place, by_shift in zip(places, by_quantity, strict=True):
                    values[columns, place] += matmul(weights[:, columns].T, by_shift)

    def at(
        self, batch: Batch, solution: ReducedSolution, snapshots: Floats, omega: Floats
    ) -> Floats:
        """Evaluate all quantities of u_h, from centred snapshots (owned nodes x s x snapshots)."""
        equation, owned = self._equation, np.empty((*snapshots.shape[:2], batch.width))
        for nodes in chunks(len(owned), _VALUES_AT_ONCE // solution.alpha.size):
            owned[nodes] = matmul(snapshots[nodes], self._reduced.z(solution, nodes))
        owned += solution.mean[:, None]
        u = np.ascontiguousarray(gather_rows(self._layout.comm, owned).transpose(1, 0, 2))
        with collective_errors(self._layout.comm):
            return observe(equation.quantities, batch, equation.system.at(omega), u)

    def of_fields(self, batch: Batch, solution: ReducedSolution) -> Floats:
        """Evaluate all quantities of u_h on all samples.

        If the model stores no snapshots, this takes a solve for each sample.
        """
        evaluator = self._evaluator
        parts = [
            self.at(batch, solution, *evaluator.snapshots_on(run))[..., : batch.term_count]
            for run in evaluator.runs(batch)
        ]
        return np.concatenate(parts)
