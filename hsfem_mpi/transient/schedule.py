"""Functions of time as piecewise polynomials: steps, ramps, and fits to formulas."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import InputError

# Times that differ by this share are the same, as 0.1 * 3 and 0.3 are.
SAME_TIME = 1e-11
MOST_PIECES = 200_000
_FIT_DEGREE, _FIT_TOLERANCE = 7, 1e-7
# A piece matters if it holds this share of a schedule's integral.
_MATTERS = 1e-5
# Beside a tall pulse, the rest is fitted as if the largest value were this multiple of the mean.
_TALL = 1e3
# A fit is checked at these shares of a piece. The outer ones catch a jump near its ends.
_CHECKS = np.array([1e-7, 0.17, 0.5, 0.83, 1 - 1e-7])


@dataclass(frozen=True, eq=False)
class Schedule:
    """A function of time that is a polynomial on each piece between two knots.

    At a knot it has the value from just before, so a result at that time does not see the jump.
    At time 0 it has the value from just after.
    """

    knots: Floats  # where each piece starts, from 0. The last piece is a constant.
    coefficients: Floats  # pieces x powers of x, which runs from 0 to 1 on each

    @classmethod
    def constant(cls, value: float = 1.0) -> "Schedule":
        return cls(np.zeros(1), np.full((1, 1), value))

    @classmethod
    def of(cls, times: Floats, values: Floats, ramp: bool = False) -> "Schedule":
        """Make steps, or with `ramp` straight lines. Before the first time, the value is 0."""
        times, values = np.append(min(times[0], 0) - 1, times), np.append(0, values)
        rises = np.append(np.diff(values), 0) * ramp
        rises[0] = 0
        first = int(np.searchsorted(times, 0, "right")) - 1
        if first + 1 < len(times):
            # The piece that holds time 0 loses what lies before.
            lost = -times[first] / (times[first + 1] - times[first]) * rises[first]
            values[first], rises[first] = values[first] + lost, rises[first] - lost
        knots = np.append(0, times[first + 1 :])
        kept = np.append(np.diff(knots) > 0, True)
        columns = [values[first:], rises[first:]] if ramp else [values[first:]]
        return cls(knots[kept], np.column_stack(columns)[kept])

    @property
    def degree(self) -> int:
        return int(self.coefficients.shape[1]) - 1

    @property
    def first_value(self) -> float:
        return float(self.coefficients[0, 0])

    @property
    def largest_value(self) -> float:
        """The value of the largest size, among those at the ends of the pieces."""
        ends = np.append(self.coefficients[:, 0], self.coefficients.sum(axis=1))
        return float(ends[np.abs(ends).argmax()])

    def blurred_pulse(self, last: float) -> float | None:
        """Return the start of a piece that matters, though its ends count as the same time."""
        lengths = np.diff(np.minimum(self.knots, last), append=last)
        areas = lengths * np.abs(self.coefficients).sum(axis=1)
        is_blurred = (lengths < 2 * SAME_TIME * self.knots) & (areas > _MATTERS * areas.sum())
        return float(self.knots[is_blurred][0]) if is_blurred.any() else None

    def scaled(self, factor: float, shift: float = 0.0) -> "Schedule":
        coefficients = factor * self.coefficients
        coefficients[:, 0] += shift
        return Schedule(self.knots, coefficients)

    def from_start(self) -> "Schedule":
        """Return the schedule minus its value at time 0."""
        return self.scaled(1, -self.first_value)

    def until(self, end: float) -> "Schedule":
        """Return the schedule up to `end`, which is above 0, and 0 from then on."""
        count = int(np.searchsorted(self.knots, end))
        share = (end - self.knots[count - 1]) / np.append(np.diff(self.knots), np.inf)[count - 1]
        coefficients = np.vstack([self.coefficients[:count], np.zeros(self.degree + 1)])
        coefficients[count - 1] *= share ** np.arange(self.degree + 1)
        return Schedule(np.append(self.knots[:count], end), coefficients)

    def _places(self, times: Floats, slack: float = SAME_TIME) -> tuple[Ints, Floats, Floats]:
        """Return the piece that holds each time, the piece's length, and x on that piece."""
        pieces = np.maximum(np.searchsorted(self.knots, times * (1 - slack)) - 1, 0)
        lengths = np.append(np.diff(self.knots), np.inf)[pieces]
        return pieces, lengths, np.minimum((times - self.knots[pieces]) / lengths, 1)

    def __call__(self, times: Floats) -> Floats:
        return values_of([self], times, SAME_TIME)[0]

    def slope(self, times: Floats) -> Floats:
        pieces, lengths, x = self._places(times)
        powers = np.arange(1, self.degree + 1)
        return (self.coefficients[pieces, 1:] * powers * x[:, None] ** (powers - 1)).sum(
            1
        ) / lengths


