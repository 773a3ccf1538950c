"""Conjugate gradients on a refined mesh, with the parent mesh's factor as the coarse solve.

In 3D, a factor on the refined mesh costs about 70 times as much, and this method needs none.
"""

import sys
from collections.abc import Callable

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import HsfemError
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.sample_solver import RightHandSides, SampleSolver
from hsfem_mpi.fem.values import SampleValues
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.mesh.mesh import gradients
from hsfem_mpi.mesh.refine import RefinedMesh, node_prolongation

_TOLERANCE = 1e-8  # of the error's energy norm, relative to the solution's
_MOST_ITERATIONS = 2000
# Jacobi's step over a row's absolute sum converges for any factor below 2.
_DAMPING = 1.6
_ITERATIONS_PER_ASPECT = 6
_SAMPLED_CELLS, _WORST_SHARE = 4096, 0.95


def expected_iterations(operator: Operator) -> float:
    """Predict the iterations on this mesh's refinement. Flat cells and anisotropy add to them."""
    mesh = operator.space.mesh
    cells = np.linspace(0, len(mesh.cells) - 1, _SAMPLED_CELLS, dtype=np.int64)
    slopes = gradients(mesh, cells) @ np.linalg.cholesky(operator.diffusion.anisotropy_on(cells))
    return _ITERATIONS_PER_ASPECT * float(np.quantile(np.linalg.cond(slopes), _WORST_SHARE))


class TwoGridSolver(SampleSolver):
    """The solver of the `fine` operator, given the `coarse` one on the parent of its mesh."""

    def __init__(self, fine: Operator, coarse: Operator) -> None:
        super().__init__(fine)
        mesh = fine.space.mesh
        assert isinstance(mesh, RefinedMesh)
        self._coarse_cells = len(coarse.space.mesh.cells)
        self._coarse_solver = SampleSolver(coarse)
        self._prolong = node_prolongation(mesh)[fine.space.free][:, coarse.space.free]
        self._restrict = sparse.csr_array(self._prolong.T)

    def solve(
        self,
        values: SampleValues,
        loads: RightHandSides,
        out: Floats,
        stiffness: Floats | None = None,
    ) -> None:
        for place, solutions in enumerate(out):
            a = values[place : place + 1]
            matrix = self._symmetric.copy()
            matrix.data = self._entries(a)[0, matrix.data - 1]
            block = loads.at(a[:, 0])
            used = block.any(axis=0)
            solutions[:] = 0
            if used.any():
                cycle = self._cycle(matrix, a[:, 0], int(used.sum()))
                solutions[:, used] = _conjugate_gradients(matrix, cycle, block[:, used].copy("C"))
        if stiffness is not None:
            self.assemble(values, stiffness)

    def _cycle(self, matrix: sparse.csr_array, a: Floats, width: int) -> Callable[[Floats], Floats]:
        """Make the preconditioner, which smooths, corrects on the coarse mesh and smooths again."""
        # The mean of each cell's children gives the coarse matrix of Galerkin's method.
        on_cells, parameters = np.split(a, [len(self._operator.space.mesh.cells)])
        on_parents = on_cells.reshape(self._coarse_cells, -1).mean(axis=1)
        means = SampleValues.given(np.append(on_parents, parameters)[:, None])
        self._coarse_solver.keep(means, sys.maxsize)
        step = (_DAMPING / abs(matrix).sum(axis=1))[:, None]

        def cycle(residual: Floats) -> Floats:
            x = step * residual
            loads = RightHandSides(self._restrict @ (residual - matrix @ x))
            correction = aligned(1, self._restrict.shape[0], loads.width)
            self._coarse_solver.solve(means, loads, correction)
            x += self._prolong @ correction[0, :, :width]
            x += step * (residual - matrix @ x)
            return x

        return cycle


def _conjugate_gradients(
    matrix: sparse.csr_array, precondition: Callable[[Floats], Floats], residual: Floats
) -> Floats:
    """Solve matrix @ x = residual for each column separately. This overwrites `residual`."""

    def dot(first: Floats, second: Floats) -> Floats:
        return np.einsum("nc,nc->c", first, second)

    x, direction = np.zeros_like(residual), precondition(residual)
    energy = dot(residual, direction)
    goal = _TOLERANCE**2 * energy
    for _ in range(_MOST_ITERATIONS):
        active = energy > goal
        if not active.any():
            return x
        image = matrix @ direction
        length = energy / np.where(active, dot(direction, image), np.inf)
        x += length * direction
        residual -= length * image
        smoothed = precondition(residual)
        energy, before = dot(residual, smoothed), energy
        direction *= energy / np.where(active, before, np.inf)
        direction += smoothed
    raise HsfemError("the solve on the refined mesh does not converge")
