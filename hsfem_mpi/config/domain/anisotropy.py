"""The `anisotropy` of the [coefficient] table."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.functions.pieces import NamedPieces
from hsfem_mpi.config.keys import Keys, Numbers, is_number
from hsfem_mpi.mesh.locate import nearest_cells
from hsfem_mpi.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Anisotropy:
    """One entry for the whole mesh, or one for each of the `regions`. A float scales all axes."""

    entries: Mapping[str, Numbers | float]
    regions: NamedPieces | None = None
    home: Mesh | None = None  # the mesh that has those regions, if it is another one

    def on(self, mesh: Mesh) -> Floats:
        """One matrix, or one for each cell if it is given by regions."""
        dimension = mesh.dimension
        if self.regions is None:
            return _matrix(self.entries["everywhere"], dimension)
        if self.home is not None and self.home is not mesh:
            return self.on(self.home)[nearest_cells(self.home, mesh.centroids)[:, 0]]
        matrices = np.empty((len(mesh.cells), dimension, dimension))
        for name, cells in self.regions.cells(mesh).items():
            matrices[cells] = _matrix(self.entries[name], dimension)
        return matrices


def parse_anisotropy(keys: Keys) -> Anisotropy:
    if "anisotropy" not in keys:
        return Anisotropy({"everywhere": 1.0})
    if not isinstance(keys.get("anisotropy"), Mapping):
        return Anisotropy({"everywhere": keys.unshaped("anisotropy")})
    regions = keys.table("anisotropy", ("regions",)).table("regions")
    entries = {
        name: regions.number(name) if is_number(value) else regions.unshaped(name)
        for name, value in regions.data.items()
    }
    return Anisotropy(entries, NamedPieces.of(regions))


def _matrix(entry: Numbers | float, dimension: int) -> Floats:
    if not isinstance(entry, Numbers):
        return entry * np.eye(dimension)
    given = entry.shaped((dimension,), (dimension, dimension))
    matrix = np.diag(given) if given.ndim == 1 else given
    values = np.linalg.eigvalsh(matrix)
    if (
        np.abs(matrix - matrix.T).max() > 1e-12 * values[-1]
        or not values[0] > 1e-14 * values[-1] > 0
    ):
        raise entry.place.error(
            entry.key, "must be positive numbers, or a positive definite matrix"
        )
    return (matrix + matrix.T) / 2