def values_of(schedules: list[Schedule], times: Floats, slack: float = 0.0) -> Floats:
    """Evaluate schedules that have the same knots and degree: schedules x times.

    A time that lies after a knot by at most the share `slack` counts as that knot.
    """
    pieces, _, x = schedules[0]._places(times, slack)  # noqa: SLF001
    coefficients = np.array([schedule.coefficients for schedule in schedules])[:, pieces]
    values = coefficients[..., -1]
    for power in reversed(range(schedules[0].degree)):
        values = values * x + coefficients[..., power]
    return values


def gauss_points(count: int) -> tuple[Floats, Floats]:
    """Return the points and weights of Gauss's rule on the unit interval."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def fitted(function: Callable[[Floats], Floats], knots: Floats, most: int) -> list[Schedule]:
    """Fit a schedule to each column of function(times), with at most `most` pieces.

    `knots` run from 0 to the last time. A piece is halved until it fits, or is a jump.
    """
    nodes = gauss_points(_FIT_DEGREE + 1)[0]
    to_powers = np.linalg.inv(np.vander(nodes, increasing=True))
    at_checks = np.vander(_CHECKS, len(nodes), increasing=True)
    starts, lengths, size = knots[:-1], np.diff(knots), 0.0
    done_starts, done = list[Floats](), list[Floats]()
    while len(starts):
        if len(starts) + sum(map(len, done)) > most:
            raise InputError(
                "changes too often in time to be followed; give steps or ramps, or write it as a "
                "product of a function of space and one of t"
            )
        times = starts[:, None] + lengths[:, None] * np.append(nodes, _CHECKS)
        values = function(times.ravel()).reshape(*times.shape, -1)
        if not np.isfinite(values).all():
            when = times[~np.isfinite(values).all(axis=2)][0]
            raise InputError(f"is not finite at t = {when:.6g}")
        peaks = np.abs(values).max(axis=(1, 2))
        size = max(size, min(peaks.max(), _TALL * (peaks @ lengths) / knots[-1]))
        powers = to_powers @ values[:, : len(nodes)]
        misfit = np.abs(at_checks @ powers - values[:, len(nodes) :]).max(axis=(1, 2))
        is_tiny = lengths < 10 * SAME_TIME * np.maximum(starts, knots[1])
        powers[is_tiny, 0], powers[is_tiny, 1:] = values[is_tiny, 0], 0
        fits = (misfit <= _FIT_TOLERANCE * np.maximum(size, peaks)) | is_tiny
        done_starts.append(starts[fits])
        done.append(powers[fits])
        lengths = np.tile(lengths[~fits] / 2, 2)
        starts = np.append(starts[~fits], starts[~fits] + lengths[: len(lengths) // 2])
    order = np.argsort(np.concatenate(done_starts))
    starts, powers = np.concatenate(done_starts)[order], np.concatenate(done)[order]
    last = np.zeros_like(powers[-1:])
    last[0, 0] = powers[-1].sum(axis=0)
    knots, powers = np.append(starts, knots[-1]), np.concatenate([powers, last])
    return [Schedule(knots, column) for column in powers.transpose(2, 0, 1)]
