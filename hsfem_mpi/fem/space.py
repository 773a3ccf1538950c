"""The places of a problem's unknowns, which is all that the solvers know of its grid."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.parallel.sharing import Arrays


class Space(ABC):
    """N nodes, each of which carries one value of u. The n free ones are the unknowns.

    Arrays over all nodes follow `points`, and arrays over the free nodes follow `free`.

    Args:
        points: The nodes' coordinates, N x d.
        cells: The nodes of each cell. A result keeps them, so that its fields can be drawn.
        free: The nodes without a fixed value, ordered so that neighbours are near each other.
    """

    def __init__(self, points: Floats, cells: Ints, free: Ints) -> None:
        self.points, self.cells, self.free = points, cells, free

    @property
    def size(self) -> int:
        """The number N of all nodes."""
        return len(self.points)

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @abstractmethod
    def volumes(self) -> Floats:
        """Compute the length, area or volume that each of the N nodes stands for."""

    @cached_property
    def mass(self) -> Floats:
        """The volume of each free node, which weighs it in L2 norms."""
        return self.volumes()[self.free]

    @property
    def mesh(self) -> Mesh:
        """The mesh of simplices. A space without one refuses the studies that ask for it."""
        raise InputError("this needs a mesh of segments, triangles or tetrahedra")

    @cached_property
    def quadrature(self) -> Quadrature:
        """The rule that integrates a formula against the hat functions of `mesh`."""
        return Quadrature(self.mesh, makes_loads=True)

    def arrays(self) -> Arrays:
        """Compute what is worth holding once on a host, for `adopt` to use on all its ranks."""
        return {"mass": self.volumes()[self.free]}

    def adopt(self, arrays: Arrays) -> None:
        self.mass = arrays["mass"]


class P1Space(Space):
    """Piecewise linear finite elements, whose nodes are the corners of a mesh's simplices."""

    def __init__(self, mesh: Mesh, free: Ints) -> None:
        super().__init__(mesh.points, mesh.cells, free)
        self._mesh = mesh

    @property
    def mesh(self) -> Mesh:
        return self._mesh

    def volumes(self) -> Floats:
        corners = self.cells.shape[1]
        shares = np.repeat(self._mesh.volumes / corners, corners)
        return np.bincount(self.cells.ravel(), shares).astype(float)

    def arrays(self) -> Arrays:
        return super().arrays() | {"quadrature": Quadrature(self._mesh).arrays()}

    def adopt(self, arrays: Arrays) -> None:
        super().adopt(arrays)
        self.quadrature.adopt(arrays["quadrature"])
