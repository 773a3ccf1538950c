"""The matrix A of a problem, as a list of terms and as one sparse map from their factors."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, Ints, consecutive, offsets_of
from hsfem_mpi.fem.affine import Affine
from hsfem_mpi.fem.space import Space
from hsfem_mpi.fem.terms import COEFFICIENT, Diffusion, MatrixTerm, Term
from hsfem_mpi.kernels.frontal import Frontal
from hsfem_mpi.kernels.pattern import Pattern
from hsfem_mpi.kernels.symbolic import SymbolicFactor
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.sharing import Arrays, named_arrays, side_by_side

# Operations per entry of the factor, above which dense fronts beat vectors across samples.
_THIN_FLOPS = 150
# Entries of the factor, above which a vector of factors no longer fits in the caches.
THIN_FILL = 1.2e6


@dataclass(frozen=True, eq=False)
class Operator:
    """A(v) = the sum of the terms, which is affine in the vector v of all their factors' values.

    For example, v is a on each cell followed by an uncertain river bed conductance. The solvers
    and the method see only `pattern` and `stiffness`, so a new term changes nothing in them.
    """

    space: Space
    terms: tuple[Term, ...]
    order: Ints | None = None  # in which to factor the free nodes, if that is known already
    _shared: Arrays = field(default_factory=dict, init=False)  # what `share` has made

    @cached_property
    def factors(self) -> dict[str, slice]:
        """The place in v of each factor's values."""
        return consecutive({t.factor: t.factor_size for t in self.terms if t.factor is not None})

    @property
    def size(self) -> int:
        """The number of values in v."""
        return max((place.stop for place in self.factors.values()), default=0)

    @property
    def diffusion(self) -> Diffusion:
        """The diffusion term of an operator on a mesh of simplices."""
        mesh = self.space.mesh
        return next(t for t in self.terms if isinstance(t, Diffusion) and t.mesh is mesh)

    @cached_property
    def parameters(self) -> list[str | None]:
        """The names of the numbers that multiply a term and its load, after None for no number."""
        single = [name for name, place in self.factors.items() if place.stop == place.start + 1]
        return [None, *(name for name in single if name != COEFFICIENT)]

    def times_parameters(self, vectors: Floats) -> Affine:
        """Sum a vector for each of `parameters`, times that parameter."""
        places = [self.factors[name].start for name in self.parameters if name is not None]
        picked = sparse.csr_array(
            (np.ones(len(places)), (np.arange(len(places)), places)), (len(places), self.size)
        )
        return Affine(vectors[0], sparse.csr_array(vectors[1:].T) @ picked)

    def matrix_terms(self) -> dict[str | None, sparse.csr_array]:
        """Sum the `MatrixTerm`s for each of `parameters`, as model files hold them."""
        sums = dict.fromkeys(self.parameters, sparse.csr_array((self.space.size,) * 2))
        for term in self.terms:
            if isinstance(term, MatrixTerm):
                sums[term.factor] = sums[term.factor] + term.matrix
        return sums

    def _affine(self, term: Term, size: int, rows: Ints, places: Ints, weights: Floats) -> Affine:
        """Make the vector that has each weight, times that place of the factor, in its row."""
        if term.factor is None:
            return Affine.fixed(np.bincount(rows, weights, size).astype(float), self.size)
        columns = self.factors[term.factor].start + places
        return Affine(
            np.zeros(size), sparse.csr_array((weights, (rows, columns)), (size, self.size))
        )

    def _lower_entries(self, term: Term) -> tuple[Ints, Ints, Ints, Floats]:
        """List a term's rows, columns, places and weights in the free nodes' lower triangle."""
        number = np.full(self.space.size, -1)
        number[self.space.free] = np.arange(len(self.space.free))
        local = term.local_matrices()
        rows, columns = number[local.rows], number[local.columns]
        is_lower = (rows[:, :, None] >= columns[:, None]) & (columns[:, None] >= 0)
        which, i, j = np.nonzero(is_lower & (local.matrices != 0))
        return rows[which, i], columns[which, j], local.places[which], local.matrices[which, i, j]

    @cached_property
    def _assembled(self) -> tuple[Pattern, Affine]:
        if shared := self._shared:
            return Pattern(**shared["pattern"]), Affine(**shared["stiffness"])
        rows, columns, places, weights = zip(*map(self._lower_entries, self.terms), strict=True)
        size = len(self.space.free)
        pattern, entries = Pattern.of(size, np.concatenate(rows), np.concatenate(columns))
        by_term = np.split(entries, offsets_of(list(map(len, rows)))[1:-1])
        parts = zip(self.terms, by_term, places, weights, strict=True)
        first, *others = (self._affine(t, pattern.entries, e, p, w) for t, e, p, w in parts)
        return pattern, sum(others, first)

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
        if shared := self._shared:
            ordered = Pattern(**shared["ordered"])
            return SymbolicFactor(self.pattern, pattern=ordered, **shared["symbolic"])
        return SymbolicFactor.of(self.pattern, self.order)

    @property
    def is_thin(self) -> bool:
        """Whether samples are best factored several at a time, without dense fronts."""
        symbolic = self.symbolic
        return symbolic.flops < _THIN_FLOPS * symbolic.fill and symbolic.fill < THIN_FILL

    @cached_property
    def fronts(self) -> Frontal:
        sizes = np.ones(len(self.space.free), dtype=np.int64)
        return Frontal(self.symbolic, sizes, self._shared.get("fronts"))

    def share(self, comm: Comm, beside: Callable[[], Arrays]) -> Arrays:
        """Assemble and order the operator on one rank of each host, for all the host's ranks.

        Meanwhile another rank calls `beside`, whose arrays are shared too, and returned. A lone
        rank leaves the operator's arrays until they are needed. All ranks must call it.
        """
        if comm.size == 1:
            return side_by_side(comm, [beside])[0]
        # A copy does the work, so that this rank does not keep a second set of the arrays.
        makers = [beside, lambda: replace(self).arrays(), self.space.arrays]
        made, own, of_space = side_by_side(comm, makers)
        self._shared.update(own)
        self.space.adopt(of_space)
        return made

    def arrays(self) -> Arrays:
        """Compute all that a solve needs, as the named arrays that `share` hands round."""
        symbolic = self.symbolic
        return {
            "pattern": named_arrays(self.pattern),
            "stiffness": named_arrays(self.stiffness),
            "ordered": named_arrays(symbolic.pattern),
            "symbolic": {n: getattr(symbolic, n) for n in ("order", "entry", "parent", "counts")},
            "fronts": {} if self.is_thin else self.fronts.plan,
        }

    def action(self, u: Floats) -> Affine:
        """Apply the whole N x N matrix to values u at all nodes."""
        first, *others = (self._action(term, u) for term in self.terms)
        return sum(others, first)

    def _action(self, term: Term, u: Floats) -> Affine:
        local = term.local_matrices()
        products = np.einsum("cij,cj->ci", local.matrices, u[local.columns])
        which, i = np.nonzero(products)
        return self._affine(
            term, len(u), local.rows[which, i], local.places[which], products[which, i]
        )

    @cached_property
    def row_sums(self) -> Affine:
        """The row sums of A on the free nodes, found without cancellation.

        A row of a term that conserves sums to minus its entries at the fixed nodes.
        """
        is_free = np.zeros(self.space.size)
        is_free[self.space.free] = 1
        first, *others = (
            self._action(term, is_free - 1 if term.conserves else is_free) for term in self.terms
        )
        return sum(others, first).rows(self.space.free)
