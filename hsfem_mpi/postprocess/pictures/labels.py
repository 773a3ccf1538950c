"""Titles and ticks that stay legible, whatever the names and the units."""

from collections.abc import Sequence
from typing import Any

from hsfem_mpi.arrays import Floats
from hsfem_mpi.postprocess.tables.columns import shortened

# Without these, matplotlib reads a name with dollar signs as a formula.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_TITLE_POINTS = 11


def legible(name: str, longest: int = 60) -> str:
    """Shorten a name to one line, and spell out the characters that the font lacks."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    font = get_font(findfont(FontProperties()))
    text = "".join(c if font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in name)
    return shortened(text, longest)


def coordinate_ticks(axis: Any, low: float, high: float, room: int) -> None:
    """Tick a coordinate with whole labels, as on a map, using about `room` characters."""
    from matplotlib.ticker import MaxNLocator, ScalarFormatter

    size = max(abs(low), abs(high))
    formatter = ScalarFormatter(useOffset=bool(size > 1e6 * (high - low)), useMathText=True)
    formatter.set_powerlimits((-4, 8))
    axis.set_major_formatter(formatter)
    length = max(2 * min(len(f"{size:.0f}"), 7), 4) if axis.axis_name == "x" else 4
    bins = min(max(room // length, 2), 5)
    axis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10]))


def level_text(value: float) -> str:
    """Format a round value with all of its digits, and none of its rounding error."""
    return f"{value + 0.0:.12g}".replace("e-0", "e-").replace("-", "−")


def tick_levels(axis: Any, levels: Floats) -> None:
    """Tick these values alone, in plain numbers."""
    axis.set_ticks(levels, [level_text(level) for level in levels])
    axis.set_ticks([], minor=True)


def set_title(axes: Any, title: str, notes: Sequence[str] = ()) -> None:
    lines = [title, f"({'; '.join(notes)})" if notes else ""]
    axes.set_title("\n".join(filter(None, lines)), fontsize=_TITLE_POINTS, **LITERAL)
