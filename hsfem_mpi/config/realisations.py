"""The `realisations` of the [coefficient] table."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from hsfem_mpi.config.coefficient import read_mean
from hsfem_mpi.config.functions import array_place, read_place, read_rows
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.io.arrays import RowArray
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.stochastic.coefficient import Coefficient


def read_realisations(
    keys: Keys, mesh: Mesh, boxes: list[int] | None
) -> tuple[Coefficient, RowArray]:
    """`boxes` holds the counts of a box mesh, which can also take realisations on a grid."""
    keys.refuse(("modes", "count", "law", "range", "field"), "with realisations")
    if "transform" not in keys:
        raise keys.error(
            "transform", 'is missing; give "identity" for values of a, "exp" for log a'
        )
    if not isinstance(keys.get("realisations"), Mapping):
        keys.data["realisations"] = {"file": keys.get("realisations")}
    table = keys.table("realisations", ("file", "dataset", "at"))
    rows, cells = read_rows(table, "file"), np.arange(len(mesh.cells))
    grid = list(rows.trailing_shape)
    with table.blame("file"):
        if len(grid) > 1:
            if boxes is None or grid not in (boxes, [count + 1 for count in boxes]):
                raise table.error(
                    "file", f"rows of shape {grid} need a box mesh with as many cells or nodes"
                )
            low, extent = mesh.points.min(axis=0), np.ptp(mesh.points, axis=0)
            sites = mesh.centroids[:, None] if grid == boxes else mesh.points[mesh.cells]
            steps = ((sites - low) / extent * boxes + 0.5 * (grid != boxes)).astype(np.int64)
            sources = np.ravel_multi_index(tuple(np.moveaxis(steps, 2, 0)), grid)
        else:
            on_nodes = array_place(rows.shape[1], mesh, read_place(table)) == "nodes"
            sources = mesh.cells if on_nodes else cells[:, None]
    shares = np.full(sources.size, 1 / sources.shape[1])
    pairs = sources.ravel(), np.repeat(cells, sources.shape[1])
    spread = sparse.csr_array((shares, pairs), (rows.shape[1], len(cells)))
    exponential = keys.choice("transform", ("exp", "identity")) == "exp"
    mean = read_mean(keys, Quadrature(mesh, centroid=True), 0)
    return Coefficient(exponential, mean, spread, None), rows
