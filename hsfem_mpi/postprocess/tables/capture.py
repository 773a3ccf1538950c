"""What `hsfem capture` prints: the range of each map, and where its ends lie."""

from typing import TypedDict

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import quoted
from hsfem_mpi.formats.result import Result
from hsfem_mpi.mesh.locate import point_text
from hsfem_mpi.postprocess.digits import resolving
from hsfem_mpi.postprocess.tables.columns import format_table

_POINT_NOTE = (
    "This quantity is the value at a point, which grows without limit as a well comes near it. "
    "Close to that point, the map therefore depends on the mesh."
)


class MapRange(TypedDict):
    statistic: str
    least: float
    least_at: list[float]
    most: float
    most_at: list[float]


class CaptureRanges(TypedDict):
    quantity: str
    rate: float
    forcing: str
    maps: list[MapRange]


def capture_ranges(result: Result) -> CaptureRanges:
    maps = {"mean": result.mean[0], "SD": result.std[0]}
    if result.thresholds is not None and result.exceedance is not None:
        for threshold, chances in zip(result.thresholds, result.exceedance[0], strict=True):
            maps[f"P(> {threshold:g})"] = chances
    asked = result.problem["capture"]
    return {
        "quantity": asked["quantity"],
        "rate": asked["rate"],
        "forcing": result.forcings[0],
        "maps": [_range(name, values, result.points) for name, values in maps.items()],
    }


def _range(name: str, values: Floats, points: Floats) -> MapRange:
    """Find both ends of a map. A NaN counts as both."""
    low, high = int(np.argmin(values)), int(np.argmax(values))
    return MapRange(
        statistic=name,
        least=float(values[low]),
        least_at=points[low].tolist(),
        most=float(values[high]),
        most_at=points[high].tolist(),
    )


def capture_summary(result: Result) -> str:
    data = capture_ranges(result)
    rows = [
        [
            found["statistic"],
            resolving(found["least"], found["most"] - found["least"]),
            point_text(found["least_at"]),
            resolving(found["most"], found["most"] - found["least"]),
            point_text(found["most_at"]),
        ]
        for found in data["maps"]
    ]
    title = (
        f"{quoted(data['quantity'])} with a well of rate {data['rate']:g} at any node, "
        f"on top of {quoted(data['forcing'])}"
    )
    lines = [title, format_table(["", "least", "well at", "most", "well at"], rows)]
    entry = result.problem.get("quantities", {}).get(data["quantity"], {})
    if "point" in entry and result.points.shape[1] > 1:
        lines.append(_POINT_NOTE)
    return "\n".join(lines)
