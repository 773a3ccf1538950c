"""One pass over the samples: solve, exchange, accumulate.

With y_i = [1, columns - shift], the sums G_i = sum w y_i y_i' of each node and
S_ij = sum w A_ij y_i y_j' of each stiffness entry hold all that the bases and the coupled matrix
need. No rank holds more than its own nodes' sums.
"""

from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.files.model import Sampled
from hsfem_mpi.files.shared import Spool
from hsfem_mpi.kernels.moments import Segment, add_moments
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.offline.probes import make_probes
from hsfem_mpi.offline.traces import Traces
from hsfem_mpi.parallel.collective import Round, joined, rounds, together, total
from hsfem_mpi.parallel.layout import Exchange, Layout, runs_of
from hsfem_mpi.problem.coefficient import valid
from hsfem_mpi.problem.problem import Problem
from hsfem_mpi.problem.samples import FRESH
from hsfem_mpi.solvers.columns import Columns, ColumnSolver
from hsfem_mpi.solvers.samples import Team

_BLOCKS = 8


class Moments:
    """The state of a build on one rank. Its methods are collective."""

    def __init__(self, problem: Problem, probe_count: int, team: Team, folder: Path) -> None:
        equation, basis, comm = problem.equation, problem.basis, problem.comm
        self.problem, self.probe_count, self.done = problem, probe_count, 0
        self.layout = layout = Layout(comm, equation.space.pattern)
        with together(comm):
            self.probes = probes = make_probes(problem, probe_count)
            self.columns = columns = Columns(equation, probes.loads, basis.degree, problem.transfer)
            narrow, wide = 1 + columns.count, 1 + columns.count + basis.test_count
            self.traces = Traces(columns, wide - 1)
            extras = [quantity.weights for quantity in self.traces.adjoint]
            self._solver = ColumnSolver(columns, team, probes.tests, probes.coarse_tests, extras)
            self.shift = self._solver.at(equation.samples.points(np.arange(1)))[0]
            self.nodes = aligned(layout.count, wide, wide)
            self.entries = aligned(layout.rows.entries, narrow, narrow)
            self.sketched = np.zeros((layout.count, *self.traces.shape))
        # The first and second sums of the held-out probes, as they stood at some sample counts.
        self.marks: dict[int, Floats] = {}
        self.trace_spool = Spool(comm, folder, self.traces.width)
        self.field_spool = Spool(
            comm, folder, layout.pattern.size * basis.store_samples, columns.count
        )
        self.free_buffers()

    def free_buffers(self) -> None:
        layout = self.layout
        self._y, self._stiffness = np.empty(0), np.empty(0)
        self._exchange = Exchange(layout.comm, layout.needed)
        self._exchange_entries = Exchange(
            layout.comm, runs_of(layout.pattern.indptr[layout.bounds])
        )

    @property
    def block(self) -> int:
        """The samples between marks: a power of two, at which Sobol' points are balanced."""
        count = self.problem.equation.samples.count
        block = 2 ** max(0, int(np.ceil(np.log2(count / _BLOCKS))))
        usable = self.problem.equation.samples.signed_weights is None
        return block if usable and block >= 4 else count

    def add_round(self, share: int, until: int) -> None:
        """Take the next samples, at most `share` on each rank, and none from `until` on."""
        samples, layout = self.problem.equation.samples, self.layout
        comm, size = layout.comm, layout.pattern.size
        stop = min(self.done + share * comm.size, until)
        dealt = Round.of(comm, np.arange(self.done, stop))
        with together(comm):
            if len(self._y) < len(dealt.mine) or self._y.ndim == 1:
                self._y = aligned(len(dealt.mine), size, self._solver.stride)
                self._stiffness = np.empty((len(dealt.mine), layout.pattern.entries))
            y, stiffness = self._y[: len(dealt.mine)], self._stiffness[: len(dealt.mine)]
            omega = samples.points(dealt.mine)
        # A team communicates, so all of its ranks must have come this far.
        with together(comm):
            self._solver.solve(omega, y, stiffness)
            traces = self.traces.rows(omega, y, self.shift)

        others = ~np.isin(dealt.indices, dealt.mine)
        weights = samples.weights(dealt.indices)
        segments = [
            Segment(y, layout.local, stiffness[:, layout.entries], weights[~others]),
            Segment(
                self._exchange(y, dealt.counts),
                np.arange(len(layout.local)),
                self._exchange_entries(stiffness, dealt.counts),
                weights[others],
            ),
        ]
        self.trace_spool.append(traces)
        self.field_spool.append(y[:, :, : self.columns.count])
        shift, first = self.shift[layout.local], self.done
        while first < stop:
            last = min(stop, (first // self.block + 1) * self.block)
            parts = [
                segment.part(slice(*np.searchsorted(indices, [first, last])))
                for segment, indices in zip(
                    segments, (dealt.mine, dealt.indices[others]), strict=True
                )
            ]
            add_moments(layout.rows, parts, shift, self.nodes, self.entries)
            if last % self.block == 0:
                self.marks[last] = self._test_sums()
            first = last
        if self.traces.adjoint:
            places, traces = self.traces.places, joined(comm, traces)
            phi = np.concatenate(
                [y[:, layout.own, places], segments[1].values[:, layout.ghosts :, places]]
            )
            order = np.argsort(others, kind="stable")
            phi -= self.shift[layout.own, places]
            self.sketched += self.traces.products(phi, traces[order], weights[order])
        self.done = stop

    def _test_sums(self) -> Floats:
        tested = np.arange(1 + self.columns.count, self.nodes.shape[1])
        return np.stack([self.nodes[:, 0, tested], self.nodes[:, tested, tested]], axis=1)

    def centred(self, nodes: slice = slice(None)) -> tuple[Floats, Floats]:
        """The mean less the shift, and the covariance, of the columns and held-out probes."""
        sums = self.nodes[nodes]
        drift, covariance = sums[:, 0, 1:] / sums[:, 0, :1], sums[:, 1:, 1:] / sums[:, :1, :1]
        for row, value in enumerate(drift.T):
            covariance[:, row] -= value[:, None] * drift
        return drift, covariance

    def sampling_error(self) -> float | None:
        """The relative error of the held-out probes' SD fields, from the scatter of blocks."""
        marks = {count: sums for count, sums in self.marks.items() if count % self.block == 0}
        counts = np.diff([0, *sorted(marks)])
        if len(counts) < 4:
            return None
        whole = self._test_sums()
        parts = np.diff([0 * whole, *(marks[count] for count in sorted(marks))], axis=0)

        def deviation(sums: Floats, count: int) -> Floats:
            return np.sqrt(np.maximum(sums[:, 1] / count - (sums[:, 0] / count) ** 2, 0))

        mass, std = self.problem.equation.space.mass[self.layout.own], deviation(whole, self.done)
        scatter = sum(
            n * mass @ (deviation(part, n) - std) ** 2
            for n, part in zip(counts, parts, strict=True)
        )
        scatter, size = total(self.layout.comm, [scatter, mass @ std**2])
        shares = scatter / ((len(counts) - 1) * self.done * np.where(size > 0, size, np.inf))
        return float(np.sqrt(shares.mean()))

    def sampled(self) -> Sampled:
        """What the model keeps of the samples, with the points for its error estimate."""
        equation, comm = self.problem.equation, self.layout.comm
        with together(comm):
            fresh = equation.samples.fresh()
            # A normal law under the identity transform can leave the range that the samples kept.
            usable = (p for p in fresh if valid(equation.coefficient.at(p[None])).all())
            fresh = np.array([p for p, _ in zip(usable, range(FRESH), strict=False)] or fresh[:0])
        traces = [np.zeros((0 if self.traces.width else len(fresh), self.traces.width))]
        for dealt in rounds(comm, len(fresh) if self.traces.width else 0, 2):
            with together(comm):
                omega = fresh[dealt.mine]
                rows = self.traces.rows(omega, self._solver.at(omega), self.shift)
            traces.append(joined(comm, rows))
        readers = self.traces.readers(
            self.layout, self.sketched / equation.samples.weight, self.shift
        )
        return Sampled(
            self.done, self.trace_spool, self.field_spool, fresh, np.concatenate(traces), readers
        )

    def close(self) -> None:
        self.trace_spool.close()
        self.field_spool.close()
