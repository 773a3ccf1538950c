"""The quantities on the samples, from the traces that the build kept."""

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.files.model import ModelFile
from hsfem_mpi.kernels.dense import product
from hsfem_mpi.parallel.collective import total
from hsfem_mpi.problem.batches import Batch
from hsfem_mpi.problem.quantities import point_nodes
from hsfem_mpi.solvers.reduced import Answer, Reduced, relative
from hsfem_mpi.solvers.statistics import Rows

# For each quantity: the trace columns that it reads, their weights, and its constant part.
Weights = list[tuple[Ints, Floats, Floats]]


class QuantityModel:
    """Each quantity is affine in a sample's traces."""

    def __init__(self, stored: ModelFile, reduced: Reduced, memory: float) -> None:
        self._stored, self._reduced, self._equation = stored, reduced, stored.equation
        quantities, layout = stored.equation.quantities, reduced.matrix.layout
        self._nodes, count = point_nodes(quantities), sum(not q.is_point for q in quantities)
        self._readers = stored.read(
            "traces/readers", layout.pattern.size, count, -1, rows=layout.own
        )
        self._width = len(self._nodes) * stored.columns.count + count * self._readers.shape[2]
        self._fresh = stored.read("traces/fresh", len(stored.equation.samples.fresh()), self._width)
        self._keep = 8.0 * stored.equation.samples.count * self._width < 0.1 * memory
        self._kept: dict[int, Floats] = {}

    def weights(self, batch: Batch, answer: Answer) -> Weights:
        """Collective."""
        if not self._equation.quantities:
            return []
        reduced, layout = self._reduced, self._reduced.matrix.layout
        count, width = answer.alpha.shape
        # For each point node: z, and below it the part of u_h that is not y . z.
        parts = np.zeros((len(self._nodes), count + 1, width))
        for place, node in enumerate(self._nodes - layout.own.start):
            if 0 <= node < layout.count:
                z = reduced.z(answer, slice(node, node + 1))[0]
                parts[place] = np.vstack([z, answer.mean[node] - reduced.means[node] @ z])
        parts = total(layout.comm, parts)
        loads, (_, others, size) = (
            batch.loads[self._equation.space.free[layout.own]],
            self._readers.shape,
        )
        read = total(
            layout.comm, product(self._readers.reshape(layout.count, others * size).T, loads)
        )

        weights, first = [], 0
        for quantity in self._equation.quantities:
            if quantity.is_point:
                places = np.searchsorted(self._nodes, quantity.nodes)
                shares = quantity.weights.constant[quantity.nodes, None, None] * parts[places]
                columns = (count * places[:, None] + np.arange(count)).ravel()
                constant = shares[:, -1].sum(axis=0) + quantity.offset.constant * batch.lifted
                weights.append((columns, shares[:, :-1].reshape(len(columns), width), constant))
            else:
                own, columns = (
                    read[first : first + size],
                    len(self._nodes) * count + first + np.arange(size),
                )
                weights.append(
                    (
                        columns,
                        np.vstack([batch.lifted, own[1:]]),
                        own[0] + quantity.direct_part(batch.loads),
                    )
                )
                first += size
        return weights

    def _values(self, weights: Weights, traces: Floats) -> Floats:
        return np.stack([product(traces[:, c], w) + constant for c, w, constant in weights], axis=1)

    def on_samples(self, batch: Batch, weights: Weights) -> Floats:
        """samples x Q x merged columns. This does not communicate."""
        samples = self._equation.samples
        values = np.empty((samples.count, len(weights), batch.loads.shape[1]))
        for part in chunks(samples.count, 2**18 // (self._width + 1)):
            traces = self._kept.get(part.start)
            if traces is None:
                traces = self._stored.read("traces/samples", samples.count, self._width, rows=part)
            if self._keep:
                self._kept[part.start] = traces
            values[part] = self._values(weights, traces)
            if batch.dependent:
                batch.merge(values[part], samples.points(np.arange(part.start, part.stop)))
        return values

    def errors(self, batch: Batch, weights: Weights, exact: Floats, rows: Rows) -> Rows:
        """Each quantity's error at the fresh samples, relative to its SD."""
        values = batch.merge(self._values(weights, self._fresh), self._equation.samples.fresh())
        errors, found = batch.added(((values - exact) ** 2).mean(axis=0)), {}
        for quantity, error in zip(self._equation.quantities, errors, strict=True):
            mean, std = (rows[f"quantities/{quantity.name}/{part}"] for part in ("mean", "std"))
            found[f"quantities/{quantity.name}/error_estimate"] = relative(error, std**2, mean**2)
        return found
