"""The level inside a well of a given radius, which no mesh of ordinary cells resolves.

Near a source of rate Q, u is Q G / a plus a smooth part, with G the fundamental solution. A small
problem on the cells around the source shows what the mesh makes of G. The level is the mesh's u,
with that value replaced by G at the well's radius. This is Peaceman's well model, for any mesh.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.elements import cell_stiffness, corner_pairs
from hsfem_mpi.fem.loads import Sources
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.mesh.locate import interpolation, point_text
from hsfem_mpi.mesh.mesh import Mesh

# The rings of cells around a source that the small problem takes, by dimension.
_RINGS = {2: 16, 3: 7}
# A point this many radii away is still on the wall, as its rounded coordinates put it.
_WALL = 1.001


@dataclass(frozen=True, eq=False)
class Well:
    """A source as the mesh sees it, from a point within its radius."""

    cells: Ints  # those that hold it
    weights: Floats  # their shares in the coefficient there
    anisotropy: Floats
    mesh_value: float  # of G
    clearance: float  # the distance to the nearest node of the boundary

    def excess(self, radius: float) -> float:
        """The level in the well less the mesh's value, for a rate and a coefficient of 1."""
        from scipy.special import elliprf

        # Where the medium is made isotropic, the well is an ellipse or an ellipsoid.
        values = np.linalg.eigvalsh(self.anisotropy)
        axes = radius / np.sqrt(values)
        equivalent = axes.mean() if len(axes) == 2 else 1 / elliprf(*axes**2)
        return float(_fundamental(np.array(equivalent), self.anisotropy)) - self.mesh_value


@dataclass(frozen=True, eq=False)
class Gauge:
    """A point that reads the level of any well in which it lies."""

    operator: Operator
    point: Floats
    _known: dict[bytes, Well] = field(default_factory=dict)

    def wells(self, sources: Sources) -> list[tuple[Well, float]]:
        """Each such well, and what it adds to the reading where a = 1. A line needs none."""
        if len(self.point) == 1 or not sources.radii.any():
            return []
        distances = np.linalg.norm(sources.points - self.point, axis=1)
        found = []
        for place in np.flatnonzero((sources.radii > 0) & (distances <= _WALL * sources.radii)):
            source = sources.points[place]
            if source.tobytes() not in self._known:
                self._known[source.tobytes()] = _well(self.operator, source, self.point)
            well = self._known[source.tobytes()]
            if sources.radii[place] >= well.clearance:
                raise InputError(
                    f"the well at {point_text(source)} is so wide that it reaches the boundary"
                )
            found.append((well, sources.rates[place] * well.excess(sources.radii[place])))
        return found


def _fundamental(distance: Floats, anisotropy: Floats) -> Floats:
    """G, at distances in the metric of the anisotropy."""
    shape = -np.log(distance) / 2 if len(anisotropy) == 2 else 1 / (4 * distance)
    return shape / (np.pi * np.sqrt(np.linalg.det(anisotropy)))


def _well(operator: Operator, source: Floats, point: Floats) -> Well:
    from scipy.sparse.linalg import spsolve

    mesh = operator.space.mesh
    load, reading = interpolation(mesh, np.array([source, point])).toarray()
    is_loaded = load[mesh.cells] > 0
    cells = np.flatnonzero(is_loaded.sum(axis=1) == np.count_nonzero(load))
    anisotropy = operator.diffusion.anisotropy_on(cells).mean(axis=0)
    local = cell_stiffness(Mesh(mesh.points, mesh.cells[cells]), anisotropy)
    weights = np.einsum("cii,ci->c", local, is_loaded[cells])

    patch = _patch(mesh, load > 0)
    rim = np.unique(patch.boundary)
    if load[rim].any() or np.isin(np.flatnonzero(load), operator.space.free, invert=True).any():
        raise InputError(
            f"the well at {point_text(source)} lies in a cell at the boundary, where its radius "
            "cannot be allowed for; refine the mesh there, or leave out the radius"
        )
    inner, values = np.setdiff1d(patch.cells, rim), np.zeros(len(load))
    offsets = mesh.points[rim] - source
    squares = (offsets * np.linalg.solve(anisotropy, offsets.T).T).sum(axis=1)
    values[rim] = _fundamental(np.sqrt(squares), anisotropy)
    entries = cell_stiffness(patch, anisotropy).ravel(), corner_pairs(patch.cells)
    matrix = sparse.csr_matrix(entries, (len(load),) * 2)[inner]
    values[inner] = spsolve(matrix[:, inner].tocsc(), load[inner] - matrix @ values)
    clearance = np.linalg.norm(mesh.points[np.unique(mesh.boundary)] - source, axis=1).min()
    return Well(cells, weights / weights.sum(), anisotropy, float(reading @ values), clearance)


def _patch(mesh: Mesh, is_near: np.ndarray) -> Mesh:
    for _ in range(_RINGS[mesh.dimension]):
        cells = mesh.cells[is_near[mesh.cells].any(axis=1)]
        is_near[cells] = True
    return Mesh(mesh.points, cells)
