"""Circulant embedding: a stationary field on a lattice, as part of a periodic one.

The Fourier transform splits a periodic covariance into one small matrix for each frequency, with
a row for each site of the lattice's box. The field is the inverse transform of their square roots
times white noise. Its covariance is exact if no matrix has a negative eigenvalue.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints, chunks
from hsfem_mpi.stochastic.covariance import Covariance
from hsfem_mpi.stochastic.lattice import Lattice

# The correlation that may wrap around a period, and the variance that dropping the negative
# eigenvalues may add. Their sum bounds the error of every covariance.
_WRAPPED, _NEGATIVE = 9e-5, 1e-5
_GROWTH = 1.125  # of the periods, from one attempt to the next
_ROUNDING = 1e-14  # eigenvalues below this share of the largest are noise
_MATRICES_AT_ONCE = 2**15


@dataclass(frozen=True, eq=False)
class Embedding:
    """A linear map from white noise to the field at the sites of a lattice."""

    lattice: Lattice
    periods: tuple[int, ...]
    roots: Array  # complex: sites of a box x sites of a box x the frequencies of a real transform

    @property
    def noise_size(self) -> int:
        return 2 * self.roots[0].size

    @property
    def nbytes(self) -> int:
        return self.roots.nbytes

    def slowest(self, count: int) -> Ints:
        """Find the entries of the noise that drive the longest waves, longest first."""
        waves = [np.minimum(np.arange(n), n - np.arange(n)) / n for n in self.periods]
        waves[-1] = waves[-1][: self.roots.shape[-1]]
        squared = _sum_of_squares([k / h for k, h in zip(waves, self.lattice.spacing, strict=True)])
        used = np.flatnonzero(_multiplicity(self.periods))
        slow = used[np.argsort(squared.ravel()[used], kind="stable")[:count]]
        # Each wave has a real and an imaginary part, but the constant has only the first.
        entries = (2 * slow[:, None] + [0, 1]).ravel()
        return entries[entries != 1][:count]

    def transform(self, noise: Floats) -> Floats:
        """Turn white noise (draws x noise_size) into the field (draws x sites)."""
        from scipy import fft

        white = np.ascontiguousarray(noise).view(complex).reshape(-1, *self.roots.shape[1:])
        values = self.roots[:, 0] * white[:, :1]
        for column in range(1, len(self.roots)):
            values += self.roots[:, column] * white[:, column, None]
        # Cutting each axis as soon as it is transformed spares the others the padding.
        for axis, count in enumerate(self.lattice.counts[:-1], 2):
            values = fft.ifft(values, axis=axis, norm="forward", overwrite_x=True)
            values = values[(slice(None),) * axis + (slice(count),)]
        values = fft.irfft(values, self.periods[-1], norm="forward")
        return values[..., : self.lattice.counts[-1]].reshape(len(noise), self.lattice.size)

    def transposed(self, values: Floats) -> Floats:
        """Apply the transpose of `transform`: from rows x sites to rows x noise_size."""
        from scipy import fft

        sites = values.reshape(len(values), len(self.roots), *self.lattice.counts)
        waves = fft.rfftn(sites, self.periods, axes=range(2, sites.ndim))
        # The inverse real transform counts each frequency twice, unless it is its own mirror image.
        waves *= 2
        waves[..., _real_planes(self.periods[-1])] /= 2
        white = sum(row.conj() * waves[:, place, None] for place, row in enumerate(self.roots))
        return np.ascontiguousarray(white).reshape(len(values), -1).view(float)


def embed(covariance: Covariance, lattice: Lattice, most: int) -> Embedding | None:
    """Find the smallest embedding that is positive enough, or None if it passes `most` sites."""
    counts = np.array(lattice.counts)
    reach = covariance.reach(_WRAPPED) / lattice.spacing
    flat = (counts == 1) & (np.ptp(lattice.offsets, axis=0) == 0)
    wanted = np.where(flat, 1, counts + np.minimum(counts, np.ceil(reach)))
    while True:
        periods = tuple(_fast_length(math.ceil(length)) for length in wanted)
        if len(lattice.offsets) * math.prod(periods) > most:
            return None
        roots = _roots(_spectrum(covariance, lattice, periods), periods)
        if roots is not None:
            return Embedding(lattice, periods, roots)
        # The period that spans the fewest correlation lengths is the most to blame.
        spans = np.where(flat, np.inf, periods * lattice.spacing)
        wanted = np.where(spans < _GROWTH * spans.min(), _GROWTH * np.array(periods), periods)


def _fast_length(least: int) -> int:
    """Round up to a product of 2, 3 and 5. SciPy's own choice may change, and the draws with it."""
    odd = (3**threes * 5**fives for threes in range(5) for fives in range(4))
    return min(factor << (-(-least // factor) - 1).bit_length() for factor in odd)


def _sum_of_squares(axes: list[Floats]) -> Floats:
    return np.asarray(sum(along**2 for along in np.meshgrid(*axes, indexing="ij", sparse=True)))


def _lags(period: int, count: int, stagger: float) -> Floats:
    """Return the distance, in steps, that stands for each lag around one periodic axis.

    Beyond the lattice they are free. There they level off, since a kink at half the period is
    what makes a long field's eigenvalues negative.
    """
    ahead = np.arange(period) + stagger
    lags, room = np.minimum(np.abs(ahead), period - ahead), period / 2 - count
    return lags - np.maximum(lags - count, 0) ** 2 / (2 * room) if room > 0 else lags


def _spectrum(covariance: Covariance, lattice: Lattice, periods: tuple[int, ...]) -> Array:
    """Compute the lower triangle of each frequency's matrix: frequencies x sites x sites."""
    from scipy import fft

    offsets = lattice.offsets
    frequencies = math.prod(periods[:-1]) * (periods[-1] // 2 + 1)
    spectrum = np.zeros((frequencies, len(offsets), len(offsets)), dtype=complex)
    for row, column in product(range(len(offsets)), repeat=2):
        if column <= row:
            staggers = offsets[row] - offsets[column]
            axes = zip(periods, lattice.counts, staggers, lattice.spacing, strict=True)
            lags = [_lags(period, count, stagger) * step for period, count, stagger, step in axes]
            spectrum[:, row, column] = fft.rfftn(covariance(np.sqrt(_sum_of_squares(lags)))).ravel()
    return spectrum


def _multiplicity(periods: tuple[int, ...]) -> Floats:
    """Count the frequencies that each one of a real transform stands for: itself and its mirror.

    Where the transform holds both, the first stands for the two and the second for none.
    """
    others = periods[:-1]
    place = np.arange(math.prod(others)).reshape(others)
    mirror = place[np.ix_(*(-np.arange(n) for n in others))]
    counts = np.full((*others, periods[-1] // 2 + 1), 2.0)
    counts[..., _real_planes(periods[-1])] = (1 + np.sign(mirror - place))[..., None]
    return counts


def _real_planes(period: int) -> list[int]:
    """List the frequencies of the last axis that are their own mirror images."""
    return [0] if period % 2 else [0, period // 2]


def _roots(spectrum: Array, periods: tuple[int, ...]) -> Array | None:
    """Take the matrices' roots, scaled for the transform, or None if they are too negative."""
    from scipy.linalg import helmert

    sites, multiplicity = spectrum.shape[1], _multiplicity(periods)
    shares = multiplicity / math.prod(periods)
    floor, negative = _ROUNDING * sites * np.abs(spectrum[:, 0, 0]).max(), 0.0
    # The first noise of each frequency moves all sites alike, and so holds most of a long wave.
    mixing = helmert(sites, full=True).T
    roots = np.empty((sites, sites, len(spectrum)), dtype=complex)
    for part in chunks(len(spectrum), _MATRICES_AT_ONCE):
        values, vectors = np.linalg.eigh(spectrum[part])
        negative -= shares.ravel()[part] @ np.minimum(values[:, 0], 0)
        if negative > _NEGATIVE:
            return None
        # The Hermitian root is unique, whatever phases the eigensolver chooses.
        scaled = vectors * np.sqrt(np.maximum(values - floor, 0))[:, None]
        roots[..., part] = np.moveaxis(scaled @ (vectors.conj().swapaxes(1, 2) @ mixing), 0, -1)
    # The inverse transform doubles each term outside the real planes.
    scale = np.sqrt(shares) / 2
    scale[..., _real_planes(periods[-1])] *= 2
    roots *= scale.ravel()
    return roots.reshape(sites, sites, *scale.shape)
