"""Karhunen–Loève expansions against dense eigensolves and a closed form."""

import math
import tracemalloc
from unittest import mock

import numpy as np
import pytest
from scipy import optimize, special
from scipy.spatial.distance import cdist

from hsfem_mpi.errors import InputError
from hsfem_mpi.stochastic import karhunen_loeve as karhunen
from hsfem_mpi.stochastic.covariance import Covariance
from hsfem_mpi.stochastic.karhunen_loeve import karhunen_loeve

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def box(n, dimension, grading=1):
    edges = np.linspace(0, 1, n + 1) ** grading
    centres = np.meshgrid(*[(edges[1:] + edges[:-1]) / 2] * dimension)
    widths = np.meshgrid(*[np.diff(edges)] * dimension)
    return np.stack(centres, axis=-1).reshape(-1, dimension), np.prod(widths, axis=0).ravel()


@pytest.fixture(params=["dense", "landmarks", "refined"])
def route(request, monkeypatch):
    """Send a small mesh the way of a large one."""
    if request.param != "dense":
        monkeypatch.setattr(karhunen, "_FEWEST_LANDMARKS", 300)
        monkeypatch.setattr(karhunen, "_REFINING_WORK", 2e8 * (request.param == "refined"))
    return request.param


@pytest.mark.parametrize("nu", [0.1, 0.5, 1.0, 1.5, 2.5, 3.7, 30.0])
def test_matern(nu):
    r = np.geomspace(1e-6, 500, 999)
    s = math.sqrt(2 * nu) * r
    exact = 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)
    np.testing.assert_allclose(Covariance("matern", nu)(r), exact, atol=1e-11, rtol=0)
    assert Covariance("matern", nu)(np.zeros(1)) == 1


@pytest.mark.parametrize(
    ("kind", "mesh"),
    [("exponential", box(28, 2, 2)), ("gaussian", box(28, 2)), ("matern", box(9, 3, 1.5))],
)
def test_against_a_dense_eigensolve(route, kind, mesh):
    points, volumes = mesh
    lengths = [0.3, 0.2, 0.5][: points.shape[1]]
    matrix = Covariance(kind, 1.2)(cdist(points / lengths, points / lengths))
    exact = np.linalg.eigvalsh(matrix * np.sqrt(np.outer(volumes, volumes)))[::-1][:30]
    found = karhunen_loeve(points, 7 * volumes, kind, lengths, 1.2, 30, None)
    gram = (found.modes * volumes) @ found.modes.T
    np.testing.assert_allclose(gram, np.diag(gram.diagonal()), atol=1e-12)
    np.testing.assert_allclose(gram.diagonal(), exact, rtol=1e-9 if route == "dense" else 0.1)
    assert found.kept == pytest.approx(gram.trace(), abs=1e-12)
    assert found.kept > 0.98 * exact.sum()
    assert np.linalg.eigvalsh(matrix - found.modes.T @ found.modes)[0] > -1e-9


def test_another_eigensolver_takes_over_if_the_first_fails():
    arguments = *box(9, 2), "gaussian", [0.4, 0.4], 0, 12, None
    wanted = karhunen_loeve(*arguments).modes
    with mock.patch("scipy.linalg.eigh_tridiagonal", side_effect=np.linalg.LinAlgError):
        np.testing.assert_allclose(karhunen_loeve(*arguments).modes, wanted, atol=1e-10)


def test_closed_form_on_a_mesh_too_large_for_a_dense_matrix(monkeypatch):
    monkeypatch.setattr(karhunen, "_FEWEST_LANDMARKS", 500)
    monkeypatch.setattr(karhunen, "_REFINING_WORK", 0)
    points, volumes = box(20_000, 1, 2)
    c = 1 / 0.2
    tracemalloc.start()
    modes = karhunen_loeve(points, volumes, "exponential", [1 / c], 0, 8, None).modes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    for k, mode in enumerate(modes):
        w = optimize.brentq(lambda w, k=k: w - 2 * math.atan2(c, w) - k * math.pi, 0, 100)
        exact = w * np.cos(w * points[:, 0]) + c * np.sin(w * points[:, 0])
        exact *= math.sqrt(2 * c / (w * w + c * c) / (exact**2 @ volumes))
        np.testing.assert_allclose(mode * np.sign(mode[0]), exact, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["exponential", "gaussian"])
def test_numbering_and_rounding_do_not_change_the_modes(route, kind):
    points, volumes = box(9, 3)  # the symmetry makes clusters, and 12 modes cut through one
    random = np.random.default_rng(0)
    order = random.permutation(len(points))
    noise = 1 + 4e-16 * random.normal(size=points.shape)
    first, second = (
        karhunen_loeve(*mesh, kind, [0.4] * 3, 0, 12, None).modes
        for mesh in [(points, volumes), ((points * noise)[order], (volumes * noise[:, 0])[order])]
    )
    np.testing.assert_allclose(first[:, order], second, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "lengths", "keep"),
    [
        ("exponential", [0.5, 0.5], 0.9),
        ("gaussian", [0.5, 1], 0.99999),
        ("matern", [0.03, 99], 0.99),
    ],
)
def test_keep_takes_the_fewest_modes(route, kind, lengths, keep):
    points, volumes = box(28, 2)
    found = karhunen_loeve(points, volumes, kind, lengths, 1.5, None, keep)
    assert (found.modes[:-1] ** 2 @ volumes).sum() < keep <= found.kept


@pytest.mark.slow
def test_extremes(route):
    points, volumes = box(24, 2)
    smooth = karhunen_loeve(points, volumes, "gaussian", [5, 5], 0, 60, None)
    assert len(smooth.modes) == 60 and not smooth.modes[-1].any()
    np.testing.assert_allclose((smooth.modes**2).sum(axis=0), 1, atol=1e-8)
    white = karhunen_loeve(points, volumes, "exponential", [1e-6] * 2, 0, None, 0.5)
    assert len(white.modes) == 288
    whole = karhunen_loeve(points, volumes, "exponential", [1, 1], 0, None, 1)
    assert whole.kept == pytest.approx(1)
    one = karhunen_loeve(points[:1], volumes[:1], "gaussian", [1, 1], 0, None, 0.5)
    assert abs(one.modes).tolist() == [[1]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kind": "gauss"}, "did you mean 'gaussian'"),
        ({"kind": "matern", "smoothness": 0}, "smoothness"),
        ({"lengths": [1]}, "one per axis"),
        ({"lengths": [1, math.nan]}, "length above 0"),
        ({"keep": None}, "exactly one"),
        ({"count": 3}, "exactly one"),
        ({"keep": 95}, "up to 1"),
        ({"keep": 0.99}, "lower 'keep'"),
        ({"keep": None, "count": 0}, "from 1 to"),
        ({"keep": None, "count": 10**9}, "from 1 to"),
    ],
)
def test_refusals(change, message):
    good = {
        "kind": "exponential",
        "lengths": [0.1] * 2,
        "smoothness": 1,
        "count": None,
        "keep": 0.5,
    }
    with pytest.raises(InputError, match=message):
        karhunen_loeve(*box(150, 2), **good | change)
