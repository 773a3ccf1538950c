"""The error estimate: each forcing is also solved exactly, at the validation samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.extremes import AnyQuantity
from hsfem_mpi.fem.variation import DataRange
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.method.comparison import Comparison, Sums, ratio
from hsfem_mpi.method.norms import relative_error
from hsfem_mpi.method.reduced_model import ReducedModel, ReducedSolution
from hsfem_mpi.online.evaluator import Evaluator
from hsfem_mpi.online.validation import ValidationSamples
from hsfem_mpi.parallel.collective import allreduce_maxima, allreduce_sum, gather_rows
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.rounds import Round, map_samples

# The share of the free memory for the factors of the validation samples.
_FACTOR_SHARE = 0.2
# The first few snapshots stand for the held-out probes, whose sampling error the model knows.
_REFERENCE_SNAPSHOTS = 8
# On a rare sample, an error may be this many times its estimate.
REACH = 8


@dataclass(frozen=True, eq=False)
class NodalErrors:
    """The error of u_h at each node. The arrays are owned nodes x merged columns.

    Large errors come with extreme values. So the error on a sample is taken to be e (1 + |z|) / 2,
    where e is the root mean square of u - u_h, and z is u_h less its mean, in standard deviations.
    """

    centre: Floats  # the mean of u_h
    size: Floats  # e
    share: Floats  # e over the standard deviation of u

    def reach(self, u: Floats, nodes: slice = slice(None)) -> Floats:
        """Give REACH times the error of u_h, which is samples x these nodes x merged columns."""
        found = u - self.centre[nodes]
        np.abs(found, out=found)
        found *= REACH / 2 * self.share[nodes]
        found += REACH / 2 * self.size[nodes]
        return found


@dataclass(frozen=True, eq=False)
class FieldErrors:
    """Estimates of the relative errors of the model's own answers to F forcings."""

    realisations: Floats  # E, which bounds the error of the SD field
    mean: Floats
    mean_noise: Floats  # the standard error of that estimate
    std: Floats
    peak: Floats  # a bound on the SD's error at any node, over the peak SD
    tails: Floats  # each one's sampling error over that of the probes


@dataclass(frozen=True, eq=False)
class ModelErrors(FieldErrors):
    """The errors of the fields, and what else the exact solves show."""

    exact_quantities: Floats  # validation samples x the approximate quantities x width
    nodal: NodalErrors


