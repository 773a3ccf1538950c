"""The C kernels against dense algebra, with tiles of both widths and with BLAS alone."""

import numpy as np
import pytest
from support import gap

from hsfem_mpi.arrays import offsets_of
from hsfem_mpi.kernels.banded import BandedSums, CovarianceStack, banded
from hsfem_mpi.kernels.blocks import BlockMatrix
from hsfem_mpi.kernels.dense import matmul, variances
from hsfem_mpi.kernels.frontal import Frontal
from hsfem_mpi.kernels.moments import EntrySums, Segment, add_moments
from hsfem_mpi.kernels.native import connect_blas, native
from hsfem_mpi.kernels.pattern import Pattern
from hsfem_mpi.kernels.simplicial import Simplicial
from hsfem_mpi.kernels.symbolic import SymbolicFactor


@pytest.fixture(params=range(12))
def rng(request):
    connect_blas(native(), tiles=request.param % 3 > 0, is_narrow=request.param % 3 == 2)
    yield np.random.default_rng(request.param)
    connect_blas(native(), tiles=True)


def random_pattern(rng):
    size = int(rng.integers(1, 60))
    pairs = rng.integers(size, size=(2, int(rng.integers(0, 4 * size))))
    return Pattern.of(size, *np.hstack([pairs, [np.arange(size)] * 2]))[0]


def random_matrix(rng, pattern, sizes, definite):
    """A dense symmetric matrix with this block pattern, and its lower blocks."""
    present = np.zeros((pattern.size,) * 2)
    present[pattern.rows, pattern.columns] = 1
    dense = np.tril(present.repeat(sizes, 0).repeat(sizes, 1))
    dense *= rng.standard_normal(dense.shape)
    dense += dense.T
    signs = 1 if definite else rng.choice([-1, 1], len(dense))
    np.fill_diagonal(dense, signs * (np.abs(dense).sum(axis=1) + 1))
    at = offsets_of(sizes)
    pairs = zip(pattern.rows, pattern.columns, strict=True)
    return dense, np.concatenate(
        [dense[at[i] : at[i + 1], at[j] : at[j + 1]].ravel() for i, j in pairs]
    )


def test_product_takes_any_view(rng):
    for _ in range(60):
        m, k, n = rng.choice([0, 1, 2, 5, 6, 7, 8, 9, 31, 33, 40, 47, 130, 400], 3)
        a, b = rng.standard_normal((2, m + 1, 2 * k)), rng.standard_normal((2, k, n + 3))
        a = a[:, 1:, ::2] if rng.random() < 0.3 else a[:, 1:, :k]
        a, b = (
            np.swapaxes(np.swapaxes(v, 1, 2).copy(), 1, 2) if rng.random() < 0.4 else v
            for v in (a, b[..., :n])
        )
        for left, right in ((a, b), (a[0], b), (a, b[1]), (a[1], b[0])):
            np.testing.assert_allclose(matmul(left, right), left @ right, atol=1e-11)


def test_simplicial_solves_each_lane(rng):
    pattern = random_pattern(rng)
    kernel, ones = Simplicial(SymbolicFactor.of(pattern)), np.ones(pattern.size, dtype=int)
    pairs = [random_matrix(rng, pattern, ones, True) for _ in range(rng.integers(1, 9))]
    factors = np.empty((len(pairs), kernel.size))
    assert kernel.factor(np.array([values for _, values in pairs]), factors) > 0
    for (dense, _), factor in zip(pairs, factors, strict=True):
        for width in (1, 8, 24, 48, 56, 104):
            loads = rng.standard_normal((pattern.size, width))
            kernel.solve(factor, loads, solutions := np.empty_like(loads))
            assert gap(solutions, np.linalg.solve(dense, loads)) < 1e-12
    loads = rng.standard_normal((len(pairs), pattern.size))
    wanted = [np.linalg.solve(dense, load) for (dense, _), load in zip(pairs, loads, strict=True)]
    for _ in range(2):
        kernel.solve_each(loads, solutions := np.empty_like(loads))
        assert gap(solutions, np.array(wanted)) < 1e-12
    assert kernel.factor(-pairs[0][1][None] * 0, factors) == 0


