"""Results in a line or two of plain text, however many forcings and nodes they have."""

from collections.abc import Collection
from itertools import islice

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.errors import counted, quoted
from hsfem_mpi.problem import Description

_LISTED, _NAME_LENGTH = 4, 30


def name_text(name: str) -> str:
    return quoted(name, _NAME_LENGTH)


def names_text(names: Collection[str]) -> str:
    """List the first few names, with the count of all if some are left out."""
    listed = ", ".join(map(name_text, islice(names, _LISTED))) or "none"
    return f"{listed}, ... ({len(names):,} in all)" if len(names) > _LISTED else listed


def mesh_text(points: Floats, problem: Description) -> str:
    """Give the size of the mesh, and say so if the result is a capture map."""
    text = f"{len(points):,} nodes in {points.shape[1]}D"
    if capture := problem.get("capture"):
        return f"{text}, a capture map of {name_text(capture['quantity'])}"
    return text


def range_text(values: Array | float) -> str:
    """Give the range of the values that are not NaN, or one number if its ends agree."""
    known = np.asarray(values)[~np.isnan(values)]
    if not known.size:
        return "NaN"
    low, high = (f"{value + 0.0:.6g}" for value in (known.min(), known.max()))
    return low if low == high else f"{low} to {high}"


def times_text(times: Floats | None) -> str:
    """Give the count and the range of the times, or "" for a steady result."""
    return "" if times is None else f", {counted(len(times), 'time')} ({range_text(times)})"


def statistics_text(
    mean: Floats, std: Floats, thresholds: Floats, exceedance: Floats, ever: Floats | None
) -> str:
    parts = [f"mean {range_text(mean)}", f"SD {range_text(std)}"]
    for k, threshold in enumerate(thresholds[:_LISTED]):
        parts.append(f"P(> {threshold:.12g}) {range_text(exceedance[..., k])}")
        if ever is not None:
            parts[-1] += f" (at any time {range_text(ever[..., k])})"
    if len(thresholds) > _LISTED:
        parts.append("...")
    return ", ".join(parts)
