"""The probes: the random forcings with which the range finders sample T_i.

Section 4.4 draws K of them to span the bases (step 2) and holds r out as tests (step 1). The
paper's probes are white noise in the Fourier basis of section 4.2. Smooth probes are an addition.
"""

from dataclasses import dataclass
from math import ceil, prod

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.space import Space
from hsfem_mpi.fem.transfer import Transfer
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.method.settings import BasisSettings

# The default number of probes, and the least that known forcings or a lack of memory lower it to.
USUAL_PROBE_COUNT, FEWEST_CHOSEN_PROBES = 39, 12
# Each use of random numbers has its own stream of the seed. Stored checkpoints depend on them.
_PROBE_STREAM, _TEST_STREAM, _SOURCE_STREAM, _TEST_SOURCE_STREAM, SKETCH_STREAM = 1, 2, 3, 4, 6
DUAL_STREAM = 7
# The cosines along each axis of a smooth series, by dimension.
_COSINES = {1: 128, 2: 32, 3: 12}
# Derivatives of the smooth probes, and of the held-out ones, which stand for users' forcings.
_PROBE_REGULARITY, _TEST_REGULARITY = 1, 1.5
# Under enrichment, what is left to the local bases looks like the random probes. So those count
# more than the cosines and the included forcings.
_RANDOM_EMPHASIS = 3
_MOST_FOURIER_FLOPS = 2e11


def probe_count_for(wanted: float) -> int:
    """Round up a number of probes, so that a row [1, snapshots] fills whole vector registers."""
    return LANES * ceil((wanted + 1) / LANES) - 1


def most_useful_probes(sample_count: int) -> int:
    """Count the probes from which a build on so few samples can still learn something.

    On M samples, a node has only M - 1 random functions. With just as many probes, the bases would
    interpolate the samples and be wild between them, so the build takes twice as many.
    """
    return probe_count_for(2 * (sample_count - 1)) if sample_count > 1 else 1


def unit_coordinates(space: Space) -> tuple[Floats, Floats]:
    """Return the free nodes scaled to the unit box (d x n), and the sides of the mesh's box."""
    points = space.points
    sides = np.ptp(points, axis=0)
    return ((points[space.free] - points.min(axis=0)) / sides).T, sides


def tensor_series(factors: list[Floats], coefficients: Floats) -> Floats:
    """Evaluate series whose terms are products of one function for each axis.

    factors[axis] (n x q) holds the q functions of that axis at the nodes. `coefficients` has a row
    for each product, and a column for each series.
    """
    values = np.empty((len(factors[0]), coefficients.shape[1]))
    for part in chunks(len(values), 2**20 // len(coefficients)):
        modes = factors[0][part]
        for factor in factors[1:]:
            modes = (modes[:, :, None] * factor[part, None, :]).reshape(len(modes), -1)
        values[part] = matmul(modes, coefficients)
    return values


def fourier_factors(space: Space, printed: bool, modes: int | None) -> list[Floats]:
    """Evaluate 1, c sin(2 pi q x) and c cos(2 pi q x) on each axis, for q up to `modes`.

    They are orthonormal for c = sqrt(2). With `printed`, c is 2, as the paper prints it.
    """
    coordinates, sides = unit_coordinates(space)
    modes = modes or max(1, round((space.size ** (1 / len(sides)) - 1) / 2))
    if (2 * modes + 1) ** len(sides) * len(space.free) > _MOST_FOURIER_FLOPS:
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
    """Draw size x count normal numbers. The first columns do not depend on the count."""
    return np.random.default_rng([seed, stream]).standard_normal((count, size)).T


def noise_loads(
    space: Space, kind: str, modes: int | None, count: int, seed: int, stream: int
) -> Floats:
    """Draw n x count loads of white noise, either on the nodes or as a Fourier series."""
    if kind == "white":
        return np.sqrt(space.mass)[:, None] * _normal(seed, stream, len(space.free), count)
    factors = fourier_factors(space, kind == "fourier-printed", modes)
    coefficients = _normal(seed, stream, prod(factor.shape[1] for factor in factors), count)
    return space.mass[:, None] * tensor_series(factors, coefficients)


def smooth_loads(
    space: Space, regularity: float, count: int, seed: int, stream: int, leading: int = 0
) -> Floats:
    """Draw n x count loads of random cosine series, with just under `regularity` derivatives.

    The cosine of wave number kappa has the amplitude (1 + |kappa|^2)^(-regularity/2 - d/4). The
    first `leading` loads are instead the slowest cosines themselves, which the other loads omit.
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


def _cosine_count(count: int, enrich: bool) -> int:
    """Count the probes that are plain slow cosines, whose span enrichment answers exactly."""
    return 3 * count // 4 if enrich else 0


def smooth_probes(space: Space, count: int, seed: int, enrich: bool) -> Floats:
    leading = _cosine_count(count, enrich)
    return smooth_loads(space, _PROBE_REGULARITY, count, seed, _PROBE_STREAM, leading)


@dataclass(frozen=True, eq=False)
class Probes:
    """The loads that a build solves on every sample: K to learn from, and r held out as tests."""

    count: int  # of the ordinary ones, which the sources and the included forcings follow
    loads: Floats  # n x K, on the coarse space if there is one
    emphasis: Floats  # K: how much each counts in the choice of the local bases
    tests: Floats  # n x r held-out loads
    coarse_tests: bool  # whether those lie on the coarse space too
    included: Floats  # the last of `loads`, on the fine space


def make_probes(
    space: Space, basis: BasisSettings, count: int, seed: int, transfer: Transfer | None = None
) -> Probes:
    if basis.probes == "smooth":
        cosines = _cosine_count(count, basis.enrich)
        blocks = [smooth_probes(space, count, seed, basis.enrich)]
        tests = smooth_loads(space, _TEST_REGULARITY, basis.test_count, seed, _TEST_STREAM)
    else:
        cosines, kind, modes = 0, basis.probes, basis.fourier_modes
        blocks = [noise_loads(space, kind, modes, count, seed, _PROBE_STREAM)]
        tests = noise_loads(space, kind, modes, basis.test_count, seed, _TEST_STREAM)
    if basis.source_density is not None:
        # Noise on the region has the covariance of its point sources, and sees all of them at once.
        density = basis.source_density / basis.source_density.sum()
        noise = _normal(seed, _SOURCE_STREAM, len(density), basis.source_count)
        blocks.append(np.sqrt(density)[:, None] * noise)
        _replace_by_sources(tests[:, basis.test_count // 2 :], density, seed)
    own = [load[space.free] for forcing in basis.included for load in forcing.loads()]
    if basis.includes_by_default:
        own = list({load.tobytes(): load for load in own if load.any()}.values())
    included = np.array(own).reshape(-1, len(space.free)).T
    loads = np.hstack([*blocks, included])
    emphasis = np.ones(loads.shape[1])
    if basis.enrich:
        emphasis[cosines : count + basis.source_count] = _RANDOM_EMPHASIS
    # Only a tolerance needs fine solves of the held-out probes.
    coarse_tests = transfer is not None and basis.goal != "tolerance"
    if transfer:
        loads = transfer.prolongation.T @ loads
        tests = transfer.prolongation.T @ tests if coarse_tests else tests
    return Probes(count, loads, emphasis, tests, coarse_tests, included)


def _replace_by_sources(loads: Floats, density: Floats, seed: int) -> None:
    generator = np.random.default_rng([seed, _TEST_SOURCE_STREAM])
    nodes = generator.choice(len(density), loads.shape[1], p=density)
    loads[:] = 0
    loads[nodes, np.arange(len(nodes))] = 1
