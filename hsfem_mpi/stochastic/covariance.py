"""Stationary covariances of unit variance, as functions of the scaled distance r."""

import math
from functools import lru_cache

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import InputError, quoted, suggestion

KINDS = ("exponential", "gaussian", "matern", "spherical")

# Between these correlation lengths, squares of scaled distances fit in a double.
SHORTEST, LONGEST = 1e-50, 1e50

_SMOOTHEST = 50.0
_SPHERICAL_SLOPE = 1.5  # at r = 0, where that of the exponential covariance is 1
# Below exp(−100) nothing counts, and products of smaller numbers become slow subnormals.
_FARTHEST = 100.0
_NEAREST_REACH = 1e-6
_LOG_NEAREST, _LOG_FARTHEST, _KNOTS = -36.0, math.log(2 * _FARTHEST), 2**14
_STEP = (_LOG_FARTHEST - _LOG_NEAREST) / _KNOTS


class Covariance:
    """exp(−r), exp(−r²/2), or Matérn's 2^(1−ν)/Γ(ν) · s^ν K_ν(s) with s = √(2ν) · r.

    The spherical one is 1 − 3r/2 + r³/2 up to r = 1, and then 0. It is as rough as ν = 1/2.
    """

    def __init__(self, kind: str, smoothness: float) -> None:
        if kind not in KINDS:
            raise InputError(f"unknown covariance {quoted(kind)}; {suggestion(kind, KINDS)}")
        if kind == "matern" and not 0 < smoothness <= _SMOOTHEST:
            raise InputError(
                f"the smoothness is {smoothness:g}; use a value above 0 and up to "
                f"{_SMOOTHEST:g}, or 'gaussian' for a smoother field"
            )
        self.kind = kind
        self.nu = {"exponential": 0.5, "spherical": 0.5, "gaussian": math.inf}.get(kind, smoothness)

    def __call__(self, r: Floats) -> Floats:
        if self.kind == "spherical":
            within = np.minimum(r, 1.0)
            return (1 - within) ** 2 * (1 + within / 2)
        if math.isinf(self.nu):
            return _decay(-0.5 * r * r)
        if self.nu not in (0.5, 1.5, 2.5):
            return _matern(self.nu, math.sqrt(2 * self.nu) * r)
        # With t = −s, these are 1, 1 − t and 1 − t + t²/3, times exp(t). Temporaries are slow.
        t = -math.sqrt(2 * self.nu) * r
        if self.nu == 0.5:
            return _decay(t)
        values = t * (1 / 3 if self.nu == 2.5 else 0.0)
        values -= 1
        values *= t
        values += 1
        values *= _decay(t)
        return values

    def reach(self, correlation: float) -> float:
        """Find the distance at which the correlation falls to this value, or up to 3% beyond."""
        distances = np.geomspace(_NEAREST_REACH, _FARTHEST**2, 1024)
        return float(distances[np.count_nonzero(self(distances[:-1]) > correlation)])

    def modes_per_volume(self, dimension: int, keep: float) -> float:
        """Estimate by Weyl's law how many modes per unit of scaled volume hold the share `keep`."""
        from scipy import special

        # The spectral density is a normal one, or Student's with 2ν degrees of freedom.
        if math.isinf(self.nu):
            squared = special.chdtri(dimension, 1 - keep)
        else:
            squared = dimension * special.fdtri(dimension, 2 * self.nu, keep)
        radius = min(math.sqrt(squared), 1e30)
        if self.kind == "spherical":
            radius *= _SPHERICAL_SLOPE
        return (radius / math.sqrt(4 * math.pi)) ** dimension / math.gamma(dimension / 2 + 1)


def _decay(exponent: Floats) -> Floats:
    """Compute the exponential of negative numbers, in place."""
    if exponent.min(initial=0) < -_FARTHEST:
        np.maximum(exponent, -_FARTHEST, out=exponent)
    return np.exp(exponent, out=exponent)


def _matern(nu: float, s: Floats) -> Floats:
    """Interpolate Matérn's covariance by cubics in log s, since Bessel functions are too slow."""
    place = (np.log(np.clip(s, math.exp(_LOG_NEAREST), 2 * _FARTHEST)) - _LOG_NEAREST) / _STEP
    piece = np.minimum(place.astype(np.intp), _KNOTS - 1)
    place -= piece
    cubic, *lower = _matern_pieces(nu)
    values = cubic[piece]
    for coefficient in lower:
        values *= place
        values += coefficient[piece]
    values[s == 0] = 1.0
    return values


@lru_cache(maxsize=4)
def _matern_pieces(nu: float) -> tuple[Floats, ...]:
    """Compute the coefficients of Hermite's interpolant on each piece, highest power first."""
    from scipy.special import kve

    log_s = np.linspace(_LOG_NEAREST, _LOG_FARTHEST, _KNOTS + 1)
    s = np.exp(log_s)
    log_factor = (1 - nu) * math.log(2) - math.lgamma(nu) + nu * log_s - s
    value = np.exp(log_factor + np.log(kve(nu, s)))
    slope = -_STEP * s * np.exp(log_factor + np.log(kve(nu - 1, s)))
    # K_ν overflows only where the covariance is 1 to eleven digits.
    near = ~np.isfinite(value)
    value[near], slope[near] = 1.0, 0.0
    rise, left, right = np.diff(value), slope[:-1], slope[1:]
    return left + right - 2 * rise, 3 * rise - 2 * left - right, left, value[:-1]
