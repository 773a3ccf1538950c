"""The finite element space: free nodes, boundary data and the stiffness matrix's pattern."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.kernels.elimination import Elimination
from hsfem_mpi.kernels.pattern import Pattern
from hsfem_mpi.space.elements import Quadrature, cell_stiffness, corner_pairs
from hsfem_mpi.space.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Affine:
    """A vector that depends on the coefficient a (one value per cell): constant + slope @ a."""

    constant: Floats
    slope: sparse.csr_array

    def at(self, a: Floats) -> Floats:
        """From cells x samples to entries x samples."""
        values = self.slope @ a
        values += self.constant[:, None]
        return values

    def rows(self, which: Array | slice) -> "Affine":
        return Affine(self.constant[which], self.slope[which])


@dataclass(frozen=True, eq=False)
class Space:
    """P1 functions on a mesh. Arrays over all N nodes keep the mesh's order; `free` has its own."""

    mesh: Mesh
    anisotropy: Floats  # d x d
    free: Ints  # the n nodes without a fixed value, ordered by locality
    fixed_values: Floats  # N, zero at the free nodes
    boundary_load: Floats  # N, from fluxes and Robin conditions
    robin: sparse.csr_array  # N x N

    @cached_property
    def quadrature(self) -> Quadrature:
        return Quadrature(self.mesh)

    @cached_property
    def mass(self) -> Floats:
        """The lumped mass of each free node, which weighs it in L2 norms."""
        corners = self.mesh.cells.shape[1]
        shares = np.repeat(self.mesh.volumes / corners, corners)
        return np.bincount(self.mesh.cells.ravel(), shares)[self.free].astype(float)

    @cached_property
    def _system(self) -> tuple[Pattern, Affine]:
        number = np.full(len(self.mesh.points), -1)
        number[self.free] = np.arange(len(self.free))
        local, robin = cell_stiffness(self.mesh, self.anisotropy), self.robin.tocoo()
        rows, columns = corner_pairs(self.mesh.cells)
        rows, columns = number[np.append(rows, robin.row)], number[np.append(columns, robin.col)]
        values = np.append(local, robin.data)
        used = np.flatnonzero((rows >= columns) & (columns >= 0) & (values != 0))
        pattern, entry = Pattern.of(len(self.free), rows[used], columns[used])
        values, cells = values[used], used // local[0].size
        inner = used < local.size
        slope = sparse.csr_array(
            (values[inner], (entry[inner], cells[inner])), (pattern.entries, len(local))
        )
        constant = np.bincount(entry[~inner], values[~inner], minlength=pattern.entries)
        return pattern, Affine(constant.astype(float), slope)

    @property
    def pattern(self) -> Pattern:
        """The lower triangle of the stiffness matrix on the free nodes."""
        return self._system[0]

    @property
    def stiffness(self) -> Affine:
        """The entries of `pattern`: assembling a sample is one sparse product."""
        return self._system[1]

    @cached_property
    def elimination(self) -> Elimination:
        return Elimination.of(self.pattern)

    def action(self, values: Floats) -> Affine:
        """The whole N x N matrix applied to nodal values."""
        cells = self.mesh.cells
        local = np.einsum("cij,cj->ci", cell_stiffness(self.mesh, self.anisotropy), values[cells])
        columns = np.repeat(np.arange(len(cells)), cells.shape[1])
        slope = sparse.csr_array(
            (local.ravel(), (cells.ravel(), columns)), (len(values), len(cells))
        )
        slope.eliminate_zeros()
        return Affine(self.robin @ values, slope)

    @cached_property
    def row_sums(self) -> Affine:
        """Of the matrix on the free nodes, from the boundary alone and so without cancellation."""
        fixed = np.ones(len(self.mesh.points))
        fixed[self.free] = 0
        return Affine(self.robin @ (1 - fixed), -self.action(fixed).slope).rows(self.free)

    @cached_property
    def lift(self) -> Affine | None:
        """The load that the boundary data put on the free nodes, if any."""
        if not (self.fixed_values.any() or self.boundary_load[self.free].any()):
            return None
        action = self.action(self.fixed_values)
        return Affine(self.boundary_load - action.constant, -action.slope).rows(self.free)