@pytest.mark.parametrize("definite", [True, False])
@pytest.mark.parametrize("largest", [1, 5, 30])
def test_frontal_solves_block_matrices(rng, definite, largest):
    pattern = random_pattern(rng)
    sizes = rng.integers(1, largest + 1, pattern.size)
    dense, values = random_matrix(rng, pattern, sizes, definite)
    kernel = Frontal(SymbolicFactor.of(pattern), sizes)
    factor = np.empty(kernel.size)
    assert (kernel.factor(values, factor) > 0) == (np.diag(dense).min() > 0)
    for width in (1, 3, 40):
        loads = rng.standard_normal((len(dense), width))
        kernel.solve(factor, loads, solutions := np.empty_like(loads))
        assert gap(solutions, np.linalg.solve(dense, loads)) < 1e-11
        assert (
            gap(BlockMatrix(pattern, sizes, sizes, values).symmetric_times(solutions), loads)
            < 1e-11
        )


@pytest.mark.parametrize(
    ("narrow", "wide"),
    [
        (1, 2),
        (5, 9),
        (33, 41),
        *(pytest.param(*sizes, marks=pytest.mark.slow) for sizes in [(32, 40), (9, 97), (5, 150)]),
    ],
)
@pytest.mark.parametrize("is_wide", [True, False])
def test_moments_are_the_sums(rng, narrow, wide, is_wide):
    pattern, count, stride = random_pattern(rng), int(rng.integers(1, 300)), 8 * -(-wide // 8)
    u, shift = (
        rng.standard_normal((count, pattern.size, stride)),
        rng.random((pattern.size, stride)),
    )
    a, weights = rng.standard_normal((count, pattern.entries)), rng.standard_normal(count)
    maps, counts = np.tile(np.eye(narrow), (pattern.size, 1, 1)), np.full(pattern.size, narrow - 1)
    if not is_wide:
        counts = rng.integers(0, narrow, pattern.size)
        maps[:, 1:, 1:] = rng.standard_normal(maps[:, 1:, 1:].shape)
        maps *= (np.arange(narrow) <= counts[:, None])[:, :, None]
    functions = None if is_wide else maps[:, 1:, 1:][np.arange(narrow - 1) < counts[:, None]]
    nodes = BandedSums.zeros(pattern.size, wide)
    entries = EntrySums.zeros(pattern, narrow - 1, counts, is_wide, functions)
    order, cut = rng.permutation(pattern.size), count // 3
    segments = [
        Segment(np.ascontiguousarray(u[:cut, order]), np.argsort(order), a[:cut], weights[:cut]),
        Segment(u[cut:], np.arange(pattern.size), a[cut:], weights[cut:]),
    ]
    for _ in range(2):
        add_moments(segments, shift, nodes, entries)
    y = np.concatenate([np.ones((count, pattern.size, 1)), (u - shift)[:, :, : wide - 1]], axis=2)
    whole = 2 * np.einsum("s,sia,sib->iab", weights, y, y)
    assert gap(nodes.values, banded(whole)) < 1e-12
    means = whole[:, 1:, :1] / whole[:, :1, :1]
    covariances = whole[:, 1:, 1:] / whole[:, :1, :1] - means * means.transpose(0, 2, 1)
    assert gap(CovarianceStack(nodes, wide - 1)[:], covariances) < 1e-9
    x = np.einsum("iab,sib->sia", maps, y[:, :, :narrow])
    wanted = np.einsum(
        "se,sea,seb->eab", weights[:, None] * a, x[:, pattern.rows], x[:, pattern.columns]
    )
    assert gap(entries.stack(slice(0, pattern.entries), narrow), 2 * wanted) < 1e-12


@pytest.mark.parametrize("size", [7, 96, 97, 150])
def test_variances_are_the_quadratic_forms(rng, size):
    sizes, width = rng.integers(0, 4, 5), int(rng.integers(1, 40))
    start, roots = offsets_of(sizes + 1), rng.standard_normal((5, size, size))
    covariance = roots @ roots.transpose(0, 2, 1)
    functions, alpha = rng.standard_normal((sizes.sum(), size)), rng.standard_normal((size, width))
    c = rng.standard_normal((start[-1], width))
    own = np.split(functions, offsets_of(sizes)[1:-1])
    z = np.array([alpha + v.T @ c[start[i] + 1 : start[i + 1]] for i, v in enumerate(own)])
    wanted = np.einsum("iaf,iab,ibf->if", z, covariance, z)
    larger = np.pad(covariance, [(0, 0), (0, 3), (0, 3)], constant_values=np.nan)
    for matrices in covariance, larger[:, :size, :size], np.asfortranarray(covariance):
        assert gap(variances(matrices, start, functions, alpha, c), wanted) < 1e-12
