"""Forcings as blocks of right-hand sides, with a column for each term."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints, offsets_of, ranges
from hsfem_mpi.fem.changes import Change
from hsfem_mpi.fem.courses import Instant
from hsfem_mpi.fem.history import History, Weights
from hsfem_mpi.fem.loads import Forcing, Sources, sources_of
from hsfem_mpi.fem.pumping import PumpingAt
from hsfem_mpi.fem.sample_solver import RightHandSides
from hsfem_mpi.fem.system import System
from hsfem_mpi.fem.transient_solver import TransientLoads
from hsfem_mpi.kernels.native import padded
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.rules import monte_carlo

# Random factors draw from streams of the seed that nothing else uses.
_FIRST_STREAM = 10


@dataclass(frozen=True, eq=False)
class Batch:
    """The terms of some forcings as columns, padded with zeros to the width of the kernels."""

    forcings: Sequence[Forcing]
    loads: Floats  # N x width

    @classmethod
    def of(cls, forcings: Sequence[Forcing]) -> "Batch":
        """Compute the loads of some forcings, or of some instants of forcings in time."""
        count = sum(len(forcing.terms) for forcing in forcings)
        width = 1 if count == 1 else padded(count)
        if instants := [forcing for forcing in forcings if isinstance(forcing, Instant)]:
            history = History.of(instants, width)
            return TransientBatch(forcings, history.loads, history)
        columns = [load for forcing in forcings for load in forcing.loads()]
        loads = np.zeros((len(columns[0]), width))
        loads[:, : len(columns)] = np.array(columns).T
        return cls(forcings, loads)

    @property
    def width(self) -> int:
        return int(self.loads.shape[1])

    @cached_property
    def _factors(self) -> list[str | int]:
        factors = [term.factor for forcing in self.forcings for term in forcing.terms]
        return factors + ["zero"] * (self.width - len(factors))

    @cached_property
    def first_columns(self) -> Ints:
        """The column of each forcing's first term."""
        return offsets_of(self._term_counts)[:-1]

    @cached_property
    def _term_counts(self) -> Ints:
        return np.array([len(forcing.terms) for forcing in self.forcings])

    @property
    def term_count(self) -> int:
        """The number of columns, without the padding."""
        return int(self._term_counts.sum())

    @cached_property
    def owners(self) -> Ints:
        """The forcing of each column. The padding counts as part of the last forcing."""
        return np.searchsorted(self.first_columns, np.arange(self.width), "right") - 1

    def first_column_of(self, column: int) -> int:
        return int(self.first_columns[self.owners[column]])

    def columns_of(self, forcings: Iterable[int]) -> Ints:
        places = np.fromiter(forcings, dtype=np.int64)
        return ranges(self.first_columns[places], self._term_counts[places])

    @cached_property
    def changes(self) -> list[tuple[int, Change, float]]:
        """The forcings' changes to the boundary data, each with its column and its multiple."""
        pairs = zip(self.first_columns.tolist(), self.forcings, strict=True)
        return [(column, change, 1.0) for column, forcing in pairs for change in forcing.changes]

    def lifted(self, count: int) -> Floats:
        """Give each column's multiple of each set of boundary data: count x width."""
        multiples = np.zeros((count, self.width))
        multiples[:1, self.first_columns] = 1
        for column, change, _ in self.changes:
            if change.multiples is not None:
                multiples[:, column] += change.multiples[:count]
        return multiples

    @cached_property
    def wells(self) -> list[tuple[int, Sources, PumpingAt | None]]:
        """The columns that have a well with a radius, each with its sources and their schedule."""
        terms = (term for forcing in self.forcings for term in forcing.terms)
        found = enumerate(sources_of([term.load]) for term in terms)
        return [(column, some, None) for column, some in found if some and some.radii.any()]

    def right_hand_sides(self, system: System) -> RightHandSides | TransientLoads:
        """Add the lifts to the loads on the free nodes, in the form that the solver takes."""
        lifts = zip(self.lifted(len(system.lifts)), system.lifts, strict=True)
        return RightHandSides(self.loads[system.space.free], list(lifts))

    def channels(self, system: System) -> tuple[RightHandSides, Weights]:
        """Write each column as a sum of solves for some right-hand sides: here, just one."""
        loads = self.right_hand_sides(system)
        assert isinstance(loads, RightHandSides)
        return loads, Weights(np.zeros(1), np.eye(self.term_count)[:, None])

    @property
    def is_start(self) -> Array:
        """The columns that are an initial state, as a mask."""
        return np.zeros(self.width, dtype=bool)

    @cached_property
    def independent(self) -> Array:
        """The columns whose factor is a random variable of their own, as a mask."""
        return np.array([factor in ("normal", "uniform") for factor in self._factors])

    @cached_property
    def dependent(self) -> list[tuple[int, int]]:
        """The column and variable of each term whose factor is a variable of the coefficient."""
        return [(c, factor) for c, factor in enumerate(self._factors) if isinstance(factor, int)]

    def merge(self, values: Floats, omega: Floats) -> Floats:
        """Add each dependent term, times its variable, to its forcing's first column, in place.

        `values` is samples x ... x width. The dependent columns become zero.
        """
        for column, variable in self.dependent:
            base = self.first_column_of(column)
            values[..., base] += (values[..., column].T * omega[:, variable]).T
            values[..., column] = 0
        return values

    def added(self, values: Floats) -> Floats:
        """Sum each forcing's columns: from ... x width to ... x F."""
        terms = self.term_count
        if terms == len(self.forcings):
            return values[..., :terms]
        return np.add.reduceat(values[..., :terms], self.first_columns, axis=-1)

    def collect(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Compute each forcing's mean and variance from those of merged columns (the last axis)."""
        if len(self.forcings) == self.term_count:
            return self.added(mean), self.added(variance)
        return mean[..., self.first_columns], self.added(variance + self.independent * mean**2)

    def drawn(self, values: Floats, indices: Ints, seed: int) -> Floats:
        """Draw the independent factors, and sum each forcing's merged columns (the last axis)."""
        if self.independent.any():
            values = values.copy()
        for column in np.flatnonzero(self.independent):
            term = column - self.first_column_of(column)
            normal = np.array([self._factors[column] == "normal"])
            factor = Distributions(normal, np.zeros(1), np.where(normal, 1, 3**0.5))
            factors = monte_carlo(factor, indices, seed, _FIRST_STREAM + int(term))[:, 0]
            values[..., column] = (values[..., column].T * factors).T
        return self.added(values)


@dataclass(frozen=True, eq=False)
class TransientBatch(Batch):
    """A batch whose columns are forcings at given times. `loads` are those at these times."""

    history: History

    @cached_property
    def changes(self) -> list[tuple[int, Change, float]]:
        return self.history.changes

    def lifted(self, count: int) -> Floats:
        return self.history.lifted[:count]

    @cached_property
    def wells(self) -> list[tuple[int, Sources, PumpingAt | None]]:
        return self.history.wells

    def right_hand_sides(self, system: System) -> TransientLoads:
        return TransientLoads(system, self.history)

    def channels(self, system: System) -> tuple[RightHandSides, Weights]:
        loads = self.right_hand_sides(system)
        return loads.channels, loads.weights

    @property
    def is_start(self) -> Array:
        return self.history.is_start


def batch_slices(forcings: Sequence[Forcing], columns: int) -> Iterator[slice]:
    """Yield runs of forcings that have at most `columns` terms. No forcing is split."""
    first = used = 0
    for place, forcing in enumerate(forcings):
        if used and used + len(forcing.terms) > columns:
            yield slice(first, place)
            first, used = place, 0
        used += len(forcing.terms)
    yield slice(first, len(forcings))
