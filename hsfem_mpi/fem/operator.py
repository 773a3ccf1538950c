"""The matrix A(a) of -div(a Lambda grad u) and of the terms beside it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats
from hsfem_mpi.fem.affine import Affine
from hsfem_mpi.fem.elements import cell_stiffness, corner_pairs
from hsfem_mpi.fem.space import Space
from hsfem_mpi.kernels.pattern import Pattern
from hsfem_mpi.kernels.symbolic import SymbolicFactor


@dataclass(frozen=True, eq=False)
class Operator:
    """A(a) = the diffusion term, which is linear in a, plus a matrix that is not random.

    Solvers and the method see only `pattern` and `stiffness`, so a new term changes nothing else.
    """

    space: Space
    anisotropy: Floats  # d x d
    zero_order: sparse.csr_array  # N x N: the terms without a derivative, such as Robin's

    @cached_property
    def _assembled(self) -> tuple[Pattern, Affine]:
        mesh, free = self.space.mesh, self.space.free
        number = np.full(len(mesh.points), -1)
        number[free] = np.arange(len(free))
        local = cell_stiffness(mesh, self.anisotropy)
        zero_order = self.zero_order.tocoo()
        rows, columns = corner_pairs(mesh.cells)
        rows = number[np.append(rows, zero_order.row)]
        columns = number[np.append(columns, zero_order.col)]
        values = np.append(local, zero_order.data)

        used = np.flatnonzero((rows >= columns) & (columns >= 0) & (values != 0))
        pattern, entry = Pattern.of(len(free), rows[used], columns[used])
        values, cells = values[used], used // local[0].size
        diffusion = used < local.size
        slope = sparse.csr_array(
            (values[diffusion], (entry[diffusion], cells[diffusion])), (pattern.entries, len(local))
        )
        constant = np.bincount(entry[~diffusion], values[~diffusion], minlength=pattern.entries)
        return pattern, Affine(constant.astype(float), slope)

    @property
    def pattern(self) -> Pattern:
        """The lower triangle of A on the free nodes."""
        return self._assembled[0]

    @property
    def stiffness(self) -> Affine:
        """The entries of `pattern`: assembling a sample is one sparse product."""
        return self._assembled[1]

    @cached_property
    def symbolic(self) -> SymbolicFactor:
        return SymbolicFactor.of(self.pattern)

    def action(self, values: Floats) -> Affine:
        """The whole N x N matrix applied to nodal values."""
        mesh = self.space.mesh
        local = np.einsum("cij,cj->ci", cell_stiffness(mesh, self.anisotropy), values[mesh.cells])
        columns = np.repeat(np.arange(len(mesh.cells)), mesh.cells.shape[1])
        slope = sparse.csr_array(
            (local.ravel(), (mesh.cells.ravel(), columns)), (len(values), len(mesh.cells))
        )
        slope.eliminate_zeros()
        return Affine(self.zero_order @ values, slope)

    @cached_property
    def row_sums(self) -> Affine:
        """Of A on the free nodes, from the boundary alone and so without cancellation."""
        is_dirichlet = np.ones(len(self.space.mesh.points))
        is_dirichlet[self.space.free] = 0
        sums = Affine(self.zero_order @ (1 - is_dirichlet), -self.action(is_dirichlet).slope)
        return sums.rows(self.space.free)
