"""The `field` of the [coefficient] table."""

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.functions import read_function
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.stochastic.karhunen_loeve import karhunen_loeve

FIELD_KEYS = ("covariance", "length", "std", "smoothness", "count", "keep")


def read_field_modes(keys: Keys, rule: Quadrature) -> Floats:
    mesh = rule.mesh
    kind = keys.choice("covariance", ("exponential", "gaussian", "matern", "matérn"))
    kind = kind.replace("é", "e")
    lengths = keys.numbers("length", (mesh.dimension,), (1,)) * np.ones(mesh.dimension)
    if not (lengths > 0).all():
        raise keys.error("length", "must be above 0")
    if kind != "matern":
        keys.refuse(["smoothness"], f"for the {kind} covariance")
    smoothness = keys.number("smoothness", 1.5, high=30) if kind == "matern" else 0.5
    counted = keys.one_of("count", "keep") == "count"
    count = keys.integer("count", None, high=limits.VARIABLES)
    keep = None if counted else keys.number("keep", 0.9, high=1)
    std = read_function(keys, "std", mesh)(rule)[:, 0] if "std" in keys else keys.get("std", 1.0)
    if np.min(std) < 0:
        raise keys.error("std", "must not be negative")
    with keys.blame(None):
        field = karhunen_loeve(
            mesh.centroids, mesh.volumes, kind, lengths.tolist(), smoothness, count, keep
        )
    keys.resolved |= {"modes": len(field.modes), "kept": float(field.kept)}
    return field.modes * std
