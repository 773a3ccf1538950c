"""Running the offline stage to its end: budgets, checkpoints, stops and fresh starts."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Ints
from hsfem_mpi.errors import HsfemError, Stopped, counted
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.formats.model import BuildSummary, OwnErrors, write_model
from hsfem_mpi.formats.shared import SharedOutput
from hsfem_mpi.formats.spool import write_with_room
from hsfem_mpi.io.atomic import beside
from hsfem_mpi.method.pilot import SPARE, pilot_size
from hsfem_mpi.method.projection import TestedModel
from hsfem_mpi.offline.budget import make_budget
from hsfem_mpi.offline.checkpoint import Checkpoint
from hsfem_mpi.offline.probe_count import check_probe_count
from hsfem_mpi.offline.sampling import SamplingPass
from hsfem_mpi.offline.stage import offline_stage
from hsfem_mpi.offline.strategy import Strategy, TooFewCandidates, TooFewProbes
from hsfem_mpi.parallel.collective import log_once, warn_once
from hsfem_mpi.parallel.failures import is_shared
from hsfem_mpi.parallel.machine import blas_threads, size_text
from hsfem_mpi.parallel.progress import Progress, duration_text
from hsfem_mpi.parallel.signals import catching_signals
from hsfem_mpi.parallel.stopping import Clock
from hsfem_mpi.problem import Problem, check_forcings, check_samples

# Work that took longer than this many seconds is saved before a step that may fail.
_WORTH_SAVING = 30
# A pilot is not stopped or saved in its first so many seconds.
_SHORT_PILOT = 2.0


def build_model(
    problem: Problem, path: Path, time_limit: float | None, interval: float, keep_checkpoint: bool
) -> None:
    """Write the model file, resuming from its checkpoint if there is one. All ranks must call it.

    `interval` is the time between checkpoints, and `time_limit` the time after which to stop, both
    in seconds.
    """
    comm, clock = problem.comm, Clock(problem.comm, time_limit)
    with blas_threads(), catching_signals(), ExitStack() as stack:
        checkpoint = Checkpoint.find(problem, beside(path, "checkpoint"), keep_checkpoint)
        problem, equation = checkpoint.problem, checkpoint.problem.equation
        output = stack.enter_context(SharedOutput(comm, path, "model", equation.description))
        attempt = _Attempt(problem, checkpoint.strategy, clock, checkpoint, interval)
        check_samples(equation, comm)
        check_forcings(equation.forcings, comm)
        while True:
            try:
                shortfall = attempt.run(output, path.parent, keep_checkpoint)
                break
            except (TooFewProbes, TooFewCandidates) as need:
                strategy = _next_strategy(problem, attempt.strategy, need, keep_checkpoint)
            attempt = _Attempt(problem, strategy, clock, checkpoint, interval)
            checkpoint.remove()
    if not keep_checkpoint:
        checkpoint.remove()
    if shortfall:
        warn_once(comm, shortfall)
    log_once(comm, f"built {path} in {duration_text(clock.elapsed())}")


def _next_strategy(
    problem: Problem, last: Strategy, need: TooFewProbes | TooFewCandidates, is_kept: bool
) -> Strategy:
    if isinstance(need, TooFewProbes):
        log_once(problem.comm, f"{need.cause}; starting again with {need.count} probes")
        return Strategy.of(problem, need.count, is_kept)
    log_once(
        problem.comm,
        f"the pilot kept too few candidates for bases of k = {need.size:.1f}; "
        "starting again with larger ones",
    )
    return Strategy.of(problem, last.probe_count, is_kept, SPARE**2 * need.size)


class _Attempt:
    """The `Supervisor` of one run of the offline stage, with one strategy. Every rank has one."""

    def __init__(
        self,
        problem: Problem,
        strategy: Strategy,
        clock: Clock,
        checkpoint: Checkpoint,
        interval: float,
    ) -> None:
        self._problem, self._comm, self.strategy = problem, problem.comm, strategy
        self._clock, self._checkpoint, self._interval = clock, checkpoint, interval
        self._budget = make_budget(problem, strategy)
        self._round = self._budget.share * self._comm.size
        self._sampling: SamplingPass | None = None
        self._saved, self._sampling_seconds = (0, 0), 0.0
        self._keep = self._in_round = False

    def run(self, output: SharedOutput, folder: Path, keep_checkpoint: bool) -> str | None:
        """Write the model, and say how it falls short of its goal, if it does."""
        equation, self._keep = self._problem.equation, keep_checkpoint
        try:
            outcome = offline_stage(self._problem, self._budget, folder, self)
        except HsfemError as error:
            if is_shared(error, self._comm):
                self._rescue()
            raise
        sampling, model, shortfall = outcome.sampling, outcome.model, outcome.shortfall
        general, own = _sampling_errors(sampling, equation.forcings)
        summary = self._summary(sampling, model, shortfall, general)
        write_model(output, equation, sampling.snapshots, model, outcome.records, summary, own)
        return shortfall

    def pilot_rounds(self, sampling: SamplingPass) -> Iterator[Ints]:
        pilot, clock = sampling.pilot, self._clock
        if pilot is None or sampling.done:
            return
        progress = Progress(self._comm, "pilot samples", len(pilot.indices), sampling.piloted)
        started = clock.elapsed()
        clock.start_round()
        while sampling.piloted < len(pilot.indices):
            self._in_round = True
            yield pilot.indices[sampling.piloted : sampling.piloted + self._round]
            self._in_round = False
            if clock.elapsed() - started >= _SHORT_PILOT:
                progress.update(sampling.piloted)
                self._after_round(timed=True)
        check_probe_count(self._problem, sampling, pilot.sums, sampling.piloted)
        self._sampling_seconds += clock.elapsed() - started

    def rounds(self, sampling: SamplingPass) -> Iterator[Ints]:
        samples, clock = sampling.samples, self._clock
        progress = Progress(self._comm, "samples", samples.count, sampling.done)
        started = clock.elapsed()
        clock.start_round()
        # Without a pilot, the first samples tell whether the probes will do; of a grid, only all.
        telling = min(samples.count, pilot_size(sampling.snapshots.basis_count))
        if samples.order:
            telling = samples.count
        elif self.strategy.has_pilot:
            telling = 0
        while sampling.done < samples.count:
            end = telling if sampling.done < telling else samples.count
            self._in_round = True
            yield np.arange(sampling.done, min(end, sampling.done + self._round))
            self._in_round = False
            if sampling.done == telling:
                check_probe_count(self._problem, sampling, sampling.sums, telling)
            progress.update(sampling.done)
            self._after_round(timed=sampling.done < samples.count)
        self._sampling_seconds += clock.elapsed() - started
        sampling.free_buffers()
        if self._keep or clock.unsaved() > _WORTH_SAVING:
            self._save()

    def pause(self) -> None:
        self._stop_if_asked(timed=False)

    def resume(self, sampling: SamplingPass) -> None:
        comm, budget = self._comm, self._budget
        self._checkpoint.restore(sampling)
        self._sampling, self._saved = sampling, (sampling.done, sampling.piloted)
        log_once(
            comm,
            f"{sampling.layout.pattern.size} free nodes, {sampling.samples.count} samples, "
            f"{sampling.snapshots.basis_count} probes; {counted(comm.size, 'rank')}, "
            f"about {size_text(budget.peak)} each",
        )
        kept, quantities = (
            self._problem.basis.adjoint_count,
            len(self._problem.equation.functionals),
        )
        if kept < quantities:
            each = 8.0 * sampling.samples.count * sampling.layout.pattern.size
            each *= len(self._problem.equation.time.shifts)
            log_once(
                comm,
                f"{kept} of {quantities} quantities will be exact for any forcing; each takes "
                f"{size_text(each)} of basis.adjoint_gb",
            )
        if budget.team_size > 1 or budget.split == "mesh":
            log_once(comm, f"teams of {budget.team_size} split each sample's {budget.split}")
        if any(self._saved):
            log_once(comm, f"resuming from {self._checkpoint.path} at {_place(sampling)}")

    def _after_round(self, timed: bool) -> None:
        self._stop_if_asked(timed)
        if self._clock.unsaved() > self._interval:
            self._save()

    def _rescue(self) -> None:
        """Save the finished rounds, after a failure that all ranks know of."""
        sampling = self._sampling
        # Between the pilot and the first round of the pass, there are no sums.
        has_sums = sampling and (sampling.done or sampling.pilot)
        if has_sums and self._in_round and self._clock.unsaved() > _WORTH_SAVING:
            with suppress(HsfemError):
                self._save()

    def _stop_if_asked(self, timed: bool) -> None:
        if self._sampling and (reason := self._clock.reason_to_stop(timed)):
            self._save()
            raise Stopped(
                f"stopped by {reason} after {self._sampling.done} of "
                f"{self._sampling.samples.count} samples, with the checkpoint "
                f"{self._checkpoint.path}; the same command resumes"
            )

    def _save(self) -> None:
        if self._sampling and (self._sampling.done, self._sampling.piloted) != self._saved:
            write_with_room(self._comm, partial(self._checkpoint.save, self._sampling))
            self._saved = (self._sampling.done, self._sampling.piloted)
            log_once(self._comm, f"checkpoint at {_place(self._sampling)}")
        self._clock.mark_saved()

    def _summary(
        self,
        sampling: SamplingPass,
        model: TestedModel,
        shortfall: str | None,
        sampling_error: float | None,
    ) -> BuildSummary:
        basis, sizes = self._problem.basis, model.reduced.matrix.sizes - 1
        return {
            "k_mean": float(sizes.mean()),
            "k_max": int(sizes.max()),
            "probes": sampling.snapshots.basis_count,
            "tolerance": basis.target if basis.goal == "tolerance" else None,
            "held_out_error": model.error,
            "sampling_error": sampling_error,
            "warning": shortfall,
            "build_seconds": self._clock.elapsed(),
            "sampling_seconds": self._sampling_seconds,
            "build_ranks": self._comm.size,
        }


def _sampling_errors(
    sampling: SamplingPass, forcings: Sequence[Forcing]
) -> tuple[float | None, OwnErrors]:
    """Find the sampling error of the held-out probes, and those of the problem's own data."""
    errors, tests = sampling.error_sums.errors(sampling.done), sampling.probes.tests.shape[1]
    if errors is None:
        return None, {}
    own = list(zip(errors.field[tests:].tolist(), errors.peak[tests:].tolist(), strict=True))
    places = sampling.snapshots.own_places(forcings) if own else {}
    general = float(np.sqrt(np.mean(errors.field[:tests] ** 2)))
    return general, {name: own[place] for name, place in places.items()}


def _place(sampling: SamplingPass) -> str:
    return f"sample {sampling.done}" if sampling.done else f"sample {sampling.piloted} of the pilot"
