"""Local coordinate systems, in which Abaqus and Nastran may give nodes."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats

# Two directions at a smaller angle than this span no plane.
_PARALLEL = 1e-9


@dataclass(frozen=True, eq=False)
class Frame:
    origin: Floats
    axes: Floats  # the local x, y and z as rows

    def place(self, local: Floats) -> Floats:
        return self.origin + local @ self.axes


GLOBAL = Frame(np.zeros(3), np.eye(3))


def right_handed(first: Floats, second: Floats) -> Floats:
    """Return three unit rows: along `first`, across it towards `second`, and normal to both."""
    normal = np.cross(first, second)
    if not np.linalg.norm(normal) > _PARALLEL * np.linalg.norm(first) * np.linalg.norm(second):
        raise ValueError("the points of a coordinate system lie on one line")
    axes = np.array([first, np.cross(normal, first), normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def rotated(points: Floats, start: Floats, end: Floats, degrees: float) -> Floats:
    """Turn the points about the axis from `start` to `end`, by the right-hand rule."""
    from scipy.spatial.transform import Rotation

    length = np.linalg.norm(end - start)
    if not length:
        raise ValueError("the axis of a rotation has no length")
    turn = Rotation.from_rotvec((end - start) * (degrees / length), degrees=True)
    return start + (points - start) @ turn.as_matrix().T


def from_cylindrical(local: Floats) -> Floats:
    """Convert the radius, the angle in degrees and the height to x, y and z."""
    radius, angle = local[:, 0], np.radians(local[:, 1])
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), local[:, 2]])


def from_spherical(local: Floats) -> Floats:
    """Convert the radius, the angle from the z axis and the angle about it to x, y and z.

    The angles are in degrees.
    """
    radius, polar = local[:, 0], np.radians(local[:, 1])
    across, height = radius * np.sin(polar), radius * np.cos(polar)
    return from_cylindrical(np.column_stack([across, local[:, 2], height]))
