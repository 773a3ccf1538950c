"""Solving coupled samples on all ranks, until a difference stands out from its noise."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.parallel.collective import allreduce_sum
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.rounds import map_samples
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.studies.pairs.differences import GROUPS, Difference, GroupSums, Outputs
from hsfem_mpi.studies.pairs.draws import Coefficients, Draws
from hsfem_mpi.studies.pairs.levels import Level

# Fewer samples than this could not be trusted to show their own noise.
_FIRST_SAMPLES = 4 * GROUPS
# A difference is resolved when its noise is this share of it, or is too small to matter.
_RESOLVED, _NEGLIGIBLE = 0.12, 1e-6


@dataclass(frozen=True, eq=False)
class CommonScale:
    """The centre and the scales that all comparisons of one batch of forcings share."""

    run: slice  # of the forcings
    centre: Floats  # one solution: rows x width
    outputs: Outputs
    magnitudes: Floats  # outputs x F: the size of the terms that make up each output

    @classmethod
    def of(cls, own: Level, run: slice) -> "CommonScale":
        equation = own.equation
        batch, omega = Batch.of(own.forcings[run]), equation.samples.points(np.arange(1))
        a = equation.system.coefficient.at(omega)
        centre = own.solve(batch, omega, a)[0]
        outputs = Outputs.of(equation, batch.forcings)
        return cls(
            run, centre, outputs, own.magnitudes(batch, equation.system.values(omega, a), centre)
        )


@dataclass(frozen=True, eq=False)
class PairedSolves:
    """A sample is solved on `before` with its first coefficient, and on `after` with the others."""

    comm: Comm
    draws: Draws
    before: Level
    after: Level
    coefficients: Coefficients
    population: float  # how many different samples there are

    def difference(self, common: CommonScale, most: int) -> Difference:
        """Double the samples until the difference is clear of its noise, or `most` are solved.

        All ranks must call it.
        """
        most = int(min(most, self.population))
        with collective_errors(self.comm):
            batches = [Batch.of(level.forcings[common.run]) for level in (self.before, self.after)]
            totals = GroupSums(common.centre), GroupSums(common.centre)
        done = 0
        while True:
            count = min(most, max(_FIRST_SAMPLES, 2 * done))
            self._add(totals, batches, done, count)
            unsampled = 1 - count / self.population
            difference = Difference.between(
                *totals, batches[0], common.outputs, common.magnitudes, unsampled
            )
            resolved = difference.noise <= np.maximum(
                _RESOLVED * difference.size, _NEGLIGIBLE * difference.scale
            )
            # One rank decides, so that rounding cannot part them.
            if self.comm.bcast(count == most or bool(resolved.all())):
                return difference
            done = count

    def _add(
        self, totals: tuple[GroupSums, GroupSums], batches: list[Batch], start: int, stop: int
    ) -> None:
        comm = self.comm
        if comm.rank:
            # The reduction below must count the earlier samples once.
            for total in totals:
                total.clear()

        def add(omega: Floats, indices: Ints) -> None:
            if len(indices):
                groups, (plain, *changed) = indices // 2 % GROUPS, self.coefficients(indices, omega)
                totals[0].add(self.before.solve(batches[0], omega, plain), groups)
                for a in changed:
                    totals[1].add(self.after.solve(batches[1], omega, a), groups)

        for _ in map_samples(comm, np.arange(start, stop), LANES, self.draws.points, add):
            pass
        for total in totals:
            total.sums = allreduce_sum(comm, total.sums)
            total.counts = allreduce_sum(comm, total.counts)
