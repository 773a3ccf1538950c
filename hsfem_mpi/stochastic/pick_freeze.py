"""The points of a sensitivity study: pairs A and B, and A with one input taken from B."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.rules import monte_carlo, sobol
from hsfem_mpi.stochastic.sobol_indices import SCRAMBLINGS

# The input that stands for all variables of the random field, or for the choice of a realisation.
FIELD = "field"
# Streams of the seed that nothing else uses.
_FIRST_STREAM = 2**21
# Variables after this many get random points. Sobol' coordinates that far out are no better.
_SOBOL_VARIABLES = 1024
# Enough to change every rounding of a solve, and too little to change anything else.
_NUDGE = 1e-8
_UNIT_VARIANCE_REACH = 3**0.5


@dataclass(frozen=True, eq=False)
class Realisations:
    """Equally likely rows, which stand at the start of omega."""

    count: int
    take: Callable[[Ints], Floats]


@dataclass(frozen=True, eq=False)
class PickFreeze:
    """The points at which a sensitivity study solves. Each depends on the seed and its index alone.

    With `realisations`, the first variable is uniform from 0 to their count, and picks the row.
    """

    laws: Distributions
    inputs: dict[str, slice]  # the variables of each; the earlier get the better coordinates
    count: int  # of the pairs, or base samples: a power of two
    seed: int
    realisations: Realisations | None = None

    @property
    def solves_per_sample(self) -> int:
        return len(self.inputs) + 2

    def points(self, indices: Ints) -> Floats:
        """Make rows of omega.

        Each base sample in turn has A, B, and a mixed point for each input.
        """
        return self._omega(self._variables(indices))

    def nudged_points(self, indices: Ints) -> Floats:
        """Move points A so little towards their B that a quantity changes mainly by rounding."""
        omega = self.points(indices)
        step = _NUDGE * (self.points(indices + 1) - omega)
        if FIELD in self.inputs and not self.realisations:
            # A uniform variable of a field is a key, whose every bit counts.
            step[:, self.inputs[FIELD]] *= self.laws.normal[self.inputs[FIELD]]
        return omega + step

    def factors(self, samples: Ints, is_normal: Array) -> Floats:
        """Draw further variables of mean 0 and variance 1 at A and B: 2 x samples x variables."""
        count = len(is_normal)
        laws = Distributions(
            is_normal, np.zeros(count), np.where(is_normal, 1, _UNIT_VARIANCE_REACH)
        )
        unit = self._unit_pairs(samples, self.laws.count + count)
        return laws.from_unit(unit[..., self.laws.count :])

    @cached_property
    def _owners(self) -> Ints:
        """The input of each variable."""
        owners = np.empty(self.laws.count, dtype=np.int64)
        for place, variables in enumerate(self.inputs.values()):
            owners[variables] = place
        return owners

    @cached_property
    def _coordinates(self) -> Ints:
        """The place of each variable among the coordinates."""
        return np.argsort(np.argsort(self._owners, kind="stable"))

    def _variables(self, indices: Ints) -> Floats:
        samples, kinds = np.divmod(indices, self.solves_per_sample)
        distinct, places = np.unique(samples, return_inverse=True)
        unit = self._unit_pairs(distinct, self.laws.count)[..., self._coordinates]
        a, b = self.laws.from_unit(unit)[:, places]
        return np.where((kinds[:, None] == 1) | (kinds[:, None] == self._owners + 2), b, a)

    def _omega(self, variables: Floats) -> Floats:
        if self.realisations is None:
            return variables
        rows = np.minimum(variables[:, 0].astype(np.int64), self.realisations.count - 1)
        return np.hstack([self.realisations.take(rows), variables[:, 1:]])

    def _unit_pairs(self, samples: Ints, variables: int) -> Floats:
        """Draw A and B in the unit cube: 2 x samples x variables.

        Their coordinates alternate, so that the first variables have good ones in both.
        """
        scramblings, places = np.divmod(samples, self.count // SCRAMBLINGS)
        balanced = 2 * min(variables, _SOBOL_VARIABLES)
        unit = np.empty((len(samples), 2 * variables))
        for scrambling in np.unique(scramblings).tolist():
            rows, stream = scramblings == scrambling, _FIRST_STREAM + scrambling
            if balanced:
                unit[rows, :balanced] = sobol(_cube(balanced), places[rows], self.seed, stream)
            if rest := 2 * variables - balanced:
                unit[rows, balanced:] = monte_carlo(_cube(rest), places[rows], self.seed, stream)
        return np.stack([unit[:, 0::2], unit[:, 1::2]])


def _cube(count: int) -> Distributions:
    return Distributions(np.zeros(count, bool), np.full(count, 0.5), np.full(count, 0.5))
