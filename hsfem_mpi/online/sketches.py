"""The linear quantities that have no stored adjoint, from each sample's sketch."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.functionals import Functional, point_nodes
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.method.reduced_model import ReducedModel, ReducedSolution
from hsfem_mpi.parallel.collective import allreduce_sum
from hsfem_mpi.parallel.machine import BUFFER_SHARE


@dataclass(frozen=True, eq=False)
class SketchMap:
    """A quantity of a batch, as an affine function of a sample's sketch."""

    columns: Ints  # of the sketch
    weights: Floats  # columns x batch width
    constant: Floats  # batch width

    def __call__(self, sketches: Floats) -> Floats:
        return matmul(sketches[:, self.columns], self.weights) + self.constant


class Sketches:
    """Evaluates quantities from the stored sketches, which method/sketch.py describes."""

    def __init__(self, stored: ModelFile, reduced: ReducedModel, memory: float) -> None:
        self._stored, self._reduced, self._equation = stored, reduced, stored.equation
        quantities, layout = stored.equation.functionals, reduced.matrix.layout
        self._nodes, count = point_nodes(quantities), sum(not q.is_point for q in quantities)
        self._regression = stored.read(
            "traces/readers", layout.pattern.size, count, -1, rows=layout.own
        )
        self._sets = stored.equation.system.boundary.count
        self._start = len(self._nodes) * stored.snapshots.count
        self._end = self._start + count * self._regression.shape[2]
        self.width = self._end + count * (self._sets - 1)
        stored.read("traces/fresh", len(stored.equation.samples.validation_points()), self.width)
        self._keep = 8.0 * stored.equation.samples.count * self.width < BUFFER_SHARE * memory
        self._kept: dict[int, Floats] = {}

    def maps(self, batch: Batch, solution: ReducedSolution) -> list[SketchMap]:
        """Make a map for each quantity that has no stored adjoint. All ranks must call it."""
        if len(self._equation.functionals) == self._stored.adjoint_count:
            return []
        layout, (_, sketched, size) = self._reduced.matrix.layout, self._regression.shape
        at_nodes, lifted = self._at_point_nodes(solution), batch.lifted(self._sets)
        loads = batch.loads[self._equation.space.free[layout.own]]
        regression = self._regression.reshape(layout.count, sketched * size)
        regressed = allreduce_sum(layout.comm, matmul(regression.T, loads))

        maps, place, further = [], 0, self._sets - 1
        for quantity in self._equation.functionals:
            if quantity.is_point:
                maps.append(self._point_map(quantity, lifted, at_nodes))
                continue
            own = regressed[place * size : (place + 1) * size]
            columns = np.append(
                self._start + place * size + np.arange(size),
                self._end + place * further + np.arange(further),
            )
            weights = np.vstack([lifted[0], own[1:], lifted[1:]])
            maps.append(SketchMap(columns, weights, own[0] + quantity.load_part(batch)))
            place += 1
        return maps[self._stored.adjoint_count :]

    def _at_point_nodes(self, solution: ReducedSolution) -> Floats:
        """Give z, and below it r, in u_h = y . z + r, for each node that a point value reads."""
        reduced, layout = self._reduced, self._reduced.matrix.layout
        count, width = solution.alpha.shape
        parts = np.zeros((len(self._nodes), count + 1, width))
        for place, node in enumerate(self._nodes - layout.own.start):
            if 0 <= node < layout.count:
                z = reduced.z(solution, slice(node, node + 1))[0]
                parts[place] = np.vstack([z, solution.mean[node] - reduced.means[node] @ z])
        return allreduce_sum(layout.comm, parts)

    def _point_map(self, quantity: Functional, lifted: Floats, at_nodes: Floats) -> SketchMap:
        count, places = at_nodes.shape[1] - 1, np.searchsorted(self._nodes, quantity.nodes)
        shares = quantity.weights.constant[quantity.nodes, None, None] * at_nodes[places]
        columns = (count * places[:, None] + np.arange(count)).ravel()
        constant = shares[:, -1].sum(axis=0) + quantity.offset.constant @ lifted
        return SketchMap(columns, shares[:, :-1].reshape(len(columns), len(constant)), constant)

    def on_samples(self, part: slice) -> Floats:
        if part.start in self._kept:
            return self._kept[part.start]
        count = self._equation.samples.count
        sketches = self._stored.read("traces/samples", count, self.width, rows=part)
        if self._keep:
            self._kept[part.start] = sketches
        return sketches
