"""The exact response of u' + rate u = s(t), u(0) = 0, for many rates of decay at once."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.transient.schedule import SAME_TIME, Schedule, gauss_points, values_of

# Up to this decay over a piece, a Gauss rule of so many points integrates it. Above it, a
# recurrence over the powers is stable.
_SLOW, _GAUSS_POINTS = 16.0, 20
_PIECES_AT_ONCE = 512


def responses(schedules: Sequence[Schedule], times: Floats, rates: Floats) -> Floats:
    """Integrate s(x) exp(-rate (t - x)) over x from 0 to t: schedules x times x rates."""
    groups: dict[tuple[int, bytes], list[int]] = {}
    for place, schedule in enumerate(schedules):
        groups.setdefault((schedule.degree, schedule.knots.tobytes()), []).append(place)
    found = np.empty((len(schedules), len(times), len(rates)))
    for places in groups.values():
        found[places] = _alike([schedules[place] for place in places], times, rates)
    return found


def _alike(schedules: list[Schedule], times: Floats, rates: Floats) -> Floats:
    """Find the responses to schedules that have the same knots and degree.

    Each piece between knots or times is integrated up to the next time, and decays from there.
    """
    knots, count = schedules[0].knots, schedules[0].degree + 1
    knots = knots[knots < times[-1]]
    below = times[np.maximum(np.searchsorted(times, knots) - 1, 0)]
    gaps = np.minimum(np.abs(knots - below), times[np.searchsorted(times, knots)] - knots)
    edges = np.union1d(np.append(0, knots[gaps > SAME_TIME * knots]), times)
    starts, ends = edges[:-1], edges[1:]
    steps, found = np.searchsorted(times, ends), np.zeros((len(times), len(schedules), len(rates)))
    for part in chunks(len(starts), _PIECES_AT_ONCE):
        lengths = (ends - starts)[part, None]
        nodes = starts[part, None] + lengths * _nodes(count)[0]
        values = values_of(schedules, nodes.ravel())
        decay = lengths * np.exp(-np.outer(times[steps[part]] - ends[part], rates))
        kernel = (_weights(lengths * rates, count) * decay[:, None]).reshape(-1, len(rates))
        used, firsts = np.unique(steps[part], return_index=True)
        bounds = (count * np.append(firsts, len(lengths))).tolist()
        for step, first, last in zip(used.tolist(), bounds, bounds[1:], strict=False):
            found[step] += values[:, first:last] @ kernel[first:last]
    decays = np.exp(-np.outer(np.diff(times), rates))
    for step, decay in enumerate(decays, 1):
        found[step] += decay * found[step - 1]
    return found.transpose(1, 0, 2)


@cache
def _nodes(count: int) -> tuple[Floats, Floats]:
    """Return the points at which a piece is read, and the map from its values there to powers."""
    nodes = gauss_points(count)[0]
    return nodes, np.linalg.inv(np.vander(nodes, increasing=True))


def _weights(z: Floats, count: int) -> Floats:
    """Integrate each node's polynomial times exp(-z (1 - x)): pieces x nodes x rates."""
    moments = np.empty((count, *z.shape))
    positive = np.maximum(z, np.finfo(float).tiny)
    moments[0] = -np.expm1(-positive) / positive
    if count > 1:
        for power in range(1, count):
            moments[power] = (1 - power * moments[power - 1]) / np.maximum(z, _SLOW)
        x, weights = gauss_points(_GAUSS_POINTS)
        powers = weights * x ** np.arange(count)[:, None]
        moments[:, z < _SLOW] = powers @ np.exp(-np.outer(1 - x, z[z < _SLOW]))
    return np.tensordot(_nodes(count)[1], moments, (0, 0)).transpose(1, 0, 2)
