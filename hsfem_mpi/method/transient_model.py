"""The Galerkin system in time, M_h c' + A_h c = b(t). Not in the paper.

The trial space holds the local bases, and also each snapshot as one global function. The global
functions add a few dense rows and columns to the sparse matrix, and so are called the *border*. The
snapshots Y obey A Y = P - M Y H, so the border follows from their means and covariances alone. It
is made orthogonal to the local bases and to itself, so that M_h is diagonal. Each shift then takes
a sparse solve and a small Schur complement.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.fem.history import Weights, lanes_of
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.linalg.coupled_matrix import CoupledMatrix
from hsfem_mpi.linalg.coupled_solver import CoupledSolver
from hsfem_mpi.method.reduced_model import ReducedModel, ReducedSolution
from hsfem_mpi.parallel.collective import allreduce_sum

# What the local bases leave of some snapshots is rounding, below this share of their squared norm.
_NEGLIGIBLE = 1e-9
_COLUMNS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class _Border:
    """The global functions: the snapshots times `to_snapshots`, less their `projection`."""

    to_snapshots: Floats  # snapshots x border
    projection: Floats  # owned unknowns x border
    coupling: Floats  # owned unknowns x border: the stiffness between the local bases and it
    stiffness: Floats  # border x border


@dataclass(frozen=True, eq=False)
class _Shifted:
    solver: CoupledSolver
    solved_coupling: Floats
    inverse_complement: Floats


class TransientModel:
    """The reduced model of a problem in time. All ranks must call its methods.

    Nothing is factored until a load needs the local bases.
    """

    def __init__(
        self,
        reduced: ReducedModel,
        node_mass: Floats,
        relation: Callable[[], tuple[Ints, Floats, Floats]],
        make_solver: Callable[[CoupledMatrix], CoupledSolver],
    ) -> None:
        """Take M on the free nodes as `node_mass`, and `TransientSnapshots.relation`."""
        self._reduced, self._make_solver = reduced, make_solver
        self._relation = relation
        layout = reduced.matrix.layout
        self._comm, self._start = layout.comm, reduced.matrix.start
        self._node_mass = node_mass[layout.own]
        self._mass = np.repeat(self._node_mass, np.diff(self._start))
        self._shifted: dict[float, _Shifted] = {}

    @property
    def solvers(self) -> list[CoupledSolver]:
        return [shifted.solver for shifted in self._shifted.values()]

    def close(self) -> None:
        for solver in self.solvers:
            solver.close()
        self._shifted.clear()

    def _local_parts(self, columns: Ints) -> Floats:
        """Project these snapshots on the local bases: owned unknowns x columns."""
        reduced, start = self._reduced, self._start
        parts, is_mean = np.empty((start[-1], len(columns))), np.zeros(start[-1], dtype=bool)
        is_mean[start[:-1]] = True
        parts[is_mean] = reduced.means[:, columns]
        parts[~is_mean] = reduced.covariances.projections(start, reduced.functions)[:, columns]
        return parts

    @cached_property
    def _border(self) -> _Border:
        comm, reduced, mass = self._comm, self._reduced, self._mass[:, None]
        columns, loads, recurrence = self._relation()
        projection, means = self._local_parts(columns), reduced.means[:, columns]
        size = len(reduced.means.T)
        whole = reduced.covariances.integral(comm, self._node_mass)[np.ix_(columns, columns)]
        whole += allreduce_sum(comm, matmul(means.T, self._node_mass[:, None] * means))
        gram = whole - allreduce_sum(comm, matmul(projection.T, mass * projection))

        norms = np.sqrt(np.abs(np.diag(whole)))
        scale = 1 / np.where(norms > 0, norms, np.inf)
        values, vectors = comm.bcast(np.linalg.eigh(scale[:, None] * gram * scale))
        kept = values > _NEGLIGIBLE
        whitening = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])

        coupling = -mass * matmul(projection, recurrence)
        coupling[self._start[:-1]] += loads[reduced.matrix.layout.own]
        for part in chunks(len(columns), _COLUMNS_AT_ONCE):
            coupling[:, part] -= reduced.matrix.times(np.ascontiguousarray(projection[:, part]))
        stiffness = -gram @ recurrence - allreduce_sum(comm, matmul(coupling.T, projection))
        to_snapshots = np.zeros((size, whitening.shape[1]))
        to_snapshots[columns] = whitening
        projection, coupling = matmul(projection, whitening), matmul(coupling, whitening)
        return _Border(to_snapshots, projection, coupling, whitening.T @ stiffness @ whitening)

    def _at_shift(self, shift: float) -> _Shifted:
        if shift not in self._shifted:
            border = self._border
            solver = self._make_solver(self._reduced.matrix.shifted(shift * self._mass))
            solved = np.empty(border.coupling.shape)
            for part in chunks(solved.shape[1], _COLUMNS_AT_ONCE):
                found = solver.solve(lanes_of(border.coupling[:, part]))
                solved[:, part] = found[:, : part.stop - part.start]
            rest = border.stiffness - allreduce_sum(self._comm, matmul(border.coupling.T, solved))
            values, vectors = self._comm.bcast(np.linalg.eigh((rest + rest.T) / 2))
            # Only rounding, or a sparse grid's negative weights, can make a value negative.
            inverse = vectors / (np.abs(values) + shift) @ vectors.T
            self._shifted[shift] = _Shifted(solver, solved, inverse)
        return self._shifted[shift]

    def _solve(self, shift: float, loads: Floats, solutions: Floats) -> None:
        """Solve with A_h + shift M_h. The rows are the owned unknowns, then the whole border."""
        shifted, count = self._at_shift(shift), len(self._mass)
        coupled = allreduce_sum(self._comm, matmul(shifted.solved_coupling.T, loads[:count]))
        solutions[count:] = matmul(shifted.inverse_complement, loads[count:] - coupled)
        solutions[:count] = shifted.solver.solve(loads[:count])
        solutions[:count] -= matmul(shifted.solved_coupling, solutions[count:])

    def at_shift(self, shift: float, loads: Floats) -> ReducedSolution:
        """Find the Galerkin solution of (A + shift M) u = loads, for loads at the owned nodes."""
        count = loads.shape[1]
        weights = Weights(np.array([shift]), lanes_of(np.eye(count))[:, None])
        return self.solve(
            np.zeros((self._reduced.means.shape[1], weights.values.shape[2])), loads, weights
        )

    def solve(self, alpha: Floats, loads: Floats, weights: Weights) -> ReducedSolution:
        """Add the response to `loads` (owned nodes x channels) to the snapshots times `alpha`."""
        reduced, start = self._reduced, self._start
        c = aligned(int(start[-1]), alpha.shape[1])
        if loads.shape[1]:
            border = self._border
            mass = np.append(self._mass, np.ones(len(border.stiffness)))
            # The functions of the border have mean zero, so a load does not reach them.
            right, found = np.zeros((len(mass), loads.shape[1])), aligned(len(mass), alpha.shape[1])
            right[start[:-1]] = loads
            weights.respond(self._solve, mass, lanes_of(right), found, weights.runs())
            c[:] = found[: len(c)] - matmul(border.projection, found[len(c) :])
            alpha = alpha + matmul(border.to_snapshots, found[len(c) :])
        return reduced.solution(alpha, c)
