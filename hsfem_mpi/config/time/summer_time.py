"""Telling apart the two hours that have the same clock times when summer time ends."""

from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np

from hsfem_mpi.arrays import Floats


def chosen_times(earlier: Floats, later: Floats, series: Sequence[Hashable]) -> Floats:
    """Choose between the two times that each row may mean. For most rows they are equal.

    `series` says which series each row belongs to, such as one well in one scenario. Each series
    passes through the repeated hour by itself, from the top of the file or from the bottom.
    """
    times, groups = earlier.copy(), dict[Hashable, list[int]]()
    if (earlier == later).all():
        return times
    for row, label in enumerate(series):
        groups.setdefault(label, []).append(row)
    trends = [_trend(earlier[rows]) for rows in groups.values()]
    for rows, trend in zip(groups.values(), trends, strict=True):
        is_newest_first = (trend or sum(trends) or _trend(earlier)) < 0
        doubtful = [k for k in (rows[::-1] if is_newest_first else rows) if earlier[k] != later[k]]
        counts, seen = Counter(earlier[doubtful].tolist()), Counter[float]()
        before = -np.inf
        for row in doubtful:
            time = float(earlier[row])
            seen[time] += 1
            # A clock time that occurs once is the later one if the series has passed the earlier.
            if 2 * seen[time] > counts[time] + 1 or (counts[time] == 1 and time < before):
                times[row] = later[row]
            before = times[row]
    return times


def _trend(times: Floats) -> int:
    """Count the steps forward in time, less the steps back."""
    return int(np.sign(np.diff(times)).sum())
