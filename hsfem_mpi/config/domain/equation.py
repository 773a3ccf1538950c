"""The [equation] table: the terms beside diffusion."""

from collections.abc import Collection

import numpy as np

from hsfem_mpi.config.domain.boundary import with_data
from hsfem_mpi.config.inputs.parameters import read_pieces
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.time.span import Span
from hsfem_mpi.fem.conditions import Condition, Robin
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.mesh.mesh import Mesh

EQUATION_KEYS = ("reaction", "ambient", "vary", "storage")


def read_reaction(
    keys: Keys, mesh: Mesh, parameters: Collection[str], span: Span | None
) -> list[Condition]:
    """c (u - g), as a condition for each entry of c, on the cells where c is not zero."""
    if "reaction" not in keys:
        keys.refuse(("ambient", "vary"), "without reaction")
        return []
    rule, varies = Quadrature(mesh), "vary" in keys and keys.flag("vary", False)
    conditions: list[Condition] = []
    for piece in read_pieces(keys, "reaction", rule, parameters):
        if (piece.values < 0).any():
            raise keys.error("reaction", "must not be negative")
        is_leaky = piece.values.any(axis=1)
        cells, transfer = piece.cells[is_leaky], piece.values[is_leaky]
        if len(cells) or piece.parameter:
            zeros = np.zeros(transfer.shape)
            condition = Robin(
                mesh.cells[cells], zeros, transfer, piece.parameter, cells, varies=varies
            )
            conditions.append(with_data(condition, keys, mesh, span))
    return conditions
