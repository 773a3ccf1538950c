"""The offline stage of section 5.1, from the probes to the reduced model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from hsfem_mpi.arrays import Ints
from hsfem_mpi.formats.model import SampleRecords
from hsfem_mpi.method.basis_size import Ranking, are_exhausted, by_threshold, to_tolerance
from hsfem_mpi.method.moments import Covariances
from hsfem_mpi.method.pilot import Shortlist, choose_shortlist
from hsfem_mpi.method.projection import GalerkinProjection, TestedModel
from hsfem_mpi.method.range_finders import Candidates, find_candidates
from hsfem_mpi.offline.budget import Budget
from hsfem_mpi.offline.large_models import is_large, with_factors, with_superposition
from hsfem_mpi.offline.parts import probes_and_snapshots
from hsfem_mpi.offline.sampling import SamplingPass
from hsfem_mpi.offline.strategy import TooFewCandidates, TooFewProbes
from hsfem_mpi.parallel.collective import allreduce_sum
from hsfem_mpi.problem import Problem


class Supervisor(Protocol):
    """Resumes, saves or stops the work between the steps of the offline stage."""

    def resume(self, sampling: SamplingPass) -> None:
        """Restore any saved work. The stage calls this before its first round."""

    def pilot_rounds(self, sampling: SamplingPass) -> Iterator[Ints]:
        """Yield the indices of the pilot's remaining samples, a round at a time."""

    def rounds(self, sampling: SamplingPass) -> Iterator[Ints]:
        """Yield the indices of the remaining samples of the pass, a round at a time."""

    def pause(self) -> None:
        """Take the chance to stop, between the long steps that follow the sampling."""


@dataclass(frozen=True, eq=False)
class Outcome:
    sampling: SamplingPass
    records: SampleRecords
    model: TestedModel
    shortfall: str | None  # how the model falls short of its goal


def offline_stage(
    problem: Problem, budget: Budget, folder: Path, supervisor: Supervisor
) -> Outcome:
    """Build the reduced model (section 5.1). All ranks must call it.

    It solves for the probes on every sample, chooses each node's basis, and assembles the coupled
    matrix. `folder` takes the scratch files.
    """
    probes, snapshots = probes_and_snapshots(problem, budget.strategy.probe_count)
    sampling = SamplingPass(problem, probes, snapshots, budget, folder)
    supervisor.resume(sampling)

    # Section 4.4, steps 1 and 2, on a pilot of a few samples: solve for the probes.
    for indices in supervisor.pilot_rounds(sampling):
        sampling.add_to_pilot(indices)
    # Steps 3 to 5: each node's covariance and its eigenvectors, by `find_candidates`.
    sampling.start_pass(_shortlist(problem, sampling))
    if sampling.shortlist and problem.basis.goal == "size":
        # A checkpoint may have been begun for smaller bases.
        ranking = Ranking(problem.comm, sampling.shortlist.candidates.eigenvalues)
        _require_shortlisted(sampling, ranking.sizes(problem.basis.target))

    # Section 5.4: solve for the probes on every sample, and keep the sums.
    for indices in supervisor.rounds(sampling):
        sampling.add(indices)
    moments, records = sampling.finish()
    # Without a pilot, steps 3 to 5 take all samples.
    covariances, shortlist = moments.covariances(), sampling.shortlist
    candidates = shortlist.candidates if shortlist else _candidates(problem, sampling, covariances)

    # Step 6 and section 5.1: `_sized_model` chooses the sizes of the bases. For each choice,
    # `project` makes the bases and assembles the coupled stiffness matrix.
    project = GalerkinProjection(
        snapshots, probes, sampling.samples, moments, covariances, candidates, bool(shortlist),
        problem.basis.enrich, problem.parallel,
    )  # fmt: skip
    model, shortfall = _sized_model(problem, sampling, project, supervisor)

    if is_large(problem.equation, snapshots.count, model.reduced.matrix.sizes):
        model = with_factors(problem, snapshots, covariances, model)
        model = with_superposition(problem, snapshots, sampling.team, model)
    return Outcome(sampling, records, model, shortfall)


def _candidates(problem: Problem, sampling: SamplingPass, covariances: Covariances) -> Candidates:
    return find_candidates(covariances, problem.basis, sampling.snapshots.emphasis(sampling.probes))


def _shortlist(problem: Problem, sampling: SamplingPass) -> Shortlist | None:
    """Choose the shortlist from the finished pilot, or else return a checkpoint's, if any."""
    if sampling.pilot is None:
        return sampling.shortlist
    sampling.free_buffers()
    pilot, strategy = sampling.pilot.sums.finish(), sampling.strategy
    candidates = _candidates(problem, sampling, pilot.covariances())
    shortlist = choose_shortlist(pilot, candidates, problem.basis, strategy.least_size)
    return shortlist if strategy.is_full else shortlist.trimmed(pilot)


def _require_shortlisted(sampling: SamplingPass, sizes: Ints) -> None:
    if sampling.shortlist and not sampling.strategy.is_full:
        sums = [(sizes > sampling.shortlist.counts).sum(), sizes.sum(), len(sizes)]
        beyond, total, nodes = allreduce_sum(sampling.layout.comm, sums)
        if beyond:
            raise TooFewCandidates(total / nodes)


def _sized_model(
    problem: Problem, sampling: SamplingPass, project: GalerkinProjection, supervisor: Supervisor
) -> tuple[TestedModel, str | None]:
    basis, shortlist = problem.basis, sampling.shortlist

    def attempt(sizes: Ints) -> TestedModel:
        _require_shortlisted(sampling, sizes)
        if basis.goal == "tolerance":
            supervisor.pause()
        return project(sizes)

    if basis.goal == "threshold":
        return _by_threshold(problem, project)
    if basis.goal == "tolerance":
        return _by_tolerance(problem, project, attempt, shortlist.counts if shortlist else None)
    ranking = Ranking(problem.comm, project.candidates.eigenvalues)
    return attempt(ranking.sizes(basis.target if basis.goal == "size" else np.inf)), None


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
    problem: Problem,
    project: GalerkinProjection,
    attempt: Callable[[Ints], TestedModel],
    shortlist: Ints | None,
) -> tuple[TestedModel, str | None]:
    tolerance, count = problem.basis.target, project.probes.count
    eigenvalues = project.candidates.eigenvalues
    model = to_tolerance(project.moments, eigenvalues, attempt, tolerance, shortlist)
    if model.error is None or model.error <= tolerance:
        return model, None
    if problem.transfer:
        fix = "refine basis.coarse"
    elif not are_exhausted(problem.comm, project.candidates):
        fix = f"raise basis.probe_count from {count} to {2 * count + 1}"
    elif problem.equation.samples.has_negative_weights:
        fix = 'the bases cannot grow further on this sparse grid; use samples.rule = "sobol"'
    else:
        fix = "rounding errors keep the bases from growing further"
    return model, (
        f"basis.tolerance = {tolerance:g} is not met: the held-out probes reach "
        f"E = {model.error:.2g}; {fix}, or accept a larger tolerance"
    )
