"""Coupled matrices made up for tests. As a script, it solves them on the ranks that run it."""

import json

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from support import gap

from hsfem_mpi.arrays import offsets_of
from hsfem_mpi.kernels.pattern import Pattern
from hsfem_mpi.kernels.symbolic import SymbolicFactor
from hsfem_mpi.linalg import coupled_solver, multigrid
from hsfem_mpi.linalg.coupled_matrix import CoupledMatrix
from hsfem_mpi.linalg.coupled_solver import CoupledSolver
from hsfem_mpi.parallel.collective import gather_rows
from hsfem_mpi.parallel.communicators import communicator
from hsfem_mpi.parallel.layout import Layout
from hsfem_mpi.parallel.settings import ParallelSettings

SAMPLES = 16


class Grid:
    """The Galerkin matrix of a grid with a rough coefficient and a zero boundary value.

    Each node takes up to `largest` of the same functions, and turns them at random. The links along
    the last axis are multiplied by `last_axis`. With `is_indefinite`, a sample weighs negatively.
    The links within islands of 4 x 4 nodes, which lie one node apart, are multiplied by `islands`.
    """

    def __init__(self, shape, largest, last_axis=1.0, shift=0.0, is_indefinite=False, islands=1):
        rng, count = np.random.default_rng(0), int(np.prod(shape))
        index = np.pad(np.arange(count).reshape(shape), 1, constant_values=-1)
        links = []
        for axis in range(len(shape)):
            ends = np.moveaxis(index, axis, 0)
            pairs = np.stack([ends[1:].ravel(), ends[:-1].ravel()])
            scale = last_axis if axis == len(shape) - 1 else 1
            links += [(i, j, scale) for i, j in pairs.T if max(i, j) >= 0]
        waves = np.prod(
            [np.sin(3 * x / n) for x, n in zip(np.indices(shape), shape, strict=True)], 0
        )
        self.sizes = np.maximum(1, largest - (waves.ravel() < 0.3) - (waves.ravel() < 0.1))
        shared = np.linalg.qr(np.c_[np.ones(SAMPLES), rng.standard_normal((SAMPLES, largest))])[0]
        shared *= np.sign(shared[0, 0])
        bases = [
            np.c_[
                shared[:, 0], shared[:, 1:n] @ np.linalg.qr(rng.standard_normal((n, n))[1:, 1:])[0]
            ]
            if n > 1
            else shared[:, :1]
            for n in self.sizes
        ]
        weights = np.exp(0.5 * rng.standard_normal(SAMPLES))
        if is_indefinite:
            weights[np.argmax(shared[:, 1] ** 2)] = -6
        blocks = {(i, i): shift * np.eye(n) for i, n in enumerate(self.sizes)}
        is_land = np.append((np.indices(shape) % 5 > 0).all(axis=0), False)
        for i, j, scale in links:
            a = (
                scale
                * islands ** (is_land[i] & is_land[j])
                * weights
                * np.exp(0.2 * rng.standard_normal(SAMPLES))
            )
            for end in {i, j} - {-1}:
                blocks[end, end] += bases[end].T * a @ bases[end]
            if min(i, j) >= 0:
                blocks[i, j] = -bases[i].T * a @ bases[j]
        self.pattern = Pattern.of(count, *np.array(list(blocks)).T)[0]
        self.blocks = [blocks[key] for key in sorted(blocks)]

    def matrix(self, comm):
        layout = Layout(comm, self.pattern)
        own = [block.ravel() for block in self.blocks[layout.entries]]
        return CoupledMatrix(layout, self.sizes, np.concatenate([np.zeros(0), *own]))

    def whole(self):
        start, parts = offsets_of(self.sizes), []
        for i, j, block in zip(self.pattern.rows, self.pattern.columns, self.blocks, strict=True):
            rows, columns = np.indices(block.shape).reshape(2, -1)
            parts.append([block.ravel() / (1 + (i == j)), start[i] + rows, start[j] + columns])
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        lower = sparse.csc_matrix((values, (rows, columns)))
        return lower + lower.T

    def solver(self, comm, wish="iterative", is_indefinite=False):
        symbolic, settings = SymbolicFactor.of(self.pattern), ParallelSettings(1e9, solver=wish)
        return CoupledSolver(self.matrix(comm), symbolic, settings, is_indefinite, 1)

    def own(self, comm):
        nodes = Layout(comm, self.pattern).own
        return slice(*offsets_of(self.sizes)[[nodes.start, nodes.stop]])


CASES = {
    "blocks": {"shape": (22, 19), "largest": 5},
    "large blocks": {"shape": (7, 6), "largest": 12},
    "solid": {"shape": (7, 6, 8), "largest": 3},
    "line": {"shape": (90,), "largest": 3},
    "anisotropic": {"shape": (16, 16), "largest": 3, "last_axis": 1e-3},
    "shifted": {"shape": (16, 16), "largest": 3, "shift": 1e4},
    "indefinite": {"shape": (5, 4), "largest": 4, "is_indefinite": True},
    "scalar": {"shape": (30, 25), "largest": 1},
    "one node": {"shape": (1,), "largest": 1},
    "two nodes": {"shape": (2,), "largest": 1},
    "two blocks": {"shape": (2,), "largest": 4},
}


def errors(comm, name, wish):
    """Solve a case for several widths, and compare each column with SciPy's solution."""
    grid = Grid(**CASES[name])
    solver = grid.solver(comm, wish, CASES[name].get("is_indefinite", False))
    factor, found = splu(grid.whole()), []
    for width in (1, 3, 9):
        loads = np.random.default_rng(width).standard_normal((grid.sizes.sum(), width))
        loads *= 1e3 ** np.arange(width)
        loads[:, 1:2] = 0
        solutions = gather_rows(comm, solver.solve(loads[grid.own(comm)].copy()))
        assert not solutions[:, 1:2].any()
        pairs = zip(solutions.T, factor.solve(loads).T, strict=True)
        found += [gap(mine, wanted) for mine, wanted in pairs if wanted.any()]
    solver.close()
    return solver.method, max(found)


def cycle_matrix(comm, grid):
    """Apply the preconditioner to the identity."""
    columns = np.eye(grid.sizes.sum())[grid.own(comm)].copy()
    multigrid.Multigrid(grid.matrix(comm))(columns, result := np.empty_like(columns))
    return gather_rows(comm, result)


def iterations(comm, shape, largest, **options):
    grid = Grid(shape, largest, **options)
    solver = grid.solver(comm)
    solver.solve(np.ones((grid.sizes.sum(), 1))[grid.own(comm)].copy(), 1e-8)
    return solver.iterations


if __name__ == "__main__":
    world = communicator(None)
    multigrid._COARSEST = 20
    report = {"errors": [], "iterations": [iterations(world, (n, n), 3) for n in (24, 48)]}
    cycle = cycle_matrix(world, Grid((12, 11), 3))
    report["cycle"] = gap(cycle, cycle.T), np.linalg.eigvalsh(cycle).min()
    for wish in ("iterative", "direct", "direct"):
        report["errors"] += [(name, *errors(world, name, wish)) for name in CASES]
        if wish == "direct":
            coupled_solver.has_package = lambda name: False
    if world.rank == 0:
        print(json.dumps(report))
