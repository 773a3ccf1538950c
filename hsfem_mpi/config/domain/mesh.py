"""The [mesh] table. Each kind of grid is a class with a method `make`."""

from dataclasses import dataclass
from math import factorial, prod
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.keys import Keys, Place
from hsfem_mpi.mesh.box import box_mesh
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.simplices import make_mesh
from hsfem_mpi.parallel.machine import require_memory

MESH_KEYS = ("cells", "bounds", "file", "points", "simplices", "seams")
# The peak while a space is set up, by dimension.
BYTES_PER_CELL = {1: 400, 2: 750, 3: 1300}
# Neighbouring nodes must differ in double precision, and powers of a step must fit in it.
_LEAST_RELATIVE_STEP, _LEAST_STEP = 1e-11, 1e-40


class GridSpec(Protocol):
    """How a problem gets its mesh."""

    def make(self, memory: float) -> Mesh:
        """Make the mesh, or refuse if that would take more than `memory` bytes."""


@dataclass(frozen=True, eq=False)
class Box:
    place: Place
    counts: list[int]  # of cells along each axis
    bounds: Floats | None  # axes x 2; None until a coarse box has taken those of the fine mesh

    def make(self, memory: float) -> Mesh:
        assert self.bounds is not None
        dimension = len(self.counts)
        cells = prod(self.counts) * factorial(dimension)
        if cells > limits.MESH_CELLS:
            raise self.place.error(
                "cells",
                f"{cells:.3g} cells are too many for memory; the limit is {limits.MESH_CELLS:,}",
            )
        with self.place.blame("cells"):
            require_memory(cells * BYTES_PER_CELL[dimension], memory, "the mesh", "use fewer cells")
        steps = np.diff(self.bounds)[:, 0] / self.counts
        distinct = steps > _LEAST_RELATIVE_STEP * np.abs(self.bounds).max(axis=1)
        if not (distinct & (steps > _LEAST_STEP) & (steps < 1 / _LEAST_STEP)).all():
            raise self.place.error(
                "bounds", "each pair must be [low, high], with cells of 1e-40 to 1e40"
            )
        return box_mesh(self.counts, self.bounds.tolist())


@dataclass(frozen=True, eq=False)
class MeshFile:
    place: Place
    path: Path
    join_seams: bool

    def make(self, memory: float) -> Mesh:
        from hsfem_mpi.importers.meshes.read import read_mesh

        with self.place.blame("file"):
            return read_mesh(self.path, self.join_seams)


@dataclass(frozen=True, eq=False)
class MeshArrays:
    place: Place
    points: Any
    simplices: Any
    join_seams: bool

    def make(self, memory: float) -> Mesh:
        with self.place.blame("points"):
            return make_mesh(self.points, self.simplices, join_seams=self.join_seams)


def parse_grid(keys: Keys, is_coarse: bool = False) -> GridSpec:
    """A box without `bounds` is the unit box, unless it `is_coarse`."""
    kind = keys.one_of("cells", "file", "points", required=True)
    keys.one_of("bounds", "file", "points")
    keys.one_of("simplices", "file", "cells")
    keys.one_of("seams", "cells")
    join_seams = "seams" in keys and keys.choice("seams", ("sealed", "joined")) == "joined"
    if kind == "file":
        return MeshFile(keys, keys.path("file"), join_seams)
    if kind == "points":
        return MeshArrays(keys, keys.get("points"), keys.get("simplices"), join_seams)
    counts = _box_counts(keys)
    if is_coarse and "bounds" not in keys:
        return Box(keys, counts, None)
    shapes = [(1, 2), (2,)] if len(counts) == 1 else [(len(counts), 2)]
    bounds = keys.numbers("bounds", *shapes, default=[[0, 1]] * len(counts))
    return Box(keys, counts, bounds.reshape(-1, 2))


def _box_counts(keys: Keys) -> list[int]:
    counts = keys.numbers("cells", (-1,))
    if (
        not 1 <= len(counts) <= 3
        or (counts % 1).any()
        or not 1 <= counts.min() <= counts.max() < 1e18
    ):
        raise keys.error("cells", "must be 1, 2 or 3 whole numbers above 0, such as [64, 64]")
    return [int(count) for count in counts]
