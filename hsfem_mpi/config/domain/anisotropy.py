"""The `anisotropy` of the [coefficient] table."""

from collections.abc import Mapping

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.functions.read import region_cells
from hsfem_mpi.config.keys import Keys, is_number
from hsfem_mpi.mesh.mesh import Mesh


def read_anisotropy(keys: Keys, mesh: Mesh) -> Floats:
    """One matrix, or one for each cell if it is given by regions."""
    dimension = mesh.dimension
    if "anisotropy" not in keys:
        return np.eye(dimension)
    if not isinstance(keys.get("anisotropy"), Mapping):
        return _read_matrix(keys, "anisotropy", dimension)
    regions = keys.table("anisotropy", ("regions",)).table("regions")
    matrices = np.empty((len(mesh.cells), dimension, dimension))
    for name, cells in region_cells(regions, mesh).items():
        if is_number(regions.get(name)):
            matrices[cells] = regions.number(name) * np.eye(dimension)
        else:
            matrices[cells] = _read_matrix(regions, name, dimension)
    return matrices


def _read_matrix(keys: Keys, key: str, dimension: int) -> Floats:
    given = keys.numbers(key, (dimension,), (dimension, dimension))
    matrix = np.diag(given) if given.ndim == 1 else given
    values = np.linalg.eigvalsh(matrix)
    if (
        np.abs(matrix - matrix.T).max() > 1e-12 * values[-1]
        or not values[0] > 1e-14 * values[-1] > 0
    ):
        raise keys.error(key, "must be positive numbers, or a positive definite matrix")
    return (matrix + matrix.T) / 2
