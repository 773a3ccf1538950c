"""The numbers that programs write in place of a missing value, such as -9999 and 1e30.

Every reader of data asks `suspected_mark` whether it has met one that nobody declared. The user
settles the doubt with the key `missing`: `missing = -9999` declares the mark, and `missing = []`
says that every number is a value.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from hsfem_mpi.arrays import Array, Floats

# These numbers are marks, unless ordinary values lie within this share on both sides of them.
_CROWDED = 0.01
_SURE = (
    *(-9999, -9999.9, -9999.99, -9999.999, -99999, -99999.9, -99999.99),
    *(-999999, -999999.9, -9999999, -99999999, -999999999),
    -999.25,  # borehole logs in the LAS format
    *(-32767, -32768, -2147483647, -2147483648, 2147483647, 4294967295),  # the ends of integers
)
# From this size on, every number is a mark: MODFLOW's 1e30, NetCDF's 9.97e36, Surfer's 1.7e38,
# and the ends of single and double precision.
_HUGE = 0.99999e30
# These numbers can be values too, so they are marks only where they stand out.
_POSSIBLE = (
    *(-99.9, -99.99, -999, -999.9, -999.99, -999.999, -7777, -8888, -9998),
    *(999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999, 32767, 65535),
    *(-1e10, -1e20, 1e20, -1e21, 1e21),
)
# The same holds for other runs of nines, such as -999999.99 and 9.999e20. A short run counts only
# in a large number, because 9990 and 0.9999 are ordinary values. Single precision would round a
# run of over six digits.
_NINES = frozenset(
    sign * float(kind(f"0.{'9' * digits}e{power}"))
    for digits in range(3, 16)
    for power in range(4 if digits > 3 else 7, 31)
    for kind in ((float, np.float32) if digits <= 6 else (float,))
    for sign in (1, -1)
)
# A number stands out if it is this many times as large as every ordinary value of its sign.
_FACTOR = 3
# A declared mark is often printed with more digits than the data, or with fewer.
_DIGITS_LOST = 1e-5
# Unpacking in single precision moves a stored integer by less than this.
_UNPACKING_ERROR = 0.05


@dataclass(frozen=True)
class Marks:
    """What is known about the marks in one array or raster.

    `declared` is the key `missing`, or None if the key is absent. A packed file holds
    (value - offset) / scale, and a mark may be such a stored number.
    """

    declared: tuple[float, ...] | None = None
    scale: float = 1.0
    offset: float = 0.0

    def removed(self, values: Array) -> Array:
        """Return the values with NaN in place of the declared marks."""
        if not self.declared:
            return values
        stored = without_marks(self._stored(values), self.declared)
        return np.where(np.isnan(stored), np.nan, without_marks(values, self.declared))

    def suspect(self, values: Array) -> float | None:
        """Return a mark among these values that the user has not ruled out, or None."""
        if self.declared == ():
            return None
        mark = suspected_mark(self._stored(values))
        if mark is None and (self.scale, self.offset) != (1, 0):
            return suspected_mark(values)
        return mark

    def _stored(self, values: Array) -> Array:
        if (self.scale, self.offset) == (1, 0):
            return values
        with np.errstate(over="ignore", invalid="ignore"):
            stored = (np.asarray(values, dtype=float) - self.offset) / self.scale
            whole = stored.round()
            return np.where(np.abs(stored - whole) < _UNPACKING_ERROR, whole, stored)


def suspected_mark(values: Array) -> float | None:
    """Return one of these values that must be taken for a mark, or None if there is none.

    In [3, -9999, 5] and in [3, -999, 5], the second value is a mark. In [-800, -999, -1200] it
    is a value like its neighbours. NaN and infinity are passed over.
    """
    values = np.asarray(values, dtype=float).ravel()
    # Most data are far from every mark, which their range shows at little cost.
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    sure, possible = _spellings(_SURE), _spellings(_POSSIBLE)
    if low in _NINES or high in _NINES:
        possible += tuple(_NINES.difference(sure))
    near = [mark for mark in (*sure, *possible) if low <= mark <= high]
    if not near and max(-low, high) < _HUGE:
        return None
    values = values[np.isfinite(values)]
    is_usual = np.isin(values, near) | (np.abs(values) >= _HUGE)
    ordinary = values[~is_usual]
    for mark in dict.fromkeys(values[is_usual].tolist()):
        if _stands_out(mark, ordinary) if mark in possible else not _is_crowded(mark, ordinary):
            return float(mark)
    return None


def _stands_out(mark: float, ordinary: Floats) -> bool:
    if not len(ordinary):
        return mark < 0
    return bool(abs(mark) > _FACTOR * (np.sign(mark) * ordinary).max())


def _is_crowded(mark: float, ordinary: Floats) -> bool:
    """Packed integers, or depths of the sea, may pass through -9999 like any other number."""
    gaps = ordinary / mark - 1
    gaps = gaps[np.abs(gaps) < _CROWDED]
    return bool((gaps < 0).any() and (gaps > 0).any())


def without_marks(values: Array, marks: Sequence[float]) -> Floats:
    """Return the values with NaN in place of each of the declared marks."""
    values = np.asarray(values, dtype=float)
    for mark in marks:
        if abs(mark) > 2**24:
            # Single precision cannot hold such a mark, and text rounds it.
            with np.errstate(over="ignore"):
                is_mark = np.isclose(values, mark, rtol=_DIGITS_LOST, atol=0)
        else:
            is_mark = np.isin(values, _spellings((mark,)))
        values = np.where(is_mark, np.nan, values)
    return values


def mark_advice(mark: float, place: str = "") -> str:
    """Return the end of a message that starts with "FILE: holds", and shows the key."""
    # The shortest spelling that `without_marks` still matches.
    text = f"{mark:.7g}" if abs(mark) > 1e10 or mark % 1 else f"{mark:.0f}"
    if not np.isnan(without_marks(np.array(mark), [float(text)])):
        text = repr(float(mark))
    return (
        f"{text}{place}, which usually marks a missing value. If it does so here, add "
        f"`missing = {text}`. If it is a real value, add `missing = []`"
    )


@cache
def _spellings(marks: tuple[float, ...]) -> tuple[float, ...]:
    """A mark may have passed through single precision, in which -9999.9 is another number."""
    return tuple({*marks, *np.array(marks, dtype=np.float32).tolist()})
