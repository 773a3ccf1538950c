"""A whole Gaussian field as a function of a few entries of omega.

The field is a linear map of white noise. The first entries stand in for the noise of the largest
scales, which keeps most of the gain of Sobol' points. The last is a key: its bits seed the rest of
the noise. So a draw follows from its own entries alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints, chunks
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.stochastic.circulant import CirculantField, DenseFactor, white_noise
from hsfem_mpi.stochastic.continuation import Continuation
from hsfem_mpi.stochastic.covariance import Covariance
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.karhunen_loeve import karhunen_loeve

LEADING_VARIABLES = 64
# Keys are uniform on a range that no normal variable reaches, so that one is known when seen.
_LOWEST_KEY, _HIGHEST_KEY = 1024.0, 2048.0
# Up to here, all Karhunen–Loève modes cost a fraction of a second, and no map gains more.
_EXPANDED_CELLS = 1024
_NOISE_AT_ONCE = 2**18
_CONTINUATION_STREAM, _FURTHER_STREAM = 1, 2


@dataclass(frozen=True, eq=False)
class WholeField:
    """A field of mean 0 and variance 1 on a mesh. Its map is made when first needed."""

    covariance: Covariance
    lengths: Floats
    centroids: Floats
    volumes: Floats
    leading: int  # the number of standard normal variables before the key

    @property
    def width(self) -> int:
        return self.leading + 1

    @property
    def is_expanded(self) -> bool:
        """Whether the leading variables are those of the Karhunen–Loève modes."""
        return len(self.centroids) <= _EXPANDED_CELLS

    @property
    def nbytes(self) -> int:
        """The memory of the map, and of a draw's noise and its transforms."""
        return self.map.nbytes + 3 * 8 * max(self.map.noise_size, _NOISE_AT_ONCE)

    @property
    def laws(self) -> Distributions:
        """The laws of the field's entries: the leading variables, and then the key."""
        return Distributions.normals(self.leading).with_uniform(_LOWEST_KEY, _HIGHEST_KEY)

    def is_keyed(self, omega: Floats) -> bool:
        """Say whether omega holds the field's own entries, and not the variables of `expansion`."""
        return omega.shape[1] == self.width and bool((omega[:, -1] >= _LOWEST_KEY).all())

    def at(self, omega: Floats) -> Floats:
        """Draw the field (cells x samples), from its entries or the variables of `expansion`."""
        if not self.is_keyed(omega):
            return matmul(self.expansion.T, omega.T)
        values = np.empty((len(omega), len(self.centroids)))
        for part in chunks(len(omega), _NOISE_AT_ONCE // self.map.noise_size):
            noise = white_noise(_keys(omega[part]), self.map.noise_size)
            noise[:, self._slowest] = omega[part, : len(self._slowest)]
            values[part] = self.map.transform(noise)
        return values.T

    def further_noise(self, omega: Floats, size: int) -> Floats:
        """Draw standard normals (size x samples) from the keys, independently of the field."""
        return white_noise(_keys(omega), size, _FURTHER_STREAM).T

    def specimen(self) -> Floats:
        """Make one fixed draw, which shows whether another installation draws the same fields."""
        return self.at(np.append(np.ones(self.leading), _LOWEST_KEY)[None])[:, 0]

    def leading_part(self, omega: Floats, cells: Ints) -> Floats:
        """Compute the mean on some cells (cells x samples), given the leading variables."""
        modes = self._leading_modes[:, cells].astype(float)
        return matmul(modes.T, omega[:, : len(modes)].T)

    def continued(self, points: Floats) -> "ContinuedField":
        """Continue the field's draws to other points."""
        origin = self.centroids.min(axis=0)
        known, new = ((some - origin) / self.lengths for some in (self.centroids, points))
        return ContinuedField(self, Continuation(self.covariance, known, new))

    @cached_property
    def expansion(self) -> Floats:
        """All Karhunen–Loève modes. Only small meshes and smooth fields have few enough."""
        return self._modes(count=None, keep=1.0)

    def _modes(self, count: int | None, keep: float | None) -> Floats:
        kind, smoothness, lengths = self.covariance.kind, self.covariance.nu, self.lengths.tolist()
        points, volumes = self.centroids, self.volumes
        return karhunen_loeve(points, volumes, kind, lengths, smoothness, count, keep).modes

    @cached_property
    def map(self) -> CirculantField | DenseFactor:
        """The linear map from white noise to the field."""
        if not self.is_expanded:
            return CirculantField(self.covariance, self.lengths.tolist(), self.centroids)
        # Counting the modes keeps those of tiny cells too, which hold no share of the variance.
        return DenseFactor(self._modes(count=len(self.centroids), keep=None))

    @cached_property
    def _slowest(self) -> Ints:
        return self.map.slowest(self.leading)

    @cached_property
    def _leading_modes(self) -> Array:
        """The leading variables' modes, in single precision, which is enough to rank samples."""
        modes = np.empty((len(self._slowest), len(self.centroids)), dtype=np.float32)
        for mode, entry in zip(modes, self._slowest, strict=True):
            mode[:] = self.map.transform(np.eye(1, self.map.noise_size, entry))[0]
        return modes


@dataclass(frozen=True, eq=False)
class ContinuedField:
    """The draws of a whole field, at other points than its centroids."""

    field: WholeField
    continuation: Continuation

    def at(self, omega: Floats) -> Floats:
        """Draw the field at the points (points x samples), from its entries of omega."""
        noise = white_noise(_keys(omega), self.continuation.noise_size, _CONTINUATION_STREAM)
        return self.continuation.transform(self.field.at(omega).T, noise).T


def _keys(omega: Floats) -> Sequence[int]:
    return list(map(int, omega[:, -1].astype(np.float64).view(np.uint64)))