class Estimator:
    """Compares the model's answers with exact solves at the validation samples.

    Its main figure is E = |u - u_h| / |u - E u| in L2(D x Omega). The ranks of a group share out
    the samples and keep their factors. All ranks must call each method.
    """

    def __init__(
        self,
        stored: ModelFile,
        reduced: ReducedModel,
        evaluator: Evaluator,
        validation: ValidationSamples,
        quantities: Sequence[AnyQuantity],
        memory: float,
    ) -> None:
        equation, layout = stored.equation, evaluator.layout
        self._reduced, self._evaluator, self._comm = reduced, evaluator, layout.comm
        self._mass, self._datum = equation.space.mass[layout.own], equation.system.boundary.datum
        self._system = equation.system
        self.validation, self._omega = validation, validation.points
        self._forward = replace(equation, quantities=list(quantities)).forward(evaluator.team)
        mine = self._omega[Round.of(self._comm, np.arange(len(self._omega))).mine]
        with collective_errors(self._comm):
            self._forward.solver.keep(equation.system.at(mine), _FACTOR_SHARE * memory)
        self.snapshots = evaluator.snapshots_at(self._omega)
        self._reference_kurtosis = None
        if stored.snapshots.degree is None:
            count = min(_REFERENCE_SNAPSHOTS, stored.snapshots.basis_count)
            self._reference_kurtosis = self._snapshot_kurtosis(count)

    def _snapshot_kurtosis(self, count: int) -> float:
        values = self.snapshots[:, :, :count]
        sizes = allreduce_maxima(self._comm, np.abs(values).max(axis=(0, 1), initial=0))
        squares = (values / np.where(sizes > 0, sizes, 1)) ** 2
        alpha = np.eye(self.snapshots.shape[2], count)
        c = np.zeros((self._reduced.matrix.start[-1], count))
        variance = self._reduced.solution(alpha, c).variance
        excess = self._kurtosis(squares.sum(axis=1), (squares**2).sum(axis=1), np.abs(variance))
        norms = allreduce_sum(self._comm, [excess, self._mass @ np.abs(variance)])
        return float(ratio(*norms).mean())

    def _kurtosis(self, squares: Floats, fourths: Floats, variance: Floats) -> Floats:
        """Integrate variance (kurtosis - 1) over the mesh. An SD's sampling error grows with it."""
        return self._mass @ (variance * (ratio(len(self._omega) * fourths, squares**2) - 1).clip(0))

    def compare(
        self, batch: Batch, solution: ReducedSolution, mean: Floats, variance: Floats
    ) -> ModelErrors:
        """Estimate the errors of the model's solution for a batch.

        `mean` and `variance` are those of the merged columns, at the owned nodes.
        """
        comm, reduced, count = self._comm, self._reduced, len(self._omega)
        # One round takes all the samples, so each rank has those whose factors it keeps.
        ((taken, (exact, quantities)),) = map_samples(
            comm,
            count,
            count,
            self._omega.__getitem__,
            lambda omega, _: self._forward.at(batch, omega),
            self._evaluator.team.comm,
        )
        exact = self._evaluator.exchange.in_order(exact, taken.counts)
        sizes = allreduce_maxima(comm, np.abs(exact[0]).max(axis=0, initial=0))
        comparison = Comparison.of(batch, solution, mean, variance, sizes)
        sums = comparison.zeros()
        comparison.add(
            sums, reduced.matrix.start, reduced.functions, self.snapshots, exact, self._omega,
            np.ones(count), np.zeros((count, batch.width)),
        )  # fmt: skip
        return self._errors(comparison, Sums.of(sums), gather_rows(comm, quantities))

    def _errors(self, comparison: Comparison, sums: Sums, quantities: Floats) -> ModelErrors:
        batch, mass, count = comparison.batch, self._mass, len(self._omega)
        square, first = 1 / comparison.scale**2, batch.first_columns
        second = np.abs(comparison.second_moment)
        gaps = second * (np.sqrt(ratio(sums.w_a, sums.w_b)) - 1) ** 2
        # Where the model has no variance, all of the true one is error.
        gaps = np.where(sums.w_b > 0, gaps, sums.w_a * (square / count))
        level = (comparison.centre[:, first] + self._datum) ** 2
        by_column = [
            mass @ sums.ww_ee * square / count,
            mass @ sums.w_a * square / count,
            mass @ second,
            mass @ gaps,
            self._kurtosis(sums.w_a, sums.w_aa, second),
        ]
        bias = mass @ sums.w_e**2 * square / count**2
        data = DataRange.of(self._system, batch.forcings)
        sizes = mass @ level, mass @ data.variation(comparison.centre[:, first] + self._datum) ** 2
        errors, seen, spread, gap, kurtosis, bias, noise, size, variation = allreduce_sum(
            self._comm,
            [*batch.added(np.array(by_column)), bias[first], by_column[0][first], *sizes],
        )
        nodal = [batch.added(sums.ww_ee * (square / count)), batch.added(second), level]
        peaks = allreduce_maxima(self._comm, np.array([p.max(axis=0, initial=0) for p in nodal]))
        tails = np.ones(len(first))
        if self._reference_kurtosis:
            tails = relative_error(kurtosis / self._reference_kurtosis, spread, size)
        sizes_of_errors = np.sqrt(sums.ww_ee * (square / count))
        shares = np.sqrt(ratio(sums.ww_ee, sums.w_a))
        return ModelErrors(
            realisations=relative_error(errors, seen, size),
            mean=relative_error(bias, variation, variation),
            mean_noise=relative_error(noise / count, variation, variation),
            std=relative_error(gap, np.maximum(spread, gap), size),
            peak=relative_error(*peaks),
            tails=tails,
            exact_quantities=quantities,
            nodal=NodalErrors(comparison.centre, sizes_of_errors, shares),
        )
