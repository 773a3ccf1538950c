"""The [mesh] table."""

from math import factorial, prod

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.importers.meshes.read import read_mesh
from hsfem_mpi.mesh.box import box_mesh
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.simplices import make_mesh
from hsfem_mpi.parallel.machine import require_memory

MESH_KEYS = ("cells", "bounds", "file", "points", "simplices", "seams")
# The peak while a space is set up, by dimension.
BYTES_PER_CELL = {1: 400, 2: 750, 3: 1300}
# Neighbouring nodes must differ in double precision, and powers of a step must fit in it.
_LEAST_RELATIVE_STEP, _LEAST_STEP = 1e-11, 1e-40


def read_mesh_table(keys: Keys, memory: float) -> Mesh:
    kind = keys.one_of("cells", "file", "points", required=True)
    keys.one_of("bounds", "file", "points")
    keys.one_of("simplices", "file", "cells")
    keys.one_of("seams", "cells")
    join_seams = "seams" in keys and keys.choice("seams", ("sealed", "joined")) == "joined"
    with keys.blame(kind):
        if kind == "file":
            return read_mesh(keys.path("file"), join_seams)
        if kind == "points":
            return make_mesh(keys.get("points"), keys.get("simplices"), join_seams=join_seams)
        counts = box_counts(keys)
        dimension = len(counts)
        cells = prod(counts) * factorial(dimension)
        if cells > limits.MESH_CELLS:
            raise keys.error(
                kind,
                f"{cells:.3g} cells are too many for memory; the limit is {limits.MESH_CELLS:,}",
            )
        require_memory(cells * BYTES_PER_CELL[dimension], memory, "the mesh", "use fewer cells")
    shapes = [(1, 2), (2,)] if dimension == 1 else [(dimension, 2)]
    bounds = keys.numbers("bounds", *shapes, default=[[0, 1]] * dimension).reshape(-1, 2)
    steps = np.diff(bounds)[:, 0] / counts
    distinct = steps > _LEAST_RELATIVE_STEP * np.abs(bounds).max(axis=1)
    if not (distinct & (steps > _LEAST_STEP) & (steps < 1 / _LEAST_STEP)).all():
        raise keys.error("bounds", "each pair must be [low, high], with cells of 1e-40 to 1e40")
    return box_mesh(counts, bounds.tolist())


def box_counts(keys: Keys) -> list[int]:
    counts = keys.numbers("cells", (-1,))
    if (
        not 1 <= len(counts) <= 3
        or (counts % 1).any()
        or not 1 <= counts.min() <= counts.max() < 1e18
    ):
        raise keys.error("cells", "must be 1, 2 or 3 whole numbers above 0, such as [64, 64]")
    return [int(count) for count in counts]
