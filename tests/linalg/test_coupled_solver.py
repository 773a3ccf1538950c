"""The solvers of the coupled system, against SciPy's."""

import json
import sys

import coupled_cases
import numpy as np
import pytest
from coupled_cases import CASES, Grid, cycle_matrix, errors, iterations
from scipy.sparse.linalg import spsolve
from support import gap, run

from hsfem_mpi.errors import InputError
from hsfem_mpi.kernels.native import connect_blas, native
from hsfem_mpi.kernels.pattern import Pattern
from hsfem_mpi.kernels.symbolic import SymbolicFactor
from hsfem_mpi.linalg import coupled_solver, multigrid
from hsfem_mpi.linalg.ksp import has_package
from hsfem_mpi.parallel.communicators import communicator
from hsfem_mpi.parallel.settings import ParallelSettings


@pytest.fixture
def comm(monkeypatch):
    """One rank, on which even small matrices get several levels."""
    monkeypatch.setattr(multigrid, "_COARSEST", 20)
    return communicator(None)


@pytest.mark.parametrize("wish", ["iterative", "direct"])
@pytest.mark.parametrize("name", CASES)
def test_one_rank_solves_as_scipy_does(comm, name, wish):
    assert errors(comm, name, wish)[1] < 1e-9


@pytest.mark.parametrize("tiles", [True, False])
def test_the_iterations_need_no_avx512(comm, tiles):
    connect_blas(native(), tiles=tiles, is_narrow=tiles)
    try:
        assert errors(comm, "large blocks", "iterative")[1] < 1e-9
    finally:
        connect_blas(native(), tiles=True)


def test_the_indefinite_case_is_indefinite():
    values = np.linalg.eigvalsh(Grid(**CASES["indefinite"]).whole().toarray())
    assert values[0] < 0 < values[-1]


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_several_ranks_solve_as_scipy_does(ranks):
    command = [sys.executable, "-m", "mpi4py", coupled_cases.__file__]
    paths = {"PYTHONPATH": ":".join(sys.path)}
    report = json.loads(run(command, ranks, env=paths).stdout)
    methods = {"iterative", "block", "mumps" if has_package("mumps") else "block"}
    assert {method for _, method, _ in report["errors"]} == methods
    assert [row for row in report["errors"] if not row[2] < 1e-9] == []
    asymmetry, least = report["cycle"]
    assert asymmetry < 1e-12 and least > 0
    coarse, fine = report["iterations"]
    assert 1 < fine <= min(25, coarse + 3)


def test_the_cycle_is_symmetric_and_overcorrects_by_less_than_two(comm):
    grid = Grid((14, 13), 3)
    cycle = cycle_matrix(comm, grid)
    values = np.linalg.eigvals(cycle @ grid.whole().toarray()).real
    assert gap(cycle, cycle.T) < 1e-12
    assert values.min() > 0.2 and values.max() < 2


@pytest.mark.parametrize("largest", [1, 4])
@pytest.mark.parametrize(("dimension", "sides"), [(2, (24, 48, 96)), (3, (10, 20))])
def test_the_iterations_level_off_as_h_halves(comm, dimension, sides, largest):
    counts = [iterations(comm, (side,) * dimension, largest) for side in sides]
    assert counts[-1] <= min(25, counts[-2] + 3)


@pytest.mark.parametrize(("largest", "options"), [(1, {"islands": 1e6}), (3, {"last_axis": 1e-3})])
def test_contrast_and_anisotropy_cost_few_iterations(comm, largest, options):
    plain = iterations(comm, (40, 40), largest)
    assert iterations(comm, (40, 40), largest, **options) < 1.5 * plain


def test_a_last_level_that_stays_large_must_fit(comm, monkeypatch):
    monkeypatch.setattr(multigrid, "_STALLED", 0)
    with pytest.raises(InputError, match="renumber"):
        multigrid.Multigrid(Grid(**CASES["blocks"]).matrix(comm), memory=100)


@pytest.mark.parametrize("name", ["blocks", "anisotropic", "shifted", "scalar"])
def test_only_a_small_level_is_factored(comm, monkeypatch, name):
    factored = []
    monkeypatch.setattr(multigrid, "GatheredFactor", lambda *a: factored.append(a[2].sum()))
    assert multigrid.Multigrid(Grid(**CASES[name]).matrix(comm)).levels > 2
    assert len(factored) == 1 and factored[0] <= multigrid._COARSEST


def test_the_error_follows_the_tolerance(comm):
    grid = Grid(**CASES["blocks"])
    solver, loads, counts = grid.solver(comm), np.ones((grid.sizes.sum(), 1)), []
    wanted = spsolve(grid.whole(), loads)[:, None]
    for tolerance in (1e-3, 1e-6, 1e-9):
        error = np.linalg.norm(solver.solve(loads, tolerance) - wanted) / np.linalg.norm(wanted)
        assert tolerance / 100 < error < 3 * tolerance
        counts.append(solver.iterations)
    assert counts[0] < counts[1] < counts[2]


@pytest.fixture(scope="module")
def square():
    """The analysis of a 2D box with 255 x 255 free nodes."""
    index = np.arange(255**2).reshape(255, 255)
    pairs = [(index, index), (index[1:], index[:-1]), (index[:, 1:], index[:, :-1])]
    rows, columns = np.hstack([[i.ravel(), j.ravel()] for i, j in pairs])
    return SymbolicFactor.of(Pattern.of(index.size, rows, columns)[0])


@pytest.mark.parametrize(
    ("size", "ranks", "solves", "memory", "method"),
    [
        (7, 1, 8, 8e9, "iterative"),
        (7, 1, 48, 8e9, "block"),
        (7, 2, 8, 8e9, "iterative"),
        (7, 2, 48, 8e9, "mumps"),
        (7, 2, 48, 2e9, "iterative"),
        (7, 2, np.inf, 8e9, "mumps"),
        (1, 2, 1, 8e9, "iterative"),
        (1, 2, 256, 8e9, "mumps"),
    ],
)
def test_a_factor_is_chosen_if_it_fits_and_pays(
    square, monkeypatch, size, ranks, solves, memory, method
):
    monkeypatch.setattr(coupled_solver, "has_package", lambda name: True)
    sizes, settings = np.full(255**2, size), ParallelSettings(memory)
    assert coupled_solver.choose_method(square, sizes, ranks, settings, solves) == method
