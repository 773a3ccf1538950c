"""The offline stage."""

from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.errors import HsfemError, Stopped
from hsfem_mpi.files.atomic import beside
from hsfem_mpi.files.model import write_model
from hsfem_mpi.files.shared import SharedOutput
from hsfem_mpi.offline.budget import Budget, make_budget
from hsfem_mpi.offline.checkpoint import restore_checkpoint, resumed_probe_count, save_checkpoint
from hsfem_mpi.offline.moments import Moments
from hsfem_mpi.offline.reduction import Outcome, Reduction, best_error
from hsfem_mpi.offline.stopping import Clock
from hsfem_mpi.parallel.collective import say, split, together, warn
from hsfem_mpi.parallel.machine import blas_threads, size_text
from hsfem_mpi.parallel.progress import Progress, duration_text
from hsfem_mpi.parallel.signals import catching_signals
from hsfem_mpi.problem.problem import Problem, check_forcings, check_samples
from hsfem_mpi.solvers.samples import Team

# Work that took longer than this many seconds is saved before a step that may fail.
_WORTH_SAVING = 30
# After this many samples, a build for a tolerance checks that it has enough probes.
_PILOT = 256


@dataclass
class _MoreProbes(Exception):
    """New probes have new cross moments, so the pass starts again."""

    count: int
    cause: str


