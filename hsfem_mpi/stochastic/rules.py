"""Equal-weight sample rules with random access: a point depends on (seed, stream, index) alone.

Random bits come straight from NumPy's bit generators, whose output is fixed across releases.
"""

from functools import lru_cache
from importlib import resources
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import InputError
from hsfem_mpi.stochastic.distributions import Distributions

Words = NDArray[np.uint64]

_DIGITS = 52  # of a coordinate: with half a unit added, it is still an exact double
_INDEX_BITS = 32
_GROUP = 4  # bits of a Sobol' index looked up at once
_MONTE_CARLO, _SOBOL = range(2)


def monte_carlo(distributions: Distributions, indices: Ints, seed: int, stream: int = 0) -> Floats:
    """Draw independent points (len(indices) × m) from a counter-based generator."""
    wanted, places = np.unique(_checked(indices), return_inverse=True)
    entropy = _entropy(seed, stream, _MONTE_CARLO)
    blocks = -(-distributions.count // 4)  # Philox gives four words per count
    words = np.empty((len(wanted), 4 * blocks), dtype=np.uint64)
    run_starts = np.flatnonzero(np.diff(wanted, prepend=-2) != 1)
    for first, last in pairwise([*run_starts, len(wanted)]):
        run = words[first:last]
        generator = np.random.Philox(entropy, counter=int(wanted[first]) * blocks)
        run[:] = np.reshape(generator.random_raw(run.size), run.shape)
    return _points(distributions, words[places, : distributions.count] >> np.uint64(64 - _DIGITS))


def sobol(distributions: Distributions, indices: Ints, seed: int, stream: int = 0) -> Floats:
    """Draw Sobol' points (len(indices) × m), with a linear scrambling and a digital shift.

    Each (seed, stream) is an independent scrambling.
    """
    indices = _checked(indices)
    if indices.max(initial=0) >= 2**_INDEX_BITS:
        raise InputError(f"a Sobol' sequence has 2^{_INDEX_BITS} points; ask for fewer")
    digital_shift, tables = _scrambled(distributions.count, seed, stream)
    gray = indices ^ (indices >> 1)
    digits = np.tile(digital_shift, (len(indices), 1))
    for table in tables:
        if not gray.any():
            break
        digits ^= table[gray % 2**_GROUP]
        gray >>= _GROUP
    return _points(distributions, digits)


def _checked(indices: Ints) -> Ints:
    indices = np.asarray(indices, dtype=np.int64)
    if indices.min(initial=0) < 0:
        raise InputError("a sample index is negative; count samples from 0")
    return indices


def _entropy(seed: int, stream: int, rule: int) -> "np.random.SeedSequence":
    if seed < 0 or stream < 0:
        raise InputError("the seed or its stream is negative; use a whole number from 0 up")
    return np.random.SeedSequence(seed, spawn_key=(rule, stream))


def _points(distributions: Distributions, digits: Words) -> Floats:
    """Take the middle of each binary cell, which is never 0 or 1."""
    return distributions.from_unit((digits.astype(np.float64) + 0.5) * 2.0**-_DIGITS)


@lru_cache(maxsize=16)
def _scrambled(count: int, seed: int, stream: int) -> tuple[Words, Words]:
    """Draw the digital shift (m), and sums of direction numbers (groups × 2^_GROUP × m)."""
    generator = np.random.PCG64(_entropy(seed, stream, _SOBOL))
    words = np.reshape(generator.random_raw(count * (_INDEX_BITS + 1)), (count, _INDEX_BITS + 1))
    noise = words.T >> np.uint64(64 - _DIGITS)
    plain = direction_numbers(count)
    directions = np.zeros_like(plain)
    for digit in range(_INDEX_BITS):
        # One column of a random unit lower triangular matrix over GF(2).
        column = (noise[digit] | np.uint64(1 << (_DIGITS - 1))) >> np.uint64(digit)
        directions ^= column * ((plain >> np.uint64(_INDEX_BITS - 1 - digit)) & np.uint64(1))
    groups = _INDEX_BITS // _GROUP
    tables = np.zeros((groups, 1, count), dtype=np.uint64)
    for bit in range(_GROUP):
        tables = np.concatenate([tables, tables ^ directions[bit::_GROUP, None]], axis=1)
    return noise[-1].copy(), tables


@lru_cache(maxsize=4)
def direction_numbers(count: int) -> Words:
    """Compute the direction numbers of `scipy.stats.qmc.Sobol`, as 32-bit fractions (32 × count).

    They are built from SciPy's table because its engine cannot jump to an index, scrambles by a
    generator whose use may change between releases, and is slow to import.
    """
    source = resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with source.open("rb") as file, np.load(file) as table:
        polynomial, initial = table["poly"][:count], table["vinit"][:count]
    if len(polynomial) < count:
        raise InputError(f"Sobol' points have {len(polynomial):,} variables at most; use rule 'mc'")
    degree = np.frexp(polynomial)[1] - 1
    odd = np.zeros((_INDEX_BITS, count), dtype=np.int64)
    odd[: initial.shape[1]] = initial.T
    for j in range(_INDEX_BITS):
        axes = np.flatnonzero(degree <= j)
        degrees = degree[axes]
        new = odd[j - degrees, axes]
        for lag in range(1, degrees.max(initial=0) + 1):
            used = (lag <= degrees) & (polynomial[axes] >> np.maximum(degrees - lag, 0)) & 1
            new ^= used * (odd[j - lag, axes] << lag)
        odd[j, axes] = new
    odd[:, :1] = 1  # the first axis is van der Corput's sequence
    return (odd << np.arange(_INDEX_BITS - 1, -1, -1)[:, None]).astype(np.uint64)
