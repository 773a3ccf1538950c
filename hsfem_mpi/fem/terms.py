"""The terms of an operator. Each is linear in one named factor, such as the coefficient a."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.elements import cell_stiffness
from hsfem_mpi.mesh.mesh import Mesh

# The factor of the diffusion term. No parameter can have this name.
COEFFICIENT = "the coefficient"


@dataclass(frozen=True, eq=False)
class LocalMatrices:
    """An N x N matrix as a sum of small ones, each times one value of a term's factor."""

    rows: Ints  # count x m nodes
    columns: Ints  # count x m nodes
    matrices: Floats  # count x m x m
    places: Ints  # count: which value of the factor multiplies each matrix


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """One symmetric, positive semidefinite part of the matrix A.

    `factor` is `COEFFICIENT`, the name of a random input, or None for a term that is not random.
    """

    # Whether a constant u gives no flow. That lets A's row sums be found without cancellation.
    conserves: ClassVar[bool] = False

    name: str
    factor: str | None

    @property
    def factor_size(self) -> int:
        """How many values the factor has on each sample."""
        return 1

    @abstractmethod
    def local_matrices(self) -> LocalMatrices:
        """Compute the term for a factor of 1. They are large, so nothing keeps them."""


@dataclass(frozen=True, eq=False)
class Diffusion(Term):
    """The term -div(a Lambda grad u) in P1 elements, for an a that is constant on each cell."""

    conserves = True

    mesh: Mesh
    anisotropy: Floats  # Lambda: d x d, or that for each cell

    @classmethod
    def on(cls, mesh: Mesh, anisotropy: Floats) -> "Diffusion":
        return cls("diffusion", COEFFICIENT, mesh, anisotropy)

    @property
    def factor_size(self) -> int:
        return len(self.mesh.cells)

    def local_matrices(self) -> LocalMatrices:
        cells, matrices = self.mesh.cells, cell_stiffness(self.mesh, self.anisotropy)
        return LocalMatrices(cells, cells, matrices, np.arange(len(cells)))

    def anisotropy_on(self, cells: Ints) -> Floats:
        """Give the matrix Lambda of each of these cells."""
        shape = len(self.mesh.cells), *self.anisotropy.shape[-2:]
        return np.broadcast_to(self.anisotropy, shape)[cells]


@dataclass(frozen=True, eq=False)
class MatrixTerm(Term):
    """A given N x N matrix, alone or times a parameter. Robin and reaction terms are such."""

    matrix: sparse.csr_array

    @classmethod
    def exchange(cls, parameter: str | None, matrix: sparse.csr_array) -> "MatrixTerm":
        """Name the sum of the Robin and reaction terms that share a parameter, or have none."""
        return cls(f"exchange times {parameter}" if parameter else "exchange", parameter, matrix)

    def local_matrices(self) -> LocalMatrices:
        entries = self.matrix.tocoo()
        places = np.zeros(entries.nnz, dtype=np.int64)
        rows, columns = entries.row[:, None], entries.col[:, None]
        return LocalMatrices(rows, columns, entries.data[:, None, None], places)