class Build:
    """One run of the offline stage, which may resume an earlier one. Collective."""

    def __init__(
        self, problem: Problem, path: Path, time_limit: float | None, interval: float, keep: bool
    ) -> None:
        self._problem, self._path, self._interval, self._keep = problem, path, interval, keep
        self._comm, self._checkpoint = problem.comm, beside(path, "checkpoint")
        self._clock, self._saved = Clock(problem.comm, time_limit), 0
        self._sampling_seconds = 0.0

    def run(self) -> None:
        problem, comm, equation = self._problem, self._comm, self._problem.equation
        with ExitStack() as stack:
            stack.enter_context(blas_threads())
            stack.enter_context(catching_signals())
            output = stack.enter_context(
                SharedOutput(comm, self._path, "model", equation.description)
            )
            count = resumed_probe_count(problem, self._checkpoint)
            budget = make_budget(problem, count)
            check_samples(equation, comm)
            check_forcings(equation.forcings, comm)
            while True:
                team = Team(split(comm, budget.team_size), budget.split)
                try:
                    with closing(Moments(problem, count, team, self._path.parent)) as moments:
                        self._sample(moments, budget)
                        outcome, unmet = self._reduce(moments)
                        summary = self._summary(moments, outcome, unmet)
                        write_model(
                            output, moments.columns, outcome.reduced, moments.sampled(), summary
                        )
                    break
                except _MoreProbes as need:
                    say(comm, f"{need.cause}; starting again with {need.count} probes")
                    count, budget = need.count, make_budget(problem, need.count)
                del moments
                self._drop_checkpoint()
        if not self._keep:
            self._drop_checkpoint()
        if unmet:
            warn(comm, unmet)
        say(comm, f"built {self._path} in {duration_text(self._clock.elapsed())}")

    def _sample(self, moments: Moments, budget: Budget) -> None:
        """Bring the moments to the last sample, or stop with a checkpoint."""
        comm, count = self._comm, self._problem.equation.samples.count
        restore_checkpoint(moments, self._checkpoint)
        self._saved = moments.done
        ranks = f"{comm.size} rank{'s' * (comm.size > 1)}"
        say(
            comm,
            f"{moments.layout.pattern.size} free nodes, {count} samples, "
            f"{moments.columns.spanning} probes; {ranks}, about {size_text(budget.peak)} each",
        )
        if budget.team_size > 1 or budget.split == "mesh":
            say(comm, f"teams of {budget.team_size} split each sample's {budget.split}")
        if moments.done:
            say(comm, f"resuming from {self._checkpoint} at sample {moments.done}")
        progress = Progress(comm, "samples", count, moments.done)
        started = self._clock.elapsed()
        self._clock.reason_to_stop()
        # A part of a sparse grid is no rule.
        pilot = count if self._problem.equation.samples.order else min(count, _PILOT)
        while moments.done < count:
            try:
                moments.add_round(budget.share, pilot if moments.done < pilot else count)
            except HsfemError:
                if self._clock.unsaved() > _WORTH_SAVING:
                    with suppress(HsfemError):
                        self._save(moments)
                raise
            if moments.done == pilot:
                self._check_probes(moments)
            progress.update(moments.done)
            self._stop_if_asked(moments, timed=moments.done < count)
            if self._clock.unsaved() > self._interval:
                self._save(moments)
        self._sampling_seconds = self._clock.elapsed() - started
        moments.free_buffers()
        if self._keep or self._clock.unsaved() > _WORTH_SAVING:
            self._save(moments)

    def _check_probes(self, moments: Moments) -> None:
        """Ask for more probes if K is open and would need nearly full bases for the tolerance."""
        problem, basis, count = self._problem, self._problem.basis, moments.probe_count
        if basis.goal != "tolerance" or basis.count_is_given or problem.transfer:
            return
        excess = 1.7 * best_error(moments) / basis.target
        wanted = (count + 1) * (1.1 * excess) ** (problem.equation.space.mesh.dimension / 3)
        wanted = min(basis.max_probe_count, 8 * int(np.ceil(wanted / 8)) - 1)
        while (
            wanted > count
            and make_budget(problem, wanted, self._comm.size).peak > 0.6 * problem.parallel.memory
        ):
            wanted -= 8
        if excess > 1 and wanted > count:
            raise _MoreProbes(wanted, f"{count} probes are too few for the tolerance")

    def _reduce(self, moments: Moments) -> tuple[Outcome, str | None]:
        """The model, and what falls short of the goal, if anything."""
        basis, reduction = self._problem.basis, Reduction(moments)
        if basis.goal == "threshold":
            sizes, failing = reduction.candidates.within(basis.target)
            unmet = None
            if failing := self._comm.allreduce(failing):
                unmet = f"{failing} nodes miss basis.threshold with {moments.probe_count} probes"
                full = not reduction.candidates_exhausted()
                if moments.probe_count < basis.max_probe_count and full:
                    raise _MoreProbes(min(2 * moments.probe_count, basis.max_probe_count), unmet)
                unmet += "; raise the threshold" + " or basis.max_probe_count" * bool(full)
            return reduction.at(sizes), unmet
        if basis.goal != "tolerance":
            average = basis.target if basis.goal == "size" else np.inf
            return reduction.at(reduction.ranking.sizes(average)), None
        outcome = reduction.to_tolerance(basis.target, lambda: self._stop_if_asked(moments, False))
        if outcome.errors is None or outcome.errors.max() <= basis.target:
            return outcome, None
        mend = (
            f"raise basis.probe_count from {moments.probe_count} to {2 * moments.probe_count + 1}"
        )
        if self._problem.transfer:
            mend = "refine basis.coarse"
        elif reduction.candidates_exhausted():
            mend = "rounding in the moments allows no more functions"
            if self._problem.equation.samples.signed:
                mend = 'the sparse grid allows no more functions; use samples.rule = "sobol"'
        return outcome, (
            f"basis.tolerance = {basis.target:g} is not met: the held-out probes reach "
            f"E = {outcome.errors.max():.2g}; {mend}, or accept a larger tolerance"
        )

    def _stop_if_asked(self, moments: Moments, timed: bool) -> None:
        if reason := self._clock.reason_to_stop(timed):
            self._save(moments)
            raise Stopped(
                f"stopped by {reason} after {moments.done} of "
                f"{self._problem.equation.samples.count} samples, with the checkpoint "
                f"{self._checkpoint}; the same command resumes"
            )

    def _save(self, moments: Moments) -> None:
        if moments.done != self._saved:
            save_checkpoint(moments, self._checkpoint)
            self._saved = moments.done
            say(self._comm, f"checkpoint at sample {moments.done}")
        self._clock.mark_saved()

    def _drop_checkpoint(self) -> None:
        with together(self._comm):
            for suffix in ("", ".partial", ".lock") if self._comm.rank == 0 else ():
                Path(f"{self._checkpoint}{suffix}").unlink(missing_ok=True)

    def _summary(self, moments: Moments, outcome: Outcome, unmet: str | None) -> dict[str, Any]:
        basis, sizes = self._problem.basis, outcome.reduced.matrix.sizes - 1
        return {
            "k_mean": float(sizes.mean()),
            "k_max": int(sizes.max()),
            "probes": moments.columns.spanning,
            "tolerance": basis.target if basis.goal == "tolerance" else None,
            "held_out_error": None if outcome.errors is None else float(outcome.errors.max()),
            "sampling_error": moments.sampling_error(),
            "warning": unmet,
            "build_seconds": self._clock.elapsed(),
            "sampling_seconds": self._sampling_seconds,
            "build_ranks": self._comm.size,
        }
