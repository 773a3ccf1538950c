"""From the moments to the reduced model, at the size that the [basis] table asks for."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.kernels.blocks import corners
from hsfem_mpi.kernels.dense import flipped, product
from hsfem_mpi.offline.basis import Ranking, eigen_candidates, gram_schmidt_candidates, noise_floor
from hsfem_mpi.offline.moments import Moments
from hsfem_mpi.parallel.collective import joined, say, together, total
from hsfem_mpi.parallel.layout import Halo
from hsfem_mpi.solvers.coupled import CoupledSolver
from hsfem_mpi.solvers.matrix import CoupledMatrix
from hsfem_mpi.solvers.reduced import Reduced, relative

# The average sizes that the search for a tolerance tries. A fixed set keeps its outcome the same
# on any number of ranks. Smaller bases would save little, and serve rough forcings badly.
_SIZES = np.unique(np.round(12 * 1.1 ** np.arange(60)) / 2)


@dataclass(frozen=True, eq=False)
class Outcome:
    reduced: Reduced
    errors: Floats | None  # E of each held-out probe, if they were solved on the problem's mesh


class Reduction:
    """All methods are collective."""

    def __init__(self, moments: Moments) -> None:
        self._moments, self._layout = moments, moments.layout
        problem, columns, comm = moments.problem, moments.columns, moments.layout.comm
        self._mass = problem.equation.space.mass[self._layout.own]
        self._drift, self._covariance = drift, covariance = moments.centred()
        shift = moments.shift[self._layout.own, : drift.shape[1]]
        self._means = shift + drift
        self._spread = total(comm, self._mass @ np.einsum("icc->ic", covariance))
        self._size = total(comm, self._mass @ self._means**2)
        floor, count = noise_floor(covariance, drift, shift), columns.spanning
        # A probe's size counts only under the paper's absolute threshold.
        scale = _equalising(self._spread, self._size)[:count]
        if columns.degree is None:
            scale *= moments.probes.emphasis
        with together(comm):
            if problem.basis.finder == "gram-schmidt":
                self.candidates = gram_schmidt_candidates(covariance, floor, count, columns.count)
            else:
                scale = np.ones(count) if problem.basis.goal == "threshold" else scale
                self.candidates = eigen_candidates(covariance, floor, scale, columns.count)
        self._own_covariance = np.ascontiguousarray(covariance[:, : columns.count, : columns.count])
        self.ranking = Ranking(comm, self.candidates.strengths)

    def candidates_exhausted(self) -> bool:
        """Whether no node finds a function in every probe, so that more probes would add none."""
        full = self.candidates.counts == self._moments.columns.spanning
        return not self._layout.comm.allreduce(int(full.sum()))

    def at(self, sizes: Ints) -> Outcome:
        """The model whose owned nodes take their first sizes[i] candidates."""
        moments, layout = self._moments, self._layout
        problem, columns = moments.problem, moments.columns
        all_sizes = joined(layout.comm, sizes) + 1
        most = int(all_sizes.max()) - 1
        functions = np.zeros((layout.count, most, columns.count))
        functions[:, :, : columns.spanning] = self.candidates.functions[:, :most]
        reduced = Reduced(
            CoupledMatrix(layout, all_sizes, self._coupled_values(functions, all_sizes)),
            functions[np.arange(most) < sizes[:, None]],
            np.ascontiguousarray(self._means[:, : columns.count]),
            self._own_covariance,
            problem.equation.space.lift is not None,
        )
        del functions
        if moments.probes.coarse_tests:
            return Outcome(reduced, None)
        equation, solves = problem.equation, columns.count + problem.basis.test_count
        solver = CoupledSolver(
            reduced.matrix,
            equation.space.elimination,
            problem.parallel,
            equation.samples.signed,
            solves,
        )
        try:
            if problem.basis.enrich:
                reduced = reduced.enriched(solver, columns.probes[layout.own])
            errors = self._held_out_errors(reduced, solver)
        finally:
            solver.close()
        average = all_sizes.mean() - 1
        say(
            layout.comm, f"k = {average:.1f}: held-out E up to {errors.max():.2e}, by {solver.name}"
        )
        return Outcome(reduced, errors)

    def _coupled_values(self, functions: Floats, sizes: Ints) -> Floats:
        """The blocks V_i' S_ij V_j, where [1, xi_i] = V_i' y_i."""
        layout, (nodes, most, count) = self._layout, functions.shape
        maps = np.zeros((nodes, most + 1, count + 1))
        maps[:, 0, 0], maps[:, 1:, 1:] = 1, functions
        maps[:, 1:, :1] = -product(functions, self._drift[:, :count, None])
        maps, sizes = Halo(layout).extended(maps), sizes[layout.local]
        rows, columns = layout.rows.rows + layout.ghosts, layout.rows.columns
        values = [np.zeros(0)]
        for part in chunks(len(rows), 2**17 // (count + 1) ** 2):
            i, j = rows[part], columns[part]
            left, right = maps[i, : sizes[i].max()], maps[j, : sizes[j].max()]
            blocks = product(product(left, self._moments.entries[part]), flipped(right))
            if (own := np.flatnonzero(i == j)).size:
                square = (own, *[slice(min(blocks.shape[1:]))] * 2)
                blocks[square] = (blocks[square] + flipped(blocks[square])) / 2
            values.append(blocks[corners(sizes[i], sizes[j], blocks.shape)])
        return np.concatenate(values) / self._moments.problem.equation.samples.weight

    def _held_out_errors(self, reduced: Reduced, solver: CoupledSolver) -> Floats:
        """The true E of the held-out probes: their moments with the columns are known."""
        tests, count = self._moments.probes.tests[self._layout.own], self._moments.columns.count
        answer = reduced.answer(solver, tests, np.zeros(tests.shape[1]))
        exact = np.einsum("itt->it", self._covariance[:, count:, count:])
        shared = np.einsum("ict,ict->it", reduced.z(answer), self._covariance[:, :count, count:])
        errors = answer.variance - 2 * shared + exact + (answer.mean - self._means[:, count:]) ** 2
        return relative(
            total(self._layout.comm, self._mass @ errors), self._spread[count:], self._size[count:]
        )

    def _left_out(self, average: float) -> float:
        """The strength of the candidates that bases of this average size leave out."""
        strengths = self.candidates.strengths
        unused = np.arange(strengths.shape[1]) >= self.ranking.sizes(average)[:, None]
        return float(total(self._layout.comm, self._mass @ (strengths * unused).sum(axis=1)))

    def to_tolerance(self, tolerance: float, between: Callable[[], None]) -> Outcome:
        """The first model tried that meets the tolerance, or one near the best that can be had.

        Each try foresees the next: E^2 less its floor goes as a power of the strength left out.
        """
        averages = _SIZES[: np.searchsorted(_SIZES, self.ranking.most) + 1]
        left = np.array([self._left_out(average) for average in averages]) + 1e-300
        count, residuals = self._moments.columns.count, self.candidates.residuals[:, -1]
        floor = np.maximum(total(self._layout.comm, self._mass @ residuals), 0)
        floor = relative(floor, self._spread[count:], self._size[count:]).max()
        # Out of reach, more functions soon cost much and gain little.
        goal = tolerance if floor < tolerance else 1.5 * floor
        step, power, last = 0, 0.6, None
        while True:
            outcome = self.at(self.ranking.sizes(averages[step]))
            error = 0.0 if outcome.errors is None else outcome.errors.max()
            if error <= goal or step + 1 == len(averages):
                return outcome
            here = np.log([left[step], error**2 - floor**2])
            if last is not None and here[0] < last[0]:
                power = np.clip((here[1] - last[1]) / (here[0] - last[0]), 0.2, 1)
            wanted = here[0] + (np.log(0.85 * (goal**2 - floor**2)) - here[1]) / power
            step = min(len(averages) - 1, max(step + 1, int((np.log(left) > wanted).sum())))
            last = here
            del outcome
            between()


def best_error(moments: Moments) -> float:
    """The largest E that all the probes together leave to a held-out one, from some nodes.

    It also holds when only the first samples are in. Collective.
    """
    layout, columns, equation = moments.layout, moments.columns, moments.problem.equation
    step = 1 + layout.pattern.size // 500
    some = slice(-layout.own.start % step, None, step)
    drift, covariance = moments.centred(some)
    shift, mass = (
        moments.shift[layout.own][some, : drift.shape[1]],
        equation.space.mass[layout.own][some],
    )
    spread, size = total(layout.comm, [mass @ np.einsum("icc->ic", covariance), mass @ shift**2])
    scale = _equalising(spread, size)[: columns.spanning]
    with together(layout.comm):
        found = eigen_candidates(
            covariance, noise_floor(covariance, drift, shift), scale, columns.count
        )
    left = np.maximum(total(layout.comm, mass @ found.residuals[:, -1]), 0)
    # A fit to few samples flatters itself.
    if moments.done < equation.samples.count:
        left /= max(0.1, 1 - columns.spanning / moments.done)
    return float(relative(left, spread[columns.count :], size[columns.count :]).max())


def _equalising(spread: Floats, size: Floats) -> Floats:
    """Factors that give each column a fluctuation of norm 1."""
    spread = np.abs(spread) + 1e-24 * size
    return 1 / np.sqrt(np.where(spread > 0, spread, np.inf))
