"""Whole Gaussian fields at any points, with no modes.

Points on a lattice, such as the centroids of a box, are drawn by circulant embedding. Other points
are continued from a lattice that covers them. If the field is too long for any useful lattice to
be embedded, they are continued from a few of themselves, which are drawn by a dense factor.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.stochastic.continuation import NUGGET, Continuation, coarse_to_fine
from hsfem_mpi.stochastic.covariance import Covariance
from hsfem_mpi.stochastic.embedding import Embedding, embed
from hsfem_mpi.stochastic.lattice import covering_lattice, lattice_of

# The sites that an embedding may have for each point, on the points' own lattice and on another.
# In 3D, a field as long as the box needs 8 and more.
_OWN_SITES, _COVERING_SITES = 12, 4
_DENSE_POINTS = 1024
_CLOSE_ENOUGH = 0.98  # the correlation of neighbouring sites beyond which more gain nothing


def white_noise(keys: Sequence[int], size: int, stream: int = 0) -> Floats:
    """Draw standard normal numbers (keys x size), independently for each key and stream."""
    noise = np.empty((len(keys), size))
    for row, key in zip(noise, keys, strict=True):
        bits = np.random.PCG64(np.random.SeedSequence(key, spawn_key=(stream,)))
        # Of NumPy's normal generators, only the legacy one is fixed across releases.
        row[:] = np.random.RandomState(bits).standard_normal(size)
    return noise


@dataclass(frozen=True, eq=False)
class DenseFactor:
    """A linear map from white noise to a field, whose first rows hold the most variance."""

    rows: Floats

    @property
    def noise_size(self) -> int:
        return len(self.rows)

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes

    def slowest(self, count: int) -> Ints:
        return np.arange(min(count, len(self.rows)))

    def transform(self, noise: Floats) -> Floats:
        return matmul(noise, self.rows)

    def transposed(self, values: Floats) -> Floats:
        return matmul(values, self.rows.T)


class CirculantField:
    """A stationary field of mean 0 and variance 1 at some points (P x d).

    A draw is a linear map of white noise. The lengths, one for each axis, scale the distances.
    """

    def __init__(self, covariance: Covariance, lengths: Sequence[float], points: Floats) -> None:
        scaled = (points - points.min(axis=0)) / np.asarray(lengths, dtype=float)
        self._start: Embedding | DenseFactor
        # The place of each point among the values that are drawn first, and then continued.
        self._places: Ints
        self._rest: Continuation | None = None
        own = lattice_of(scaled)
        if own and (embedding := embed(covariance, own[0], _OWN_SITES * len(points))):
            self._start, self._places = embedding, own[1]
        elif embedding := _covering_embedding(covariance, scaled):
            self._start = embedding
            self._places = embedding.lattice.size + np.arange(len(points))
            self._rest = Continuation(covariance, embedding.lattice.sites(), scaled)
        else:
            order = coarse_to_fine(scaled)
            first, rest = scaled[order[:_DENSE_POINTS]], scaled[order[_DENSE_POINTS:]]
            self._start, self._places = _cholesky(covariance, first), np.argsort(order)
            if len(rest):
                self._rest = Continuation(covariance, first, rest)

    @property
    def is_exact(self) -> bool:
        """Whether every covariance is right to 1e-4, since no point is continued from others."""
        return self._rest is None

    @property
    def noise_size(self) -> int:
        return self._start.noise_size + (self._rest.noise_size if self._rest else 0)

    @property
    def nbytes(self) -> int:
        return self._start.nbytes + self._places.nbytes + (self._rest.nbytes if self._rest else 0)

    def slowest(self, count: int) -> Ints:
        """Find up to `count` entries of the noise that drive the largest scales, largest first."""
        return self._start.slowest(count)

    def transform(self, noise: Floats) -> Floats:
        """Turn white noise (draws x noise_size) into the field (draws x points)."""
        values = self._start.transform(noise[:, : self._start.noise_size])
        if self._rest:
            rest = self._rest.transform(values, noise[:, self._start.noise_size :])
            values = np.concatenate([values, rest], axis=1)
        return values.take(self._places, axis=1)

    def transposed(self, values: Floats) -> Floats:
        """Apply the transpose of `transform`: from rows x points to rows x noise_size."""
        start = self._start
        first = start.lattice.size if isinstance(start, Embedding) else start.noise_size
        size = first + (self._rest.noise_size if self._rest else 0)
        spread = np.array([np.bincount(self._places, row, size) for row in values], float)
        if not self._rest:
            return start.transposed(spread)
        known, noise = self._rest.transposed(spread[:, first:])
        return np.hstack([start.transposed(spread[:, :first] + known), noise])

    def draw(self, key: int, stream: int = 0) -> Floats:
        """Draw the field at the points. Different keys or streams give independent draws."""
        return self.transform(white_noise([key], self.noise_size, stream))[0]


def _covering_embedding(covariance: Covariance, points: Floats) -> Embedding | None:
    """Embed the finest affordable lattice over the points, unless a dense factor is as fine."""
    extent = points.max(axis=0)
    useful = np.prod(1 + extent / covariance.reach(_CLOSE_ENOUGH))
    sites = int(min(len(points) // 2, useful))
    while sites > _DENSE_POINTS:
        lattice = covering_lattice(extent, sites)
        if embedding := embed(covariance, lattice, _COVERING_SITES * len(points)):
            return embedding
        sites //= 2
    return None


def _cholesky(covariance: Covariance, points: Floats) -> DenseFactor:
    from scipy.linalg import cholesky
    from scipy.spatial.distance import cdist

    matrix = covariance(cdist(points, points)) + NUGGET * np.eye(len(points))
    return DenseFactor(cholesky(matrix))
