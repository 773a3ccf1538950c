"""Exact solves: each sample is factored once, for a whole block of loads."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from math import ceil

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, chunks, even_split
from hsfem_mpi.errors import HsfemError
from hsfem_mpi.fem.affine import Affine
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.values import SampleValues
from hsfem_mpi.kernels.frontal import Frontal
from hsfem_mpi.kernels.native import LANES, aligned, padded
from hsfem_mpi.kernels.simplicial import Simplicial
from hsfem_mpi.linalg.ksp import BlockMap, PlainKsp, StackedKsp, aij, has_package
from hsfem_mpi.linalg.options import needs_matrix
from hsfem_mpi.parallel.collective import gather_rows
from hsfem_mpi.parallel.runtime import Comm, load_mpi
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.parallel.sharing import once_a_host

PREFIX = "offline_"
# Bytes for each entry of the factor, with its indices and work arrays. A thin one holds two vectors
# of samples. Multigrid's bytes are for each entry of the matrix.
THIN_BYTES, FRONTAL_BYTES, _MULTIGRID_BYTES = 180, 24, 300.0
# A pivot this far below its diagonal entry has lost as many digits to cancellation.
_SAFE_PIVOT, _LEAST_PIVOT = 1e-7, 1e-11


class SingularSample(HsfemError):
    """A sample's matrix cannot be factored in double precision."""


class RightHandSides:
    """A block of right-hand sides (n x width), in which some columns depend on the coefficient."""

    def __init__(
        self, fixed: Floats, varying: Sequence[tuple[Floats, Affine]] = (), is_block: bool = False
    ) -> None:
        """Make the block whose column j is fixed[:, j] + the sum of multiples[j] * vector(v).

        `varying` lists the pairs of multiples and vector. If `is_block`, then `fixed` comes from
        `_block_of`, and is used in place.
        """
        self._block = fixed if is_block else _block_of(fixed, varying)
        self.width, self._varying = self._block.shape[1], []
        for multiples, vector in varying:
            columns = np.flatnonzero(multiples)
            rows = np.flatnonzero(np.diff(vector.slope.indptr))
            if len(rows) and len(columns):
                where = (self.width * rows[:, None] + columns).ravel()
                self._varying.append((where, vector.slope[rows], multiples[columns]))
        self._changing = np.unique(np.concatenate([np.arange(0), *(v[0] for v in self._varying)]))
        self._unchanged = self._block.reshape(-1)[self._changing]

    @classmethod
    def shared(
        cls, comm: Comm, fixed: Callable[[], Floats], varying: Sequence[tuple[Floats, Affine]]
    ) -> "RightHandSides":
        """Hold the block once on each host. All ranks must call it, and copy only what varies."""
        made = once_a_host(comm, lambda: {"block": _block_of(fixed(), varying)}, writable=True)
        return cls(made["block"], varying, is_block=True)

    def at(self, a: Floats) -> Floats:
        """Give the block for one sample's values. It is valid until the next call."""
        entries = self._block.reshape(-1)
        if self._varying:
            entries[self._changing] = self._unchanged
        for where, slope, multiples in self._varying:
            entries[where] += np.outer(slope @ a, multiples).ravel()
        return self._block

    def add_gradients(self, on_block: Floats, on_values: Floats) -> None:
        """Carry P gradients by the block (n x P x columns) back to v, adding to `on_values`."""
        for where, slope, multiples in self._varying:
            rows, columns = np.divmod(where.reshape(-1, len(multiples)), self.width)
            is_used = columns[0] < on_block.shape[2]
            on_values += slope.T @ (
                on_block[rows[:, 0]][..., columns[0, is_used]] @ multiples[is_used]
            )


def _block_of(fixed: Floats, varying: Sequence[tuple[Floats, Affine]]) -> Floats:
    """Sum the parts of a block that are the same on all samples, and pad it for the kernels."""
    block = aligned(len(fixed), 1 if fixed.shape[1] == 1 else padded(fixed.shape[1]))
    block[:, : fixed.shape[1]] = fixed
    for multiples, vector in varying:
        columns = np.flatnonzero(multiples)
        block[:, columns] += np.outer(vector.constant, multiples[columns])
    return block


@dataclass(frozen=True)
class Team:
    """Ranks that share each sample's solve: by its columns ("probes") or its rows ("mesh")."""

    comm: Comm
    split: str = "probes"


