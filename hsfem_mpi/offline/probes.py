"""The random forcings whose solutions span the local bases, and the held-out ones."""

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


def random_loads(
    space: Space, kind: str, modes: int | None, count: int, seed: int, stream: int
) -> Floats:
    """n x count loads of white noise, of a Fourier series, or of a cosine series that decays."""
    if kind == "white":
        return np.sqrt(space.mass)[:, None] * _normal(seed, stream, len(space.free), count)
    if kind == "smooth":
        coordinates, sides = unit_coordinates(space)
        numbers = np.arange(_COSINES[len(sides)])
        factors = [
            np.cos(np.pi * np.outer(x, numbers)) * np.where(numbers, 2**0.5, 1) for x in coordinates
        ]
        waves = np.meshgrid(*(numbers * sides.max() / side for side in sides), indexing="ij")
        decay = 1 / (1 + sum(wave**2 for wave in waves)).reshape(-1, 1) / np.sqrt(sides.prod())
    else:
        factors = fourier_factors(space, kind == "fourier-printed", modes)
        decay = np.ones((prod(factor.shape[1] for factor in factors), 1))
    coefficients = decay * _normal(seed, stream, len(decay), count)
    return space.mass[:, None] * tensor_series(factors, coefficients)


def make_probes(problem: Problem, count: int) -> tuple[Floats, Floats, bool]:
    """The probe loads, the held-out loads, and whether the latter lie on the coarse space.

    Only a tolerance needs fine solves of the held-out probes.
    """
    basis, space, transfer = problem.basis, problem.equation.space, problem.transfer
    seed, size = problem.equation.samples.seed, len(space.free)
    blocks = [random_loads(space, basis.probes, basis.fourier_modes, count, seed, 1)]
    tests = random_loads(space, basis.probes, basis.fourier_modes, basis.test_count, seed, 2)
    if basis.source_density is not None:
        # Noise on the region has the covariance of its point sources, and sees all of them at once.
        density = basis.source_density / basis.source_density.sum()
        blocks.append(np.sqrt(density)[:, None] * _normal(seed, 3, size, basis.source_count))
        places = np.arange(basis.test_count // 2, basis.test_count)
        tests[:, places] = 0
        tests[np.random.default_rng([seed, 4]).choice(size, len(places), p=density), places] = 1
    blocks += [t.load()[space.free, None] for forcing in basis.included for t in forcing.terms]
    probes = np.hstack(blocks)
    if transfer is None:
        return probes, tests, False
    coarse_tests = basis.goal != "tolerance"
    restriction = transfer.prolongation.T
    return restriction @ probes, restriction @ tests if coarse_tests else tests, coarse_tests
