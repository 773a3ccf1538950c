"""P1 elements on simplices of any dimension."""

from functools import cached_property
from math import sqrt

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.mesh.mesh import Mesh, gradients, measures
from hsfem_mpi.parallel.sharing import Arrays

# A `CornerRule` reads functions about this many rounding errors inside each corner.
_INSET = 256


def cell_stiffness(mesh: Mesh, anisotropy: Floats) -> Floats:
    """Integrate grad(phi_i) . Lambda grad(phi_j) over each cell: cells x (d + 1) x (d + 1)."""
    slopes = gradients(mesh)
    local = mesh.volumes[:, None, None] * (slopes @ anisotropy @ slopes.transpose(0, 2, 1))
    # Right angles give exact zeros. Dropping them thins the factor and the moments.
    scale = np.sqrt(np.einsum("cii->ci", local))
    local[np.abs(local) < 1e-11 * scale[:, :, None] * scale[:, None, :]] = 0
    # Constants must stay in the kernel after the drop.
    np.einsum("cii->ci", local)[:] -= local.sum(axis=2)
    return local


def inner_points(corners: int) -> Floats:
    """Give the barycentric coordinates of the rule that is exact to degree 2: points x corners."""
    low = (corners + 1 - sqrt(corners + 1)) / (corners * (corners + 1))
    return low + (1 - corners * low) * np.eye(corners)


class Quadrature:
    """A rule with equal weights on points inside each simplex. Values are simplices x points.

    Args:
        mesh: The mesh whose nodes the simplices join.
        simplices: The simplices to integrate over. The default is all cells.
        centroid: Whether to use the centroid alone, in place of `inner_points`.
        makes_loads: Whether values serve only to make loads. A function that the points would
            miss may then give any values that have the right integrals.
    """

    def __init__(
        self,
        mesh: Mesh,
        simplices: Ints | None = None,
        centroid: bool = False,
        makes_loads: bool = False,
    ) -> None:
        self.mesh, self._centroid, self.makes_loads = mesh, centroid, makes_loads
        # Which cells the simplices are, if they are cells.
        self.cells: Ints | slice | None = slice(None) if simplices is None else None
        self.simplices = mesh.cells if simplices is None else simplices
        corners = self.simplices.shape[1]
        self._hats = np.full((1, corners), 1 / corners) if centroid else inner_points(corners)
        self.shape = (len(self.simplices), len(self._hats))

    def on(self, cells: Ints) -> "Quadrature":
        """Make the same rule on some of the mesh's cells."""
        rule = Quadrature(self.mesh, self.mesh.cells[cells], self._centroid, self.makes_loads)
        rule.cells = cells
        return rule

    def arrays(self) -> Arrays:
        """Compute all that the load of a formula needs, for `adopt` to use on other ranks."""
        coordinates = np.array(self.coordinates)
        return {"coordinates": coordinates, "weights": self._weights, "loads": self._loads}

    def adopt(self, arrays: Arrays) -> None:
        self.coordinates = list(arrays["coordinates"])
        self._weights, self._loads = arrays["weights"], arrays["loads"]

    @cached_property
    def coordinates(self) -> list[Floats]:
        """The coordinates of the rule's points: an array of simplices x points for each axis."""
        return [self.from_nodes(axis) for axis in self.mesh.points.T]

    @cached_property
    def extent(self) -> tuple[list[list[float]], float]:
        """The range of the simplices on each axis, and the greatest width of one along any axis."""
        box, widest = [], 0.0
        for axis in self.mesh.points.T:
            at_corners = axis[self.simplices.T]
            box.append([float(at_corners.min()), float(at_corners.max())])
            widest = max(widest, float(np.ptp(at_corners, axis=0).max()))
        return box, widest

    @cached_property
    def _weights(self) -> Floats:
        return measures(self.mesh.points, self.simplices) / len(self._hats)

    @cached_property
    def _loads(self) -> sparse.csr_array:
        values = self._weights[:, None, None] * self._hats
        rows = np.broadcast_to(self.simplices[:, None, :], values.shape)
        columns = np.repeat(np.arange(np.prod(self.shape)), self.simplices.shape[1])
        shape = (len(self.mesh.points), int(np.prod(self.shape)))
        return sparse.csr_array((values.ravel(), (rows.ravel(), columns)), shape=shape)

    def integrals(self, values: Floats | float) -> Floats:
        """Integrate the values over each simplex."""
        return self._weights * np.broadcast_to(values, self.shape).sum(axis=1)

    def from_nodes(self, values: Floats) -> Floats:
        """Interpolate values at the N nodes to the rule's points."""
        return values[self.simplices] @ self._hats.T

    def corner_means(self, values: Floats) -> Floats:
        """Average the values on each simplex, with the hat function of each corner as a weight."""
        return values @ self._hats

    def load(self, values: Floats | float) -> Floats:
        """Integrate the values times the hat function phi_i, for each of the N nodes."""
        return self._loads @ np.broadcast_to(values, self.shape).ravel()

    def mass(self, values: Floats) -> sparse.csr_array:
        """Integrate the values times phi_i phi_j, for each pair of nodes."""
        local = np.einsum("sq,qi,qj->sij", self._weights[:, None] * values, self._hats, self._hats)
        rows, columns = corner_pairs(self.simplices)
        return sparse.csr_array((local.ravel(), (rows, columns)), (len(self.mesh.points),) * 2)


class CornerRule(Quadrature):
    """The trapezoidal rule, whose points are the corners of each simplex. Its `mass` is diagonal.

    Functions are read just inside the corners, so each side of a jump has its own value.
    """

    def __init__(
        self, mesh: Mesh, simplices: Ints, cells: Ints | None = None, makes_loads: bool = False
    ) -> None:
        super().__init__(mesh, simplices, makes_loads=makes_loads)
        self.cells, self._hats = cells, np.eye(simplices.shape[1])

    def on(self, cells: Ints) -> "CornerRule":
        return CornerRule(self.mesh, self.mesh.cells[cells], cells, self.makes_loads)

    @cached_property
    def inner(self) -> Quadrature:
        """The rule with points inside the same simplices."""
        rule = Quadrature(self.mesh, self.simplices, makes_loads=self.makes_loads)
        rule.cells = self.cells
        return rule

    def from_nodes(self, values: Floats) -> Floats:
        at_corners = values[self.simplices]
        return at_corners + self._inset * (at_corners.mean(axis=1, keepdims=True) - at_corners)

    @cached_property
    def _inset(self) -> Floats:
        corners = self.mesh.points[self.simplices]
        rounding = np.spacing(np.abs(corners).max(axis=(1, 2)))
        extent = np.maximum(np.ptp(corners, axis=1).max(axis=1), 1e3 * _INSET * rounding)
        return (_INSET * rounding / extent)[:, None]


def corner_pairs(simplices: Ints) -> tuple[Ints, Ints]:
    """List the row and the column of each entry of the element matrices."""
    corners = simplices.shape[1]
    return np.repeat(simplices.ravel(), corners), np.tile(simplices, corners).ravel()
