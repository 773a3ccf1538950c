"""The adjoint problems that a build solves beside the probes. Not in the paper.

A is symmetric, so a linear quantity w . u is psi . b for the solution psi of A psi = w. With psi
kept on every sample, the quantity is exact for any load b.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Ints
from hsfem_mpi.fem.affine import Affine
from hsfem_mpi.fem.functionals import Functional


@dataclass(frozen=True, eq=False)
class AdjointProblems:
    """The quantities whose adjoints a build solves for.

    For each shift in turn, the solver has one column for each quantity in `solved`.
    """

    solved: list[Functional]
    kept: list[Functional]  # the model stores the adjoints of these
    regressed: list[Functional]  # the first of `solved`: regression.py serves them
    shift_count: int

    @classmethod
    def of(
        cls, kept: Sequence[Functional], regressed: Sequence[Functional], shift_count: int
    ) -> "AdjointProblems":
        solved = [*regressed, *(quantity for quantity in kept if quantity not in regressed)]
        return cls(solved, list(kept), list(regressed), shift_count)

    @property
    def loads(self) -> list[Affine]:
        return [quantity.weights for quantity in self.solved]

    @property
    def column_count(self) -> int:
        return len(self.solved) * self.shift_count

    @property
    def kept_columns(self) -> Ints:
        """The columns of the kept adjoints: for each quantity in turn, all its shifts."""
        places = np.array([self.solved.index(quantity) for quantity in self.kept], dtype=np.int64)
        return (places[:, None] + len(self.solved) * np.arange(self.shift_count)).ravel()
