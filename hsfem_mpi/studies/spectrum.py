"""The singular values of T_i, which maps a forcing to the fluctuation of u at one point.

Section 4.1 of the paper defines it, and section 6.2.1 draws them.
"""

from collections.abc import Iterator, Sequence
from math import prod
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, even_split
from hsfem_mpi.calibration.problem import conditioned
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.problem import ProblemSource
from hsfem_mpi.fem.sample_solver import RightHandSides
from hsfem_mpi.fem.space import Space
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.mesh.locate import interpolation
from hsfem_mpi.method.pod import StreamingPod, subspace_samples
from hsfem_mpi.method.probes import fourier_factors, tensor_series
from hsfem_mpi.online.model import Model
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.layout import Exchange, runs_of
from hsfem_mpi.parallel.machine import blas_threads, rank_memory, require_memory
from hsfem_mpi.parallel.progress import Progress
from hsfem_mpi.parallel.rounds import map_samples
from hsfem_mpi.problem import Problem, check_samples, require_steady

# The samples that span the Ritz space at least, and those on each rank in a round.
_SUBSPACE, _SHARE = 1024, 64


def spectrum(
    source: Model | Problem | ProblemSource, point: Sequence[float] | None = None, count: int = 40
) -> Floats:
    """Find the singular values of the paper's operator T_i at one point. All ranks must call it.

    T_i maps a forcing to u - E u at one point. Forcings have the L2 norm, or with Fourier probes
    that of their Fourier coefficients. Values that fall fast mean that a small basis will do.

    Args:
        source: A `Model`, a `Problem`, or a path or mapping that `load_problem` takes.
        point: The point's coordinates. The default is the node nearest to the middle of the mesh.
        count: How many values to find at most.

    Returns:
        The largest singular values, falling.

    Example:
        >>> import hsfem_mpi as hs
        >>> rod = {"mesh": {"cells": [64]}, "coefficient": {"modes": [0.5]}}
        >>> hs.spectrum(rod, [0.5], 1).round(2)  # the SD of 1/a, over sqrt(48)
        array([0.09])
    """
    holder = source.stage if isinstance(source, Model) else conditioned(source)
    equation, comm = holder.equation, holder.comm
    space, samples, memory = equation.space, equation.samples, rank_memory(comm)
    with lockstep(comm), blas_threads():
        with collective_errors(comm):
            require_steady(equation)
            keys = Keys({"point": point, "count": count}, "spectrum", Path())
            count, loads = (
                keys.integer("count", high=1000),
                RightHandSides(_point_load(keys, space)),
            )
            if isinstance(holder, Problem):
                kind, modes = holder.basis.probes, holder.basis.fourier_modes
            else:
                kind, modes = holder.stored.probe_kind()
            basis = _forcing_basis(space, kind, modes, memory)
        if not isinstance(source, Model):
            check_samples(equation, comm)
        size = len(space.free) if basis is None else basis.shape[1]
        solver = equation.time.solver()
        exchange = Exchange(comm, runs_of(even_split(size, comm.size)))

        def respond(omega: Floats, _: Ints) -> Floats:
            """By symmetry, the solution for a point load holds the response to every forcing."""
            green = aligned(len(omega), len(space.free), 1)
            solver.solve(equation.system.at(omega), loads, green)
            if basis is None:
                return green[..., 0] * np.sqrt(space.mass)
            return matmul(green[..., 0], basis)

        def responses(
            chosen: int | Ints, progress: Progress | None = None
        ) -> Iterator[tuple[Ints, Floats]]:
            rounds = map_samples(comm, chosen, _SHARE, samples.points, respond, None, progress)
            return ((taken.indices, exchange.in_order(y, taken.counts)) for taken, y in rounds)

        picked = subspace_samples(samples.count, max(_SUBSPACE, 4 * count))
        pod = StreamingPod(comm, np.concatenate([y for _, y in responses(picked)]).T)
        for indices, y in responses(samples.count, Progress(comm, "samples", samples.count)):
            pod.add(y, samples.weights(indices))
        values = pod.eigenvalues()[:count]
    return np.sqrt(values[values > 0])


def _point_load(keys: Keys, space: Space) -> Floats:
    mesh, free = space.mesh, space.free
    middle = (mesh.points.min(axis=0) + mesh.points.max(axis=0)) / 2
    nearest = mesh.points[free[((mesh.points[free] - middle) ** 2).sum(axis=1).argmin()]]
    with keys.blame("point"):
        point = keys.numbers("point", (mesh.dimension,), default=nearest)
        load = interpolation(mesh, point[None]).toarray().T[free]
    if not load.any():
        raise keys.error("point", "u is fixed there; choose a point inside")
    return load


def _forcing_basis(space: Space, kind: str, modes: int | None, memory: float) -> Floats | None:
    """Make the loads of the Fourier modes, if the problem's probes are Fourier series."""
    if not kind.startswith("fourier"):
        return None
    factors = fourier_factors(space, kind == "fourier-printed", modes)
    count = prod(factor.shape[1] for factor in factors)
    needed = 8.0 * count * (count + 2 * len(space.free))
    require_memory(needed, memory, "the Fourier basis", "lower basis.fourier_modes")
    return space.mass[:, None] * tensor_series(factors, np.eye(count))
