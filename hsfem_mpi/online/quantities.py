"""The quantities on the samples: from their adjoints where the model has them, or else sketches."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.functionals import Functional, point_nodes
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.method.norms import relative_error
from hsfem_mpi.method.reduced_model import ReducedModel, ReducedSolution
from hsfem_mpi.online.adjoints import Adjoints
from hsfem_mpi.parallel.collective import allreduce_sum
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.machine import BUFFER_SHARE
from hsfem_mpi.results.datasets import Datasets


@dataclass(frozen=True, eq=False)
class SketchMap:
    """A quantity of a batch, as an affine function of a sample's sketch."""

    columns: Ints  # of the sketch
    weights: Floats  # columns x batch width
    constant: Floats  # batch width

    def __call__(self, sketches: Floats) -> Floats:
        return matmul(sketches[:, self.columns], self.weights) + self.constant


class QuantityModel:
    def __init__(self, stored: ModelFile, reduced: ReducedModel, memory: float) -> None:
        self._stored, self._reduced, self._equation = stored, reduced, stored.equation
        quantities, layout = stored.equation.quantities, reduced.matrix.layout
        self._nodes, count = point_nodes(quantities), sum(not q.is_point for q in quantities)
        self._regression = stored.read(
            "traces/readers", layout.pattern.size, count, -1, rows=layout.own
        )
        self._width = len(self._nodes) * stored.snapshots.count + count * self._regression.shape[2]
        self._validation = stored.read(
            "traces/fresh", len(stored.equation.samples.validation_points()), self._width
        )
        self._keep = 8.0 * stored.equation.samples.count * self._width < BUFFER_SHARE * memory
        self._kept: dict[int, Floats] = {}
        self._adjoints = Adjoints(stored, layout, memory)

    def maps(self, batch: Batch, solution: ReducedSolution) -> list[SketchMap]:
        """Those of the quantities without an adjoint. Collective."""
        if len(self._equation.quantities) == self._adjoints.count:
            return []
        layout, (_, sketched, size) = self._reduced.matrix.layout, self._regression.shape
        at_nodes = self._at_point_nodes(solution)
        loads = batch.loads[self._equation.space.free[layout.own]]
        regression = self._regression.reshape(layout.count, sketched * size)
        regressed = allreduce_sum(layout.comm, matmul(regression.T, loads))

        maps, first = [], 0
        for quantity in self._equation.quantities:
            if quantity.is_point:
                maps.append(self._point_map(quantity, batch, at_nodes))
                continue
            columns = len(self._nodes) * len(solution.alpha) + first + np.arange(size)
            weights = np.vstack([batch.lifted, regressed[first + 1 : first + size]])
            maps.append(
                SketchMap(columns, weights, regressed[first] + quantity.load_part(batch.loads))
            )
            first += size
        return maps[self._adjoints.count :]

    def _at_point_nodes(self, solution: ReducedSolution) -> Floats:
        """For each node that a point value reads: z, and below it r, in u_h = y . z + r."""
        reduced, layout = self._reduced, self._reduced.matrix.layout
        count, width = solution.alpha.shape
        parts = np.zeros((len(self._nodes), count + 1, width))
        for place, node in enumerate(self._nodes - layout.own.start):
            if 0 <= node < layout.count:
                z = reduced.z(solution, slice(node, node + 1))[0]
                parts[place] = np.vstack([z, solution.mean[node] - reduced.means[node] @ z])
        return allreduce_sum(layout.comm, parts)

    def _point_map(self, quantity: Functional, batch: Batch, at_nodes: Floats) -> SketchMap:
        count, places = at_nodes.shape[1] - 1, np.searchsorted(self._nodes, quantity.nodes)
        shares = quantity.weights.constant[quantity.nodes, None, None] * at_nodes[places]
        columns = (count * places[:, None] + np.arange(count)).ravel()
        constant = shares[:, -1].sum(axis=0) + quantity.offset.constant * batch.lifted
        return SketchMap(columns, shares[:, :-1].reshape(len(columns), batch.width), constant)

    def _values(self, maps: list[SketchMap], sketches: Floats) -> Floats:
        return np.stack([one(sketches) for one in maps], axis=1)

    def on_samples(self, batch: Batch, maps: list[SketchMap]) -> Floats:
        """Samples x Q x merged columns. Collective."""
        samples, quantities, exact = (
            self._equation.samples,
            self._equation.quantities,
            self._adjoints.count,
        )
        layout, used = self._reduced.matrix.layout, slice(batch.term_count)
        # The samples run fastest, as the statistics want them.
        values = np.empty((batch.term_count, len(quantities), samples.count)).T
        if exact:
            loads = batch.loads[self._equation.space.free[layout.own], used]
            values[:, :exact] = self._adjoints.values(loads, batch.lifted[used]).T
            values[:, :exact] += [q.load_part(batch.loads)[used] for q in quantities[:exact]]
        with collective_errors(layout.comm):
            for part in chunks(samples.count, 2**18 // (self._width + 1)):
                if maps:
                    values[part, exact:] = self._values(maps, self._sketches(part))[..., used]
                if batch.dependent:
                    batch.merge(values[part], samples.points(np.arange(part.start, part.stop)))
        return values

    def _sketches(self, part: slice) -> Floats:
        if part.start in self._kept:
            return self._kept[part.start]
        count = self._equation.samples.count
        sketches = self._stored.read("traces/samples", count, self._width, rows=part)
        if self._keep:
            self._kept[part.start] = sketches
        return sketches

    def errors(
        self, batch: Batch, maps: list[SketchMap], exact: Floats, answers: Datasets
    ) -> tuple[Floats, Floats]:
        """From the validation samples, two Q x F arrays of relative errors.

        The first is that of each mean. The second is that of single values, over the SD.
        """
        quantities, first = self._equation.quantities, self._adjoints.count
        of_means, of_values = np.zeros((2, len(quantities), len(batch.forcings)))
        if maps:
            points = self._equation.samples.validation_points()
            errors = batch.merge(self._values(maps, self._validation), points) - exact
            squares = (errors**2).mean(axis=0)
            mean, std = (
                np.array([answers[f"quantities/{q.name}/{part}"] for q in quantities[first:]])
                for part in ("mean", "std")
            )
            bias = (errors.mean(axis=0) ** 2 + squares / len(points))[:, batch.first_columns]
            of_means[first:] = relative_error(bias, mean**2, mean**2)
            of_values[first:] = relative_error(batch.added(squares), std**2, mean**2)
        return of_means, of_values
