"""The flags of `hsfem plot` that hold numbers for a panel, such as `--limits std=0,2`."""

from argparse import ArgumentTypeError
from typing import Any

from hsfem_mpi.errors import InputError, quoted

# The panel, or None where the flag names none, and its setting.
Setting = tuple[str | None, Any]


def limits_setting(text: str) -> Setting:
    panel, _, ends = text.rpartition("=")
    if ends == "full":
        return panel or None, ends
    try:
        low, high = (float(end) if end.strip() else None for end in ends.split(","))
    except ValueError:
        raise ArgumentTypeError(
            f"must be such as 0,5 or std=0,2 or full, not {quoted(text)}"
        ) from None
    return panel or None, (low, high)


def contours_setting(text: str) -> Setting:
    panel, _, levels = text.rpartition("=")
    if levels == "none":
        return panel or None, False
    try:
        return panel or None, [float(level) for level in levels.split(",")]
    except ValueError:
        raise ArgumentTypeError(
            f"must be such as 1,2,5 or std=0.5,1 or none, not {quoted(text)}"
        ) from None


def plot_argument(settings: list[Setting], flag: str, default: Any) -> Any:
    """Combine all uses of a flag into one argument of `plot`."""
    by_panel = dict(settings)
    if None not in by_panel:
        return by_panel or default
    if len(settings) > 1:
        raise InputError(f"{flag}: is given more than once, so name each panel, as in mean=0,5")
    return by_panel[None]
