"""Choosing the shifts, and the weights that turn solves at those into the answer at any time.

A load b with the schedule s gives u(t) = r(inv(M) A, t) inv(M) b, where r(rate, t) is the response
of one mode. For shifts s_k > 0, the functions

    phi_k(rate) = 1 / (rate + s_k)  times the product over j < k of  (rate - s_j) / (rate + s_j)

are orthogonal (Takenaka and Malmquist), and each costs one solve with A + s_k M. Least squares over
all rates gives r = sum of w_k(t) phi_k. So the weights hold for every sample and mesh, and what the
fit leaves bounds the error in time.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats, Ints

# Each level resolves lags ten times shorter, and errors half as large, as the one before.
DEEPEST_LEVEL, LEAST_TOLERANCE = 9, 1e-8
# Shifts are this many times apart, and the least is this over the last time. Closer ones would save
# no solve, and each costs a factorisation.
_SHIFT_RATIO, _LEAST_SHIFT = 10.0, 2.0
_RATES_PER_DECADE, _LAGS_PER_DECADE, _SPARE_DECADES = 12, 6, 2
_MOST_SHIFTS = 400
# A schedule's error may be this many times that of a single step.
_ALLOWANCE = 2.0
_HALF_DECADE = 10**0.5


def basis_functions(shifts: Floats, rates: Floats) -> Floats:
    """Evaluate each phi_k at each rate: rates x shifts."""
    sums = rates[:, None] + shifts
    products = np.cumprod((rates[:, None] - shifts) / sums, axis=1)
    return np.column_stack([np.ones(len(rates)), products[:, :-1]]) / sums


@dataclass(frozen=True, eq=False)
class Timeline:
    """The times asked for, within the range from `first` to `last` that the shifts serve."""

    times: Floats
    first: float
    last: float
    shortest: float  # answers are accurate from this long after any change of the data
    tolerance: float
    has_decay: bool  # whether an initial state must die away
    known: Floats  # the shifts of level 0, or none if they are still to be chosen
    _levels: list[Floats] = field(default_factory=list)
    _fits: dict[tuple[int, int], tuple[Floats, Floats, Floats]] = field(default_factory=dict)

    def at(self, times: Floats) -> "Timeline":
        return replace(self, times=times)

    def starting_at(self, level: int) -> "Timeline":
        return replace(self, known=self.shifts(level), _levels=[], _fits={})

    @cached_property
    def rates(self) -> Floats:
        """The rates of decay at which the responses are fitted."""
        low = -np.log10(self.last) - _SPARE_DECADES
        high = -np.log10(self.shortest) + DEEPEST_LEVEL + _SPARE_DECADES
        return np.append(0, np.logspace(low, high, int(_RATES_PER_DECADE * (high - low))))

    def shifts(self, level: int) -> Floats:
        """Return the shifts of a level. They start with those of the level before."""
        while len(self._levels) <= level:
            before = self._levels[-1] if self._levels else self.known
            is_given = len(self.known) and not self._levels
            self._levels.append(before if is_given else self._extended(before, len(self._levels)))
        return self._levels[level]

    def _decades(self, times: Floats) -> Ints:
        return np.rint(np.log10(self.last / np.maximum(times, self.first))).astype(np.int64)

    def _emphasis(self, decade: int) -> Floats:
        """Weigh each rate in the fit by one over the size of its response to a unit step."""
        return self.rates + 10.0**decade / self.last

    def _extended(self, shifts: Floats, level: int) -> Floats:
        """Keep adding the shift that helps most, until steps at all lags are fitted."""
        shortest, tolerance = self.shortest / 10**level, self.tolerance / 2**level
        tolerance = max(tolerance, LEAST_TOLERANCE)
        decades = range(int(self._decades(np.array(self.first))) + 1)
        tests = [(self._emphasis(d)[:, None], self._test_responses(d, shortest)) for d in decades]
        rungs = np.arange(np.log10(self.last / shortest) + 2)
        ladder = _LEAST_SHIFT / self.last * _SHIFT_RATIO**rungs
        while len(shifts) < _MOST_SHIFTS:
            both = np.hstack(
                [basis_functions(np.append(shifts, s), self.rates)[:, -1:] for s in ladder]
            )
            worst, gains = 0.0, np.zeros(len(ladder))
            for emphasis, wanted in tests:
                span = np.linalg.qr(emphasis * basis_functions(np.append(shifts, 1), self.rates))[0]
                left, new = (
                    v - span[:, :-1] @ (span[:, :-1].T @ v) for v in (wanted, emphasis * both)
                )
                worst = max(worst, np.abs(left).max())
                gains += ((new.T @ left) ** 2).sum(axis=1) / (new**2).sum(axis=0)
            if worst <= tolerance:
                break
            # Rounded, so that every machine takes the same.
            shifts = np.append(shifts, ladder[np.round(gains / gains.max(), 3).argmax()])
        return shifts

    def _test_responses(self, decade: int, shortest: float) -> Floats:
        """Make the responses that the shifts must fit (rates x tests), weighted to size 1."""
        time, rates = self.last / 10**decade, self.rates[:, None]
        longest = min(self.last, _HALF_DECADE * time)
        count = 2 + int(_LAGS_PER_DECADE * np.log10(max(1, longest / shortest)))
        lags = np.geomspace(min(shortest, longest), longest, count)
        decay = np.maximum(rates * lags, np.finfo(float).tiny)
        tests = [-lags * np.expm1(-decay) / decay]
        if self.has_decay:
            ages = np.geomspace(time / _HALF_DECADE, longest, _LAGS_PER_DECADE)
            tests.append(time * np.exp(-rates * ages))
        return self._emphasis(decade)[:, None] * np.hstack(tests)

    def fit(self, responses: Floats, level: int) -> tuple[Floats, Floats]:
        """Fit responses (... x times x rates). Return weights (... x times x shifts) and errors.

        An error is the worst over the rates, relative to the largest response at any of the times.
        """
        shifts, decades = self.shifts(level), self._decades(self.times)
        weights = np.empty((*responses.shape[:-1], len(shifts)))
        errors, sizes = np.empty((2, *responses.shape[:-1]))
        for decade in np.unique(decades).tolist():
            emphasis, steps = self._emphasis(decade), decades == decade
            if (level, decade) not in self._fits:
                basis = emphasis[:, None] * basis_functions(shifts, self.rates)
                # Multiplied out, the pseudo-inverse would lose half of the digits.
                span, triangle = np.linalg.qr(basis)
                self._fits[level, decade] = basis.T, span, np.linalg.inv(triangle).T
            basis, span, inverse = self._fits[level, decade]
            wanted = responses[..., steps, :] * emphasis
            weights[..., steps, :] = found = wanted @ span @ inverse
            errors[..., steps] = np.abs(found @ basis - wanted).max(axis=-1)
            sizes[..., steps] = np.abs(wanted).max(axis=-1)
        size = sizes.max(axis=-1, keepdims=True, initial=0)
        return weights, errors / np.where(size > 0, size, 1)

    def accepts(self, errors: Floats) -> bool:
        return bool(errors.max(initial=0) <= _ALLOWANCE * self.tolerance)
