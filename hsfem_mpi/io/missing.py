"""The numbers that programs write in place of a missing value, such as -9999 and 1e30.

Every reader of data asks `suspected_mark` whether it has met one that nobody declared. The user
settles the doubt with the key `missing`: `missing = -9999` declares the mark, and `missing = []`
says that every number is a value.
"""

from collections.abc import Sequence

import numpy as np

from hsfem_mpi.arrays import Array, Floats

# Nobody measures exactly these numbers, so they are marks wherever they stand.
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
# A number stands out if it is this many times as large as every ordinary value of its sign.
_FACTOR = 3
# A declared mark is often printed with more digits than the data, or with fewer.
_DIGITS_LOST = 1e-5


def suspected_mark(values: Array) -> float | None:
    """Return the first of these values that must be taken for a mark, or None if there is none.

    In [3, -9999, 5] and in [3, -999, 5], the second value is a mark. In [-800, -999, -1200] it
    is a value like its neighbours. NaN and infinity are passed over.
    """
    values = np.asarray(values, dtype=float).ravel()
    sizes = np.abs(values)
    large = values[(sizes > 99) & (sizes < np.inf)]
    if not len(large):
        return None
    is_mark = _is_among(large, _SURE) | (np.abs(large) >= _HUGE)
    is_possible = _is_among(large, _POSSIBLE)
    if is_possible.any():
        ordinary = np.concatenate([values[sizes <= 99], large[~(is_mark | is_possible)]])
        if len(ordinary):
            low, high = _FACTOR * min(ordinary.min(), 0), _FACTOR * max(ordinary.max(), 0)
            is_mark |= is_possible & ((large < low) | (large > high))
    return float(large[is_mark][0]) if is_mark.any() else None


def without_marks(values: Array, marks: Sequence[float]) -> Floats:
    """Return the values with NaN in place of each of the declared marks."""
    values = np.asarray(values, dtype=float)
    for mark in marks:
        if abs(mark) > 2**24:
            # Single precision cannot hold such a mark, and text rounds it.
            with np.errstate(over="ignore"):
                is_mark = np.isclose(values, mark, rtol=_DIGITS_LOST, atol=0)
        else:
            is_mark = _is_among(values, [mark])
        values = np.where(is_mark, np.nan, values)
    return values


def mark_advice(mark: float) -> str:
    """Return the end of a message that starts with a place and "holds", and shows the key."""
    # The shortest spelling that `without_marks` still matches.
    text = f"{mark:.7g}" if abs(mark) > 1e10 or mark % 1 else f"{mark:.0f}"
    return (
        f"{text}, which usually marks a missing value. If it does so here, add "
        f"`missing = {text}`. If it is a real value, add `missing = []`"
    )


def _is_among(values: Floats, marks: Sequence[float]) -> Array:
    """A mark may have passed through single precision, in which -9999.9 is another number."""
    return np.isin(values, [*marks, *np.array(marks, dtype=np.float32).tolist()])
