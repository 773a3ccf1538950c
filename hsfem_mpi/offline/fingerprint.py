"""Telling whether a checkpoint belongs to a problem.

A fingerprint is a length, a sum with scattered signs and a norm. Unlike a hash, it survives the
rounding of another processor, on which a job may resume.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.fem.system import System
from hsfem_mpi.fem.terms import Diffusion, MatrixTerm, Term
from hsfem_mpi.offline.sampling import SamplingPass
from hsfem_mpi.parallel.collective import allreduce_sum
from hsfem_mpi.parallel.rounds import map_samples
from hsfem_mpi.problem import Problem
from hsfem_mpi.stochastic.coefficient import Coefficient

Fingerprints = list[list[float]]

# The signs are quadratic residues of the positions. Stored checkpoints depend on these primes.
_PERIOD, _MODULUS = 1_000_003, 65_521
_AGREEMENT = 1e-8


def fingerprints(*arrays: ArrayLike, first: int = 0) -> Fingerprints:
    """Fingerprint each array. `first` is where it starts, if it is part of a longer one."""
    prints = []
    for given in arrays:
        array = given
        if isinstance(given, sparse.sparray):
            array = given @ np.cos(np.arange(given.shape[1]))
        flat, mixed, norm = np.asarray(array).reshape(-1), 0.0, 0.0
        for part in chunks(len(flat), 2**18):
            values = flat[part].astype(float)
            places = np.arange(first + part.start, first + part.stop) % _PERIOD
            mixed += values @ (places * places % _MODULUS / (_MODULUS // 2) - 1)
            norm += values @ values
        prints.append([len(flat), mixed, norm])
    return prints


def agree(ours: Fingerprints, theirs: Fingerprints) -> bool:
    mine, stored = np.array(ours), np.array(theirs, dtype=float)
    if mine.shape != stored.shape or not mine.size:
        return mine.shape == stored.shape
    norms = mine[:, 2]
    scale = np.column_stack([np.zeros(len(norms)), np.sqrt(norms), norms])
    return bool((np.abs(mine - stored) <= _AGREEMENT * scale).all())


def signature(problem: Problem, sampling: SamplingPass, done: int) -> dict[str, Fingerprints]:
    """Fingerprint all that the first `done` samples depend on, table by table.

    All ranks must call it.
    """
    system, transfer, probes = problem.equation.system, problem.transfer, sampling.probes
    space, operator, coefficient = system.space, system.operator, system.coefficient
    boundary = system.boundary
    datum = [boundary.datum] if boundary.datum else []
    coarse = [transfer.prolongation, transfer.average] if transfer else []
    shapes = [
        sampling.snapshots.count,
        problem.basis.stores(sampling.snapshots.count),
        probes.coarse_tests,
    ]
    functionals = [
        part
        for quantity in problem.equation.functionals
        for vector in (quantity.weights, quantity.offset)
        for part in (vector.constant, vector.slope)
    ]
    prints = {
        "mesh": fingerprints(space.points - space.points.min(axis=0), space.cells),
        "boundary": fingerprints(
            system.space.free,
            boundary.dirichlet,
            boundary.loads,
            *operator.matrix_terms().values(),
            *datum,
        ),
        "coefficient": fingerprints(
            coefficient.mean,
            coefficient.modes,
            coefficient.exponential,
            *(part for term in operator.terms for part in _term_parts(term)),
            operator.pattern.columns,
            *_whole_field_parts(coefficient),
            *_parameter_parts(system),
        ),
        "samples": _sample_fingerprints(problem, done),
        "basis": fingerprints(probes.loads, probes.tests, *shapes, *coarse),
        "quantities": fingerprints(*functionals),
    }
    if storage := system.storage:
        initial = np.zeros(0) if storage.initial is None else storage.initial
        shifts = np.log(storage.timeline.shifts(0))
        prints = {"time": fingerprints(storage.mass, initial, shifts)} | prints
    return prints


def shift_count(stored: dict[str, Fingerprints]) -> int | None:
    """Count the shifts of the build with this signature, or return None if it is steady."""
    return int(stored["time"][-1][0]) if "time" in stored else None


def _term_parts(term: Term) -> list[ArrayLike]:
    """List the arrays that define a term. Those of a `MatrixTerm` count under the boundary."""
    if isinstance(term, MatrixTerm):
        return []
    if isinstance(term, Diffusion):
        return [term.anisotropy]
    local = term.local_matrices()
    return [local.rows, local.columns, local.matrices, local.places]


def _whole_field_parts(coefficient: Coefficient) -> list[ArrayLike]:
    """List each whole field with a draw, since a program that draws otherwise must not resume."""
    parts: list[ArrayLike] = []
    for term in coefficient.whole_terms:
        field, whole = term.field, term.whole
        parts += [field.std, np.log(whole.lengths), 1 / whole.covariance.nu, whole.specimen()]
        if given := field.conditioning:
            parts += [given.places, given.std, given.errors, given.weights]
    return parts


def _parameter_parts(system: System) -> list[ArrayLike]:
    found = system.coefficient.parameters
    if found is None:
        return []
    return [found.is_lognormal, found.scale, found.of_cell, found.places(system.operator.factors)]


def _sample_fingerprints(problem: Problem, done: int) -> Fingerprints:
    comm, samples = problem.comm, problem.equation.samples
    width = problem.equation.system.inputs.width

    def of_run(omega: Floats, indices: Ints) -> Floats:
        first = int(indices[0]) if len(indices) else 0
        prints = fingerprints(omega, first=first * width)
        return np.array(prints + fingerprints(samples.weights(indices), first=first))

    rounds = map_samples(comm, done, 2**18 // (width + 1), samples.points, of_run)
    return allreduce_sum(comm, sum((prints for _, prints in rounds), np.zeros((2, 3)))).tolist()
