"""Exact solves for the forcings that the model cannot answer, until each meets the tolerance.

The ranks share out the samples, and each sample is factored once for all forcings of a batch.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints, offsets_of
from hsfem_mpi.fem.batches import Batch, batch_slices
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.fem.values import SampleValues
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.kernels.native import LANES, aligned
from hsfem_mpi.method.comparison import Sums
from hsfem_mpi.method.control_variate import Estimate, SolvedSamples, control_variate_estimate
from hsfem_mpi.method.covariate import source_covariate
from hsfem_mpi.method.importance import SampleOrder, importance
from hsfem_mpi.method.reduced_model import ReducedSolution
from hsfem_mpi.online.panel import PANEL_WIDTH, Panel, regrouped
from hsfem_mpi.online.solver import GroupSolver
from hsfem_mpi.online.tolerance import refined_bound
from hsfem_mpi.parallel.collective import allreduce_sum, gather_rows
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import BUFFER_SHARE, fitting_count
from hsfem_mpi.parallel.progress import Progress
from hsfem_mpi.parallel.rounds import map_samples
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.parallel.sharing import once_a_host
from hsfem_mpi.results.datasets import PEAK_SAMPLING_ERROR, Datasets, field_rows
from hsfem_mpi.results.plain_sampling import sample_team
from hsfem_mpi.results.shares import Share

# Columns that share a sample's factor and snapshots.
_WIDEST = 256
# Arrays over all nodes that each column takes, counting the copies while panels are regrouped.
_ARRAYS_PER_COLUMN = 56
_SAMPLES_AT_ONCE = 32
# The first count of draws, and its growth from one check to the next.
_FIRST_DRAWS, _GROWTH = 32, 1.4
# The control variate costs a solve for each snapshot. Up to this many of those for each of the
# model's samples, giving up and solving all samples stays within 1.3 times plain sampling.
_SNAPSHOT_SOLVES, _LARGEST_SHARE = 13, 1 / 3
# From this many draws on, an error foretells the draws needed. It is then right to a factor of
# 1 + _DOUBT / draws.
_FORETELLING, _DOUBT = 64, 100


def most_draws(stored: ModelFile) -> int:
    """Count the samples that may be solved with the control variate, or give 0 if it cannot pay."""
    samples = stored.equation.samples
    # A sparse grid's weights are large and cancel, so that no part of it stands for the whole.
    if samples.grid_weights is not None:
        return 0
    allowed = _SNAPSHOT_SOLVES * stored.equation.time.solve_cost
    share = min(_LARGEST_SHARE, allowed / max(stored.snapshots.count, 1))
    most = int(share * samples.count)
    return most if most >= _FIRST_DRAWS else 0


class Refinement:
    """Improves the model's fields by exact solves, with u_h as the control variate.

    It uses E f(u) = E f(u_h) + E[f(u) - f(u_h)], and estimates only the last term from samples. All
    ranks must call each method.
    """

    def __init__(self, stored: ModelFile, comm: Comm, settings: ParallelSettings) -> None:
        memory, count = settings.memory, stored.snapshots.count
        self._stored, self._comm, self._memory = stored, comm, memory
        self._system, self._samples = stored.equation.system, stored.equation.samples
        self._most, self._nodes = most_draws(stored), stored.pattern.size
        self._start = offsets_of(stored.sizes)
        self._team = sample_team(stored.equation, comm, settings)
        with collective_errors(comm):
            self._solver = stored.snapshots.solver(self._team)
        self._solver.share_loads(comm)
        bases = once_a_host(
            comm,
            lambda: {
                "functions": stored.functions(slice(0, self._nodes)),
                "means": stored.read("basis/means", self._nodes, count),
            },
        )
        self._functions, self._means = bases["functions"], bases["means"]
        factor = 2 * self._system.operator.symbolic.fill
        per_sample = self._nodes * (count + PANEL_WIDTH) + factor
        self._at_once = fitting_count(memory, per_sample, _SAMPLES_AT_ONCE)
        self._free_buffers()

    def _free_buffers(self) -> None:
        self._buffer, self._y = np.empty(0), np.empty((0, self._nodes, self._solver.layout.stride))

    @cached_property
    def _design(self) -> SampleOrder:
        sizes = importance(self._comm, self._system.coefficient, self._samples)
        return SampleOrder.of(sizes, self._most)

    def refine(
        self, solver: GroupSolver, forcings: Sequence[Forcing], places: Ints, tolerances: Floats
    ) -> Iterator[tuple[Ints, Datasets]]:
        """Yield better fields for the forcings at these places, a few forcings at a time.

        `tolerances` has an entry for each of `forcings`. Each rank gets its share of the refined
        forcings, which may be empty.
        """
        chosen = [forcings[place] for place in places]
        per_column = _ARRAYS_PER_COLUMN * self._nodes + 2 * (self._start[-1] + self._samples.count)
        runs = list(batch_slices(chosen, fitting_count(2 * self._memory, per_column, _WIDEST)))
        progress, done = Progress(self._comm, "refined forcings", len(places)), 0
        for run in runs:
            for some, rows in self._refine_batch(solver, chosen[run], places[run], tolerances):
                done += self._comm.allreduce(len(some))
                progress.update(done)
                yield some, rows
        self._free_buffers()
        self._solver.exact.keep(SampleValues.given(np.zeros((0, 0))), 0)

    def _panels(
        self, solver: GroupSolver, forcings: Sequence[Forcing], places: Ints
    ) -> list[Panel]:
        runs = list(batch_slices(forcings, PANEL_WIDTH))
        with collective_errors(self._comm):
            batches = [Batch.of(forcings[run]) for run in runs]
        panels, system = [], self._system
        for run, batch, solution in zip(
            runs, batches, self._solutions(solver, batches), strict=True
        ):
            loads = batch.loads[system.space.free]
            covariate = source_covariate(self._comm, system, self._samples, loads)
            panels.append(Panel(system, places[run], batch, solution, covariate))
        return panels

    def _solutions(self, solver: GroupSolver, batches: list[Batch]) -> list[ReducedSolution]:
        """Give every rank the model's whole solutions. The groups share out the batches."""
        comm, group, own = self._comm, solver.comm, solver.reduced.matrix.layout.own
        leaders = sorted(set(comm.allgather(comm.rank - group.rank)))
        count = self._stored.snapshots.count
        lengths = self._nodes, self._nodes, count, self._start[-1]
        parts = [[np.zeros((length, batch.width)) for length in lengths] for batch in batches]
        with collective_errors(comm), lockstep(group):
            for place in range(leaders.index(comm.rank - group.rank), len(batches), len(leaders)):
                found, (mean, variance, alpha, c) = solver.solve(batches[place]), parts[place]
                mean[own], variance[own] = found.mean, found.variance
                c[self._start[own.start] : self._start[own.stop]] = found.c
                if group.rank == 0:
                    alpha[:] = found.alpha
        return [ReducedSolution(*(allreduce_sum(comm, a) for a in arrays)) for arrays in parts]

    def _refine_batch(
        self, solver: GroupSolver, forcings: Sequence[Forcing], places: Ints, tolerances: Floats
    ) -> Iterator[tuple[Ints, Datasets]]:
        design, panels, done = self._design, self._panels(solver, forcings, places), 0
        self._compare(panels, design.certain, None)
        for count in _draw_counts(self._most - len(design.certain)):
            self._compare(panels, design.drawn[done:count], design.weights[done:count])
            done, unmet = count, []
            drawn = SolvedSamples(
                self._samples.count, design.certain, design.drawn[:count], design.weights[:count]
            )
            for panel in panels:
                share = Share(self._comm, panel.batch)
                estimate = self._estimate(panel, share, drawn)
                met = self._judge(panel, estimate, count, tolerances[panel.places])
                unmet.append(~met)
                if met.any():
                    mine, rows = met[share.run], {}
                    if estimate and mine.any():
                        rows = self._rows(panel.batch, share.run, estimate, drawn.count)
                    yield panel.places[share.run][mine], {n: row[mine] for n, row in rows.items()}
            with collective_errors(self._comm):
                panels = regrouped(self._system, panels, unmet)
            if all(panel.needs_all.all() for panel in panels):
                break
        if panels:
            yield from self._finish(panels, np.sort(design.drawn[done:]))

    def _judge(
        self, panel: Panel, estimate: Estimate | None, count: int, tolerance: Floats
    ) -> Array:
        """Tell which forcings meet the tolerance, and mark those that will need all samples."""
        figures = np.zeros((3, 0))
        if estimate:
            sampling = estimate.sampling
            figures = np.array([refined_bound(estimate, count), sampling.field, sampling.peak])
        figures, trying = gather_rows(self._comm, figures.T).T, ~panel.needs_all
        bound, panel.sampling[:, trying] = figures[0], figures[1:, trying]
        if count >= _FORETELLING:
            # The squared error goes as 1 / draws - 1 / samples.
            now, last = (1 / draws - 1 / self._samples.count for draws in (count, self._most))
            panel.needs_all |= ~(bound**2 * last / now < tolerance**2 * (1 + _DOUBT / count))
        return trying & (bound <= tolerance)

    def _solved(self, panel: Panel, values: SampleValues) -> Floats:
        """Solve a panel exactly at these samples. The next call overwrites the solutions."""
        shape = len(values), self._nodes, panel.batch.width
        size = int(np.prod(shape))
        if self._buffer.size < size:
            self._buffer = aligned(size)
        u = self._buffer[:size].reshape(shape)
        self._solver.exact.solve(values, panel.loads, u)
        if len(u):
            panel.plain.add(u, np.ones(len(u)))
        return u

    def _centred_snapshots(self, values: SampleValues) -> Floats:
        """Solve for y - E y, as nodes x samples x snapshots. The next call overwrites it."""
        if len(self._y) < len(values):
            self._y = aligned(len(values), self._nodes, self._solver.layout.stride)
        y = self._y[: len(values)]
        self._solver.solve(values, y)
        y[:, :, : self._means.shape[1]] -= self._means
        return y.transpose(1, 0, 2)

    def _compare(self, panels: list[Panel], indices: Ints, weights: Floats | None) -> None:
        """Add these samples to the panels' sums. Samples that are always solved have no weights."""

        def add(omega: Floats, places: Ints) -> None:
            values = self._system.at(omega)
            self._solver.exact.keep(values, BUFFER_SHARE * self._memory)
            centred = self._centred_snapshots(values)
            factors = np.ones(len(omega)) if weights is None else weights[places]
            for panel in panels:
                sums = panel.certain if weights is None else panel.others
                u, covariate = self._solved(panel, values), panel.covariate[indices[places]]
                if len(places):
                    panel.comparison.add(
                        sums, self._start, self._functions, centred, u, omega, factors, covariate
                    )

        self._for_samples(indices, self._at_once, add)

    def _for_samples(
        self,
        indices: Ints,
        share: int,
        work: Callable[[Floats, Ints], None],
        progress: Progress | None = None,
    ) -> None:
        """Call `work` with this rank's samples among these, and their places in `indices`."""

        def points(places: Ints) -> Floats:
            return self._samples.points(indices[places])

        comm, team = self._comm, self._team.comm
        for _ in map_samples(comm, len(indices), share, points, work, team, progress):
            pass

    def _estimate(self, panel: Panel, share: Share, drawn: SolvedSamples) -> Estimate | None:
        """Estimate the fields of this rank's share of the forcings, if it has any."""
        certain, others = (Sums.of(share.summed(sums)) for sums in (panel.certain, panel.others))
        if not share.batch.forcings:
            return None
        whole, columns = panel.comparison, share.columns
        own = replace(
            whole,
            batch=share.batch,
            centre=whole.centre[:, columns],
            second_moment=whole.second_moment[:, columns],
            scale=whole.scale[columns],
        )
        covariate = panel.covariate[:, columns]
        return control_variate_estimate(own, certain, others, drawn, covariate, self._system)

    def _rows(self, batch: Batch, run: slice, estimate: Estimate, solves: int) -> Datasets:
        fields = estimate.mean, estimate.variance
        return field_rows(self._system, self._samples, batch, *fields, run) | {
            "exact_solves": np.full(len(estimate.mean_error), solves),
            "reduction_error": np.maximum(estimate.mean_error, estimate.std_error),
            "sampling_error": estimate.sampling.field,
            PEAK_SAMPLING_ERROR: estimate.sampling.peak,
        }

    def _finish(self, panels: list[Panel], indices: Ints) -> Iterator[tuple[Ints, Datasets]]:
        """Solve the remaining samples, which makes the answers those of plain sampling."""
        comm, total = self._comm, self._samples.count
        progress = Progress(comm, "sample solves", total, total - len(indices))
        room = BUFFER_SHARE * self._memory if len(panels) > 1 else 0

        def add(omega: Floats, _: Ints) -> None:
            values = self._system.at(omega)
            self._solver.exact.keep(values, room)
            for panel in panels:
                self._solved(panel, values)

        self._for_samples(indices, min(LANES, self._at_once), add, progress)
        for panel in panels:
            share = Share(comm, panel.batch)
            places, moments, rows = panel.places[share.run], share.moments(panel.plain), {}
            if len(places):
                fields = share.batch.collect(*moments.statistics(total))
                rows = field_rows(self._system, self._samples, panel.batch, *fields, share.run)
                rows["exact_solves"] = np.full(len(places), total)
                rows["reduction_error"] = np.zeros(len(places))
                rows["sampling_error"], rows[PEAK_SAMPLING_ERROR] = panel.sampling[:, share.run]
            yield places, rows


def _draw_counts(most: int) -> Iterator[int]:
    count = min(_FIRST_DRAWS, most)
    while count < most:
        yield count
        count = _FIRST_DRAWS * int(np.ceil(_GROWTH * count / _FIRST_DRAWS))
    yield most
