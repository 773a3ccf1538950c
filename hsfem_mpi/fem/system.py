"""The random linear system A(v) u = b + lift(v), whose terms `fem/boundary.py` explains."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.fem.affine import Affine
from hsfem_mpi.fem.boundary import BoundaryData
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.space import Space
from hsfem_mpi.fem.storage import Storage
from hsfem_mpi.fem.terms import COEFFICIENT
from hsfem_mpi.fem.values import SampleValues
from hsfem_mpi.stochastic.coefficient import Coefficient
from hsfem_mpi.stochastic.inputs import Input, Inputs


@dataclass(frozen=True, eq=False)
class System:
    """Everything that a solve at a sample omega needs, except the load b."""

    operator: Operator
    boundary: BoundaryData
    coefficient: Coefficient
    inputs: Inputs
    storage: Storage | None = None  # makes it a problem in time

    @property
    def space(self) -> Space:
        return self.operator.space

    def values(self, omega: Floats, a: Floats | None = None) -> Floats:
        """Evaluate the operator's factors v at some samples: values x samples.

        `a` (cells x samples) takes the place of the coefficient that omega would give.
        """
        a = self.coefficient.at(omega) if a is None else a
        names = self.operator.factors
        parts = [a if name == COEFFICIENT else self.inputs[name].at(omega) for name in names]
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    def at(self, omega: Floats, a: Floats | None = None) -> SampleValues:
        """Give the same values as `values` does, in the form that the solvers take."""
        return SampleValues(
            omega, lambda run: self.values(omega[run], None if a is None else a[:, run])
        )

    @property
    def coefficient_place(self) -> slice:
        """The place of the coefficient's values in v."""
        return self.operator.factors[COEFFICIENT]

    @property
    def multipliers(self) -> list[Input]:
        """The inputs that multiply a or a term of the operator, and so must be positive."""
        parameters = self.coefficient.parameters
        on_cells = parameters.on_cells if parameters else []
        return [i for i in self.inputs if i in on_cells or i.name in self.operator.factors]

    @cached_property
    def lifts(self) -> list[Affine]:
        """The load of each set of boundary data, if there are any."""
        return self.boundary.lifts(self.operator)

    def nodal(self, solutions: Floats, lifted: Floats) -> Floats:
        """Extend solutions on the free nodes (count x n) to u on all nodes (count x N).

        `lifted` holds the multiple of each set of boundary data: a column for each solution, or one
        for all. The datum is added back.
        """
        values = np.empty((len(solutions), self.space.size))
        values[:] = lifted.T @ self.boundary.dirichlet
        values[:, self.space.free] = solutions
        values += self.boundary.datum
        return values
