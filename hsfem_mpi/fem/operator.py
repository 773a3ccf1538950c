"""The matrix A(a) of -div(a Lambda grad u) and of the terms beside it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.affine import Affine
from hsfem_mpi.fem.elements import cell_stiffness, corner_pairs
from hsfem_mpi.fem.space import Space
from hsfem_mpi.kernels.frontal import Frontal
from hsfem_mpi.kernels.pattern import Pattern
from hsfem_mpi.kernels.symbolic import SymbolicFactor

# Operations per entry of the factor, above which dense fronts beat vectors across samples.
_THIN_FLOPS = 150
# Entries of the factor, above which a vector of factors no longer fits in the caches.
_THIN_FILL = 1.2e6


@dataclass(frozen=True, eq=False)
class Operator:
    """A(a) = the diffusion term, which is linear in a, plus terms without a derivative.

    Solvers and the method see only `pattern` and `stiffness`, so a new term changes nothing else.
    """

    space: Space
    anisotropy: Floats  # d x d, or that for each cell
    zero_order: sparse.csr_array  # N x N: the Robin and reaction terms that are not random
    # The others, by the parameter that multiplies them. Its value follows those of the cells in a.
    random_terms: Mapping[str, sparse.csr_array] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of values in a."""
        return len(self.space.mesh.cells) + len(self.random_terms)

    @property
    def term_count(self) -> int:
        """Of the terms without a derivative: the fixed one, and one for each parameter."""
        return 1 + len(self.random_terms)

    def term_of(self, parameter: str | None) -> int:
        return [None, *self.random_terms].index(parameter)

    def by_terms(self, vectors: Floats) -> Affine:
        """The sum of a vector for each of those terms, times its parameter."""
        on_cells = sparse.csr_array((vectors.shape[1], len(self.space.mesh.cells)))
        slope = sparse.hstack([on_cells, sparse.csr_array(vectors[1:].T)])
        return Affine(vectors[0], sparse.csr_array(slope))

    def anisotropy_on(self, cells: Ints) -> Floats:
        shape = len(self.space.mesh.cells), *self.anisotropy.shape[-2:]
        return np.broadcast_to(self.anisotropy, shape)[cells]

    @property
    def _terms(self) -> list[sparse.csr_array]:
        return [self.zero_order, *self.random_terms.values()]

    @cached_property
    def _assembled(self) -> tuple[Pattern, Affine]:
        mesh, free = self.space.mesh, self.space.free
        number = np.full(len(mesh.points), -1)
        number[free] = np.arange(len(free))
        local = cell_stiffness(mesh, self.anisotropy)
        terms = [term.tocoo() for term in self._terms]
        rows, columns = corner_pairs(mesh.cells)
        rows = number[np.concatenate([rows, *(term.row for term in terms)])]
        columns = number[np.concatenate([columns, *(term.col for term in terms)])]
        values = np.concatenate([local.ravel(), *(term.data for term in terms)])

        used = np.flatnonzero((rows >= columns) & (columns >= 0) & (values != 0))
        pattern, entry = Pattern.of(len(free), rows[used], columns[used])
        # For each value: -1 in the diffusion term, 0 in the fixed one, and then by parameter.
        ends = np.cumsum([local.size, *(term.nnz for term in terms)])
        values, term = values[used], np.searchsorted(ends, used, "right") - 1
        factor = np.where(term < 0, used // local[0].size, len(local) + term - 1)
        random = term != 0
        slope = sparse.csr_array(
            (values[random], (entry[random], factor[random])), (pattern.entries, self.size)
        )
        constant = np.bincount(entry[~random], values[~random], minlength=pattern.entries)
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

    @property
    def is_thin(self) -> bool:
        """Whether samples are best factored several at a time, without dense fronts."""
        symbolic = self.symbolic
        return symbolic.flops < _THIN_FLOPS * symbolic.fill and symbolic.fill < _THIN_FILL

    @cached_property
    def fronts(self) -> Frontal:
        return Frontal(self.symbolic, np.ones(len(self.space.free), dtype=np.int64))

    def caches(self) -> dict[str, object]:
        """The cached properties that every solve needs, by name."""
        names = ["_assembled", "symbolic"] if self.is_thin else ["_assembled", "symbolic", "fronts"]
        return {name: getattr(self, name) for name in names}

    def action(self, values: Floats) -> Affine:
        """The whole N x N matrix applied to nodal values."""
        others = self._zero_order_action(values)
        return Affine(others.constant, others.slope + self._diffusion_action(values).slope)

    def _zero_order_action(self, values: Floats) -> Affine:
        return self.by_terms(np.array([term @ values for term in self._terms]))

    def _diffusion_action(self, values: Floats) -> Affine:
        mesh = self.space.mesh
        local = np.einsum("cij,cj->ci", cell_stiffness(mesh, self.anisotropy), values[mesh.cells])
        columns = np.repeat(np.arange(len(mesh.cells)), mesh.cells.shape[1])
        slope = sparse.csr_array(
            (local.ravel(), (mesh.cells.ravel(), columns)), (len(values), self.size)
        )
        slope.eliminate_zeros()
        return Affine(np.zeros(len(values)), slope)

    @cached_property
    def row_sums(self) -> Affine:
        """Of A on the free nodes, from the boundary alone and so without cancellation."""
        is_dirichlet = np.ones(len(self.space.mesh.points))
        is_dirichlet[self.space.free] = 0
        sums = self._zero_order_action(1 - is_dirichlet) - self._diffusion_action(is_dirichlet)
        return sums.rows(self.space.free)