def choose_team(
    operator: Operator, samples: int, settings: ParallelSettings, ranks: int, room: float
) -> tuple[int, str, float]:
    """Choose the size of the teams and how they split a sample, and give the bytes on each rank.

    Ranks that outnumber the samples split the probes. A factor larger than `room` splits the mesh.
    """
    factor = operator.symbolic.fill * (THIN_BYTES if operator.is_thin else FRONTAL_BYTES)
    size = settings.ranks_per_sample or max(1, ranks // samples)
    if settings.split == "probes" or (settings.split is None and factor <= room):
        return min(size, ranks), "probes", factor
    multigrid = _MULTIGRID_BYTES * operator.pattern.entries
    size = min(ranks, settings.ranks_per_sample or max(size, ceil(multigrid / max(room, 1))))
    return size, "mesh", multigrid / size


class SampleSolver:
    """The solver of A(v) u = loads. It uses the C kernels, unless PETSc's options say otherwise."""

    def __init__(self, operator: Operator, team: Team | None = None) -> None:
        self._operator = operator
        self._team = team or Team(load_mpi().COMM_SELF)
        self._factor = self._taken = np.empty(0)
        self._kept: dict[int, tuple[Floats, Floats]] = {}
        self._plain: PlainKsp | None = None
        self._stacked = StackedKsp(load_mpi().COMM_SELF, PREFIX)
        if self._team.split == "mesh":
            multigrid = "hypre" if has_package("hypre") else "gamg"
            self._plain = PlainKsp(self._team.comm, PREFIX, multigrid, "cg")
        elif needs_matrix(PREFIX):
            self._plain = PlainKsp(load_mpi().COMM_SELF, PREFIX, "python", "cg")

    @cached_property
    def _kernel(self) -> Simplicial | Frontal:
        operator = self._operator
        return Simplicial(operator.symbolic) if operator.is_thin else operator.fronts

    @cached_property
    def _factors(self) -> Floats:
        return np.empty((self._kernel.at_once, self._kernel.size))

    def _sweep(self, loads: Floats, solutions: Floats) -> None:
        self._kernel.solve(self._factor, loads, solutions)

    def _factorise(self, a: Floats, entries: Floats, diagonals: Floats | None = None) -> Floats:
        """Factor `entries`, which include any `diagonals`. Unshifted factors share one buffer."""
        kernel = self._kernel
        reused = diagonals is None
        factors = self._factors[: len(entries)] if reused else np.empty((len(entries), kernel.size))
        pivot = kernel.factor(entries, factors)
        usable = pivot > _LEAST_PIVOT
        if isinstance(kernel, Simplicial) and not pivot > _SAFE_PIVOT:
            sums = self._operator.row_sums.at(a).T + (0 if diagonals is None else diagonals)
            usable = all(map(kernel.factor_by_sums, entries, sums, factors))
        if not usable:
            raise SingularSample(
                f"a sample's coefficient runs from {a.min():.1e} to {a.max():.1e}, which makes its "
                "matrix singular in double precision; lower the variance or the contrast"
            )
        return factors

    def solve(
        self,
        values: SampleValues,
        loads: RightHandSides,
        out: Floats,
        stiffness: Floats | None = None,
    ) -> None:
        """Fill out (s x n x width) and stiffness (s x entries). The whole team must call it."""
        if self._team.comm.size > 1 or self._plain:
            self._solve_shared(values, loads, out)
            if stiffness is not None:
                self.assemble(values, stiffness)
            return
        for part in chunks(len(values), self._kernel.at_once):
            if part.start in self._kept:
                a, factors = self._kept[part.start]
            else:
                a = values[part]
                entries = self._entries(a)
                if stiffness is not None:
                    stiffness[part] = entries
                if self._solve_together(a, entries, loads, out[part]):
                    continue
                factors = self._factorise(a, entries)
            for factor, sample, solutions in zip(factors, a.T, out[part], strict=True):
                self._factor = factor
                self._stacked.solve(self._sweep, loads.at(sample), solutions)

    def _solve_together(
        self, a: Floats, entries: Floats, loads: RightHandSides, out: Floats
    ) -> bool:
        """Solve a few samples for a single load, as one block-diagonal system. Say if that worked.

        A single load cannot fill the processor's vectors, so the samples fill them.
        """
        kernel = self._kernel
        if loads.width > 1 or not isinstance(kernel, Simplicial) or not out.flags.c_contiguous:
            return False
        if not kernel.factor(entries) > _SAFE_PIVOT:
            return False
        stacked = np.empty(out.shape)
        for block, sample in zip(stacked, a.T, strict=True):
            block[:] = loads.at(sample)
        self._stacked.solve(kernel.solve_each, stacked.reshape(-1, 1), out.reshape(-1, 1))
        return True

    def keep(self, values: SampleValues, memory: float) -> None:
        """Hold as many factors as fit, for the next solves, which must be at these samples."""
        self._kept.clear()
        if self._plain is None and self._team.comm.size == 1:
            fitting = int(memory / (8 * self._kernel.size * self._kernel.at_once))
            for part in list(chunks(len(values), self._kernel.at_once))[:fitting]:
                a = values[part]
                self._kept[part.start] = a, self._factorise(a, self._entries(a)).copy()

    @property
    def factor_bytes(self) -> float:
        return 8.0 * self._kernel.size

    def samples(
        self, values: SampleValues, shifts: Floats
    ) -> Iterator[tuple[Floats, Callable[[float, Floats, Floats], None]]]:
        """Yield each sample's values, with a function that solves with its matrix on one rank.

        The function ignores its shift, and is valid until the next one is asked for.
        """
        for part in chunks(len(values), self._kernel.at_once):
            a = values[part]
            entries = self._entries(a)
            has_factors = self._plain is None or self._plain.uses_kernel
            factors = self._factorise(a, entries) if has_factors else entries
            for sample, *matrix in zip(a.T.copy(), entries, factors, strict=True):
                yield sample, partial(self._solve_unshifted, *matrix)

    def _solve_unshifted(
        self, entries: Floats, factor: Floats, shift: float, loads: Floats, out: Floats
    ) -> None:
        self._solve_with(entries, factor, loads, out)

    def shifted(self, a: Floats, diagonals: Floats) -> list[BlockMap]:
        """Make a solver of A + diag(d) for each row d of `diagonals`, on one rank alone."""
        entries = np.repeat(self._operator.stiffness.at(a[:, None]).T, len(diagonals), axis=0)
        entries[:, self._operator.pattern.diagonal] += diagonals
        factors = [np.empty(0)] * len(entries)
        if self._plain is None or self._plain.uses_kernel:
            for part in chunks(len(entries), self._kernel.at_once):
                factors[part] = self._factorise(a[:, None], entries[part], diagonals[part])
        return [partial(self._solve_with, *pair) for pair in zip(entries, factors, strict=True)]

    def _solve_with(self, entries: Floats, factor: Floats, loads: Floats, out: Floats) -> None:
        self._factor = factor
        if self._plain is None:
            self._stacked.solve(self._sweep, loads, out)
            return
        if self._taken is not entries:
            self._take(entries, slice(None))
        out[:] = self._plain.solve(loads, self._sweep)

    def _take(self, entries: Floats, rows: slice) -> None:
        assert self._plain is not None
        matrix, shared = self._symmetric[rows], self._team.split == "mesh"
        matrix.data, self._taken = entries[matrix.data - 1], entries
        self._plain.take(aij(self._team.comm if shared else load_mpi().COMM_SELF, matrix))

    def assemble(self, values: SampleValues, stiffness: Floats) -> None:
        """Fill stiffness (s x entries) with the entries of A, without solving."""
        for part in chunks(len(values), LANES):
            stiffness[part] = self._entries(values[part])

    def _entries(self, a: Floats) -> Floats:
        return self._operator.stiffness.at(a).T

    def _solve_shared(self, values: SampleValues, loads: RightHandSides, out: Floats) -> None:
        """Solve each member's samples in turn as a team, and hand each solution to its owner."""
        comm, by_rows = self._team.comm, self._team.split == "mesh"
        bounds = even_split(len(self._operator.space.free) if by_rows else loads.width, comm.size)
        mine = slice(*bounds[comm.rank : comm.rank + 2].tolist())
        for owner, count in enumerate(comm.allgather(len(values))):
            for place in range(count):
                own = values[place : place + 1].T if comm.rank == owner else None
                a = gather_rows(comm, np.zeros((0, self._operator.size)) if own is None else own).T
                entries, block = self._entries(a), loads.at(a[:, 0])
                if by_rows:
                    part = self._solve_one(a, entries, block[mine], mine)
                    whole = gather_rows(comm, part, owner)
                else:
                    whole = gather_rows(
                        comm, self._solve_one(a, entries, block[:, mine]).T, owner
                    ).T
                if comm.rank == owner:
                    out[place] = whole

    def _solve_one(
        self, a: Floats, entries: Floats, block: Floats, rows: slice = slice(None)
    ) -> Floats:
        if self._plain is None or self._plain.uses_kernel:
            self._factor = self._factorise(a, entries)[0]
        if self._plain:
            self._take(entries[0], rows)
            return self._plain.solve(block, self._sweep)
        loads = RightHandSides(block if block.size else np.zeros((len(block), 1)))
        solutions = aligned(len(block), loads.width)
        self._stacked.solve(self._sweep, loads.at(a[:, 0]), solutions)
        return solutions[:, : block.shape[1]]

    @cached_property
    def _symmetric(self) -> sparse.csr_array:
        """Both triangles of the pattern. Each value is the number of a lower entry, from 1."""
        pattern, entry = self._operator.pattern.mirrored()
        return sparse.csr_array((entry + 1, pattern.columns, pattern.indptr), (pattern.size,) * 2)
