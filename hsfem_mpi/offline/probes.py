"""The random forcings whose solutions span the local bases, and the held-out ones."""

from dataclasses import dataclass
from math import prod

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.errors import InputError
from hsfem_mpi.kernels.dense import product
from hsfem_mpi.problem.problem import Problem
from hsfem_mpi.space.space import Space

_COSINES = {1: 128, 2: 32, 3: 12}


def unit_coordinates(space: Space) -> tuple[Floats, Floats]:
    """The free nodes in the unit box (d x n), and the sides of the mesh's bounding box."""
    points = space.mesh.points
    sides = np.ptp(points, axis=0)
    return ((points[space.free] - points.min(axis=0)) / sides).T, sides


def tensor_series(factors: list[Floats], coefficients: Floats) -> Floats:
    """Sums of products of one function per axis (n x q each), for prod(q) x count coefficients."""
    values = np.empty((len(factors[0]), coefficients.shape[1]))
    for part in chunks(len(values), 2**20 // len(coefficients)):
        modes = factors[0][part]
        for factor in factors[1:]:
            modes = (modes[:, :, None] * factor[part, None, :]).reshape(len(modes), -1)
        values[part] = product(modes, coefficients)
    return values


def fourier_factors(space: Space, printed: bool, modes: int | None) -> list[Floats]:
    """1, c sin(2 pi q x) and c cos(2 pi q x) for q <= modes, with c = sqrt 2 or as printed, 2."""
    coordinates, sides = unit_coordinates(space)
    modes = modes or max(1, round((len(space.mesh.points) ** (1 / len(sides)) - 1) / 2))
    if (2 * modes + 1) ** len(sides) * len(space.free) > 2e11:
        raise InputError(
            "basis.fourier_modes: too many for this mesh; lower it, or use white probes"
        )
    factors = []
    for x, side in zip(coordinates, sides, strict=True):
        angles = 2 * np.pi * np.outer(x, np.arange(1, modes + 1))
        waves = (2 if printed else 2**0.5) * np.hstack([np.sin(angles), np.cos(angles)])
        factors.append(np.column_stack([np.ones(len(x)), waves]) / np.sqrt(side))
    return factors


def _normal(seed: int, stream: int, size: int, count: int) -> Floats:
    """size x count. The first columns do not depend on the count."""
    return np.random.default_rng([seed, stream]).standard_normal((count, size)).T


def noise_loads(
    space: Space, kind: str, modes: int | None, count: int, seed: int, stream: int
) -> Floats:
    """n x count loads of white noise, on the nodes or as a Fourier series."""
    if kind == "white":
        return np.sqrt(space.mass)[:, None] * _normal(seed, stream, len(space.free), count)
    factors = fourier_factors(space, kind == "fourier-printed", modes)
    coefficients = _normal(seed, stream, prod(factor.shape[1] for factor in factors), count)
    return space.mass[:, None] * tensor_series(factors, coefficients)


def smooth_loads(
    space: Space, regularity: float, count: int, seed: int, stream: int, leading: int = 0
) -> Floats:
    """n x count loads of random cosine series, which have just under `regularity` derivatives.

    The first `leading` are instead the slowest cosines themselves, which the rest then lack.
    """
    coordinates, sides = unit_coordinates(space)
    numbers = np.arange(max(_COSINES[len(sides)], round((2 * count) ** (1 / len(sides)))))
    factors = [
        np.cos(np.pi * np.outer(x, numbers)) * np.where(numbers, 2**0.5, 1) for x in coordinates
    ]
    # Rounded, so that equally fast cosines keep their order when the domain is scaled.
    stretch = np.round(sides.max() / sides, 6)
    squares = np.square(np.meshgrid(*np.outer(stretch, numbers), indexing="ij")).sum(axis=0).ravel()
    decay = (1 + squares) ** (-regularity / 2 - len(sides) / 4) / np.sqrt(sides.prod())
    coefficients = _normal(seed, stream, len(decay), count)
    slowest = np.argsort(squares, kind="stable")[:leading]
    coefficients[:, :leading] = 0
    coefficients[slowest] = np.eye(leading, count)
    return space.mass[:, None] * tensor_series(factors, decay[:, None] * coefficients)


@dataclass(frozen=True, eq=False)
class Probes:
    loads: Floats  # n x K, on the coarse space if there is one
    emphasis: Floats  # K: how much each counts in the choice of the local bases
    tests: Floats  # n x r held-out loads
    coarse_tests: bool  # whether those lie on the coarse space too


def make_probes(problem: Problem, count: int) -> Probes:
    basis, space, transfer = problem.basis, problem.equation.space, problem.transfer
    seed, size = problem.equation.samples.seed, len(space.free)
    # Enrichment answers the span of the probes exactly, so most of them are the slowest cosines.
    # What it leaves to the local bases looks like the random rest, which therefore counts more.
    leading = 3 * count // 4 if basis.enrich and basis.probes == "smooth" else 0
    if basis.probes == "smooth":
        blocks = [smooth_loads(space, 1, count, seed, 1, leading)]
        tests = smooth_loads(space, 1.5, basis.test_count, seed, 2)
    else:
        blocks = [noise_loads(space, basis.probes, basis.fourier_modes, count, seed, 1)]
        tests = noise_loads(space, basis.probes, basis.fourier_modes, basis.test_count, seed, 2)
    if basis.source_density is not None:
        # Noise on the region has the covariance of its point sources, and sees all of them at once.
        density = basis.source_density / basis.source_density.sum()
        blocks.append(np.sqrt(density)[:, None] * _normal(seed, 3, size, basis.source_count))
        places = np.arange(basis.test_count // 2, basis.test_count)
        tests[:, places] = 0
        tests[np.random.default_rng([seed, 4]).choice(size, len(places), p=density), places] = 1
    blocks += [t.load()[space.free, None] for forcing in basis.included for t in forcing.terms]
    loads = np.hstack(blocks)
    emphasis = np.ones(loads.shape[1])
    emphasis[leading : count + basis.source_count] = 3 if basis.enrich else 1
    # Only a tolerance needs fine solves of the held-out probes.
    coarse_tests = transfer is not None and basis.goal != "tolerance"
    if transfer:
        loads = transfer.prolongation.T @ loads
        tests = transfer.prolongation.T @ tests if coarse_tests else tests
    return Probes(loads, emphasis, tests, coarse_tests)
