"""The online stage of section 5.1: an open model on some ranks, with the solvers it has set up."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.config.forcings.read import GivenForcings, chosen_forcings
from hsfem_mpi.errors import InputError, counted
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.formats.migrations import overshoot_warning
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.formats.result import Result
from hsfem_mpi.io.inputs import real_path
from hsfem_mpi.online.advice import build_advice
from hsfem_mpi.online.groups import answer_in_groups, group_size
from hsfem_mpi.online.refinement import Refinement, most_draws
from hsfem_mpi.online.solver import GroupSolver, Request
from hsfem_mpi.online.steady_solver import SteadySolver
from hsfem_mpi.online.superposition import SuperpositionSolver
from hsfem_mpi.online.tolerance import Need
from hsfem_mpi.online.transient_solver import TransientGroupSolver
from hsfem_mpi.parallel.collective import log, log_once
from hsfem_mpi.parallel.communicators import subcommunicator
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.progress import duration_text
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.problem import require_steady
from hsfem_mpi.results.collector import ResultCollector
from hsfem_mpi.results.datasets import FACTOR_ERROR, NEED, PEAK_ERROR, PEAK_SAMPLING_ERROR, Datasets
from hsfem_mpi.results.over_time import by_instants
from hsfem_mpi.results.plain_sampling import PlainSampler
from hsfem_mpi.time_scheme import Steady, Transient

SolverKind = type[SteadySolver] | type[TransientGroupSolver]
_GROUP_SOLVERS: dict[type, SolverKind] = {Steady: SteadySolver, Transient: TransientGroupSolver}


@dataclass(frozen=True, eq=False)
class Answers:
    """A result, with the figures for each forcing that only the warnings need."""

    result: Result
    rows: Result  # the same, but in time with a row for each forcing at each time
    peak_errors: Floats
    peak_sampling_errors: Floats


class OnlineStage:
    """An open model file, which answers forcings and keeps its solvers.

    All ranks must call each method.
    """

    def __init__(self, path: Path, comm: Comm, settings: ParallelSettings) -> None:
        self.comm, self.settings = comm, settings
        self.stored = ModelFile(path, comm)
        self.equation, self.inputs = self.stored.equation, frozenset([real_path(path)])
        with collective_errors(comm):
            if comm.rank == 0 and (warning := overshoot_warning(self.equation)):
                log.warning("%s", warning)
        self.solvers: dict[tuple[SolverKind, int], GroupSolver] = {}
        self._refinement: Refinement | None = None

    def solver(self, size: int, solves: int, kind: SolverKind | None = None) -> GroupSolver:
        """Give the solver of this rank's group of `size` ranks, which expects so many solves.

        The default `kind` solves the whole model. The solver keeps its factor for later calls.
        """
        groups, kind = -(-self.comm.size // size), kind or _GROUP_SOLVERS[type(self.equation.time)]
        solves = -(-solves // groups)
        if (solver := self.solvers.get((kind, size))) is None:
            group = subcommunicator(self.comm, size)
            with collective_errors(self.comm), lockstep(group):
                solver = kind(self.stored, group, self.settings, solves)
            self.solvers[kind, size] = solver
            log_once(
                self.comm,
                f"{kind.sizes(self.stored).sum()} unknowns on {counted(groups, 'group')} of "
                f"{counted(size, 'rank')}, solved by {solver.name}",
            )
        else:
            with collective_errors(self.comm), lockstep(solver.comm):
                solver.expect(solves)
        return solver

    def close(self) -> None:
        for solver in self.solvers.values():
            solver.close()
        self.solvers.clear()
        self._refinement = None
        vars(self).pop("sampler", None)
        self.stored.reduced.forget()
        self.stored.file.close()

    def forcings(self, given: GivenForcings) -> list[Forcing]:
        with collective_errors(self.comm):
            return chosen_forcings(self.equation, given)

    def steady_solver(self, solves: int) -> SteadySolver:
        """Give the solver that all ranks form together. A model in time is refused."""
        with collective_errors(self.comm):
            require_steady(self.equation)
        solver = self.solver(self.comm.size, solves)
        assert isinstance(solver, SteadySolver)
        return solver

    def steady_batch(self, given: GivenForcings) -> Batch:
        """Compute the loads of one forcing. Several forcings, or a model in time, are refused."""
        forcings = self.forcings(given)
        with collective_errors(self.comm):
            if len(forcings) > 1:
                raise InputError(
                    f"this takes one forcing, and there are {len(forcings)}; choose one"
                )
            require_steady(self.equation)
            return Batch.of(forcings)

    @cached_property
    def sampler(self) -> PlainSampler:
        """The exact solver for single samples. It is kept, for callers that ask in a loop."""
        return PlainSampler(self.equation, self.comm, self.settings)

    def answer(
        self,
        asked: Sequence[Forcing],
        path: Path | None,
        request: Request,
        times: Floats | None = None,
    ) -> Answers:
        """Answer each forcing by the first of these that meets the tolerance.

        They are superposition, if the model has it; the local bases; and exact solves.
        """
        comm, stored = self.comm, self.stored
        basis_size = np.zeros(self.equation.space.size, dtype=np.int64)
        basis_size[self.equation.space.free] = stored.sizes - 1
        with ResultCollector(
            comm,
            self.equation,
            asked,
            path,
            self.settings.memory,
            {"basis_size": basis_size},
            times,
            request.fields,
        ) as collector:
            forcings = self.equation.time.instants(asked, times)
            steps = len(forcings) // len(asked)
            places, solver = np.arange(len(forcings)), None
            kinds = [_GROUP_SOLVERS[type(self.equation.time)]]
            if stored.reduced.has_superposition and request.tolerance is not None:
                kinds.insert(0, SuperpositionSolver)
            for kind in kinds:
                if len(places) and not collector.failed():
                    solver = self._answer_by(kind, forcings, places, request, collector, steps)
                    places = np.flatnonzero(collector.notes(NEED) == Need.LOCAL_BASES)
            needs = collector.notes(NEED).reshape(-1, steps)
            for_quantities = bool((needs == Need.ALL_SAMPLES).any())
            needs[self._go_plain(asked, needs)] = Need.ALL_SAMPLES
            if request.tolerance is not None and needs.any() and not collector.failed():
                assert solver is not None
                self._refine(
                    solver, forcings, needs.ravel(), request.tolerance, collector, for_quantities
                )
        notes = collector.notes(PEAK_ERROR), collector.notes(PEAK_SAMPLING_ERROR)
        result = collector.result()
        return Answers(result, by_instants(result, [f.name for f in forcings]), *notes)

    def _answer_by(
        self,
        kind: SolverKind,
        forcings: Sequence[Forcing],
        places: Ints,
        request: Request,
        collector: ResultCollector,
        steps: int,
    ) -> GroupSolver:
        """Answer the forcings at these places by one kind of solver, and return that solver."""
        comm, stored, chosen = self.comm, self.stored, [forcings[place] for place in places]
        if len(chosen) < len(forcings):
            log_once(comm, f"{len(chosen)} of {len(forcings)} forcings need the local bases")
        size = group_size(stored, kind.sizes(stored), comm.size, self.settings, len(chosen))
        solver = self.solver(size, len(chosen), kind)
        answer_in_groups(comm, size, solver, chosen, places, request, collector, steps)
        if solver.iterations > 1:
            log_once(comm, f"the last coupled solve took {solver.iterations} iterations")
        return solver

    def _go_plain(self, forcings: Sequence[Forcing], needs: Floats) -> Array:
        """Tell which forcings must be solved on all samples.

        A forcing is then solved at all of its times, which its chances over all times need.
        """
        # The model lacks the moments of a forcing that shares the coefficient's variables.
        has_no_control = np.array([forcing.is_dependent for forcing in forcings])
        has_no_control |= most_draws(self.stored) == 0
        return (needs == Need.ALL_SAMPLES).any(axis=1) | (needs.any(axis=1) & has_no_control)

    def _refine(
        self,
        solver: GroupSolver,
        forcings: Sequence[Forcing],
        needs: Floats,
        tolerance: float,
        collector: ResultCollector,
        for_quantities: bool,
    ) -> None:
        comm, hard, total = self.comm, np.flatnonzero(needs), self.equation.samples.count
        every = counted(len(forcings), self.equation.time.noun)
        log_once(
            comm,
            f"refining {len(hard)} of {every} by exact solves, to a tolerance of {tolerance:g}",
        )
        started, solves = time.monotonic(), 0
        # Refinement scales the model's variance, and so keeps the error of its factors.
        kept = collector.notes(FACTOR_ERROR)
        tolerances = np.sqrt(np.maximum(tolerance**2 - kept**2, 0))
        for places, rows in self._refined_rows(solver, forcings, needs, tolerances):
            if rows:
                solves += rows["exact_solves"].sum()
                added = kept[places] * (rows["exact_solves"] < total)
                rows["reduction_error"] = np.hypot(rows["reduction_error"], added)
            if self.stored.summary["sampling_error"] is None:
                rows.pop("sampling_error", None)
            collector.collect((places, rows))
            if collector.failed():
                return
        average = comm.allreduce(solves) / len(hard)
        if comm.rank == 0:
            advice = build_advice(
                [forcings[place] for place in hard],
                self.stored,
                for_quantities,
            )
            log_once(
                comm,
                f"refinement took {duration_text(time.monotonic() - started)}, and solved "
                f"{average:.0f} of the {total} samples for each on average; {advice}",
            )

    def _refined_rows(
        self, solver: GroupSolver, forcings: Sequence[Forcing], needs: Floats, tolerances: Floats
    ) -> Iterator[tuple[Ints, Datasets]]:
        hard = np.flatnonzero(needs)
        is_plain = needs[hard] == Need.ALL_SAMPLES
        if not is_plain.all():
            self._refinement = self._refinement or Refinement(self.stored, self.comm, self.settings)
            yield from self._refinement.refine(solver, forcings, hard[~is_plain], tolerances)
        if is_plain.any():
            yield from self._plain_rows(forcings, hard[is_plain])

    def _plain_rows(
        self, forcings: Sequence[Forcing], places: Ints
    ) -> Iterator[tuple[Ints, Datasets]]:
        equation, chosen = self.equation, [forcings[place] for place in places]
        errors = [f"quantities/{quantity.name}/error_estimate" for quantity in equation.quantities]
        errors.append("reduction_error")
        for run, rows in PlainSampler(equation, self.comm, self.settings).rows(chosen):
            if count := len(places[run]):
                rows["exact_solves"] = np.full(count, equation.samples.count)
                rows |= dict.fromkeys(errors, np.zeros(count))
            yield places[run], rows
