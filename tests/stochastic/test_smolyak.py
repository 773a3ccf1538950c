"""Sparse grids: their sizes, exactness and interpolation."""

import numpy as np
import pytest

from hsfem_mpi.errors import InputError
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.polynomials import polynomials
from hsfem_mpi.stochastic.rules import monte_carlo
from hsfem_mpi.stochastic.smolyak import SmolyakGrid, grid_size


def laws_of(letters):
    m = len(letters)
    return Distributions(
        np.array([c == "n" for c in letters], bool), np.arange(m) / 4, 1 + np.arange(m) / 8
    )


@pytest.mark.parametrize(
    ("letters", "size", "absolute"), [("n" * 12, 2097, 48), ("u" * 20, 10001, 1359)]
)
def test_the_grids_of_the_paper(letters, size, absolute):
    grid = SmolyakGrid(laws_of(letters), 4)
    assert grid.points.shape == (size, len(letters))
    assert grid.weights.sum() == pytest.approx(1, abs=1e-11)
    assert np.abs(grid.weights).sum() == pytest.approx(absolute, abs=1)
    assert grid_size(laws_of("n" * 14), 4) == 3361


@pytest.mark.parametrize(
    ("letters", "order"),
    [("nu", order) for order in range(1, 16)] + [("n", 15), ("u", 15), ("nunnu", 4), ("unu", 7)],
)
def test_quadrature_is_exact(letters, order):
    distributions = laws_of(letters)
    grid = SmolyakGrid(distributions, order)
    assert (
        len(np.unique(grid.points, axis=0)) == len(grid.weights) == grid_size(distributions, order)
    )
    assert grid.weights.sum() == pytest.approx(1, abs=1e-12)
    means = grid.weights @ polynomials(distributions, 2 * order - 1, grid.points)
    np.testing.assert_allclose(means, 0, atol=1e-10)


@pytest.mark.parametrize(("letters", "order"), [("n", 5), ("nunnu", 4), ("un", 9), ("uu", 1)])
def test_interpolation(letters, order):
    distributions = laws_of(letters)
    grid = SmolyakGrid(distributions, order)
    np.testing.assert_allclose(grid.interpolation(grid.points), np.eye(len(grid.points)), atol=1e-9)
    omega = monte_carlo(distributions, np.arange(5000), 0)
    matrix = grid.interpolation(omega)
    np.testing.assert_allclose(matrix.sum(axis=1), 1)
    on_grid, exact = (
        polynomials(distributions, order - 1, points) for points in (grid.points, omega)
    )
    np.testing.assert_allclose(matrix @ on_grid, exact, atol=1e-8)


def test_no_variables():
    grid = SmolyakGrid(laws_of(""), 4)
    assert grid.points.shape == (1, 0) and grid.weights.tolist() == [1]
    assert grid.interpolation(np.zeros((2, 0))).tolist() == [[1], [1]]


@pytest.mark.parametrize(("m", "order"), [(2, 0), (2, 16), (300, 4), (20000, 2), (20000, 15)])
def test_refusals(m, order):
    with pytest.raises(InputError, match="order"):
        SmolyakGrid(laws_of("n" * m), order)
