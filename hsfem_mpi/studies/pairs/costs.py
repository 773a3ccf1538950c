"""What coupled solves cost, from counts alone, so that every machine takes the same samples.

Times are rough seconds on the core of docs/performance.md. Only their ratios matter.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from hsfem_mpi.config.domain.mesh import BYTES_PER_CELL
from hsfem_mpi.fem.operator import THIN_FILL
from hsfem_mpi.fem.sample_solver import FRONTAL_BYTES, PREFIX, THIN_BYTES
from hsfem_mpi.fem.two_grid import expected_iterations
from hsfem_mpi.kernels.native import LANES, padded
from hsfem_mpi.linalg.options import has_options
from hsfem_mpi.problem import Equation
from hsfem_mpi.stochastic.extension import NEIGHBOURS
from hsfem_mpi.studies.pairs.differences import GROUPS

# By dimension: how a refinement multiplies the entries and the operations of a factor, and what a
# build does with a sample beside solving it, for each node.
_FILL_GROWTH, _FLOP_GROWTH = {1: 2, 2: 5, 3: 18}, {1: 2, 2: 9, 3: 70}
_BUILD_NODE = {1: 3e-7, 2: 6e-7, 3: 2.5e-6}
_BUILD_START = 2.0
# Once, for each cell: reading a problem, ordering its matrix, and preparing to draw a whole field.
_READING, _ORDERING, _PREPARING = 8e-6, 6e-6, 4e-5
# A solve: for the call, each cell, each entry and operation of the factor, and each value of u.
_CALL, _CELL, _ENTRY, _FLOP, _VALUE = 1e-4, 4e-8, 4e-9, 4e-11, 1e-8
# An iteration: for the call, each entry of the coarse factor, each node and each value of u.
_ITERATION_CALL, _ITERATION_ENTRY, _ITERATION_NODE, _ITERATION_VALUE = 4e-4, 2e-9, 3e-8, 2e-8
_MODE_VALUE, _DRAWN_VALUE = 2e-10, 2e-7
# Arrays of a vector of samples that a solve holds, on the cells and on the nodes.
_CELL_ARRAYS, _NODE_ARRAYS = 8, 3
# Arrays of the size of one group's sums: before and after, two moments, and a copy to reduce.
_SUM_ARRAYS = 8 * GROUPS


@dataclass(frozen=True)
class Costs:
    """The costs of solving an equation after some refinements, for a batch of this many columns."""

    equation: Equation
    refinements: int
    columns: int

    @property
    def build(self) -> float:
        sample = self.solve + _BUILD_NODE[self._dimension] * self._nodes
        return _BUILD_START + self.equation.samples.count * sample

    @property
    def refinement(self) -> tuple[float, float]:
        """The cost of comparing this mesh with its parent: to set up, and for each sample."""
        setup = self._cells * (_READING if self.iterates else _READING + _ORDERING)
        sample = self._parent.solve + self.solve
        if self.equation.system.coefficient.whole_field:
            return setup + _PREPARING * self._cells, sample + _DRAWN_VALUE * self._cells / 2
        return setup, sample

    @property
    def dropped_part(self) -> tuple[float, float]:
        """The cost of adding and subtracting a field's dropped part: to set up, and per sample."""
        return _PREPARING * self._cells, 3 * self.solve + _DRAWN_VALUE * self._cells

    @cached_property
    def iterates(self) -> bool:
        """Whether two grids beat a factor. A user's own choice of solver is respected."""
        if self.refinements != 1 or self._dimension == 1 or has_options(PREFIX):
            return False
        if not self.equation.time.allows_other_solvers:
            return False
        return self._iterating < self.factoring

    @property
    def memory(self) -> float:
        """The bytes that each rank needs to solve the batch and to sum its moments."""
        coefficient, rows = self.equation.system.coefficient, len(self.equation.space.mesh.points)
        modes = coefficient.first_field_entry if coefficient.fields else coefficient.variables
        cell = 8 * (_CELL_ARRAYS * LANES + modes + 2 * NEIGHBOURS[self._dimension])
        fill = self._parent.fill if self.iterates else self.fill
        factor = max(FRONTAL_BYTES * fill, THIN_BYTES * min(fill, THIN_FILL))
        column = 8 * (_NODE_ARRAYS * LANES * self._nodes + _SUM_ARRAYS * rows)
        cells = (BYTES_PER_CELL[self._dimension] + cell) * self._cells
        return cells + factor + padded(self.columns) * column

    @property
    def _parent(self) -> "Costs":
        return replace(self, refinements=self.refinements - 1)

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
    def fill(self) -> float:
        growth = _FILL_GROWTH[self._dimension] ** self.refinements
        return growth * self.equation.system.operator.symbolic.fill

    @property
    def factoring(self) -> float:
        growth = _FLOP_GROWTH[self._dimension] ** self.refinements
        return _ENTRY * self.fill + _FLOP * growth * self.equation.system.operator.symbolic.flops

    @property
    def _iterating(self) -> float:
        node = _ITERATION_NODE + _ITERATION_VALUE * self.columns
        iteration = _ITERATION_CALL + _ITERATION_ENTRY * self._parent.fill + node * self._nodes
        iterations = expected_iterations(self.equation.system.operator)
        return self._parent.factoring + iterations * iteration

    @property
    def solve(self) -> float:
        modes = _MODE_VALUE * self.equation.system.coefficient.modes.size
        rest = _CALL + _CELL * self._cells + _VALUE * self.columns * self._nodes + modes
        if (solves := len(self.equation.time.shifts)) > 1:
            return rest * solves + self.factoring * (self.equation.time.factor_count + solves / 4)
        return rest + (self._iterating if self.iterates else self.factoring)
