"""A problem on its own mesh or on a refinement, solved for any coefficient."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import HsfemError
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.forward import ForwardMap
from hsfem_mpi.fem.functionals import Functional
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.two_grid import TwoGridSolver
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.refine import unrefined
from hsfem_mpi.problem import Equation
from hsfem_mpi.stochastic.coefficient import is_valid

# The share of a value's own size that counts among its terms: a datum adds rounding, but no error.
_DATUM_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class Level:
    """The problem on one mesh. A solution has a row for each of the user's nodes and quantities."""

    equation: Equation
    forcings: Sequence[Forcing]
    coarse: Operator | None = None  # on the parent mesh, if the solves are to iterate with it

    @property
    def mesh(self) -> Mesh:
        return self.equation.space.mesh

    @cached_property
    def _forward(self) -> ForwardMap:
        equation = self.equation
        if self.coarse is None:
            return equation.forward()
        solver = TwoGridSolver(equation.system.operator, self.coarse)
        return ForwardMap(equation.system, equation.quantities, solver)

    def smooth_part(self, omega: Floats) -> Floats:
        """Evaluate the coefficient before its transform and without its fields: cells x samples."""
        coefficient = self.equation.system.coefficient
        count = coefficient.first_field_entry
        modes = coefficient.modes[:count] if coefficient.fields else coefficient.modes
        return coefficient.mean[:, None] + modes.T @ omega[:, :count].T

    def transformed(self, values: Floats, omega: Floats) -> Floats:
        a = self.equation.system.coefficient.from_sum(values.copy(), omega)
        if not is_valid(a).all():
            raise HsfemError(f"a sample's coefficient is {a[~is_valid(a)][0]:.3g} in some cell")
        return a

    def solve(self, batch: Batch, omega: Floats, a: Floats) -> Floats:
        """Solve a batch for the coefficients a (cells x samples): samples x rows x width."""
        system, nodes = self.equation.system, len(unrefined(self.mesh).points)
        u, quantities = self._forward.solve(batch, system.at(omega, a))
        free = system.space.free
        values = np.zeros((len(u), nodes + quantities.shape[1], batch.width))
        values[:, free[free < nodes]] = u[:, free < nodes]
        lifted = batch.lifted(system.boundary.count)
        for column in batch.first_columns:
            nodal = system.nodal(u[:, :, column], lifted[:, [column]])
            values[:, :nodes, column] = nodal[:, :nodes]
        values[:, nodes:] = quantities
        return values

    def magnitudes(self, batch: Batch, factors: Floats, values: Floats) -> Floats:
        """Estimate how large the terms of the field and of each quantity are, from one sample."""
        system, nodes = self.equation.system, len(self.mesh.points)
        datum = system.boundary.datum * batch.lifted(1)
        u = np.abs(values[:nodes] - datum)[system.space.free].max(axis=0)
        u = np.maximum(u, system.boundary.level * batch.lifted(1)[0])
        weights = [
            np.abs(quantity.weights.at(factors)).sum() if isinstance(quantity, Functional) else 1.0
            for quantity in self.equation.quantities
        ]
        sizes = np.vstack([np.abs(values[:nodes]).max(axis=0), np.abs(values[nodes:])])
        return batch.added(np.outer([1, *weights], u) + _DATUM_SHARE * sizes)
