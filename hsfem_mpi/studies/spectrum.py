"""The singular values of T_i, which maps a forcing to the fluctuation of u at one point."""

from collections.abc import Sequence
from math import prod
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Floats, chunks, even_split
from hsfem_mpi.inputs.keys import Keys, loose
from hsfem_mpi.kernels.dense import product
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.offline.probes import fourier_factors, tensor_series
from hsfem_mpi.online.model import Model
from hsfem_mpi.parallel.collective import Round, rounds, together
from hsfem_mpi.parallel.layout import Exchange, runs_of
from hsfem_mpi.parallel.machine import blas_threads, rank_memory, require_memory
from hsfem_mpi.parallel.progress import Progress
from hsfem_mpi.problem.problem import Equation, Problem, check_samples
from hsfem_mpi.problem.settings import BASIS_KEYS
from hsfem_mpi.solvers.samples import Loads, SampleSolver
from hsfem_mpi.space.locate import interpolation
from hsfem_mpi.studies.principal import Principal, spanning_samples


def spectrum(
    source: Problem | Model, point: Sequence[float] | None = None, count: int = 40
) -> Floats:
    """The largest singular values at `point`, by default the node nearest the middle. Collective.

    Forcings have the L2 norm, or with Fourier probes that of their Fourier coefficients.
    """
    is_model = isinstance(source, Model)
    equation = source._stored.equation if isinstance(source, Model) else source.equation
    comm = source._comm if isinstance(source, Model) else source.comm
    space, samples, memory = equation.space, equation.samples, rank_memory(comm)
    with blas_threads():
        with together(comm):
            keys = Keys({"point": point, "count": count}, "spectrum", Path())
            count, loads = keys.integer("count", high=1000), Loads(_point_load(keys, equation))
            basis = _forcing_basis(equation, memory)
        if not is_model:
            check_samples(equation, comm)
        size = len(space.free) if basis is None else basis.shape[1]
        solver = SampleSolver(space, equation.coefficient.at)
        exchange = Exchange(comm, runs_of(even_split(size, comm.size)))

        def responses(dealt: Round) -> Floats:
            """By symmetry, the solution for a point load holds the response to every forcing."""
            with together(comm):
                green = aligned(len(dealt.mine), len(space.free), 1)
                solver.solve(samples.points(dealt.mine), loads, green)
            mine = (
                green[..., 0] * np.sqrt(space.mass)
                if basis is None
                else product(green[..., 0], basis)
            )
            return exchange.in_order(mine, dealt.counts)

        picked = spanning_samples(samples.count, max(1024, 4 * count))
        first = [responses(Round.of(comm, picked[p])) for p in chunks(len(picked), 32 * comm.size)]
        principal, progress = (
            Principal(comm, np.concatenate(first).T),
            Progress(comm, "samples", samples.count),
        )
        for dealt in rounds(comm, samples.count, 64):
            principal.add(responses(dealt), samples.weights(dealt.indices))
            progress.update(dealt.indices[-1] + 1)
        values = principal.eigenvalues()[:count]
    return np.sqrt(values[values > 0])


def _point_load(keys: Keys, equation: Equation) -> Floats:
    mesh, free = equation.space.mesh, equation.space.free
    middle = (mesh.points.min(axis=0) + mesh.points.max(axis=0)) / 2
    nearest = mesh.points[free[((mesh.points[free] - middle) ** 2).sum(axis=1).argmin()]]
    with keys.blame("point"):
        point = keys.numbers("point", (mesh.dimension,), default=nearest)
        load = interpolation(mesh, point[None]).toarray().T[free]
    if not load.any():
        raise keys.error("point", "u is fixed there; choose a point inside")
    return load


def _forcing_basis(equation: Equation, memory: float) -> Floats | None:
    """The loads of the Fourier modes, if the problem probes with them."""
    basis = Keys(equation.description, equation.source, Path()).table("basis", BASIS_KEYS, {})
    kind, space = loose(basis.get("probes", None)), equation.space
    if not kind.startswith("fourier"):
        return None
    modes = basis.integer("fourier_modes", None, high=2**14)
    factors = fourier_factors(space, kind == "fourier-printed", modes)
    count = prod(factor.shape[1] for factor in factors)
    needed = 8.0 * count * (count + 2 * len(space.free))
    require_memory(needed, memory, "the Fourier basis", "lower basis.fourier_modes")
    return space.mass[:, None] * tensor_series(factors, np.eye(count))
