"""Whole fields have their covariance. A draw is linear in its noise, so no sampling is needed."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from hsfem_mpi.mesh.box import box_mesh
from hsfem_mpi.stochastic.circulant import CirculantField, white_noise
from hsfem_mpi.stochastic.continuation import Continuation
from hsfem_mpi.stochastic.covariance import Covariance
from hsfem_mpi.stochastic.embedding import embed
from hsfem_mpi.stochastic.lattice import Lattice

NU = 1.2
KINDS = ["exponential", "gaussian", "matern"]


def correlation(kind, first, second, lengths):
    r = cdist(first / lengths, second / lengths)
    if kind == "matern":
        s = np.maximum(np.sqrt(2 * NU) * r, 1e-20)
        return 2 ** (1 - NU) / gamma(NU) * s**NU * kv(NU, s)
    return np.exp(-r if kind == "exponential" else -(r**2) / 2)


def factor(field):
    size = field.noise_size
    return np.concatenate(
        [field.transform(np.eye(min(256, size - k), size, k)) for k in range(0, size, 256)]
    )


def errors(kind, lengths, points):
    """Of the covariances of some points with all."""
    field = CirculantField(Covariance(kind, NU), lengths, points)
    rows, some = factor(field), slice(None, None, 1 + len(points) // 40)
    return field, rows[:, some].T @ rows - correlation(kind, points[some], points, lengths)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("counts", "lengths"),
    [([50], [0.1]), ([11, 8], [0.05, 0.2]), ([7, 1], [0.1, 0.1]), ([4, 3, 3], [0.1, 0.05, 0.15])],
)
def test_a_box_is_exact(kind, counts, lengths):
    points = np.random.default_rng(0).permutation(box_mesh(counts).centroids) - 7
    field, error = errors(kind, lengths, points)
    assert field.is_exact and field.noise_size > len(points)
    assert np.abs(error).max() < 1e-4


@pytest.mark.parametrize("seed", range(12))
def test_any_embedding_is_exact(seed):
    rng = np.random.default_rng(seed)
    dimension, kind = 1 + seed % 3, KINDS[seed // 4]
    counts = tuple(rng.integers(1, [30, 8, 4][dimension - 1], dimension).tolist())
    offsets = rng.random((rng.integers(1, 4), dimension))
    lattice = Lattice(rng.uniform(0.7, 3, dimension), counts, offsets)
    rows, sites = factor(embed(Covariance(kind, NU), lattice, 10**5)), lattice.sites()
    assert np.abs(rows.T @ rows - correlation(kind, sites, sites, 1)).max() < 1e-4


def test_a_rough_field_as_long_as_its_box_is_still_exact():
    lattice = Lattice(np.full(2, 1 / 16), (16, 16), np.zeros((1, 2)))
    rows = factor(embed(Covariance("exponential", NU), lattice, 12 * lattice.size))
    sites = lattice.sites()
    assert np.abs(rows.T @ rows - correlation("exponential", sites, sites, 1)).max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "counts", "power", "lengths"),
    [
        ("exponential", [1500], 4, [0.01]),
        ("exponential", [34, 34], 2, [0.03, 0.04]),
        ("gaussian", [28, 28], 1, [2, 2]),
        ("matern", [28, 28], 2, [0.02, 30]),
        ("matern", [7, 6, 6], 2, [0.5, 0.5, 1]),
    ],
)
def test_graded_meshes_and_long_fields_are_near(kind, counts, power, lengths):
    field, error = errors(kind, lengths, box_mesh(counts).centroids ** power)
    assert not field.is_exact
    assert np.abs(error).max() < 0.02 and np.sqrt(np.mean(error**2)) < 0.002


@pytest.mark.parametrize("length", [1e-40, 1e-4, 0.03, 1e4, 1e40])
def test_no_cell_or_length_blows_up_the_grid(length):
    points = box_mesh([34, 34]).centroids
    points = np.concatenate([points, points[:3] + 1e-7, points[:1]])
    field = CirculantField(Covariance("exponential", NU), [length, length], points)
    assert field.noise_size < 6 * len(points)
    values = field.draw(3)
    assert np.abs(values).max() < 6 and abs(values[-1] - values[0]) < 1e-3
    assert values.std() < 0.05 if length > 1 else 0.8 < values.std() < 1.2


@pytest.mark.parametrize("kind", KINDS)
def test_a_continued_draw_has_the_joint_covariance(kind):
    coarse, fine = (box_mesh([n, n]).centroids / 0.2 for n in (8, 16))
    field = CirculantField(Covariance(kind, NU), [1, 1], coarse)
    continuation, known = Continuation(Covariance(kind, NU), coarse, fine), factor(field)
    size = continuation.noise_size
    known = np.concatenate([known, np.zeros((size, len(coarse)))])
    rows = np.hstack(
        [known, continuation.transform(known, np.eye(len(known), size, size - len(known)))]
    )
    both = np.concatenate([coarse, fine])
    assert np.abs(rows.T @ rows - correlation(kind, both, both, 1)).max() < 0.02


def test_a_large_continuation_has_the_increments():
    """More points than one block of the substitution holds."""
    points = np.sort(np.random.default_rng(0).random(40_000))
    values = CirculantField(Covariance("exponential", NU), [0.001], points[:, None]).draw(0)
    # The exponential field of a line is Markov, so its innovations are white.
    kept = np.exp(-np.diff(points) / 0.001)
    innovations = (values[1:] - kept * values[:-1]) / np.sqrt(1 - kept**2)
    assert innovations.var() == pytest.approx(1, abs=0.03)
    assert abs(np.mean(innovations[1:] * innovations[:-1])) < 0.02


@pytest.mark.slow
def test_rounding_of_the_points_does_not_change_a_draw():
    for points in (box_mesh([34, 34]).centroids, box_mesh([34, 34]).centroids ** 2):
        moved = points * (1 + 1e-15 * np.random.default_rng(0).normal(size=points.shape))
        for length in (0.05, 5):
            fields = (
                CirculantField(Covariance("matern", NU), [length] * 2, p) for p in (points, moved)
            )
            first, second = (field.draw(1) for field in fields)
            assert np.abs(first - second).max() < 1e-7


def test_keys_and_streams_are_independent():
    noise = np.concatenate([white_noise([0, 1, 2**62], 10**4, stream) for stream in (0, 1)])
    assert np.abs(np.cov(noise) - np.eye(6)).max() < 0.05
