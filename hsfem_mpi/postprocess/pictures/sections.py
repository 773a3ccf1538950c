"""The flat views of a mesh: a 2D domain itself, and slices and the surface of a 3D one."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.mesh.mesh import Mesh, measures
from hsfem_mpi.postprocess.pictures.cuts import inner_peak, plane_cut
from hsfem_mpi.postprocess.pictures.surface import VIEWPOINTS, camera_frame, visible_surface

_AXES = "xyz"
# A node within this share of the mesh's extent of a plane lies in it. Meshes in single
# precision need as much.
_IN_PLANE = 1e-6


@dataclass(frozen=True, eq=False)
class Section:
    """Triangles in the plane of the paper."""

    caption: str  # which part of a 3D mesh this is
    names: str  # the letters of its two coordinates; none for a surface
    points: Floats  # P x 2
    cells: Ints
    outline: Floats  # lines x 2 ends x 2
    sample: Callable[[Floats], Floats]  # from a nodal field to its values at the P points
    # From points of the mesh's space to their places on the paper, and whether each is in view.
    locate: Callable[[Floats], tuple[Floats, Array]]

    @property
    def areas(self) -> Floats:
        """The share of the picture that each point stands for."""
        sizes = np.repeat(measures(self.points, self.cells), 3)
        return np.bincount(self.cells.ravel(), sizes, len(self.points)) / sizes.sum()


def whole_domain(points: Floats, cells: Ints) -> Section:
    def locate(places: Floats) -> tuple[Floats, Array]:
        return places, np.ones(len(places), dtype=bool)

    outline = points[Mesh(points, cells).boundary]
    return Section("", "xy", points, cells, outline, np.asarray, locate)


def sections_of_solid(
    points: Floats, cells: Ints, std: Floats, wanted: Sequence[str] | None
) -> list[Section]:
    """Make the views in `wanted`. A slice without a position passes through the largest SD."""
    sections, peak = [], None
    for word in wanted or _AXES[::-1]:
        if word in VIEWPOINTS:
            sections.append(_surface(points, cells, word))
            continue
        normal, position = _plane(word)
        if position is None:
            peak = inner_peak(points, cells, std) if peak is None else peak
            position = float(peak[normal])
            shown = _rounded(position, float(np.ptp(points[:, normal])))
        else:
            shown = position
        caption = f"{_AXES[normal]} = {shown + 0.0:.12g}"
        sections.append(_slice(points, cells, normal, position, caption))
    return sections


def _plane(word: str) -> tuple[int, float | None]:
    if found := re.fullmatch(r"\s*([xyz])\s*(?:=(.*))?", word.lower()):
        with suppress(ValueError):
            position = None if found[2] is None else float(found[2])
            if position is None or np.isfinite(position):
                return _AXES.index(found[1]), position
    raise InputError(
        f"slices: {quoted(word)} is no slice; write a plane such as 'z=0.01', an axis such as "
        f"'z', or {' or '.join(map(repr, VIEWPOINTS))}"
    )


def _rounded(position: float, extent: float) -> float:
    """Round a coordinate to a thousandth of the domain's extent."""
    return round(position, 3 - int(np.floor(np.log10(extent))))


def _slice(points: Floats, cells: Ints, normal: int, position: float, caption: str) -> Section:
    heights = points[:, normal] - position
    heights[np.abs(heights) <= _IN_PLANE * np.ptp(heights)] = 0
    cut = plane_cut(heights, cells)
    if not len(cut.cells):
        raise InputError(
            f"slices: the plane {caption} cuts no cell; choose {_AXES[normal]} inside the mesh, "
            f"which spans {points[:, normal].min():.12g} to {points[:, normal].max():.12g}"
        )
    kept = [axis for axis in range(3) if axis != normal]
    plane = np.column_stack([cut.sample(points[:, axis]) for axis in kept])
    # A source is in the slice if it is within half the thickness of a cell there.
    corners = heights[cells]
    crossed = (corners.min(axis=1) <= 0) & (corners.max(axis=1) >= 0)
    reach = np.median(np.ptp(corners[crossed], axis=1)) / 2

    def locate(places: Floats) -> tuple[Floats, Array]:
        return places[:, kept], np.abs(places[:, normal] - position) <= reach

    names, outline = _AXES.replace(_AXES[normal], ""), plane[Mesh(plane, cut.cells).boundary]
    return Section(caption, names, plane, cut.cells, outline, cut.sample, locate)


def _surface(points: Floats, cells: Ints, name: str) -> Section:
    centre, frame = points.mean(axis=0), camera_frame(name)
    seen = (points - centre) @ frame
    faces, lines = visible_surface(seen, cells)
    nodes, corners = np.unique(faces.ravel(), return_inverse=True)

    def sample(values: Floats) -> Floats:
        return values[nodes]

    def locate(places: Floats) -> tuple[Floats, Array]:
        return ((places - centre) @ frame)[:, :2], np.zeros(len(places), dtype=bool)

    return Section(name, "", seen[nodes, :2], corners.reshape(-1, 3), lines, sample, locate)
