"""The offline stage of section 5.1, from the probes to the reduced model."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from hsfem_mpi.arrays import Ints
from hsfem_mpi.fem.sample_solver import Team
from hsfem_mpi.method.basis_size import Ranking, are_exhausted, by_threshold, to_tolerance
from hsfem_mpi.method.probes import make_probes
from hsfem_mpi.method.projection import GalerkinProjection, TestedModel
from hsfem_mpi.method.range_finders import find_candidates
from hsfem_mpi.offline.parts import snapshots_of
from hsfem_mpi.offline.sampling import SamplingPass
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.problem import Problem


@dataclass
class TooFewProbes(Exception):
    """New probes have new cross moments, so the stage must start again with `count` of them."""

    count: int
    cause: str


class Supervisor(Protocol):
    """What stands around the stage: it may resume, save or stop the work between its steps."""

    def rounds(self, sampling: SamplingPass) -> Iterator[Ints]:
        """The indices of the samples still to take, a round at a time."""

    def pause(self) -> None:
        """Called between the long steps that follow the sampling."""


def offline_stage(
    problem: Problem, probe_count: int, team: Team, folder: Path, supervisor: Supervisor
) -> tuple[SamplingPass, TestedModel, str | None]:
    """The finished pass, the model, and how it falls short of the goal, if it does. Collective."""
    equation, basis = problem.equation, problem.basis
    with collective_errors(problem.comm):
        seed = equation.samples.seed
        probes = make_probes(equation.space, basis, probe_count, seed, problem.transfer)
        snapshots = snapshots_of(problem, probes)

    # Section 4.4, steps 1 to 3: solve for the probes on every sample, and keep the sums.
    sampling = SamplingPass(problem, probes, snapshots, team, folder)
    for indices in supervisor.rounds(sampling):
        sampling.add(indices)
    covariances = sampling.moments.covariances()

    # Steps 4 and 5: each node's candidates for its basis.
    emphasis = np.ones(snapshots.basis_count)
    if basis.degree is None and equation.system.storage is None:
        emphasis = probes.emphasis
    candidates = find_candidates(covariances, basis, emphasis)

    # Step 6 and section 5.1: the sizes of the bases, and the coupled stiffness matrix.
    project = GalerkinProjection(
        snapshots, probes, equation.samples, sampling.moments, covariances, candidates,
        basis.enrich, problem.parallel,
    )  # fmt: skip
    return sampling, *_sized_model(problem, project, supervisor)


def _sized_model(
    problem: Problem, project: GalerkinProjection, supervisor: Supervisor
) -> tuple[TestedModel, str | None]:
    basis = problem.basis
    if basis.goal == "threshold":
        return _by_threshold(problem, project)
    if basis.goal == "tolerance":
        return _by_tolerance(problem, project, supervisor)
    ranking = Ranking(problem.comm, project.candidates.eigenvalues)
    return project(ranking.sizes(basis.target if basis.goal == "size" else np.inf)), None


def _by_threshold(problem: Problem, project: GalerkinProjection) -> tuple[TestedModel, str | None]:
    basis, count = problem.basis, project.probes.count
    sizes, failing = by_threshold(problem.comm, project.candidates, basis.target)
    if not failing:
        return project(sizes), None
    shortfall = f"{failing} nodes miss basis.threshold with {count} probes"
    if are_exhausted(problem.comm, project.candidates):
        return project(sizes), f"{shortfall}; raise the threshold"
    if count < basis.max_probe_count:
        # Algorithm 2 doubles K.
        raise TooFewProbes(min(2 * count, basis.max_probe_count), shortfall)
    return project(sizes), f"{shortfall}; raise the threshold or basis.max_probe_count"


def _by_tolerance(
    problem: Problem, project: GalerkinProjection, supervisor: Supervisor
) -> tuple[TestedModel, str | None]:
    def attempt(sizes: Ints) -> TestedModel:
        supervisor.pause()
        return project(sizes)

    tolerance, count = problem.basis.target, project.probes.count
    model = to_tolerance(project.covariances, project.candidates, attempt, tolerance)
    if model.error is None or model.error <= tolerance:
        return model, None
    if problem.transfer:
        fix = "refine basis.coarse"
    elif not are_exhausted(problem.comm, project.candidates):
        fix = f"raise basis.probe_count from {count} to {2 * count + 1}"
    elif problem.equation.samples.has_negative_weights:
        fix = 'the sparse grid allows no more functions; use samples.rule = "sobol"'
    else:
        fix = "rounding in the moments allows no more functions"
    return model, (
        f"basis.tolerance = {tolerance:g} is not met: the held-out probes reach "
        f"E = {model.error:.2g}; {fix}, or accept a larger tolerance"
    )
