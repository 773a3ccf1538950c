"""The loads of functions that files give, whose errors name the place in the file."""

from functools import partial

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.functions.read import SpatialFunction, checked_values, formula_function
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.fem.loads import Load
from hsfem_mpi.fem.space import Space


def field_load(field: SpatialFunction, space: Space, where: str) -> Floats:
    try:
        return space.quadrature.load(checked_values(field(space.quadrature), space.quadrature))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def formula_load(text: str, space: Space, where: str, region: str = "") -> Load:
    try:
        formula = formula_function(text, space.mesh)
        cells = space.mesh.region(region) if region else None
    except InputError as error:
        raise InputError(f"{where}: {error}") from None

    def inside(rule: Quadrature) -> Floats:
        chosen = np.zeros((len(space.mesh.cells), 1), dtype=bool)
        chosen[cells] = True
        return np.where(chosen, formula(rule), 0)

    return partial(field_load, formula if cells is None else inside, space, where)
