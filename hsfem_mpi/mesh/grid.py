"""Recognising a mesh as a grid of boxes, from its nodes and cells alone."""

from dataclasses import dataclass
from math import prod

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.mesh.mesh import Mesh

# Coordinates closer than this share of the extent are one line, as mesh files round them.
_SAME_LINE = 1e-9


@dataclass(frozen=True, eq=False)
class TensorGrid:
    """The lines of a grid along each axis, and where a mesh's nodes and cells lie on it."""

    lines: tuple[Floats, ...]
    nodes: Ints  # nodes x axes: the line of each node
    boxes: Ints  # cells x axes: the box of each cell


def find_grid(mesh: Mesh) -> TensorGrid | None:
    """Return the mesh's grid, or None if it has none.

    A mesh has a grid if it has a node at every crossing of lines, and no cell crosses a line.
    """
    lines, steps = [], []
    for along in mesh.points.T:
        distinct = np.unique(along)
        gaps = np.diff(distinct, prepend=-np.inf)
        lines.append(distinct[gaps > _SAME_LINE * np.ptp(distinct)])
        steps.append(np.searchsorted(lines[-1], along, side="right") - 1)
    if prod(map(len, lines)) != len(mesh.points):
        return None
    boxes = []
    for step in steps:
        corners = step[mesh.cells]
        boxes.append(corners.min(axis=1))
        if (corners.max(axis=1) != boxes[-1] + 1).any():
            return None
    return TensorGrid(tuple(lines), np.column_stack(steps), np.column_stack(boxes))
