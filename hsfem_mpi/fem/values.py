"""The values of an operator's factors at some samples, which is all that a solver needs of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats


@dataclass(frozen=True, eq=False)
class SampleValues:
    """The values v at some samples, of which `values[run]` computes a run: values x samples.

    A solver asks for a few samples at a time, so that a large round never holds them all.
    """

    omega: Floats  # the samples, whose entries a forcing may share
    evaluate: Callable[[slice], Floats]

    @classmethod
    def given(cls, values: Floats) -> "SampleValues":
        """Wrap an array of values x samples that no omega stands behind."""
        return cls(np.zeros((values.shape[1], 0)), lambda run: values[:, run])

    def __len__(self) -> int:
        return len(self.omega)

    def __getitem__(self, run: slice) -> Floats:
        return self.evaluate(run)

    def mapped(self, matrix: sparse.csr_array) -> "SampleValues":
        """Carry the values over to another operator, such as that of a coarser mesh."""
        return SampleValues(self.omega, lambda run: matrix @ self[run])
