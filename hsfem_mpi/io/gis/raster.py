"""A raster from any format: where its pixels lie, and how to read some of them."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import InputError
from hsfem_mpi.io.missing import Marks
from hsfem_mpi.mesh.locate import point_text

# Gives the values for a slice of each axis. They are unpacked, and missing ones are NaN.
WindowReader = Callable[[tuple[slice, ...]], Floats]

# A mesh may pass the data's edge by this share of a pixel, since files round their coordinates.
EDGE_SLACK = 0.01
_LARGEST_DEGREES = 360


@dataclass(frozen=True, eq=False)
class Raster:
    """Pixels along 1 to 3 axes. The point p lies at `frame @ (p - origin)` on these axes.

    Further coordinates of a point are ignored, so a map is constant in z.
    """

    name: str
    origin: Floats
    frame: Floats
    # For each axis, rising: the n + 1 edges of its pixels, and the n places of their values.
    edges: tuple[Floats, ...]
    centres: tuple[Floats, ...]
    open: Callable[[], AbstractContextManager[WindowReader]]
    crs: str = ""
    in_degrees: bool = False
    marks: Marks = field(default_factory=Marks)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.centres))

    def place(self, points: Floats) -> Floats:
        """Return a mesh's points (... x d) on the raster's axes, and refuse a point outside it."""
        points = points[..., : len(self.shape)]
        placed = (points - self.origin) @ self.frame.T
        low, high = np.array([line[[0, -1]] for line in self.edges]).T
        below, above = EDGE_SLACK * np.array([np.diff(line)[[0, -1]] for line in self.edges]).T
        outside = ((placed < low - below) | (placed > high + above)).any(axis=-1)
        if outside.any():
            raise self._outside(points.reshape(-1, len(low)), points[outside][0])
        return np.clip(placed, low, high)

    def _outside(self, points: Floats, lost: Floats) -> InputError:
        corners = np.array(list(product(*(line[[0, -1]] for line in self.edges))))
        corners = corners @ np.linalg.inv(self.frame).T + self.origin
        is_rotated = np.count_nonzero(self.frame) > len(self.frame)
        mesh_reach, raster_reach = np.abs(points[:, :2]).max(), np.abs(corners[:, :2]).max()
        fix = "use a raster that covers it, in the mesh's coordinate system and units"
        if self.in_degrees and mesh_reach > _LARGEST_DEGREES:
            fix = "the raster is in degrees and the mesh is not, so reproject it (gdalwarp -t_srs)"
        elif self.crs and not self.in_degrees and mesh_reach <= _LARGEST_DEGREES < raster_reach:
            fix = (
                "the mesh seems to be in degrees or local coordinates, so move it into "
                "the raster's coordinate system"
            )
        return InputError(
            f"{self.name}: does not cover the point {point_text(lost)}. The raster "
            f"{'is rotated, within' if is_rotated else 'spans'} {_extent(corners)}, and the mesh "
            f"needs {_extent(points)}; {fix}"
        )


def _extent(points: Floats) -> str:
    spans = zip("xyz", points.min(axis=0), points.max(axis=0), strict=False)
    return ", ".join(f"{axis} from {low:.10g} to {high:.10g}" for axis, low, high in spans)
