"""The choices that `plot` takes, checked before anything is drawn."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import InputError, quoted, suggestion
from hsfem_mpi.postprocess.pictures.scales import Limits

# Limits are a pair of ends, or FULL.
GivenLimits = Sequence[float | None] | str | None
# Contours are switched on or off, or given by their levels.
GivenContours = Sequence[float] | bool

FULL = "full"


def words_of(given: str | Sequence[str] | None, option: str, example: str) -> list[str] | None:
    """Read an option that is one word or a list of words, and drop repeats."""
    if given is None:
        return None
    words = [given] if isinstance(given, str) else given
    if not (isinstance(words, Sequence) and words and all(isinstance(w, str) for w in words)):
        raise InputError(f"{option}: give text such as {example!r}, or a list, not {quoted(given)}")
    return list(dict.fromkeys(words))


def by_panel(given: Any, names: Sequence[str], option: str, default: Any) -> dict[str, Any]:
    """Give each panel its option. Numbers without a panel's name go to the first panel."""
    if given is None or isinstance(given, bool | np.bool_ | str):
        return dict.fromkeys(names, given)
    given = given if isinstance(given, Mapping) else {names[0]: given}
    if unknown := [str(name) for name in given if name not in names]:
        hint = suggestion(unknown[0], names)
        raise InputError(f"{option}: the picture has no panel {quoted(unknown[0])}; {hint}")
    return {name: given.get(name, default) for name in names}


def is_full(given: GivenLimits) -> bool:
    return isinstance(given, str) and given == FULL


def checked_limits(given: Any) -> Limits:
    if given is None or is_full(given):
        return None, None
    fault = InputError(f"limits: give a low and a higher number, or {FULL!r}, not {quoted(given)}")
    if isinstance(given, str):
        raise fault
    try:
        low, high = (None if end is None else float(end) for end in given)
    except (TypeError, ValueError):
        raise fault from None
    ends = [end for end in (low, high) if end is not None]
    if not all(map(math.isfinite, ends)) or (len(ends) == 2 and ends[0] >= ends[1]):
        raise fault
    return low, high


def checked_levels(given: GivenContours | None) -> Floats | None:
    """Return the levels of the contours in rising order, or None to take the scale's."""
    if given is None or isinstance(given, bool | np.bool_):
        return None if given else np.empty(0)
    fault = InputError(
        f"contours: give True, False or a list of levels such as [1, 2, 5], not {quoted(given)}"
    )
    try:
        levels = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise fault from None
    if levels.ndim != 1 or not np.isfinite(levels).all():
        raise fault
    return np.unique(levels)


def checked_axes(given: Any) -> list[Any]:
    """List the caller's Axes in reading order. The list is empty if `plot` is to make them."""
    from matplotlib.axes import Axes

    if given is None:
        return []
    found = list(np.ravel(np.asarray(given, dtype=object)))
    if not found or not all(isinstance(a, Axes) and a.name == "rectilinear" for a in found):
        raise InputError(
            f"ax: give plain matplotlib Axes, as plt.subplots() makes, not {quoted(given)}"
        )
    return found


def check_axes_count(axes: Sequence[Any], titles: Sequence[str]) -> None:
    if len(axes) != len(titles):
        raise InputError(
            f"ax: has {len(axes)} Axes, and the picture needs {len(titles)} "
            f"({quoted('; '.join(titles), 200)}); give that many, or draw fewer panels or slices"
        )
