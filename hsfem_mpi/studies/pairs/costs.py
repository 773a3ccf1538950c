"""What coupled solves cost, from counts alone, so that every machine takes the same samples.

Times are seconds on the core of docs/performance.md. Only their ratios matter.
"""

from dataclasses import dataclass

from hsfem_mpi.config.mesh import BYTES_PER_CELL
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.problem import Equation
from hsfem_mpi.stochastic.extension import NEIGHBOURS
from hsfem_mpi.studies.pairs.shifts import GROUPS

# How a refinement multiplies the entries and the operations of a factor, by dimension.
_FILL_GROWTH, _FLOP_GROWTH = {1: 2, 2: 5, 3: 18}, {1: 2, 2: 9, 3: 70}
# Reading a problem and ordering its matrix, for each cell, by dimension.
_SETUP = {1: 4e-6, 2: 8e-6, 3: 14e-6}
# A solve: for the call, each cell, each entry of the factor and each of its operations.
_CALL, _CELL, _ENTRY, _FLOP = 1e-4, 4e-8, 4e-9, 4e-11
_MODE_VALUE, _DRAWN_VALUE = 2e-10, 2e-7
# What a build does with a sample beside solving it, for each node; and what it does once.
_BUILD_NODE, _BUILD_START = 5e-7, 2.0
# Bytes for each entry of a factor. Thin factors hold two vectors of samples, but are small.
_FACTOR_BYTES, _THIN_BYTES, _MOST_THIN_FILL = 24, 180, 1.2e6
# Arrays of a vector of samples that a solve holds, on the cells and on the nodes.
_CELL_ARRAYS, _NODE_ARRAYS = 8, 3


@dataclass(frozen=True)
class Costs:
    """Of an equation after some refinements."""

    equation: Equation
    refinements: int = 0

    @property
    def _dimension(self) -> int:
        return self.equation.space.mesh.dimension

    @property
    def _cells(self) -> int:
        return len(self.equation.space.mesh.cells) << (self._dimension * self.refinements)

    @property
    def _nodes(self) -> int:
        return len(self.equation.space.mesh.points) << (self._dimension * self.refinements)

    @property
    def _fill(self) -> float:
        growth = _FILL_GROWTH[self._dimension] ** self.refinements
        return growth * self.equation.system.operator.symbolic.fill

    @property
    def setup(self) -> float:
        return _SETUP[self._dimension] * self._cells

    @property
    def solve(self) -> float:
        growth = _FLOP_GROWTH[self._dimension] ** self.refinements
        flops = growth * self.equation.system.operator.symbolic.flops
        modes = _MODE_VALUE * self.equation.system.coefficient.modes.size
        return _CALL + _CELL * self._cells + _ENTRY * self._fill + _FLOP * flops + modes

    @property
    def draw(self) -> float:
        """Of a whole field."""
        return _DRAWN_VALUE * self._cells

    @property
    def build(self) -> float:
        sample = self.solve + _BUILD_NODE * self._nodes
        return _BUILD_START + self.equation.samples.count * sample

    def memory(self, width: int) -> float:
        """Bytes on each rank, to solve `width` columns and to sum their moments."""
        coefficient, nodes = self.equation.system.coefficient, len(self.equation.space.mesh.points)
        modes = coefficient.field.entries.start if coefficient.field else coefficient.variables
        cell = 8 * (_CELL_ARRAYS * LANES + modes + 2 * NEIGHBOURS[self._dimension])
        factor = max(_FACTOR_BYTES * self._fill, _THIN_BYTES * min(self._fill, _MOST_THIN_FILL))
        columns = 8 * width * (_NODE_ARRAYS * LANES * self._nodes + 8 * GROUPS * nodes)
        return (BYTES_PER_CELL[self._dimension] + cell) * self._cells + factor + columns
