"""A mesh that a host holds once, for all its ranks."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.mesh.mesh import Group, Mesh
from hsfem_mpi.mesh.seams import find_seams
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.sharing import Arrays, once_a_host


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedMesh(Mesh):
    """A mesh that reads from `arrays` what a plain mesh computes."""

    arrays: Arrays

    @cached_property
    def centroids(self) -> Floats:
        return self.arrays["centroids"]

    @cached_property
    def volumes(self) -> Floats:
        return self.arrays["volumes"]

    @cached_property
    def boundary(self) -> Ints:
        return self.arrays["boundary"] if "boundary" in self.arrays else super().boundary


def shared_mesh(comm: Comm, make: Callable[[], Mesh], with_boundary: bool = False) -> Mesh:
    """Call `make` on one rank of each host, and share its mesh. All ranks must call it.

    If `with_boundary` is set, that rank also finds the boundary and the seams.
    """
    if comm.size == 1:
        return make()
    arrays = once_a_host(comm, lambda: _arrays(make(), with_boundary))
    groups = tuple(
        Group(name, number, dimension, arrays["members"][str(place)])
        for place, (name, number, dimension) in enumerate(json.loads(str(arrays["groups"])))
    )
    return SharedMesh(arrays["points"], arrays["cells"], groups, arrays=arrays)


def seams_of(mesh: Mesh) -> Ints:
    """Find the boundary facets behind which another cell lies, with nodes of its own."""
    if isinstance(mesh, SharedMesh) and "seams" in mesh.arrays:
        return mesh.arrays["seams"]
    return find_seams(mesh).matched


def _arrays(mesh: Mesh, with_boundary: bool) -> Arrays:
    groups = [[group.name, group.number, group.dimension] for group in mesh.groups]
    arrays = {
        "points": mesh.points,
        "cells": mesh.cells,
        "centroids": mesh.centroids,
        "volumes": mesh.volumes,
        "groups": np.array(json.dumps(groups)),
        "members": {str(place): group.members for place, group in enumerate(mesh.groups)},
    }
    return (
        arrays | {"boundary": mesh.boundary, "seams": seams_of(mesh)} if with_boundary else arrays
    )
